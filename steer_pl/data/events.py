"""Stimulation given as a list of pulses, and the stimulus and protocol that follow from it.

A table of events has a row per pulse, with `time`, `site`, `duration` and `amplitude`. Within `Recordings`, times and
durations count rows of the samples, which lie end to end.
"""

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from steer_pl.data.names import as_label
from steer_pl.errors import SteerError, abridge, naming

COLUMNS = ("time", "site", "duration", "amplitude")
MOST_SITES = 256
# In ms. Each class of delays is twice as long as the last, and no edge lies on a delay that labs like to use.
_DELAYS = (0.25, 7, 14, 28, 56)
_FALSE_PAIRING = 0.01  # the chance that independent pulses give the protocol any feature of pairs
_MOST_PAIRS = 20_000_000
ROUNDING = 1e-6  # of a row: a time that is meant to lie on an edge may fall just short of it


class FlatEvents(NamedTuple):
    """Events whose times already count rows."""

    table: pd.DataFrame


def flat_events(given: Any, trials: Int[np.ndarray, "trials 3"], rate: float | None) -> pd.DataFrame:
    """From a table per session, or a list with one per trial."""
    if isinstance(given, FlatEvents):
        return given.table
    if not rate:
        raise SteerError("events are timed in seconds, so they need sample_rate. Give it in Hz.")
    if not isinstance(given, list | tuple) or len(given) != trials[-1, 0] + 1:
        raise SteerError(f"events needs a list with a table for each of {trials[-1, 0] + 1} sessions.")
    parts = []
    for session, tables in enumerate(given):
        own = trials[trials[:, 0] == session, 1:].tolist()
        tables = tables if isinstance(tables, list | tuple) and tables else [tables]
        with naming(f"events of session {session + 1}"):
            if len(tables) != len(own):
                raise SteerError(f"it has {len(own)} trials. Give it a list with a table for each.")
            for events, (first, stop) in zip(map(checked_events, tables), own, strict=True):
                parts.append(in_rows(events, 0, rate, first, stop - first))
                for row in events.index.difference(parts[-1].index)[:1]:
                    raise SteerError(
                        f"row {row} is at {events['time'][row]:g} s, outside its {(stop - first) / rate:g} s. "
                        "Give seconds from the first sample."
                    )
    return with_one_spelling(pd.concat(parts, ignore_index=True))


def with_one_spelling(events: pd.DataFrame) -> pd.DataFrame:
    """Sites that differ only in letter case, Unicode form or a final full stop are one, spelled as they first were."""
    spellings: dict[str, str] = {}
    first = {site: spellings.setdefault(as_label(site), site) for site in events["site"].unique()}
    return events.assign(site=events["site"].map(first).astype(object))


def new_sites(events: pd.DataFrame, known: list[str]) -> list[str]:
    """The sites that are not yet stimulus channels, with site 2 before site 10."""
    sites = sorted(set(events["site"]) - set(known), key=lambda site: (len(site) * site.isdecimal(), site))
    if len(sites) > MOST_SITES:
        raise SteerError(f"the events name {len(sites)} sites ({abridge(sites, 4)}). Give at most {MOST_SITES}.")
    return sites


