"""A small seeded part of benchmarks/calibration.py, and the command."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import Case, measure
from steer_pl import Recordings, fit
from steer_pl.analysis.alignment import principal_path, procrustes, step_cosines
from steer_pl.analysis.cohort import judge_alignment
from steer_pl.analysis.controls import CLAIMS
from steer_pl.analysis.group_tests import MEASURES, group_tests, same_step
from steer_pl.analysis.verdicts.change import KINDS
from steer_pl.analysis.verdicts.comparisons import Comparisons
from tests.conftest import QUIET
from tests.networks import LinearLaw, blocks


@pytest.mark.parametrize(
    ("kind", "seed", "supported"),
    [
        ("protocol alone", 2, ()),
        ("shared input", 3, ()),
        ("gain and offset", 3, ("excitability_change",)),
        ("covariance", 1, ("change",)),
    ],
)
@pytest.mark.slow
def test_twenty_sessions_show_what_changed(kind, seed, supported):
    verdicts = measure(Case("others", kind, 20, seed, 0))
    assert tuple(name for name in KINDS if verdicts[name]) == supported


@pytest.mark.slow
@pytest.mark.long
def test_twenty_sessions_mostly_show_a_change_in_the_inputs_and_never_mistake_it():
    """Seed 1's evidence is about that needed, so the processor's rounding decides its verdict."""
    verdicts = [measure(Case("others", "input_hebbian", 20, seed, 0)) for seed in range(4)]
    assert sum(one["input_change"] is True for one in verdicts) >= 3
    assert not any(one["change"] or one["excitability_change"] for one in verdicts)


@pytest.mark.slow
def test_units_that_hear_none_of_the_others_are_not_said_to_when_their_own_decays_change():
    rng, sessions, samples, units = np.random.default_rng(2), 20, 300, 8
    stimulus = np.repeat(rng.random((sessions, samples // 15, 1)) < 0.4, 15, 1).astype(float)
    decays = 0.8 + np.linspace(-0.07, 0.07, sessions)[:, None] * rng.uniform(-1, 1, units)
    activity, inputs = 0.03 * rng.standard_normal((sessions, samples, units)), rng.uniform(0.15, 0.3, units)
    for time in range(1, samples):
        activity[:, time] += decays * activity[:, time - 1] + inputs * stimulus[:, time - 1]
    recordings = Recordings(activity + 0.03 * rng.standard_normal(activity.shape), stimulus, simulated=True)
    change = fit(recordings, **QUIET).controls()["change"]
    assert change["supported"] is False and "own gain, bias or decay" in change["sentence"]


@pytest.mark.slow
def test_weights_that_drift_are_not_put_down_to_the_stimulus():
    verdicts = measure(Case("others", "drifting", 40, 1, 0))
    assert verdicts["change"] and verdicts["stimulus_driven"] is False


def test_noise_of_changing_size_is_no_lasting_change_and_a_random_walk_is():
    rng, description = np.random.default_rng(0), Recordings(np.zeros((24, 5, 1)))._description
    protocol = blocks(rng, 24, 2)
    comparisons, found = Comparisons(description, protocol), []
    for _ in range(60):
        noise = rng.standard_normal((24, 30)) * np.linspace(1, 3, 24)[:, None] + np.tanh(
            protocol @ rng.normal(size=(2, 30))
        )
        both = (noise, noise + rng.standard_normal((24, 30)).cumsum(0) * 2)
        found.append([comparisons.test(values @ values.T).p_value() <= 0.05 for values in both])
    assert np.mean(found, 0)[0] <= 0.1 and np.mean(found, 0)[1] > 0.9


@pytest.mark.slow
def test_the_command_writes_evidence_and_both_shuffles(cli, linear):
    run, *_ = linear
    assert "The stimulus drives the change" in cli("controls", run.path, "--retrain")
    evidence = json.loads((run.path / "evidence.json").read_text())
    for claim in map(evidence.get, ("change", "predictable", "stimulus_driven")):
        assert (
            claim["supported"]
            and claim["p_value"] <= 0.05
            and claim["interval"][0] < claim["effect"] < claim["interval"][1]
        )
    assert "could have shown" in evidence["input_change"]["sentence"]
    assert evidence["motif_agreement"]["delta_w_correlation"] > 0.8
    assert evidence["evaluation_shuffle"]["scale_correlation"]["p_value"] <= 0.05
    assert evidence["training_shuffle"]["test/scale_correlation"] < run.metrics["test/scale_correlation"] - 0.3


@pytest.mark.parametrize(("sessions", "unknown"), [(8, ("predictable", "stimulus_driven")), (40, ("stimulus_driven",))])
@pytest.mark.slow
def test_it_says_when_it_cannot_tell(cli, quick_fit, sessions, unknown):
    run = quick_fit(Recordings(**LinearLaw().run(np.full((sessions, 2), 1.3))[0]))
    assert cli("controls", run.path).count("cannot tell") == len(unknown)
    evidence = json.loads((run.path / "evidence.json").read_text())
    assert tuple(name for name in CLAIMS if evidence[name]["supported"] is None) == unknown


@pytest.mark.slow
def test_the_papers_cosine_is_high_on_pure_noise_and_our_statistics_are_not():
    rng, cosines, aligned = np.random.default_rng(0), [], 0
    for _ in range(20):
        scales, connectivity = list(rng.standard_normal((6, 4, 24))), list(rng.standard_normal((6, 4, 28)))
        path, fc = principal_path(scales[0], z_scored=True), principal_path(connectivity[0])
        cosines.append(step_cosines(path @ procrustes(path, fc), fc).mean())
        aligned += judge_alignment(scales, connectivity, connectivity)["aligned"]
    assert np.mean(cosines) > 0.95 and aligned <= 2
    mixing = rng.standard_normal((24, 28))
    related = [rows @ mixing + rng.standard_normal((4, 28)) for rows in scales]
    assert judge_alignment(scales, related, related)["aligned"]


def test_groups_are_compared_on_each_subjects_last_step_whatever_it_is_called(cli, quick_fit):
    arrays = LinearLaw().run(np.ones((20, 2)), steps=100)[0]
    subjects = np.repeat(list("abcd"), 5)
    run = quick_fit(Recordings(**arrays, subjects=subjects, groups=np.where(subjects < "c", "sham", "lesion")))
    cli("cohort", run.path)
    assert "up to the last session" in (run.path / "cohort/cohort.json").read_text()
    assert pd.read_csv(run.path / "cohort/steps.csv").query("compared")["to"].tolist() == [5, 10, 15, 20]


def test_a_cohort_that_lacks_some_weeks_is_compared_on_one_step(monkeypatch):
    """Change slows down alike in both groups, and only lesioned rats lack the last week."""
    monkeypatch.setattr("gc.collect", lambda: 0)  # statsmodels' Holm collects garbage, which takes minutes in all
    rng, different = np.random.default_rng(0), []
    for _ in range(200):
        rows = [
            {"subject": rat, "group": "lesion" if rat < 7 else "sham", "from": f"week{week}", "to": f"week{week + 1}"}
            | {"ended": week - 1}
            | dict.fromkeys(MEASURES, rng.lognormal(-week, 0.3))
            for rat in range(12)
            for week in range(2, 4 if rat < 3 else 5)
        ]
        steps = pd.DataFrame(rows)
        compared = steps[same_step(steps, None)]
        different.append(group_tests(compared, "week5")["different"][0])
    assert compared["subject"].tolist() == list(range(3, 12)) and np.mean(different) <= 0.05
