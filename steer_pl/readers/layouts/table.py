"""Recordings in tables: a row per sample, a row per sample and channel, or a row per spike."""

from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.cells import UNTRACKED, cells_named, described, rejected_by
from steer_pl.readers.clips import Cell, Clip, Contents, cut_by_counter, cut_by_times, is_a_counter, matching, numbered
from steer_pl.readers.columns import in_seconds, is_a_note
from steer_pl.readers.layouts.table_roles import OWNERS, check_spikes, check_traces, of_one_light, roles_in
from steer_pl.readers.sessions import natural_order
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Table, plain, read_table
from steer_pl.readers.text import start_of, stem_of
from steer_pl.readers.units import unit_in

_IDS = ("probe", "electrode", "unit", "tracked unit")

Block = tuple[int, np.ndarray]  # the session and the rows of a trial


def read_delimited(path: Path, reading: Reading, one_session: bool) -> Contents:
    if reading.signal == "spikes" and len(start := start_of(path, 64)) < 8 and not start.strip():
        return Contents(spikes={stem_of(path): np.zeros(0)}, layout="spike times, a line each")
    return from_table(read_table(path, reading.dialect), stem_of(path), reading, one_session)


def from_table(table: Table, stem: str, reading: Reading, one_session: bool) -> Contents:
    if reading.axis_names[:1] == ["channels"]:
        return _channel_per_row(table)
    roles = roles_in(table, reading)
    first = {role: i for i, role in reversed(roles.items())}
    single = len(table.names) == 1 and reading.signal != "continuous"
    if single and (reading.signal == "spikes" or (np.diff(table.numbers(0)) >= 0).all()):
        fired = in_seconds(table, 0) if "time" in first else table.numbers(0)
        return Contents(spikes={stem: fired}, layout="spike times, a line each")
    if "light" in first:
        table = of_one_light(table, first["light"], reading)
    if "tracked unit" in first:
        tracked = ~np.isin(table.text(first["tracked unit"]), UNTRACKED)
        table = replace(table, cells=table.cells[tracked], lines=np.array(table.lines)[tracked].tolist())

    columns = [i for i in range(len(table.names)) if i not in roles]
    unknown = [*columns, *(i for i, role in roles.items() if role == "remark" and not is_a_note(table.names[i]))]
    passed_over = [
        f"the column {table.names[i]!r}, which holds a {role}"
        for i, role in roles.items()
        if table.names[i] and role != "property" and (role in ("counter", "flag", "remark") or first[role] != i)
    ]
    owners = first | ({"session": first["date"]} if "date" in first and "session" not in first else {})
    rows = pd.DataFrame({role: table.labels(owners[role]) if role in owners else "" for role in OWNERS}, table.lines)
    if one_session and rows["subject"].nunique() > 1:
        raise SteerError(f"it holds the subjects {abridge(rows['subject'].unique())}. Give the file on its own.")
    if "time" in first:
        rows["time"] = in_seconds(table, first["time"])
    sessions = _sessions(rows, reading)
    blocks = _blocks(rows, sessions, one_session)
    if ids := [first[role] for role in _IDS if role in first]:
        rows["name"] = ["_".join(parts) for parts in zip(*map(table.labels, ids), strict=True)]
        if "time" not in first and "counter" in first:
            rows["sample"] = table.numbers(first["counter"])
        contents = _long(table, rows, blocks, columns, reading)
        if contents.trials:
            check_spikes(table, rows, unknown, reading)
            passed_over += [f"the column {table.names[i]!r}, beside spike times" for i in columns]
        contents.curations = _curations(table, rows, blocks, roles, "unit_" * bool(contents.trials), reading)
        contents.by_electrode = bool(contents.trials) and not {"unit", "tracked unit"} & first.keys()
    else:
        if "time" in rows:
            check_traces(table, rows, unknown, reading)
        counters = (table.numbers(i) for i, role in roles.items() if role == "counter" and table.is_numeric(i))
        counters = (one for one in counters if is_a_counter(one) and not reading.earlier_rules)
        contents = _wide(table, rows, blocks, columns, next(counters, None), reading)
    if "date" in first:
        days = (
            pd.Series(table.times(first["date"], since_1970=True)[0], rows.index)
            .groupby([rows["subject"], rows["session"]])
            .min()
        )
        contents.days = [days.min()] if one_session else [days[session] for session in sessions]
    if not one_session and ("subject" in first or ("session" in owners and not reading.earlier_rules)):
        contents.sessions = [(subject, name or "1") for subject, name in sessions]
    if len(contents.trials) == 1:
        contents.spikes, contents.trials = contents.trials[0][1], []
    return replace(contents, passed_over=passed_over, units=contents.units | table.units)


