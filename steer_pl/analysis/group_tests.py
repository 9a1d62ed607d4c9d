"""Whether groups of subjects changed unequally, over one and the same step between sessions."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from steer_pl.analysis.verdicts.claims import ALPHA
from steer_pl.errors import SteerError, abridge, suggest

MEASURES = ("delta_c", "delta_c_aligned", "delta_fc")
_COLUMNS = ["measure", "until", "first", "second", "first_mean", "second_mean", "t", "p_value"]
_COLUMNS += ["difference", "difference_lower", "difference_upper", "hedges_g", "p_value_permutation"]


def same_step(steps: pd.DataFrame, until: str | None) -> pd.Series:
    """Which rows are compared: the latest step that most subjects took, or the commonest that ends at `until`.

    A step is known by its sessions' names. Where subjects share none, it is known by when it began and ended.
    """
    if until is not None and until not in set(steps["to"]):
        raise SteerError(f"No step ends at session {until!r}. {suggest(until, steps['to'].unique())}")
    named = steps.duplicated(["from", "to"]).any()
    kinds = steps.groupby(["from", "to"] if named else ["began", "ended"], sort=False).ngroup()
    options = steps[steps["to"] == until] if until else steps
    takers = kinds.map(kinds.value_counts())[options.index]
    usual = takers[takers > steps["subject"].nunique() / 2]
    chosen = options.loc[usual.index, "ended"].idxmax() if len(usual) and not until else takers[::-1].idxmax()
    return kinds == kinds[chosen]


def group_tests(compared: pd.DataFrame, until: str) -> pd.DataFrame:
    """Welch's t-test for each pair of groups, with Holm's correction over the pairs, and the same t permuted."""
    groups = {name: rows for name, rows in compared.groupby("group") if len(rows) > 1}
    rows = [
        (measure, until, a, b, *_two_groups(groups[a][measure].to_numpy(), groups[b][measure].to_numpy()))
        for measure in MEASURES
        for a, b in combinations(groups, 2)
    ]
    tests = pd.DataFrame(rows, columns=_COLUMNS)

    def holm(p_values: pd.Series) -> np.ndarray:
        return multipletests(p_values, method="holm")[1]

    tests["p_value_holm"] = tests.groupby("measure")["p_value"].transform(holm)
    return tests.assign(different=(tests["p_value_holm"] <= ALPHA) & (tests["p_value_permutation"] <= ALPHA))


def group_sentences(tests: pd.DataFrame, left_out: dict[str, str]) -> list[str]:
    sentences = []
    for row in tests[tests["measure"] == "delta_c"].itertuples():
        sentences.append(
            f"Unaligned ‖Δc‖ up to {row.until} {'differs' if row.different else 'was not shown to differ'} between "
            f"{row.first} ({row.first_mean:.3g}) and {row.second} ({row.second_mean:.3g}): by {row.difference:.2g}, "
            f"95% interval {row.difference_lower:.2g} to {row.difference_upper:.2g}; corrected p = "
            f"{row.p_value_holm:.2g}, and by permutation p = {row.p_value_permutation:.2g}."
        )
    for reason in dict.fromkeys(left_out.values()):
        sentences.append(
            f"Left out: {abridge((name for name in left_out if left_out[name] == reason), 30)}, for {reason}."
        )
    return sentences + ["No groups were compared: that needs two, of two subjects each."] * tests.empty


def _two_groups(first: np.ndarray, second: np.ndarray) -> tuple[float, ...]:
    def t(a: np.ndarray, b: np.ndarray, axis: int) -> np.ndarray:
        error = np.sqrt(a.var(axis, ddof=1) / a.shape[axis] + b.var(axis, ddof=1) / b.shape[axis])
        return np.abs(a.mean(axis) - b.mean(axis)) / (error + 1e-300)

    welch, freedom = stats.ttest_ind(first, second, equal_var=False), len(first) + len(second) - 2
    permuted = stats.permutation_test((first, second), t, alternative="greater", rng=0).pvalue
    difference = first.mean() - second.mean()
    pooled = np.sqrt((len(first) * first.var() + len(second) * second.var()) / freedom) + 1e-300
    hedges = difference / pooled * (1 - 3 / (4 * freedom - 1))
    return first.mean(), second.mean(), *welch, difference, *welch.confidence_interval(), hedges, permuted
