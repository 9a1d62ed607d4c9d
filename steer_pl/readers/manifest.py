"""A manifest: the table that says which files make which session."""

import glob
import math
import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.data.names import as_label
from steer_pl.data.stimulations import DAYS, Stimulation
from steer_pl.errors import SteerError, abridge, suggest
from steer_pl.readers.clips import natural_key
from steer_pl.readers.columns import everyday_role_of, words
from steer_pl.readers.headings import COLUMNS, HEADINGS, in_our_words, names_files
from steer_pl.readers.layouts.axion import is_axion
from steer_pl.readers.sessions import Schedule, Session, natural_order
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import plain, read_table
from steer_pl.readers.text import TABLE_SUFFIXES, start_of, stem_of, suffix_of

_A_MOMENT = 1e-6  # of the manifest's unit of time, by which a stimulation precedes a session that is listed after it


def is_manifest(path: Path) -> bool:
    return suffix_of(path) in TABLE_SUFFIXES and not is_axion(path) and bool(_header(path))


def _header(path: Path) -> list[str]:
    """The headings of a table with a column of files. Only its start is read, so a large recording costs nothing."""
    start = start_of(path, 1 << 14).replace(b"\xa0", b" ").decode("ascii", "ignore")
    for line in start.splitlines():
        cells = [cell.strip(" \"'") for cell in re.split(r"[,;\t|]", line)]
        plainly = any(re.fullmatch(r"(?i)file([ _]?(name|path))?|path|.*\bsession +file\b.*", cell) for cell in cells)
        if plainly or (any(map(names_files, cells)) and any(map(everyday_role_of, cells))):
            return cells
    return []


def read_manifest(path: Path, reading: Reading) -> Schedule:
    """Rows of one subject and session are its trials or units. Sessions go by time, else by number or as listed.

    A row without a file is a stimulation that was not recorded.
    """
    as_typed = read_table(path, reading.dialect, [*HEADINGS, *filter(None, _header(path))])
    table = in_our_words(as_typed, reading)
    rows = len(table.cells)
    for required in ("file", *(["state"] if reading.state else [])):
        if table.find(required) is None:
            raise SteerError(f"the manifest has no {required!r} column, only {abridge(table.names)}. Add it.")
    text = {name: [""] * rows if (i := table.find(name)) is None else table.text(i) for name in COLUMNS}
    if table.find("session") is None:
        text["session"] = text["time"] if any(text["time"]) else [stem_of(Path(name)) for name in text["file"]]
    start, stop = (
        np.full(rows, np.nan) if (i := table.find(name)) is None else table.numbers(i) for name in ("start", "stop")
    )
    times, in_days = np.full(rows, np.nan), False
    if (i := table.find("time")) is not None and any(text["time"]):
        times, dated = table.times(i)
        in_days = dated or bool({"day", "days", "date", "div"} & set(words(as_typed.names[i])))
    features = {name[9:]: table.numbers(i) for i, name in enumerate(table.names) if plain(name).startswith("protocol_")}
    outcomes = pd.DataFrame(
        {
            name.strip()[8:]: table.numbers(i)
            for i, name in enumerate(table.names)
            if plain(name).startswith("outcome_") and not reading.earlier_rules
        },
        range(rows),
    )
    spelling: dict[str, str] = {}
    own_rows: dict[tuple[str, str], list[int]] = {}
    sessions: dict[tuple[str, str], Session] = {}
    first_rows: dict[tuple[str, float], int] = {}
    for row in (row for row in _kept_rows(text["state"], reading.state) if text["file"][row]):
        line = f"line {table.lines[row]}"
        if not text["session"][row]:
            raise SteerError(f"{line} lacks its session. Fill it in, or remove the line.")
        if start[row] >= stop[row]:
            raise SteerError(f"{line} starts at {start[row]:g} and stops at {stop[row]:g}. Give seconds, start first.")
        subject, name, group, condition = (
            spelling.setdefault(as_label(text[k][row]), text[k][row])
            for k in ("subject", "session", "group", "condition")
        )
        session = sessions.setdefault((subject, name), Session(name, subject, group, condition=condition))
        own_rows.setdefault((subject, name), []).append(row)
        if group and group != session.group:
            reading.ask(f"{line} puts session {name} in a second group, {group}. Give each subject its own name.")
        if condition != session.condition:  # its trials differ, so it has no one condition
            session.condition = ""
        session.time = float(np.fmin(session.time, times[row]))
        first_rows.setdefault((subject, times[row]), row)
        session.simulated |= text["simulated"][row].lower() in ("1", "true", "yes")
        if text["unit_map"][row] and not reading.earlier_rules:
            session.unit_map = _files(path.parent, text["unit_map"][row], line)[0]
        for feature, values in features.items():
            if not np.isnan(values[row]) and session.protocol.setdefault(feature, values[row]) != values[row]:
                raise SteerError(f"{line} gives session {name} a second value of protocol_{feature}. Give it one.")
        for file in _files(path.parent, text["file"][row], line):
            spans = session.files.setdefault(file, [])
            if any(np.array_equal(span, (start[row], stop[row]), equal_nan=True) for span in spans):
                raise SteerError(f"{line} repeats an earlier one. Remove it, or give it another start and stop.")
            spans.append((start[row], stop[row]))
            if text["events"][row] and reading.events != []:
                session.events.setdefault(file, []).extend(_files(path.parent, text["events"][row], line))
    stimulations = []
    for row in (row for row in range(rows) if not text["file"][row]):
        dose = {name: float(values[row]) for name, values in features.items() if not np.isnan(values[row])}
        subject, line = spelling.get(as_label(text["subject"][row]), text["subject"][row]), f"line {table.lines[row]}"
        if outcomes.iloc[row].notna().any():
            raise SteerError(f"{line} has an outcome but no file. Move it to the row of the nearest recording.")
        if not dose or np.isnan(times[row]):
            raise SteerError(
                f"{line} lacks its file. Fill it in, or remove the line. A stimulation that was not recorded needs "
                "a time, and a value in a protocol_ column."
            )
        if subject not in {owner for owner, _ in sessions}:
            raise SteerError(
                f"{line} is a stimulation of {subject or 'nobody'}, who has no recording. Name its subject."
            )
        comes_first = row < first_rows.get((subject, times[row]), -1)
        stimulations.append(Stimulation(subject, float(times[row]) - _A_MOMENT * comes_first, dose))
    for key, session in sessions.items():
        session.outcomes = outcomes.iloc[own_rows[key]].mean().to_dict()
        # Beside rows that give the doses, a recording's blank cell says "none".
        session.protocol = {name: 0.0 for one in stimulations for name in one.protocol} | session.protocol
    ordered = _in_order(list(sessions.values()), list(features), not np.isnan(times).all(), reading)
    _check_listed_once(ordered, reading)
    conditions = {(one.subject, one.condition) for one in ordered}
    if not any(one.group for one in ordered) and len(conditions) == len({one.subject for one in ordered}):
        ordered = [replace(one, group=one.condition, condition="") for one in ordered]  # each subject has but one
    return Schedule(ordered, stimulations, DAYS * in_days)


