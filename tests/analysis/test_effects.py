"""Groups, conditions and behaviour, with the subject as the unit of replication."""

import re
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import steer_pl
from steer_pl.analysis.effects import effects
from steer_pl.analysis.outcomes import Regression
from tests.conftest import QUIET
from tests.report.test_report import Page

GAINS = {"treated": [1.5, 1.4, 1.7, 1.6], "<i>sham</i>": [1.0, 1.02, 0.99, 0.98]}


def changes_of(groups, measure="response", paired=False, shown=True):
    return pd.DataFrame(
        {"family": "groups", "group": group, "subject": str(k) if paired else f"{group}{k}"}
        | {"measure": measure, "change": value, "shown": shown}
        for group, values in groups.items()
        for k, value in enumerate(values)
    )


@pytest.mark.parametrize("paired", [False, True])
def test_a_group_and_a_difference_agree_with_scipy(paired):
    a, b = np.random.default_rng(0).normal([[1], [0]], 1, (2, 7))
    table = effects(changes_of({"a": a, "b": b}, paired=paired)).set_index("group")
    own = stats.ttest_1samp(a, 0)
    np.testing.assert_allclose(table.loc["a", ["lower", "upper"]].astype(float), own.confidence_interval(0.9))
    test, kind = (stats.ttest_rel, "samples") if paired else (stats.ttest_ind, "independent")
    exact = stats.permutation_test((a, b), lambda *x, axis: test(*x, axis=axis).statistic, permutation_type=kind)
    assert table.loc["a - b", "p_value"] == pytest.approx(exact.pvalue, abs=0.03)
    assert table.loc["a - b", "subjects"] == (7 if paired else 14)


def test_many_measures_and_groups_do_not_raise_the_rate_of_false_differences():
    rng, found = np.random.default_rng(0), []
    for _ in range(60):
        measures = ("connections", "excitability", "response")
        table = effects(pd.concat(changes_of(dict(zip("abc", rng.lognormal(size=(3, 5)))), one) for one in measures))  # noqa: B905
        rows = table[table["group"].str.contains(" - ")]
        assert ((rows["p_value"] <= 0.05) == ((rows["lower"] > 0) | (rows["upper"] < 0))).all()
        found.append((rows["p_value"] <= 0.05).any())
    assert np.mean(found) <= 0.1


def test_sizes_that_no_subject_shows_are_no_change_of_the_group():
    (row,) = effects(changes_of({"a": [0.1, 0.11, 0.12]}, "connections", shown=False)).itertuples()
    assert row.lower == 0 and row.p_value == 1


def regression(rng, slope):
    """Behaviour and change both grow with time, and each animal wanders on its own."""
    having, sessions = [], np.arange(8)
    for _ in range(12):
        change = np.sqrt(sessions) + rng.normal(0, 0.3, 8).cumsum()
        score = rng.normal(0, 3) + 2 * np.sqrt(sessions) + slope * change + rng.normal(0, 0.3, 8).cumsum()
        score[rng.integers(8)] = np.nan
        recordings = steer_pl.Recordings(np.zeros((8, 3, 1)), protocol=rng.random((8, 1)), outcomes={"score": score})
        having.append((SimpleNamespace(name="", labels=recordings._description), (change, 0 * change)))
    return Regression("score", having).test()


def test_behaviour_that_only_follows_time_has_no_link_and_a_true_slope_is_found():
    rng = np.random.default_rng(0)
    assert np.mean([regression(rng, 0)["p_value"] <= 0.05 for _ in range(60)]) <= 0.1
    linked = pd.DataFrame([regression(rng, 1.5) for _ in range(20)])
    assert linked["estimate"].mean() == pytest.approx(1.5, abs=0.15) and (linked["p_value"] <= 0.05).mean() >= 0.8


@pytest.fixture(scope="module")
def patients(tmp_path_factory):
    """Evoked amplitudes before and after. The score follows each patient's own change."""
    rng, folder, rows = np.random.default_rng(0), tmp_path_factory.mktemp("patients"), []
    levels = np.tile([1.0, 2, 3, 4], 10)
    for group, gains in GAINS.items():
        for gain in gains:
            for session, own in (("before", 1), ("after", gain)):
                values = own * np.tanh(levels / 3)[:, None] * [200, 100] + rng.normal(0, 2, (40, 2))
                table = pd.DataFrame(values, columns=["a (uV)", "b (uV)"]).assign(stim_current=levels)
                table.to_csv(folder / (file := f"{gain}{session}.csv"), index=False)
                labels = {"Animal": f"p{100 * gain:.0f}", "session": session, "file": file, "Condition": group}
                rows.append(labels | {"outcome_score": 10 * own + rng.normal(0, 0.05), "simulated": True})
    pd.DataFrame(rows).to_csv(folder / "manifest.csv", index=False)
    return steer_pl.fit(folder, run_dir=folder / "run", max_epochs=2, **QUIET), np.tanh(levels / 3).mean() * 150


@pytest.mark.xdist_group("patients")
def test_a_groups_response_is_the_true_one_and_the_score_goes_with_it(patients):
    run, before = patients
    table = run.effects().query("measure == 'response'").set_index("group")
    assert table.loc["treated", "estimate"] == pytest.approx(before * (np.mean(GAINS["treated"]) - 1), rel=0.05)
    assert table.loc["<i>sham</i>", "lower"] < 0 < table.loc["<i>sham</i>", "upper"]
    assert table.loc["treated - <i>sham</i>", "p_value"] <= 0.05
    link = run.outcomes().set_index("predictor").loc["response"]
    assert link["estimate"] == pytest.approx(10 / before, rel=0.15) and link["p_value"] <= 0.05


@pytest.mark.xdist_group("patients")
def test_the_report_opens_with_the_answer_and_repeats_no_sentence(patients, cli):
    path = patients[0].path
    assert "goes with" in cli("cohort", path, "--out=cohort") and Path("cohort/effects.csv").exists()
    cli("report", path)
    page, html = Page(path / "report.html"), (path / "report.html").read_text()
    assert "i" not in page.tags and "more in treated than in <i>sham</i>" in page.text and "cause" not in page.text
    assert re.findall("<h2>(.*?)</h2>", html)[:4] == ["The answer", "The groups", "The local rule", "Behaviour"]
    sentences = Counter(re.findall(r"[A-Z][^.\n]{40,}\.", page.text))
    assert sentences and max(sentences.values()) == 1
    figures = path / "report_figures"
    assert {one.stem for one in figures.glob("*.svg")} == {one.stem for one in figures.glob("*.csv")} > {"groups"}
