"""Recordings in tables: a row per sample, a row per sample and channel, or a row per spike."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Clip, Contents, cut_by_times, matching, numbered
from steer_pl.readers.columns import in_seconds, role_of
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Table, read_table
from steer_pl.readers.text import read_text

_OWNERS = ("subject", "session", "trial")


def read_delimited(path: Path, reading: Reading, one_session: bool) -> Contents:
    if reading.signal == "spikes" and path.stat().st_size < 8 and not read_text(path, 8).strip():
        return Contents(spikes={path.stem: np.zeros(0)}, layout="spike times, a line each")
    return from_table(read_table(path, reading.dialect), path.stem, reading, one_session)


def from_table(table: Table, stem: str, reading: Reading, one_session: bool) -> Contents:
    if reading.axis_names[:1] == ["channels"]:
        return _channel_per_row(table)
    asked_for = {*matching(table.names, reading.channels), *matching(table.names, reading.stimulus or "stim*")}
    named = [(i, name) for i, name in enumerate(table.names) if name not in asked_for and (name or not i)]
    roles = {i: role for i, name in named if any(table.names) and (role := role_of(name))}
    roles = {i: role for i, role in roles.items() if role not in ("unit", "electrode") or _holds_labels(table, i)}
    first = {role: i for i, role in reversed(roles.items())}
    single = len(table.names) == 1 and reading.signal != "continuous"
    if single and (reading.signal == "spikes" or (np.diff(table.numbers(0)) >= 0).all()):
        fired = in_seconds(table, 0) if "time" in first else table.numbers(0)
        return Contents(spikes={stem: fired}, layout="spike times, a line each")

    remarks = [i for i, name in named if i not in roles and table.is_text(i)]
    columns = [i for i in range(len(table.names)) if i not in roles and i not in remarks]
    passed_over = [
        f"the column {table.names[i]!r}, which holds {'text' if i in remarks else f'a {roles[i]}'}"
        for i in (*roles, *remarks)
        if table.names[i] and (i in remarks or roles[i] in ("counter", "flag") or first[roles[i]] != i)
    ]
    rows = pd.DataFrame({role: table.labels(first[role]) if role in first else "" for role in _OWNERS}, table.lines)
    if one_session and rows["subject"].nunique() > 1:
        raise SteerError(f"it holds the subjects {abridge(rows['subject'].unique())}. Give the file on its own.")
    if "time" in first:
        rows["time"] = in_seconds(table, first["time"])
    if ids := [first[role] for role in ("electrode", "unit") if role in first]:
        rows["name"] = ["_".join(parts) for parts in zip(*map(table.labels, ids), strict=True)]
        if "time" not in first and "counter" in first:
            rows["sample"] = table.numbers(first["counter"])
        contents = _long(table, rows, columns, reading)
        passed_over += [f"the column {table.names[i]!r}, beside spike times" for i in columns if contents.trials]
    else:
        contents = _wide(table, rows, columns, reading)
    sessions = list(rows.groupby(["subject", "session"], sort=False).groups)
    if one_session:
        contents.clips = [replace(clip, session=0) for clip in contents.clips]
        contents.trials = [(0, trains) for _, trains in contents.trials]
    elif "subject" in first:
        contents.sessions = [(subject, name or "1") for subject, name in sessions]
    if len(contents.trials) == 1:
        contents.spikes, contents.trials = contents.trials[0][1], []
    return replace(contents, passed_over=passed_over)


def _holds_labels(table: Table, column: int) -> bool:
    """A trace may be named "cell" too."""
    return not table.is_numeric(column) or not (table.numbers(column) % 1 > 0).any()


def _blocks(rows: pd.DataFrame) -> list[tuple[int, np.ndarray]]:
    """The session and the rows of each trial."""
    session = rows.groupby(["subject", "session"], sort=False).ngroup().to_numpy()
    trials = rows.groupby(list(_OWNERS), sort=False).indices.values()
    return sorted(((int(session[own[0]]), own) for own in trials), key=lambda block: (block[0], block[1][0]))


def _clips(samples: np.ndarray, names: list[str], times: np.ndarray | None, session: int) -> list[Clip]:
    clips = [Clip(samples, names)] if times is None or len(times) < 2 else cut_by_times(samples, names, times)
    return [replace(clip, session=session) for clip in clips]


def _long(table: Table, rows: pd.DataFrame, columns: list[int], reading: Reading) -> Contents:
    """Traces have a value at evenly spaced times, which their channels share. Spikes do not."""
    clock = "time" if "time" in rows else "sample"
    if clock not in rows:
        raise SteerError("its rows name a channel but no time or sample. Add a column named time.")
    driving = [i for i in columns if table.names[i] in matching(table.names, reading.stimulus or "stim*")]
    values = [i for i in columns if i not in driving]
    if reading.activity:
        values = [i for i in values if table.names[i] in matching(table.names, reading.activity)]
    steps = rows.sort_values(clock).groupby([*_OWNERS, "name"])[clock].diff().dropna()
    on_a_grid = ((steps - steps.median()).abs() <= 0.4 * steps.median()).mean() > 0.9
    on_a_grid &= rows["name"].nunique() < 2 or rows.duplicated([*_OWNERS, clock]).mean() > 0.25
    if reading.signal == "spikes" or (not reading.signal and clock == "time" and not (values and on_a_grid)):
        trials = [
            (session, {f"unit_{name}": own[clock].to_numpy() for name, own in rows.iloc[index].groupby("name")})
            for session, index in _blocks(rows)
        ]
        return Contents(trials=trials, layout="spike times, with a unit column")
    if len(values) != 1:
        found = abridge(table.names[i] for i in values) or "none"
        raise SteerError(f"it has not one column of values ({found}). Name the one with --data.read.activity.")
    for line in rows.index[rows.duplicated()][:1]:
        raise SteerError(f"line {line} repeats a channel's time. Add a column that tells its trials or sessions apart.")
    rows, clips = rows.assign(value=table.numbers(values[0])), []
    stimulus = pd.DataFrame({table.names[i]: table.numbers(i) for i in driving}, rows.index)
    for session, index in _blocks(rows):
        own = rows.iloc[index]
        wide = own.pivot(index=clock, columns="name", values="value")[own["name"].unique()]
        wide = wide.join(stimulus.iloc[index].groupby(own[clock]).first())
        clips += _clips(wide.to_numpy(float), list(wide), wide.index.to_numpy() if clock == "time" else None, session)
    return Contents(clips, layout=f"a table with a row per sample and channel, and values in {table.names[values[0]]}")


def _wide(table: Table, rows: pd.DataFrame, columns: list[int], reading: Reading) -> Contents:
    names = [table.names[i] or default for i, default in zip(columns, numbered("channel", len(columns)), strict=True)]
    if reading.channels:
        kept = {*matching(names, reading.channels), *matching(names, reading.stimulus or "stim*")}
        columns = [i for i, name in zip(columns, names, strict=True) if name in kept]
        names = [name for name in names if name in kept]
    if not columns:
        raise SteerError("it has no column of samples. Give it one for each channel, or change --data.read.channels.")
    samples = np.column_stack([table.numbers(column) for column in columns])
    if reading.signal == "spikes":
        trials = [(session, dict(zip(names, samples[index].T, strict=True))) for session, index in _blocks(rows)]
        return Contents(trials=trials, layout="spike times, a column per unit")
    if len(columns) > len(samples) and not reading.axes:
        raise SteerError("it has more columns than rows. Set --data.read.axes to channels,time or time,channels.")
    times = rows["time"].to_numpy() if "time" in rows else None
    if times is None and not any(table.names) and len(columns) > 1 and _is_a_clock(samples[:, 0]):
        samples, names, times = samples[:, 1:], names[:-1], samples[:, 0]
    clips = []
    for session, index in _blocks(rows):
        # Without times, rows that lie apart are not known to follow each other.
        for own in np.split(index, np.flatnonzero(np.diff(index) > 1) + 1) if times is None else [index]:
            clips += _clips(samples[own], names, None if times is None else times[own], session)
    return Contents(clips, layout="a table as (time, channels)" + ", with a time column" * (times is not None))


def _is_a_clock(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return len(steps) > 4 and bool((steps > 0).all()) and np.mean(np.isclose(steps, np.median(steps), rtol=0.05)) > 0.9


def _channel_per_row(table: Table) -> Contents:
    named = not table.is_numeric(0)
    samples = np.array([table.numbers(column) for column in range(named, len(table.names))])
    names = table.text(0) if named else numbered("channel", samples.shape[1])
    return Contents([Clip(samples, names)], layout="a table as (channels, time)")
