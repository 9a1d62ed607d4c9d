"""Each group's change, and the differences between groups. The subject is the unit of replication."""

from collections.abc import Iterator, Sequence
from itertools import combinations, groupby

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import stats

from steer_pl.analysis.measures import SIZES, SPOKEN, Measured, never_shown
from steer_pl.analysis.verdicts.claims import ALPHA
from steer_pl.data.description import Description
from steer_pl.runs.paths import BAND

EVERYONE, LESS = "all", " - "
COLUMNS = ["group", "measure", "subjects", "estimate", "lower", "upper", "p_value"]
_PERMUTATIONS = 1999
_TIE = 1e-9


def subject_changes(subjects: Sequence[Measured]) -> pd.DataFrame:
    """A row for each subject, group and measure. A subject that had a condition twice counts once, with its mean."""
    absent = never_shown(subjects)
    rows = [
        (family, group, one.name, measure, 0.0 if measure in absent else change, one.shows(measure))
        for one in subjects
        for family, group, start, end in _episodes(one.labels)
        for measure, change in one.changes(start, end).items()
    ]
    table = pd.DataFrame(rows, columns=["family", "group", "subject", "measure", "change", "shown"])
    # A ratio is given only if every response is positive, since choosing those that are would bias it.
    if (table["measure"] == "log_response").sum() < (table["measure"] == "response").sum():
        table = table[table["measure"] != "log_response"]
    rows_of = table.groupby(["family", "group", "subject", "measure"], sort=False, as_index=False)
    return rows_of.agg({"change": "mean", "shown": "first"})


def effects(changes: pd.DataFrame) -> pd.DataFrame:
    """The groups' rows, and then those of their differences, which are named "first - second"."""
    rows = [
        (group, measure, len(own), *(_of_sizes(own) if measure in SIZES else _against_zero(own["change"].to_numpy())))
        for group, of_group in changes.groupby("group", sort=False)
        for measure in SPOKEN
        if len(own := of_group[of_group["measure"] == measure])
    ]
    families = changes.groupby("family", sort=False)
    return pd.DataFrame([*rows, *(row for _, own in families for row in _differences(own))], columns=COLUMNS)


def _episodes(labels: Description) -> Iterator[tuple[str, str, int, int]]:
    """Each run of sessions with one label gives its first and last. A lone session is set beside the one before."""
    named = {"groups": labels.groups if labels.conditions else [group or EVERYONE for group in labels.groups]}
    if labels.conditions:
        both = zip(labels.groups, labels.conditions, strict=True)
        named["conditions"] = [f"{group}, " * bool(group and own) + own for group, own in both]
    for family, names in named.items():
        for name, run in groupby(range(len(names)), names.__getitem__):
            *earlier, last = run
            if name and last:
                yield family, name, earlier[0] if earlier else last - 1, last


def _of_sizes(changes: pd.DataFrame) -> tuple[float, ...]:
    """Noise too has a size above zero. So a group has changed only if one of its subjects shows that by itself."""
    mean, lower, upper, p_value = _against_zero(changes["change"].to_numpy())
    return (mean, np.maximum(lower, 0), upper, p_value) if changes["shown"].any() else (mean, 0.0, upper, 1.0)


def _against_zero(changes: Float[np.ndarray, "subjects"]) -> tuple[float, ...]:
    """Student's t, with its 90% interval."""
    if len(changes) < 2:
        return changes.mean(), np.nan, np.nan, np.nan
    if not changes.std():
        return *[changes.mean()] * 3, 1.0 if not changes.any() else np.nan
    test = stats.ttest_1samp(changes, 0)
    lower, upper = test.confidence_interval(BAND[1] - BAND[0])
    return changes.mean(), lower, upper, test.pvalue


def _differences(changes: pd.DataFrame) -> Iterator[tuple[object, ...]]:
    """The largest t over all measures and pairs of groups, against the same with the subjects' labels permuted
    (Westfall and Young). So the p-values are corrected for their number, and the intervals hold together."""
    table = changes.pivot(index=["subject", "group"], columns="measure", values="change")
    table = table[[name for name in SPOKEN if name in table]]
    groups = [name for name in changes["group"].unique() if (table.index.get_level_values(1) == name).sum() > 1]
    if len(groups) < 2:
        return
    table = table[table.index.get_level_values(1).isin(groups)]
    owners = pd.factorize(table.index.get_level_values(0))[0]
    labels, pairs = (
        pd.Index(groups).get_indexer(table.index.get_level_values(1)),
        [*combinations(range(len(groups)), 2)],
    )
    by_group = np.full((1 + _PERMUTATIONS, len(groups), owners.max() + 1, table.shape[1]), np.nan)
    by_group[np.arange(len(by_group))[:, None], _permuted(labels, owners), owners] = table.to_numpy()
    differences, errors, counts = np.stack([_compared(by_group[:, a], by_group[:, b]) for a, b in pairs], 2)
    with np.errstate(invalid="ignore", divide="ignore"):
        t = np.nan_to_num(np.abs(differences) / errors, posinf=1e30)
    largest = np.sort(t.max((1, 2)))[::-1]
    critical = largest[int(ALPHA * len(largest))] * (1 + 2 * _TIE)
    for (pair, measure), difference in np.ndenumerate(differences[0]):
        if np.isfinite(error := errors[0, pair, measure]):
            p_value, half = np.mean(largest >= t[0, pair, measure] * (1 - _TIE)), critical * error
            name, count = LESS.join(groups[one] for one in pairs[pair]), int(counts[0, pair, measure])
            yield name, table.columns[measure], count, difference, difference - half, difference + half, p_value


def _permuted(labels: Int[np.ndarray, "rows"], owners: Int[np.ndarray, "rows"]) -> Int[np.ndarray, "1+draws rows"]:
    """The true labels come first. Subjects with as many conditions swap theirs, and each one's are shuffled."""
    rng, dealt = np.random.default_rng(0), np.tile(labels, (1 + _PERMUTATIONS, 1))
    counts = np.bincount(owners)
    for count in np.unique(counts):
        rows = np.array([np.flatnonzero(owners == owner) for owner in np.flatnonzero(counts == count)])
        swapped = rng.permuted(np.tile(np.arange(len(rows)), (_PERMUTATIONS, 1)), axis=1)
        dealt[1:, rows] = rng.permuted(labels[rows][swapped], axis=2)
    return dealt


def _compared(
    first: Float[np.ndarray, "draws subjects measures"], second: Float[np.ndarray, "draws subjects measures"]
) -> Float[np.ndarray, "3 draws measures"]:
    """The difference of the means, its standard error and the number of subjects. That is Welch's error where no
    subject is in both groups, and the paired one where all are."""
    parts, means = [], []
    with np.errstate(invalid="ignore", divide="ignore"):
        for own in (first, second):
            count = (~np.isnan(own)).sum(1, keepdims=True)
            means.append(np.nansum(own, 1, keepdims=True) / count)
            parts.append(np.nan_to_num(own - means[-1]) / np.sqrt(count * (count - 1)))
    error = np.sqrt(np.square(parts[0] - parts[1]).sum(1))
    return np.stack([(means[0] - means[1])[:, 0], error, (~np.isnan(first) | ~np.isnan(second)).sum(1)])
