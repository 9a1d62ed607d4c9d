"""One recording before an induction, and one after."""

from pathlib import Path

import numpy as np
import pytest

import steer_pl
from steer_pl.readers.npz import write_npz
from steer_pl.simulators.cohorts import simulate_induction
from tests.conftest import QUIET


def test_two_sessions_give_a_change_with_bands_and_say_why_there_is_no_more(cli):
    recordings, weights = simulate_induction("rate", "bcm", 1)
    write_npz(Path("two.npz"), recordings)
    printed = cli("fit", "--data.path=two.npz", "--run_dir=run", "--tracking.mode=disabled")
    run, true = steer_pl.load("run"), weights[1] - weights[0]
    change = run.change()
    assert np.corrcoef(change.estimate.ravel(), true.ravel())[0, 1] > 0.8
    assert np.mean((change.lower <= true) & (true <= change.upper)) > 0.8
    assert "no scores" in printed and not any(key.startswith(("test/", "val/")) for key in run.metrics)
    for command in (["explain"], ["test"], ["forecast", "--sessions=2", "--out=next"], ["compare"]):
        assert "2 sessions are too few" in cli(command[0], "run", *command[1:], fails=True)
    assert "there was a change in the connections" in cli("report", "run")
    assert "There is no forecast" in Path("run/report.html").read_text()


def test_a_fixed_circuit_is_not_said_to_change():
    run = steer_pl.fit(simulate_induction("rate", "bcm", 0, plastic=False)[0], **QUIET)
    change = run.change()
    assert ((change.lower <= 0) & (change.upper >= 0)).all() and run.controls()["change"]["supported"] is False


@pytest.mark.slow
def test_more_trials_give_narrower_bands():
    recordings = simulate_induction("voltage", "bcm", 0, plastic=False)[0]
    parts = [
        [[own[:trials] for own in part] for part in (recordings.activity, recordings.stimulus)] for trials in (2, 8)
    ]
    few, many = (steer_pl.fit(steer_pl.Recordings(*part), **QUIET).change() for part in parts)
    assert (many.upper - many.lower).mean() < 0.75 * (few.upper - few.lower).mean()
