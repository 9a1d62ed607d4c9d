import numpy as np
import pytest

import steer_pl
from steer_pl.datasets import Bcm
from steer_pl.inference.fit import Fit
from steer_pl.inference.traces import start
from steer_pl.model.settings import ModelSettings
from steer_pl.simulators import instruments
from steer_pl.simulators.experiment import Experiment
from tests.conftest import QUIET


def break_trials(monkeypatch, stage, breaks):
    real = getattr(start, stage)

    def trial(own):
        if breaks(own.layout):
            np.linalg.svd(np.full((3, 3), np.float32(1e30) ** 2))
        return real(own)

    monkeypatch.setattr(start, stage, trial)


@pytest.mark.parametrize(("stage", "rate_form"), [("_static_trial", False), ("_plastic_trial", True)])
def test_an_indicator_is_found_though_its_trial_breaks_down_in_one_form(monkeypatch, recwarn, stage, rate_form):
    experiment, rng = Experiment("voltage", "bcm", 0), np.random.default_rng(0)
    simulation = experiment.run(experiment.blocks(4))[0]
    traces = instruments.with_noise(instruments.through_indicator(simulation.activity, rng), rng, 0.25)
    break_trials(monkeypatch, stage, lambda layout: (layout.observation, layout.rate_form) == ("calcium", rate_form))
    run = steer_pl.fit(steer_pl.Recordings(traces, simulation.stimulus), max_epochs=0, **QUIET)
    assert run._stored.fitted.model.settings.observation == "calcium"
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]


@pytest.mark.slow
def test_strong_learning_does_not_hide_the_form():
    """With weights that never change, the rate form fits the `bcm` preset better."""
    data = Bcm()
    assert Fit.start(ModelSettings(observation="gaussian"), data.source, data.split.seen, 0).form == "voltage"


def test_a_fit_whose_trials_all_break_down_says_so(monkeypatch, small_npz):
    break_trials(monkeypatch, "_static_trial", lambda layout: True)
    with pytest.raises(steer_pl.SteerError, match="cannot be fitted"):
        steer_pl.fit(small_npz, max_epochs=0, **QUIET)