def _sessions(rows: pd.DataFrame, reading: Reading) -> list[tuple[str, str]]:
    """The subject and name of each."""
    listed = [*rows[["subject", "session"]].drop_duplicates().itertuples(index=False, name=None)]
    if reading.earlier_rules:
        return listed
    by_subject = ([one for one in listed if one[0] == subject] for subject in rows["subject"].unique())
    return [own[place] for own in by_subject for place in natural_order([name for _, name in own])]


def _blocks(rows: pd.DataFrame, sessions: list[tuple[str, str]], one_session: bool) -> list[Block]:
    place, trials = {session: index for index, session in enumerate(sessions)}, rows.groupby(list(OWNERS), sort=False)
    blocks = sorted(((place[key[:2]], own) for key, own in trials.indices.items()), key=lambda one: (one[0], one[1][0]))
    return [(0 if one_session else session, own) for session, own in blocks]


def _curations(
    table: Table, rows: pd.DataFrame, blocks: list[Block], roles: dict[int, str], prefix: str, reading: Reading
) -> list[tuple[dict[str, Cell], dict[str, str]]]:
    """For each session, its numbered cells and its rejected ones."""
    first, curations = {role: i for i, role in reversed(roles.items())}, []
    for _, own in groupby(blocks, key=lambda block: block[0]):
        index = np.concatenate([trial for _, trial in own])
        index = index[~rows["name"].iloc[index].duplicated()]
        units, names = replace(table, cells=table.cells[index]), prefix + rows["name"].iloc[index]
        columns = pd.DataFrame({table.names[i]: units.values(i) for i in roles if roles[i] == "property"}, names)
        cells = {}
        if "unit" in first:
            labels = units.labels(first["unit"])
            by_inscopix = plain(table.names[first["unit"]]) == "cell_name"
            numbered = cells_named(labels := [label.removeprefix("C" * by_inscopix) for label in labels], bare=True)
            places = zip(
                *(units.labels(first[role]) for role in _IDS[:2] if role in first), [""] * len(index), strict=True
            )
            for name, label, place in zip(names, labels, places, strict=True):
                if label in numbered:
                    cells[name] = numbered[label]._replace(electrode="_".join(place[:-1]) or numbered[label].electrode)
        curations.append((described(cells, columns), rejected_by(columns, reading)))
    return curations


def _clips(
    samples: np.ndarray, names: list[str], times: np.ndarray | None, counter: np.ndarray | None, session: int
) -> list[Clip]:
    if times is not None and len(times) > 1:
        clips = cut_by_times(samples, names, times, counter)
    else:
        clips = [Clip(samples, names)] if counter is None else cut_by_counter(samples, names, counter, None)
    return [replace(clip, session=session) for clip in clips]