def checked_events(table: Any, lines: list[int] | None = None) -> pd.DataFrame:
    """With all four columns, and indexed by the rows or `lines` that a message would name."""
    try:
        given = pd.DataFrame(table).rename(columns=lambda name: str(name).strip().lower())
    except (TypeError, ValueError) as error:
        raise SteerError("it is not a table. Give a DataFrame with the columns time and site.") from error
    if given.empty:
        given = pd.DataFrame(columns=COLUMNS)
    if missing := [name for name in COLUMNS[:2] if name not in given]:
        raise SteerError(f"it has no column {missing[0]!r}, only {abridge(given)}. Give each event a time and a site.")
    given.index = pd.Index(lines, name="line") if lines else pd.RangeIndex(1, len(given) + 1, name="row")
    given = given.assign(**{name: value for name, value in (("duration", 0), ("amplitude", 1)) if name not in given})
    events = given[["time", "duration", "amplitude"]].apply(pd.to_numeric, errors="coerce").astype(float)
    events["duration"] = events["duration"].where(given["duration"].notna(), 0)
    events["site"] = given["site"].map(_site_name).astype(object)
    faults = {
        "has no site": events["site"] == "",
        "has no time that is a finite number": ~np.isfinite(events["time"]),
        "has no amplitude that is a finite number": ~np.isfinite(events["amplitude"]),
        "has a duration that is not a number from 0 up": ~events["duration"].between(0, np.inf, inclusive="left"),
        "repeats an earlier event": events.duplicated(),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise SteerError(f"{events.index.name} {rows.idxmax()} {fault}. Correct it, or remove it.")
    return events[list(COLUMNS)]


def _site_name(site: Any) -> str:
    """Site 3 is the same whether a table holds 3 or 3.0."""
    name = "" if pd.isna(site) else str(site).strip()
    return name.removesuffix(".0") if name.removesuffix(".0").isdecimal() else name


def in_rows(events: pd.DataFrame, start: float, rate: float, first_row: int, rows: int) -> pd.DataFrame:
    """The events, given in seconds, that reach `rows` samples from `start` on. They are cut to fit."""
    begin = (events["time"].to_numpy() - start) * rate
    end = begin + events["duration"].to_numpy() * rate
    inside = (begin + ROUNDING < rows) & ((begin + ROUNDING >= 0) | (end > ROUNDING))
    begin = begin.clip(0)
    return events.assign(time=first_row + begin, duration=(end.clip(0, rows) - begin).clip(0))[inside]


def as_stimulus(events: pd.DataFrame, sites: list[str], rows: int) -> Float[np.ndarray, "rows sites"]:
    """An instant adds its amplitude to its row. A lasting event adds it times the share of the row that it covers."""
    stimulus = np.zeros((rows, len(sites)), np.float32)
    for column, site in enumerate(sites):
        begin, duration, amplitude = events.loc[events["site"] == site, ["time", "duration", "amplitude"]].to_numpy().T
        first, last = ((edge + ROUNDING).astype(int) for edge in (begin, begin + duration))
        within = first == last
        head = np.where(duration == 0, 1, np.where(within, duration, first + 1 - begin))
        tail = np.where(within, 0, begin + duration - last).clip(0)
        steps = np.bincount(first + 1, amplitude * ~within, rows + 2) - np.bincount(last, amplitude * ~within, rows + 2)
        values = steps.cumsum() + np.bincount(first, amplitude * head, rows + 2)
        values += np.bincount(last, amplitude * tail, rows + 2)
        stimulus[:, column] = np.where(np.abs(values) > 1e-9 * np.abs(amplitude).max(initial=0), values, 0)[:rows]
    return stimulus


def derived_protocol(
    events: pd.DataFrame, sites: list[str], trials: Int[np.ndarray, "trials 3"], rate: float
) -> tuple[pd.DataFrame, list[str]]:
    """The features, with a row per session, and the names of those worth a law.

    Pairs are worth it where some session has more of them than its pulses would give if they were independent.
    """
    sessions, trial = trials[-1, 0] + 1, np.searchsorted(trials[:, 2], events["time"] + ROUNDING, side="right")
    seconds = np.bincount(trials[:, 0], trials[:, 2] - trials[:, 1]) / rate
    events = events.assign(session=trials[trial, 0], trial=trial, duration=events["duration"] / rate)
    events = events[events["site"].isin(sites) & (events["amplitude"] != 0)]
    features, counts, worth = {}, {}, []
    for site in sites:
        own = events[events["site"] == site]
        by_session = own.groupby("session")
        counts[site] = np.bincount(own["session"], minlength=sessions)
        features[f"rate_{site}"] = counts[site] / seconds
        worth.append(f"rate_{site}")
        for name in ("amplitude", "duration"):
            features[f"{name}_{site}"] = by_session[name].mean().reindex(range(sessions), fill_value=0).to_numpy()
            worth += [f"{name}_{site}"] * (own[name].round(9).nunique() > 1)
    from scipy.special import pdtrc  # slow to import

    pairs = _pairs(events, rate)
    tests = sessions * len(sites) ** 2 * len(_DELAYS)
    for (first, second, delay), by_session in sorted(pairs.items(), key=lambda pair: _order(sites, *pair[0])):
        lower, upper = (_DELAYS[delay - 1], _DELAYS[delay]) if delay else (-_DELAYS[0], _DELAYS[0])
        name = f"pairs_{first}_then_{second}_{int(lower)}to{upper}ms" if delay else f"pairs_{first}_with_{second}"
        features[name] = np.array([by_session[session] for session in range(sessions)], float)
        chance = counts[first] * counts[second] * (upper - lower) / 1000 / seconds
        as_many = np.where(features[name] > 0, pdtrc(features[name] - 1, chance), 1)  # Poisson's tail
        if as_many.min() < _FALSE_PAIRING / tests:
            worth.append(name)
    return pd.DataFrame(features, range(sessions)), worth


def is_derived(feature: str, sites: list[str]) -> bool:
    kind, _, rest = feature.partition("_")
    return (
        rest in sites
        if kind in ("rate", "amplitude", "duration")
        else kind == "pairs" and rest.startswith(tuple(sites))
    )


def _order(sites: list[str], first: str, second: str, delay: int) -> tuple[int, int, int]:
    return sites.index(first), sites.index(second), delay


def _pairs(events: pd.DataFrame, rate: float) -> dict[tuple[str, str, int], Counter[int]]:
    """For the first site, the second and the class of the delay: how many pairs each session has."""
    events = events.sort_values("time")
    ms, (site, sites) = events["time"].to_numpy() * 1000 / rate, pd.factorize(events["site"], sort=True)
    followers = np.searchsorted(ms, ms + _DELAYS[-1]) - np.arange(len(ms)) - 1
    if followers.sum() > _MOST_PAIRS:
        raise SteerError("there are too many events close together to count their pairs. Give a protocol yourself.")
    first = np.repeat(np.arange(len(ms)), followers)
    second = first + 1 + np.arange(len(first)) - np.repeat(followers.cumsum() - followers, followers)
    trial, delay = events["trial"].to_numpy(), np.searchsorted(_DELAYS[:-1], ms[second] - ms[first] + 1e-6)
    ends = np.where(delay > 0, [site[first], site[second]], np.sort([site[first], site[second]], 0))
    rows = np.column_stack([*ends, delay, events["session"].to_numpy()[first]])
    rows = rows[(trial[first] == trial[second]) & (ends[0] != ends[1])]
    pairs: dict[tuple[str, str, int], Counter[int]] = defaultdict(Counter)
    for (a, b, kind, session), count in pd.DataFrame(rows).value_counts().items():
        pairs[sites[a], sites[b], int(kind)][session] = count
    return pairs
