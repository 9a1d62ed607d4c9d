"""Whether behaviour goes with a subject's plastic change, beyond time, dose and group."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import signal, stats
from statsmodels.stats.multitest import multipletests

from steer_pl.analysis.measures import SIZES, Measured, never_shown
from steer_pl.analysis.verdicts.claims import ALPHA

COLUMNS = ["outcome", "predictor", "estimate", "lower", "upper", "p_value", "subjects"]
FEWEST_SUBJECTS = 4
_RECENT = 0.7  # the share of a dose that still counts one session later
_NEW = 1e-6  # the share of a column's spread that the others must leave for it to count

Column = Float[np.ndarray, "rows"]
Columns = Float[np.ndarray, "rows columns"]


def links(subjects: Sequence[Measured]) -> list[dict[str, Any]]:
    """A row for each outcome and predictor, with the slope. The p-values have Holm's correction for their number, and
    the intervals are those that go with the p-values. They are NaN where the data cannot tell."""
    rows: list[dict[str, Any]] = [
        {"outcome": outcome, "predictor": predictor} | own.test() for outcome, predictor, own in regressions(subjects)
    ]
    tested = [row for row in rows if np.isfinite(row["p_value"])]
    for place, row in enumerate(sorted(tested, key=lambda row: row["p_value"])):
        row["level"] = ALPHA / (len(tested) - place)
    for row, p_value in zip(tested, _holm([row["p_value"] for row in tested]), strict=True):
        half = stats.t.isf(row["level"] / 2, row["freedom"]) * row["error"]
        half = half if p_value <= ALPHA else max(half, abs(row["estimate"]))
        row |= {"p_value": float(p_value), "lower": row["estimate"] - half, "upper": row["estimate"] + half}
    return [{name: row.get(name, np.nan) for name in COLUMNS} for row in rows]


def links_table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[2:6], float))


def predictors_of(subject: Measured) -> dict[str, tuple[Column, Column]]:
    """Each session's change since the first, and its standard error."""
    later = np.arange(len(subject.labels.times))
    found = {name: subject.size(name, 0 * later, later) for name in subject.sizes}
    if (responses := subject.responses) is not None:
        found["response"] = responses - responses[0], 0 * responses
    return found


def regressions(subjects: Sequence[Measured]) -> Iterator[tuple[str, str, "Regression"]]:
    outcomes = dict.fromkeys(name for one in subjects for name in one.labels.outcomes)
    predictors = [predictors_of(one) for one in subjects] if outcomes else []
    absent = never_shown(subjects)
    for own in predictors:
        own |= {name: (0 * own[name][0], 0 * own[name][1]) for name in absent & own.keys()}
    for outcome in outcomes:
        for predictor in (*SIZES, "response"):
            having = [(one, its[predictor]) for one, its in zip(subjects, predictors, strict=True) if predictor in its]
            if having:
                yield outcome, predictor, Regression(outcome, having)


