"""A small seeded part of benchmarks/calibration.py, and the command."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.calibration import judge
from steer_pl import Recordings
from steer_pl.analysis.alignment import principal_path, procrustes, step_cosines
from steer_pl.analysis.cohort import judge_alignment
from steer_pl.analysis.controls import CLAIMS
from tests.networks import LinearLaw


@pytest.mark.parametrize(
    ("kind", "seed", "expected"),
    [
        ("fixed", 0, dict.fromkeys(CLAIMS, False)),
        ("fixed", 1, dict.fromkeys(CLAIMS, False)),
        ("gain_drift", 1, {"change": False}),
        ("drifting", 1, {"stimulus_driven": False}),
        ("driven", 0, dict.fromkeys(CLAIMS, True)),
        ("driven", 1, dict.fromkeys(CLAIMS, True)),
    ],
)
def test_claims_follow_the_kind_of_circuit(kind, seed, expected):
    verdicts = judge(kind, seed)
    assert {name: verdicts[name] for name in expected} == expected


def test_the_command_writes_evidence_and_both_shuffles(cli, linear):
    run, *_ = linear
    assert "The stimulus drives the change" in cli("controls", run.path, "--retrain")
    evidence = json.loads((run.path / "evidence.json").read_text())
    for claim in map(evidence.get, CLAIMS):
        assert (
            claim["supported"]
            and claim["p_value"] <= 0.05
            and claim["interval"][0] < claim["effect"] < claim["interval"][1]
        )
    assert evidence["motif_agreement"]["delta_w_correlation"] > 0.8
    assert evidence["evaluation_shuffle"]["scale_correlation"]["p_value"] <= 0.05
    assert evidence["training_shuffle"]["test/scale_correlation"] < run.metrics["test/scale_correlation"] - 0.3


@pytest.mark.parametrize(("sessions", "unknown"), [(8, CLAIMS), (40, ("stimulus_driven",))])
def test_it_says_when_it_cannot_tell(cli, quick_fit, sessions, unknown):
    run = quick_fit(Recordings(**LinearLaw().run(np.full((sessions, 2), 1.3))[0]))
    assert cli("controls", run.path).count("cannot tell") == len(unknown)
    evidence = json.loads((run.path / "evidence.json").read_text())
    assert tuple(name for name in CLAIMS if evidence[name]["supported"] is None) == unknown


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
    assert "up to the last session" in cli("cohort", run.path)
    assert pd.read_csv(run.path / "cohort/steps.csv").query("compared")["to"].tolist() == [5, 10, 15, 20]
