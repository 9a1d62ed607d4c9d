"""What the columns of a table of events mean. A row may be a pulse, an edge of one, or a whole train."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from steer_pl.data.events import checked_events, with_one_spelling
from steer_pl.errors import SteerError, abridge
from steer_pl.readers.columns import seconds_per_unit
from steer_pl.readers.pulses import between_edges
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import plain
from steer_pl.readers.units import unit_in

_MOST_PULSES = 5_000_000
_OF = "((pulse|stim|stimulus|stimulation|event|train|laser|light)_)?"
# The first meaning that fits a heading is its own, and within a meaning the earlier spellings win.
_MEANINGS = {
    "count": ("(n|num|no|number)_?(of_)?pulses", "pulses?_(count|number_per_train)", "pulses(_per_train|_in_train)?$"),
    "frequency": (f"{_OF}(frequency|freq|rate|hz)",),
    "interval": (f"{_OF}(ipi|isi|period|interval|inter_?pulse|inter_?stimulus)",),
    "train": ("(train|burst)_(duration|length)",),
    "time": ("time", "onset", "start", "start_time", "timestamps?", "t", f"{_OF}(time|onset|start)"),
    "stop": (f"{_OF}(stop|end|offset|off_time)",),
    "width": (f"{_OF}(width|pw|pulsewidth)", "pulse_(duration|length)"),
    "duration": (f"{_OF}(duration|dur)",),
    "amplitude": ("amplitude", "intensity", "current", f"{_OF}(amplitude|amp|intensity|current|power|voltage)"),
    "site": (
        *("site", "electrode", "channel", "stimulus", f"{_OF}(site|electrode|channel)", "(ttl_)?line", "trial_type"),
        *("label", "annotation", "event_(type|name)", "description", "name", "type$", "event$"),
    ),
    "edge": ("states?", "edge", "rising", "direction", "level", "value", "status"),
}
HEADINGS = [
    word + unit
    for word in ("time", "onset", "start", "start_time", "timestamp", "t", "site", "electrode", "channel", "stimulus")
    + ("duration", "width", "amplitude", "intensity", "current")
    for unit in ("", "_s", "_ms", " (s)", " (ms)")
]
_HIGH, _LOW = (
    ("on", "high", "rising", "rise", "up", "true", "start"),
    ("off", "low", "falling", "fall", "down", "false", "stop"),
)


def meanings(headings: Iterable[str]) -> dict[str, str]:
    """The heading that has each meaning."""
    stems, found = {name: re.sub(r"[(\[.]", "_", plain(name)) for name in headings}, {}
    for meaning, spellings in _MEANINGS.items():
        fitting = (name for one in spellings for name, stem in stems.items() if re.match(f"({one})(_|$)", stem))
        if (name := next(fitting, None)) is not None:
            found[meaning] = name
            del stems[name]
    return found


def pulses_from(table: pd.DataFrame, reading: Reading) -> tuple[pd.DataFrame, str]:
    """A row for each pulse, and the unit of the amplitudes. `table` has at least `time`, in seconds, and `site`."""
    names = meanings(table)

    def column(meaning: str, in_seconds: bool = True) -> pd.Series | None:
        if meaning not in names:
            return None
        values = pd.to_numeric(table[names[meaning]], errors="coerce")
        if (words := values.isna() & table[names[meaning]].notna() & (table[names[meaning]] != "")).any():
            place = f"{table.index.name or 'row'} {words.idxmax()}"
            raise SteerError(f"{place} has no number under {names[meaning]!r}. Correct it, or remove the column.")
        return values * (seconds_per_unit(plain(names[meaning])) if in_seconds else 1)

    span, width = column("duration"), column("width")
    if span is None and (stop := column("stop")) is not None and not reading.earlier_rules:
        span = stop - table["time"]
    amplitude = column("amplitude", False)
    events = table[["time", "site"]].assign(
        duration=next((one for one in (span, width) if one is not None), 0.0),
        amplitude=1.0 if amplitude is None else amplitude,
    )
    if not reading.earlier_rules:
        if "edge" in names and (high := _levels(table[names["edge"]])) is not None:
            events = _between_edges(with_one_spelling(events), high)
        elif {"count", "frequency", "interval", "train"} & names.keys():
            frequency, whole = column("frequency", False), column("train")
            period = column("interval") if frequency is None else 1 / frequency
            period = None if period is None else period / (1e3 if "khz" in plain(names.get("frequency", "")) else 1)
            events = events if width is None else events.assign(duration=width)
            events = _trains(events, column("count", False), period, span if whole is None else whole, names)
    rows = checked_events(events, events.index.tolist() if table.index.name == "line" else None)
    return rows, unit_in(names.get("amplitude", ""))


def _levels(column: pd.Series) -> pd.Series | None:
    """Whether each row is a rising edge, if the column holds both kinds and nothing else."""
    numbers, text = pd.to_numeric(column, errors="coerce"), column.astype(str).str.strip().str.lower()
    high = text.isin(_HIGH) | (numbers > 0)
    low = text.isin(_LOW) | (numbers <= 0)
    is_code = plain(str(column.name)) == "value" and numbers.nunique() > 2
    return high if (high | low).all() and high.any() and low.any() and not is_code else None


def _between_edges(events: pd.DataFrame, high: pd.Series) -> pd.DataFrame:
    parts = []
    for _, own in events.assign(high=high).sort_values("time", kind="stable").groupby("site", dropna=False):
        rising, durations = between_edges(own["time"].to_numpy(), own["high"].to_numpy())
        parts.append(own.iloc[rising].assign(duration=durations))
    return pd.concat(parts).sort_index()


def _trains(
    events: pd.DataFrame,
    count: pd.Series | None,
    period: pd.Series | None,
    span: pd.Series | None,
    names: dict[str, str],
) -> pd.DataFrame:
    about = abridge(repr(names[one]) for one in ("count", "frequency", "interval", "train") if one in names)
    nothing = events["time"] * np.nan
    count, period, span = (nothing if one is None else one.replace(np.inf, np.nan) for one in (count, period, span))
    gaps = events.sort_values("time").groupby("site")["time"].diff(-1).abs().reindex(events.index)
    if (np.abs(gaps / period - 1) < 0.05).sum() > 0.3 * len(events):
        return events  # each pulse has a row, which repeats its train's settings
    period = period.fillna((span / count).where(count > 1))
    count = count.fillna(np.ceil(span / period - 1e-6).where(span >= period))
    unclear = (count.isna() & period.notna() & (gaps > period)) | ((count > 1) & ~(period > 0))
    if unclear.any():
        raise SteerError(
            f"by {about}, {events.index.name or 'row'} {unclear.idxmax()} is a train of pulses. Give it both n_pulses "
            "and frequency_hz or, if it is a single pulse, remove that column."
        )
    repeats = count.fillna(1).clip(lower=0).round()
    if repeats.sum() > _MOST_PULSES:
        raise SteerError(
            f"its trains have {repeats.sum():.3g} pulses, and the limit is {_MOST_PULSES:,}. Check {about}."
        )
    brief = events["duration"].where((repeats < 2) | (events["duration"] < period), 0)  # a longer one is the train's
    rows = np.repeat(np.arange(len(events)), repeats.astype(int))
    pulses, place = events.assign(duration=brief).iloc[rows], np.arange(len(rows)) - np.searchsorted(rows, rows)
    return pulses.assign(time=pulses["time"].to_numpy() + place * period.fillna(0).to_numpy()[rows])