class Regression:
    """Least squares in which each subject has an intercept drawn at random. The error comes from leaving out one
    subject at a time, so it holds however a subject's sessions depend on each other."""

    def __init__(self, outcome: str, having: list[tuple[Measured, tuple[Column, Column]]]) -> None:
        self.names, labels = [one.name for one, _ in having], [one.labels for one, _ in having]
        y = np.concatenate([own.outcomes.get(outcome, np.nan * own.times) for own in labels])
        x, errors = np.concatenate([own for _, own in having], 1)
        owners, seen = np.repeat(np.arange(len(having)), [len(own.times) for own in labels]), ~np.isnan(y)
        needed, further = _explanations([one for one, _ in having])
        self.y, self.x, self.errors, self.owners = y[seen], x[seen], errors[seen], owners[seen]
        self.others = _independent(needed[seen], further[seen])

    def left(self, values: Column) -> Column:
        """What time, dose and group do not explain."""
        return values - self.others @ (self.others.T @ values)

    def test(self) -> dict[str, Any]:
        subjects, rows, size = np.unique(self.owners), len(self.y), self.others.shape[1]
        freedom = min(len(subjects) - 1, rows - size - 1)
        varies = all(np.abs(self.left(own)).sum() > _NEW * np.abs(own).sum() for own in (self.x, self.y))
        if freedom < FEWEST_SUBJECTS - 1 or not varies:
            return {"p_value": np.nan, "subjects": len(subjects)}
        scale = self.x.std()
        table = _whitened(np.column_stack([self.others, self.x / scale, self.y]), self.owners)
        slopes = [_slope(table[self.owners != one]) / scale for one in subjects]
        slope, x = _slope(table) / scale, self.left(self.x)
        variance = (len(subjects) - 1) * np.mean(np.square(np.array(slopes) - slope))
        variance += slope**2 * np.sum((x * self.errors) ** 2) / np.sum(x**2) ** 2  # the change is itself an estimate
        error = float(np.sqrt(variance)) + 1e-300
        p_value = float(2 * stats.t.sf(abs(slope) / error, freedom))
        return {"estimate": slope, "error": error, "freedom": freedom, "p_value": p_value, "subjects": len(subjects)}


def _holm(p_values: list[float]) -> Sequence[float]:
    return multipletests(p_values, method="holm")[1] if len(p_values) > 1 else p_values


def _explanations(subjects: list[Measured]) -> tuple[Columns, Columns]:
    """Those that are always allowed for, and those that are as far as there are rows for them, in order."""
    labels = [one.labels for one in subjects]
    times = np.concatenate([own.times - own.times[0] for own in labels])[:, None]
    times /= np.median(times[times > 0]) if times.any() else 1
    groups, conditions = (
        pd.get_dummies([name for own in labels for name in getattr(own, kind) or [""] * len(own.times)]).to_numpy(float)
        for kind in ("groups", "conditions")
    )
    before = [np.vstack([0 * own.protocol[:1], own.total_doses()[:-1]]) for own in labels]
    total, recent, last = (
        np.vstack([signal.lfilter([1], [1, -kept], own, axis=0) if own.size else own for own in before])
        for kept in (1, _RECENT, 0)
    )
    now, early = np.vstack([own.protocol for own in labels]), np.log(times + 0.1)
    further = [early, recent, groups * times, times**2, last, now, groups * early, total**2, recent**2, times**3]
    return np.hstack([groups, conditions, times, total]), np.hstack(further)


def _independent(needed: Columns, further: Columns) -> Columns:
    """An orthonormal basis, which passes over any column that those before it already give. Further columns join it
    up to the square root of the number of rows, beyond which they would take up the subjects' own differences."""
    basis = needed[:, :0]
    for place, column in enumerate(np.hstack([needed, further]).T):
        if place >= needed.shape[1] and (basis.shape[1] + 1) ** 2 > len(basis):
            break
        left = column - basis @ (basis.T @ column)
        if np.linalg.norm(left) > _NEW * np.linalg.norm(column):
            basis = np.column_stack([basis, left / np.linalg.norm(left)])
    return basis


def _slope(table: Columns) -> float:
    """Of the last column on the one before it."""
    return float(np.linalg.lstsq(table[:, :-1], table[:, -1])[0][-1])


def _whitened(table: Columns, owners: Int[np.ndarray, "rows"]) -> Columns:
    """Less a share of each subject's means, by how much of the residuals lies between the subjects."""
    residuals = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
    counts, sums = np.bincount(owners), np.bincount(owners, residuals)
    pairs, power = (counts * (counts - 1)).sum(), np.sum(residuals**2)
    together = np.clip((np.sum(sums**2) - power) / max(pairs, 1) / (power / len(table) + 1e-300), 0, 0.95)
    share = 1 - np.sqrt((1 - together) / (1 - together + together * counts[owners]))
    return table - share[:, None] * pd.DataFrame(table).groupby(owners).transform("mean").to_numpy()
