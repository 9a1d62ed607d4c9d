"""What users stored with any release opens whole, and answers as it did. That release made each prediction here."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import steer_pl
from tests.conftest import QUIET, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
STORED = ROOT / "tests/stored"


@pytest.mark.parametrize("version", ["1", "2", "2_spikes", "1_cohort", "2_cohort", "3_cohort", "3_rule"])
def test_a_stored_run_of_each_format_gives_the_same_answers(version):
    run, expected = steer_pl.load(STORED / f"format_{version}"), np.load(STORED / f"format_{version}_predictions.npz")
    protocol, subject = expected["protocol"], None
    if "cohort" in version:
        protocol = pd.DataFrame(protocol, columns=run.protocol.columns).assign(time=expected["times"])
        run, subject = run.subject("b") if version == "3_cohort" else run, "b"
    forecast, stimulus = run.forecast(protocol, subject=subject), expected["stimulus"]
    answers = {
        "connectivity": run.connectivity,
        "forecast": forecast.connectivity,
        "upper": lambda: forecast.upper,
        "activity": lambda: forecast.activity(stimulus),
        "time_constants": lambda: run.explain().time_constants,
        "change_upper": lambda: run.change(-13, -2).upper,
        "forecast_change_upper": lambda: forecast.change().upper,
        "rule_change": lambda: run.rule().change(stimulus).upper,
        "response": lambda: run.response(stimulus),
    }
    for name in set(expected) - {"protocol", "times", "stimulus"}:
        np.testing.assert_allclose(answers[name](), expected[name], rtol=1e-4, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("version", ["1", "2"])
def test_an_old_cohort_has_each_subjects_view_and_its_files_stay_as_they_are(cli, version):
    path = shutil.copytree(STORED / f"format_{version}_cohort", "run")
    before, run = {file: file.read_bytes() for file in Path(path).rglob("*.*")}, steer_pl.load(path)
    np.testing.assert_allclose(run.subject("b").connectivity(), run.connectivity()[14:], atol=1e-6)
    np.testing.assert_allclose(run.subject("b").change().estimate, run.change(14, 27).estimate, atol=1e-6)
    assert "Time constants" in cli("explain", path) and "Wrote" in cli("report", path)
    assert before == {file: file.read_bytes() for file in before}


def test_every_array_of_a_run_is_documented():
    page = set(re.findall(r"`([\w./]+)`", (ROOT / "docs/format.md").read_text()))
    spikes = [dict(enumerate(own)) for own in np.random.default_rng(0).uniform(0, 5, (2, 3, 50))]
    spiking = steer_pl.fit(steer_pl.Recordings.from_spikes(spikes, 5), max_epochs=0, **QUIET)
    for run in (STORED / "format_3_cohort", STORED / "format_3_rule", spiking.path):
        for name in torch.load(run / "checkpoints/model.pt", weights_only=True):
            assert re.sub(r"^(rule_)?\d+/((final|scored)/)?(model/)?", "", name) in page