def _long(table: Table, rows: pd.DataFrame, blocks: list[Block], columns: list[int], reading: Reading) -> Contents:
    """Traces have a value at evenly spaced times, which their channels share. Spikes do not."""
    clock = "time" if "time" in rows else "sample"
    if clock not in rows:
        raise SteerError("its rows name a channel but no time or sample. Add a column named time.")
    driving = [i for i in columns if table.names[i] in matching(table.names, reading.stimulus or "stim*")]
    values = [i for i in columns if i not in driving]
    if reading.activity:
        values = [i for i in values if table.names[i] in matching(table.names, reading.activity)]
    steps = rows.sort_values(clock).groupby([*OWNERS, "name"])[clock].diff().dropna()
    on_a_grid = ((steps - steps.median()).abs() <= 0.4 * steps.median()).mean() > 0.9
    on_a_grid &= rows["name"].nunique() < 2 or rows.duplicated([*OWNERS, clock]).mean() > 0.25
    if reading.signal == "spikes" or (not reading.signal and clock == "time" and not (values and on_a_grid)):
        trials = [
            (session, {f"unit_{name}": own[clock].to_numpy() for name, own in rows.iloc[index].groupby("name")})
            for session, index in blocks
        ]
        return Contents(trials=trials, layout="spike times, with a unit column")
    if len(values) != 1:
        found = abridge(table.names[i] for i in values) or "none"
        raise SteerError(f"it has not one column of values ({found}). Name the one with --data.read.activity.")
    for line in rows.index[rows.duplicated()][:1]:
        raise SteerError(f"line {line} repeats a channel's time. Add a column that tells its trials or sessions apart.")
    rows, clips, heading = rows.assign(value=table.numbers(values[0])), [], table.names[values[0]]
    stimulus = pd.DataFrame({table.names[i]: table.numbers(i) for i in driving}, rows.index)
    for session, index in blocks:
        own = rows.iloc[index]
        wide = own.pivot(index=clock, columns="name", values="value")[own["name"].unique()]
        wide, ticks = wide.join(stimulus.iloc[index].groupby(own[clock]).first()), wide.index.to_numpy()
        times, counter = (ticks, None) if clock == "time" else (None, None if reading.earlier_rules else ticks)
        clips += _clips(wide.to_numpy(float), list(wide), times, counter, session)
    units = dict.fromkeys(rows["name"].unique(), unit_in(heading) or table.units.get(heading, ""))
    return Contents(clips, units=units, layout=f"a table with a row per sample and channel, and values in {heading}")


def _wide(
    table: Table,
    rows: pd.DataFrame,
    blocks: list[Block],
    columns: list[int],
    counter: np.ndarray | None,
    reading: Reading,
) -> Contents:
    names = [table.names[i] or default for i, default in zip(columns, numbered("channel", len(columns)), strict=True)]
    if reading.channels:
        kept = {*matching(names, reading.channels), *matching(names, reading.stimulus or "stim*")}
        columns = [i for i, name in zip(columns, names, strict=True) if name in kept]
        names = [name for name in names if name in kept]
    if not columns:
        raise SteerError("it has no column of samples. Give it one for each channel, or change --data.read.channels.")
    samples = np.column_stack([table.numbers(column) for column in columns])
    if reading.signal == "spikes":
        trials = [(session, dict(zip(names, samples[index].T, strict=True))) for session, index in blocks]
        return Contents(trials=trials, layout="spike times, a column per unit")
    if len(columns) > len(samples) and not reading.axes:
        raise SteerError("it has more columns than rows. Set --data.read.axes to channels,time or time,channels.")
    times = rows["time"].to_numpy() if "time" in rows else None
    if times is None and not any(table.names) and len(columns) > 1 and _is_a_clock(samples[:, 0]):
        samples, names, times = samples[:, 1:], names[:-1], samples[:, 0]
    clips = []
    for session, index in blocks:
        # Without times, rows that lie apart are not known to follow each other.
        for own in np.split(index, np.flatnonzero(np.diff(index) > 1) + 1) if times is None else [index]:
            clock, frames = (None if one is None else one[own] for one in (times, counter))
            clips += _clips(samples[own], names, clock, frames, session)
    return Contents(clips, layout="a table as (time, channels)" + ", with a time column" * (times is not None))


def _is_a_clock(column: np.ndarray) -> bool:
    steps = np.diff(column)
    return len(steps) > 4 and bool((steps > 0).all()) and np.mean(np.isclose(steps, np.median(steps), rtol=0.05)) > 0.9


def _channel_per_row(table: Table) -> Contents:
    named = not table.is_numeric(0)
    samples = np.array([table.numbers(column) for column in range(named, len(table.names))])
    names = table.text(0) if named else numbered("channel", samples.shape[1])
    return Contents([Clip(samples, names)], layout="a table as (channels, time)")
