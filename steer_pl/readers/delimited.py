"""Recordings in CSV, TSV and plain text: a row per sample, or a row per spike."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Clip, Contents, cut_by_times, matching, numbered
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Table, plain, read_table
from steer_pl.readers.text import read_text

_TIME = re.compile(
    r"(?:spike_?)?(?:t|times?|time_?stamps?|date_?time|date|seconds?)_?[(\[/]?(m?s|sec|seconds|[uµμ]s)?[)\]]?"
)
_SECONDS_PER = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6}
_INDEXES = {"", "#", "index", "idx", "sample", "samples", "frame", "row", "unnamed:_0"}
_UNIT_COLUMNS = ("unit", "unit_id", "cluster", "cluster_id", "neuron")


def read_delimited(path: Path, reading: Reading, one_session: bool) -> Contents:
    if reading.signal == "spikes" and path.stat().st_size < 8 and not read_text(path, 8).strip():
        return Contents(spikes={path.stem: np.zeros(0)}, layout="spike times, a line each")
    table = read_table(path, reading.dialect)
    time = next((i for i, name in enumerate(table.names) if _TIME.fullmatch(plain(name))), None)
    unit = next((i for i in map(table.find, _UNIT_COLUMNS) if i is not None), None)
    if reading.signal != "continuous":
        if time is not None and unit is not None:
            fired, units = in_seconds(table, time), np.array(table.text(unit))
            spikes = {f"unit_{name}": fired[units == name] for name in dict.fromkeys(units)}
            return Contents(spikes=spikes, layout="spike times, with a unit column")
        if len(table.names) == 1 and (reading.signal == "spikes" or (np.diff(table.numbers(0)) >= 0).all()):
            fired = table.numbers(0) if time is None else in_seconds(table, 0)
            return Contents(spikes={path.stem: fired}, layout="spike times, a line each")
    owners = {name: table.find(name) for name in ("session", "trial")}
    columns = [i for i in range(len(table.names)) if i != time and i not in owners.values()]
    if any(table.names) and columns and plain(table.names[columns[0]]) in _INDEXES:
        columns = columns[1:]
    asked_for = {*matching(table.names, reading.channels), *matching(table.names, reading.stimulus or "stim*")}
    remarks = [i for i in columns if table.is_text(i) and table.names[i] not in asked_for]
    if reading.axis_names[:1] != ["channels"]:
        columns = [i for i in columns if i not in remarks]
    names = [table.names[i] or default for i, default in zip(columns, numbered("channel", len(columns)), strict=True)]
    if reading.channels and reading.axis_names[:1] != ["channels"]:
        kept = {*matching(names, reading.channels), *matching(names, reading.stimulus or "stim*")}
        columns, names = (
            [i for i, name in zip(columns, names, strict=True) if name in kept],
            [n for n in names if n in kept],
        )
    if not columns:
        raise SteerError("it has no column of samples. Give it one for each channel, or change --data.read.channels.")
    if reading.signal == "spikes":
        spikes = {name: table.numbers(column) for name, column in zip(names, columns, strict=True)}
        return Contents(spikes=spikes, layout="spike times, a column per unit")
    if reading.axis_names[:1] == ["channels"]:
        return _channel_per_row(table)
    samples = np.column_stack([table.numbers(column) for column in columns])
    if len(columns) > len(samples) and not reading.axes:
        raise SteerError("it has more columns than rows. Set --data.read.axes to channels,time or time,channels.")
    times = None if time is None else in_seconds(table, time)
    if times is None and not any(table.names) and len(columns) > 1 and _is_a_clock(samples[:, 0]):
        samples, names, times = samples[:, 1:], names[:-1], samples[:, 0]

    labels = list(zip(*([""] * len(samples) if i is None else table.text(i) for i in owners.values()), strict=True))
    edges = [0, *(row for row in range(1, len(labels)) if labels[row] != labels[row - 1]), len(labels)]
    sessions = {name: index for index, name in enumerate(dict.fromkeys(session for session, _ in labels))}
    clips = []
    for a, b in zip(edges, edges[1:], strict=False):
        own = (
            [Clip(samples[a:b], names)] if times is None or b - a < 2 else cut_by_times(samples[a:b], names, times[a:b])
        )
        clips += [replace(clip, session=0 if one_session else sessions[labels[a][0]]) for clip in own]
    layout = "a table as (time, channels)" + ", with a time column" * (times is not None)
    if remarks:
        layout += f", without the text in {abridge(table.names[i] for i in remarks)}"
    return Contents(clips, layout=layout)


def in_seconds(table: Table, column: int) -> np.ndarray:
    times, are_dates = table.times(column)
    return times * (86_400 if are_dates else seconds_per_unit(plain(table.names[column])))


def seconds_per_unit(name: str) -> float:
    """Of a column whose plain name ends in its unit, such as time_ms or duration_(us)."""
    match = _TIME.fullmatch(name) or re.search(r"[_(\[/]([muµμ]s)[)\]]?_?$", name)
    return _SECONDS_PER.get(match[1] if match else "", 1)


def _is_a_clock(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return len(steps) > 4 and bool((steps > 0).all()) and np.mean(np.isclose(steps, np.median(steps), rtol=0.05)) > 0.9


def _channel_per_row(table: Table) -> Contents:
    named = not table.is_numeric(0)
    samples = np.array([table.numbers(column) for column in range(named, len(table.names))])
    names = table.text(0) if named else numbered("channel", samples.shape[1])
    return Contents([Clip(samples, names)], layout="a table as (channels, time)")