def _check_listed_once(sessions: list[Session], reading: Reading) -> None:
    parts: dict[Path, list[tuple[Session, float, float]]] = {}
    for session in sessions:
        for file, spans in session.files.items():
            ends = (np.where(np.isnan(span), (-np.inf, np.inf), span) for span in spans)
            parts.setdefault(file.resolve(), []).extend((session, start, stop) for start, stop in ends)
    for file, own in parts.items():
        for (a, start, stop), (b, later_start, later_stop) in combinations(own, 2):
            if a is not b and max(start, later_start) < min(stop, later_stop):
                reading.ask(
                    f"{file.name} is listed for both session {a.name} and session {b.name}. Correct one, or give each "
                    "its own start and stop."
                )


def _kept_rows(states: list[str], wanted: str | None) -> list[int]:
    rows = [row for row, state in enumerate(states) if wanted is None or plain(state) == plain(wanted)]
    if not rows:
        raise SteerError(f"no row has the state {wanted!r}. {suggest(wanted or '', sorted(set(states)))}")
    return rows


def _files(folder: Path, name: str, line: str) -> list[Path]:
    path = folder / name.replace("\\", "/")
    found = (
        [path]
        if path.exists()
        else sorted(map(Path, glob.glob(name.replace("\\", "/"), root_dir=folder)), key=natural_key)
    )
    if not found:
        raise SteerError(f"{line} names {name}, which is not there. Paths are relative to the manifest.")
    return [path] if path.exists() else [folder / one for one in found]


def _in_order(sessions: list[Session], features: list[str], timed: bool, reading: Reading) -> list[Session]:
    for session in sessions:
        lacking = [f"protocol_{name}" for name in features if name not in session.protocol]
        for name in ["time"] * (timed and math.isnan(session.time)) + lacking:
            raise SteerError(f"session {session.name} has no {name}. Fill it in for every session.")
        session.protocol = {name: session.protocol[name] for name in features}
    subjects = list(dict.fromkeys(session.subject for session in sessions))
    for subject in subjects:
        groups = {session.group for session in sessions if session.subject == subject}
        if subject and len(groups) > 1:
            raise SteerError(
                f"subject {subject} is in the groups {abridge(sorted(groups))}. Give each subject its own name or, if "
                "one subject got them in turn, head the column 'condition'."
            )
    ordered, by_name = [], not reading.earlier_rules or all(session.name.isdecimal() for session in sessions)
    for own in ([session for session in sessions if session.subject == subject] for subject in subjects):
        places = natural_order([session.name for session in own]) if by_name and not timed else range(len(own))
        ordered += sorted((own[place] for place in places), key=lambda session: session.time if timed else 0)
    return ordered
