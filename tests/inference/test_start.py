import numpy as np
import pytest

import steer_pl
from steer_pl.inference.traces import start
from steer_pl.simulators import instruments
from steer_pl.simulators.experiment import Experiment
from tests.conftest import QUIET


def fit_with_broken_trials(monkeypatch, data, breaks):
    """Returns the run, and the trials in the order in which they were begun."""
    real, tried = start._trial, []

    def trial(own):
        tried.append((own.layout.observation, own.layout.rate_form))
        if breaks(tried):
            np.linalg.svd(np.full((3, 3), np.nan))
        return real(own)

    monkeypatch.setattr(start, "_trial", trial)
    return steer_pl.fit(data, max_epochs=0, **QUIET), tried


def test_an_indicator_whose_trial_diverges_is_tried_in_the_other_form(monkeypatch, small_npz):
    run, tried = fit_with_broken_trials(monkeypatch, small_npz, lambda tried: len(tried) == 3)
    assert sorted(tried[2:]) == [("calcium", False), ("calcium", True)]
    assert np.isfinite(run.connectivity()).all()


@pytest.mark.parametrize("spoilt_rate_form", [False, True])
def test_an_indicator_is_found_though_its_trial_ends_badly_in_one_form(monkeypatch, spoilt_rate_form):
    experiment, rng, real = Experiment("voltage", "bcm", 0), np.random.default_rng(0), start._trial
    simulation = experiment.run(experiment.blocks(8))[0]
    traces = instruments.with_noise(instruments.through_indicator(simulation.activity, rng), rng, 0.25)

    def trial(own):
        if (own.layout.observation, own.layout.rate_form) == ("calcium", spoilt_rate_form):
            return start.Trial(start.Estimate(own), 1e9)
        return real(own)

    monkeypatch.setattr(start, "_trial", trial)
    run = steer_pl.fit(steer_pl.Recordings(traces, simulation.stimulus), max_epochs=0, **QUIET)
    assert run._stored.fitted.model.settings.observation == "calcium"


def test_a_fit_whose_trials_all_diverge_says_so(monkeypatch, small_npz):
    with pytest.raises(steer_pl.SteerError, match="diverged"):
        fit_with_broken_trials(monkeypatch, small_npz, lambda tried: True)


def test_a_trial_that_overflows_warns_of_nothing(monkeypatch, small_npz, recwarn):
    fit_with_broken_trials(monkeypatch, small_npz, lambda tried: len(tried) == 3 and np.isinf(np.float32(1e30) ** 2))
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]
