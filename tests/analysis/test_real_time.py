"""Inductions between recordings on uneven days. What one leaves falls to a third in six days."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import steer_pl
from tests.conftest import QUIET
from tests.networks import LinearLaw, pulses, record

pytestmark = [pytest.mark.xdist_group("real_time"), pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")]
DAYS_TO_FADE, FIRST_DAY = 6 / np.log(3), pd.Timestamp("2026-03-02")


def scale_at(days, inductions):
    ago = np.subtract.outer(days, inductions)
    return 0.4 * (np.exp(-ago.clip(0) / DAYS_TO_FADE) * (ago > 0)).sum(1)


@pytest.fixture(scope="module")
def induced(tmp_path_factory):
    """The run, its days, those of the inductions, and the pattern that they strengthen."""
    network, folder = LinearLaw(units=6), tmp_path_factory.mktemp("induced")
    rng, pattern = network.rng, np.outer(network.post[:, 0], network.pre[:, 0])
    days = rng.choice([2, 2, 3, 8], 30).cumsum()
    inductions = [rng.integers(a + 1, b) for a, b in zip(days, days[1:], strict=False) if rng.random() < 0.5]
    stimulus, weights = (
        pulses(rng, np.ones((30, 2)), 300),
        network.base + scale_at(days, inductions)[:, None, None] * pattern,
    )
    rows = [{"date": day, "protocol_induction": 1} for day in inductions]
    for k, activity in enumerate(record(weights, network.input_weights, stimulus, 5, 0.03, rng)):
        np.savez(folder / f"{k}.npz", activity=activity[None], stimulus=stimulus[[k]])
        rows.append({"session": f"s{k}", "file": f"{k}.npz", "date": days[k]})
    table = pd.DataFrame(rows).sort_values("date")
    table.assign(date=FIRST_DAY + pd.to_timedelta(table["date"], "D")).to_csv(folder / "manifest.csv", index=False)
    return steer_pl.fit(folder / "manifest.csv", run_dir=folder / "run", **QUIET), days, inductions, pattern


def test_the_change_follows_the_inductions_and_the_days_since(induced):
    run, days, inductions, pattern = induced
    along = (run.connectivity() * pattern).sum((1, 2))
    assert np.corrcoef(along, scale_at(days, inductions))[0, 1] > 0.95


def test_a_dose_has_faded_more_after_a_week_than_after_a_day(induced):
    run, *_, pattern = induced

    def left(gap):
        tables = (pd.DataFrame({"time": [0, gap], "induction": [dose, 0]}) for dose in (1, 0))
        return (np.subtract(*(run.forecast(table).connectivity()[0] for table in tables)) * pattern).sum()

    assert left(7) / left(1) == pytest.approx(1 / 3, abs=0.1)
    assert left(1) == pytest.approx(scale_at(np.ones(1), [0])[0], rel=0.3)


def test_bands_widen_with_the_days_that_pass(induced):
    soon, late = (induced[0].forecast(pd.DataFrame({"time": [0, gap], "induction": 0})) for gap in (1, 12))
    assert (late.upper - late.lower).iloc[0, 0] > (soon.upper - soon.lower).iloc[0, 0]


def test_the_rule_is_told_in_days_and_has_no_power_of_a_feature_that_was_0_or_1(induced):
    explanation = induced[0].explain()
    assert "in days" in str(explanation) and "days" in explanation.sentences[0]
    assert any(low < DAYS_TO_FADE < high for low, high in explanation.time_constant_bands)
    assert "induction" in explanation.equations[0].text and not set("²³") & set(explanation.equations[0].text)
    assert "only ever 0 or 1" in str(explanation)


def test_a_stimulation_since_the_last_recording_is_in_the_forecast(induced):
    run, days, *_, pattern = induced
    recordings, nothing = steer_pl.read(run.path.parent / "manifest.csv"), np.zeros((1, 1))
    last = {"activity": [recordings.activity[-1] + 1e-3], "stimulus": recordings.stimulus[-1:]}
    last |= {"times": [days[-1] + 40], "protocol": nothing, "protocol_names": ["induction"]}
    tables = None, pd.DataFrame({"time": [days[-1] + 41], "induction": [1]})
    runs = [steer_pl.load(run.path).update(steer_pl.Recordings(**last, stimulations=table)) for table in tables]
    without, given = (one.forecast(nothing).connectivity()[0] for one in runs)
    typical = np.median(np.diff(days))
    assert ((given - without) * pattern).sum() == pytest.approx(scale_at(np.array([2 * typical]), [0])[0], rel=0.4)
    assert runs[1].design(back_to="s3", sessions=3).protocol.shape == (3, 1)


def test_a_few_noisy_sessions_give_no_equation(quick_fit):
    network = LinearLaw(units=4, time_constants=(40.0, 40.0))
    run = quick_fit(steer_pl.Recordings(**network.run(network.rng.uniform(0.2, 1.4, (5, 2)), steps=60)[0]))
    assert not run.explain().equations and "Δc" not in str(run.explain())
    assert not run.rule().supported and np.abs(run.connectivity()).max() < 5


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,,,2026-01-02,", "line 4 lacks its file.*a value in a protocol_ column"),
        ("a,,,,1", "line 4 lacks its file.*needs a time"),
        ("b,,,2026-01-02,1", "line 4 is a stimulation of b, who has no recording"),
    ],
)
def test_a_row_without_a_file_must_be_a_whole_stimulation(rows, message):
    np.save("x.npy", np.ones((30, 2)))
    np.save("y.npy", np.ones((30, 2)))
    recorded = "subject,session,file,date,protocol_dose\na,1,x.npy,2026-01-01,\na,2,y.npy,2026-01-05,\n"
    Path("manifest.csv").write_text(recorded + rows)
    with pytest.raises(steer_pl.SteerError, match=message):
        steer_pl.read("manifest.csv")
