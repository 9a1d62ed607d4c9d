"""A small seeded part of benchmarks/faults.py, what a run says of the rig, and data that show little."""

import warnings

import numpy as np
import pytest

import steer_pl
from benchmarks.faults import Case, measure
from steer_pl.datasets import recorded as recorded_files
from steer_pl.report.page import report_page
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.faults import recorded_with
from tests.conftest import QUIET

pytestmark = pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")


@pytest.mark.parametrize(
    ("recorded", "fault", "seed"),
    [
        ("traces", "amplifier", 0),
        ("traces", "trigger_lag", 0),
        ("traces", "background_cells", 48),
        ("spikes", "late_pulses", 0),
    ],
)
@pytest.mark.slow
def test_a_fault_in_a_fixed_circuit_is_no_change(recorded, fault, seed):
    row = measure(Case(recorded, fault, False, seed))
    assert not (row["change"] or row["input_change"] or row["exclude_zero"] or row["contradicts"])


@pytest.mark.slow
def test_learning_is_found_behind_several_faults_and_the_run_and_its_report_say_what_was_set_aside(cli, tmp_path):
    experiment = Experiment("voltage", "covariance", 2, units=16)
    simulation = experiment.run(experiment.blocks(12))[0]
    activity, stimulus = recorded_with("artefact", simulation.activity, simulation.stimulus, 0)
    activity[2, 3, 20, 5], activity[9:] = 1e6, 1e-6 * activity[9:]
    activity[10:, ..., [0, 9]] = activity[10:, ..., [9, 0]]
    np.savez("faulty.npz", activity=activity, stimulus=stimulus, protocol=simulation.protocol, simulated=True)
    run = steer_pl.fit("faulty.npz", form="voltage", observation="gaussian", **QUIET)
    change, true = run.change(), simulation.truth.connectivity[-1] - simulation.truth.connectivity[0]
    assert np.corrcoef(change.estimate.ravel(), true.ravel())[0, 1] > 0.8
    assert (change.lower.diagonal() <= 0).all() and (change.upper.diagonal() >= 0).all()
    page, inspected = run.report().read_text(), cli("inspect", "faulty.npz", "--plot", "check.png")
    for words in ("another unit", "swapped back", "far from all others", "artefact of the stimulus"):
        assert words in " ".join(steer_pl.load(run.path).set_aside) and words in page
        assert words in inspected or "artefact" in words
    assert run.controls()["change"]["supported"] and "there was a change in the connections" in page


def test_a_warning_of_the_reader_is_stored_and_shown(monkeypatch, quick_fit, small_npz):

    def read(*arguments, real=recorded_files.read_recordings):
        warnings.warn("<b>odd</b> file", steer_pl.SteerWarning, stacklevel=1)
        return real(*arguments)

    monkeypatch.setattr(recorded_files, "read_recordings", read)
    run = steer_pl.load(quick_fit(small_npz, max_epochs=0).path)
    assert run.reading_warnings == ["<b>odd</b> file"]

    assert "&lt;b&gt;odd&lt;/b&gt; file" in report_page(run._stored, None)


def test_sparse_events_get_a_model_of_their_own_and_show_no_change():
    rng, shape = np.random.default_rng(0), (4, 3000, 20)
    run = steer_pl.fit(steer_pl.Recordings((rng.random(shape) < 1e-3) * rng.lognormal(0, 1, shape)), **QUIET)
    change = run.change()
    assert run._stored.fitted.model.settings.observation == "events"
    assert (change.lower <= 0).all() and (change.upper >= 0).all() and not run.controls()["change"]["supported"]


def test_evoked_amplitudes_show_a_larger_response_and_no_connections():
    rng, levels = np.random.default_rng(0), np.tile(np.repeat([1.0, 2, 3, 4], 10), (4, 1))[..., None]
    true = np.array([1, 1, 1.5, 1.5])[:, None, None] * np.tanh(levels / 3) * [200e-6, 100e-6, 50e-6]
    run = steer_pl.fit(steer_pl.Recordings(true + rng.normal(0, 15e-6, true.shape), levels), **QUIET)
    responses = run.response(np.full((2, 1), 3.0))[:, -1]
    np.testing.assert_allclose(responses, true[:, 20], atol=10e-6)
    assert run._stored.fitted.model.settings.observation == "amplitudes" and not run.connectivity().any()
    assert run.controls()["change"]["supported"] is None


def test_noise_gives_wide_bands_and_says_that_it_shows_nothing():
    run = steer_pl.fit(steer_pl.Recordings(np.random.default_rng(0).standard_normal((3, 12, 6))), **QUIET)
    change, claim = run.change(), run.controls()["change"]
    assert (change.lower < -0.05).all() and (change.upper > 0.05).all()
    assert claim["supported"] is None and "cannot tell" in claim["sentence"]
