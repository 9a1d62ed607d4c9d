"""Tables of pulses: reading them, checking their clock against the recording's, and blanking their artefacts."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.data.events import COLUMNS, checked_events
from steer_pl.errors import SteerError, abridge, naming
from steer_pl.readers.clips import Clip, Contents, Span
from steer_pl.readers.columns import in_seconds, seconds_per_unit
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import plain, read_table
from steer_pl.readers.text import read_text

_SYNONYMS = {
    "time": ("time", "onset", "start", "start_time", "timestamp", "t"),
    "site": ("site", "electrode", "channel", "stimulus"),
    "duration": ("duration", "width"),
    "amplitude": ("amplitude", "intensity", "current"),
}
_HEADERS = [
    word + unit for words in _SYNONYMS.values() for word in words for unit in ("", "_s", "_ms", " (s)", " (ms)")
]
_CLOCKS = {"milliseconds": 1e3, "microseconds": 1e6}
_SHORT_FILE = 200  # bytes, which hold any header
_QUIET_SECONDS = 0.1


def read_events(path: Path, reading: Reading) -> pd.DataFrame:
    """In seconds. A table with a header alone is a session without stimulation."""
    with naming(path):
        if path.stat().st_size < _SHORT_FILE and not any(map(str.isdigit, read_text(path, _SHORT_FILE))):
            return checked_events({})
        table = read_table(path, reading.dialect, _HEADERS)
        stems = [plain(name).replace("(", "_").replace("[", "_") + "_" for name in table.names]
        columns: dict[str, object] = {}
        for name, spellings in _SYNONYMS.items():
            named = (i for word in spellings for i, stem in enumerate(stems) if stem.startswith(f"{word}_"))
            if (column := next(named, None)) is None:
                if name in COLUMNS[:2]:
                    raise SteerError(f"it has no column {name!r}, only {abridge(table.names)}. Name one so.")
            elif name == "site":
                columns[name] = table.text(column)
            elif name == "time":
                columns[name] = in_seconds(table, column)
            else:
                columns[name] = table.numbers(column) * (seconds_per_unit(stems[column]) if name == "duration" else 1)
        return checked_events(columns, table.lines)


def on_the_clock(events: pd.DataFrame, contents: Contents, reading: Reading, spans: list[Span]) -> pd.DataFrame:
    """The events in seconds, once it is clear that they lie within the recording."""
    if events.empty:
        return events
    first, last, slack = _extent(contents, reading)
    # Spikes only hint at where a recording begins and ends. A manifest's start and stop say it.
    starts, stops = np.transpose(spans)
    low = np.where(np.isnan(starts), max(first - slack, min(first, 0)), np.minimum(starts, first)).min()
    high = np.where(np.isnan(stops), last + slack, np.maximum(stops, last)).max()

    def fits(per_second: float) -> pd.Series:
        return (events["time"] / per_second).between(low, high)

    if contents.spikes and not fits(1).all() and fits(clock := reading.spike_clock or 1).all():
        return events.assign(time=events["time"] / clock)
    if not fits(1).all():
        row, unit = fits(1).idxmin(), next((name for name, size in _CLOCKS.items() if fits(size).all()), None)
        remedy = "Correct it, or give the recording's start and stop in the manifest."
        if fits(1).mean() < 0.5:
            remedy = "The clocks do not fit" + f": these times may be {unit}" * bool(unit)
            remedy += ". Give seconds, from the same zero as the recording."
        raise SteerError(
            f"{events.index.name} {row} has an event at {events['time'][~fits(1)].iloc[0]:.10g} s, outside its "
            f"recording, which runs from {first:.10g} to {last:.10g} s. {remedy}"
        )
    per_unit = np.mean([len(train) for train in contents.spikes.values()]) if contents.spikes else np.inf
    if events["time"].max() < last / 500 and per_unit < last / 20:  # no unit is so quiet, and no stimulation so brief
        raise SteerError(
            f"its last event, in {events.index.name} {events['time'].idxmax()}, is at {events['time'].max():.6g} s, "
            f"but the spikes run to {last:.6g}. The clocks do not fit. If the spike times are not in seconds, give "
            "their ticks per second as --data.read.spike_clock."
        )
    return events


def _extent(contents: Contents, reading: Reading) -> tuple[float, float, float]:
    """The first and last time of the recording, and by how much it may run beyond them."""
    if contents.spikes:
        every = np.sort(np.concatenate(list(contents.spikes.values()))) / contents.clock(reading.spike_clock)
        if not (every := every[~np.isnan(every)]).size:
            return -np.inf, np.inf, 0.0
        return every[0], every[-1], _QUIET_SECONDS + 2 * np.diff(every).max(initial=0)
    ends = []
    for clip in contents.clips:
        if not (rate := reading.sample_rate or clip.rate):
            raise SteerError("events need the recording's sampling rate, which it lacks. Set --data.read.sample_rate.")
        start = clip.start * (clip.rate or 0) / rate
        ends += [start, start + len(clip.samples) / rate]
    return min(ends), max(ends), 0.0


def artefacts(times: np.ndarray, events: pd.DataFrame, seconds: float) -> np.ndarray:
    """Which of the times lie within `seconds` after the start of an event."""
    starts = np.append(-np.inf, np.sort(events["time"].to_numpy())) - 1e-9
    return times < starts[np.searchsorted(starts, times, side="right") - 1] + seconds


def bridged(clip: Clip, events: pd.DataFrame, seconds: float) -> Clip:
    """With a straight line across each artefact. A gap would cut the recording just where the response begins."""
    rows = np.arange(len(clip.samples))
    spoiled = artefacts(clip.start + rows / (clip.rate or 1), events, seconds)
    if spoiled.all():
        raise SteerError("data.read.blank_seconds leaves no sample. Give the artefact's length in seconds.")
    samples = np.array(clip.samples, np.float32)
    for column in samples.T:
        column[spoiled] = np.interp(rows[spoiled], rows[~spoiled], column[~spoiled])
    return replace(clip, samples=samples)
