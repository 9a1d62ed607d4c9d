"""Tables of pulses: reading them, checking their clock against the recording's, and blanking their artefacts."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.data.events import checked_events
from steer_pl.data.names import folded
from steer_pl.errors import SteerError, abridge, naming
from steer_pl.readers.clips import Clip, Contents, Line, Span, matching
from steer_pl.readers.columns import in_seconds, is_a_note
from steer_pl.readers.event_tables import HEADINGS, meanings, pulses_from
from steer_pl.readers.pulses import chosen_lines
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import read_table
from steer_pl.readers.text import TABLE_SUFFIXES, start_of, stem_of, suffix_of

_CLOCKS = {"milliseconds": 1e3, "microseconds": 1e6}
_SHORT_FILE = 200  # bytes, which hold any header
_QUIET_SECONDS = 0.1
_BESIDE = re.compile(r"(.*?)[_ .-]?(events|pulses)", re.I)


def read_events(path: Path, reading: Reading) -> Line:
    """A table with a header alone is a session without stimulation."""
    if len(start := start_of(path, _SHORT_FILE)) < _SHORT_FILE and not re.search(rb"\d", start):
        return Line(path.name, checked_events({}), "pulses")
    table = read_table(path, reading.dialect, HEADINGS)
    names = meanings(table.names)
    if "time" not in names:
        raise SteerError(f"it has no column 'time', only {abridge(table.names)}. Name one so.")
    others = [i for i, name in enumerate(table.names) if name not in (names["time"], names.get("site"))]
    events = pd.DataFrame({table.names[i]: table.values(i) for i in others}, pd.Index(table.lines, name="line"))
    for name in events if "site" not in names else ():
        if name not in names.values() and 1 < events[name].nunique() <= len(events) / 2 and not is_a_note(name):
            raise SteerError(f"it has no column 'site'. If {name!r} says where pulses were given, name it so.")
    sites = table.text(table.names.index(names["site"])) if "site" in names else "stimulus"
    events = events.assign(time=in_seconds(table, table.names.index(names["time"])), site=sites)
    return Line(
        path.name, events[["time", "site", *(name for name in events if name not in ("time", "site"))]], "pulses"
    )


def events_beside(recording: Path) -> list[Path]:
    """day1_events.csv belongs to day1.edf and to day1_lfp.csv, as in BIDS. A tool's folder may hold an events.csv."""
    tables, name = [], "" if recording.is_dir() else folded(stem_of(recording))
    for path in _event_tables(recording if recording.is_dir() else recording.parent):
        owner = folded(_BESIDE.fullmatch(stem_of(path))[1])  # type: ignore[index]
        if path != recording and (recording.is_dir() or owner in (name, re.sub(r"[_ .-][^\W\d_]+$", "", name))):
            tables.append(path)
    return tables


def _event_tables(folder: Path) -> list[Path]:
    named = {path for word in ("[eE]vents", "[pP]ulses") for path in folder.glob(f"*{word}.*")}
    return sorted(path for path in named if suffix_of(path) in TABLE_SUFFIXES and _BESIDE.fullmatch(stem_of(path)))


def with_events(contents: Contents, tables: Sequence[Path], reading: Reading, spans: list[Span]) -> Contents:
    """With the pulses of the `tables`, or else with those of the file's own events that are a stimulation."""
    own = [*(name for clip in contents.clips for name in clip.stimulus_names), *matching(contents.names, "stim*")]
    stimulated = bool(own or contents.drives or contents.steps or contents.triggers)
    lines, notes = chosen_lines(contents.lines, replace(reading, events=[]) if tables else reading, stimulated)
    places = [f"the events {line.source}" for line in lines]
    for table in dict.fromkeys(tables):
        with naming(table):
            line = read_events(table, reading)
        named = matching(sites := line.events["site"].unique(), reading.stimulus) or matching(sites, reading.events)
        if named and not reading.earlier_rules:
            notes += [f"the events {site}" for site in sites if site not in named]
            line = line._replace(events=line.events[line.events["site"].isin(named)])
        lines, places = [*lines, line], [*places, str(table)]
    parts, units = [], dict(contents.units)
    for line, place in zip(lines, places, strict=True):
        with naming(place):
            events, unit = pulses_from(line.events, reading)
            parts.append(on_the_clock(events, contents, reading, spans) if line.is_typed else events)
        units |= dict.fromkeys(events["site"].unique(), unit)
    events = pd.concat(parts) if parts else None
    return replace(contents, events=events, units=units, passed_over=contents.passed_over + notes)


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
        ends += [clip.at_rate(rate).start, clip.at_rate(rate).stop]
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
