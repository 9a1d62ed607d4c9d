"""Which files make which session: from a manifest, or from a folder in natural order."""

import glob
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from steer_pl.data.stimulations import DAYS, Stimulation
from steer_pl.errors import SteerError, SteerWarning, abridge, suggest
from steer_pl.readers.clips import Span, natural_key
from steer_pl.readers.formats import SUFFIXES, TABLE_SUFFIXES, is_made_by_a_tool
from steer_pl.readers.layouts.axion import is_axion
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Table, folded, plain, read_table
from steer_pl.readers.text import start_of

COLUMNS = ("session", "file", "subject", "group", "time", "start", "stop", "state", "simulated", "events")
_SYNONYMS = {
    "session": ("session_id", "session_name", "ses", "day", "week"),
    "file": ("filename", "file_name", "filepath", "file_path", "path"),
    "subject": ("subject_id", "animal", "animal_id", "mouse", "mouse_id", "rat", "rat_id", "culture"),
    "group": ("cohort", "treatment"),
    "time": ("date", "datetime", "session_date", "day", "days"),
    "start": ("start_time", "start_s"),
    "stop": ("stop_time", "stop_s", "end", "end_time"),
    "events": ("events_file", "pulses"),
}
# Folders within one recording, and files that only a tool writes.
_PARTS_OF_ONE = (
    "plane[0-9]*",
    "suite2p",
    "Record Node*",
    "structure.oebin",
    "*.continuous",
    "iscell.npy",
    "spike_templates.npy",
    "spike_clusters.npy",
)
_A_MOMENT = 1e-6  # of the manifest's unit of time, by which a stimulation precedes a session that is listed after it
_NOT_RECORDINGS = re.compile(r"(readme|licen[cs]e|manifest|protocols?|notes?)$|[.~]", re.I)


@dataclass
class Session:
    name: str
    subject: str = ""
    group: str = ""
    time: float = math.nan
    protocol: dict[str, float] = field(default_factory=dict)
    files: dict[Path, list[Span]] = field(default_factory=dict)
    simulated: bool = False
    events: dict[Path, list[Path]] = field(default_factory=dict)  # the tables of pulses of each file


class Schedule(NamedTuple):
    """What was recorded, and what was given in between."""

    sessions: list[Session]
    stimulations: Sequence[Stimulation] = ()
    time_unit: str = ""


def is_manifest(path: Path) -> bool:
    """A table with a column of files. Only its start is read, so a large recording costs nothing."""
    if path.suffix.lower() not in TABLE_SUFFIXES:
        return False
    start = start_of(path, 1 << 14).replace(b"\xc2\xa0", b" ").replace(b"\xa0", b" ")
    cell = rb"(?im)(^|[\r,;\t|])[ \"']*(file([ _]?(name|path))?|path)[ \"']*($|[\r,;\t|])|\bsession +file\b"
    return not is_axion(path) and bool(re.search(cell, start))


def sessions_in_folder(folder: Path, reading: Reading) -> Schedule:
    """A session per file, or per subfolder. A manifest.csv in the folder takes precedence."""
    if (folder / "manifest.csv").is_file():
        return read_manifest(folder / "manifest.csv", reading)
    if (folder / "protocol.csv").is_file() and not reading.protocol:
        warnings.warn(f"{folder / 'protocol.csv'} is not used. Give it as --data.read.protocol.", SteerWarning, 1)

    def recordings(place: Path) -> list[Path]:
        files = [file for file in place.iterdir() if file.suffix.lower() in SUFFIXES and file.is_file()]
        protocol = Path(reading.protocol or "").resolve()
        files = [file for file in files if not _NOT_RECORDINGS.match(file.stem) and file.resolve() != protocol]
        kinds = {file.suffix.lower() for file in files}
        if len(kinds) > 1:
            raise SteerError(
                f"it mixes {abridge(sorted(kinds))} files. Keep one kind in it, or list them in a manifest."
            )
        return sorted(files, key=lambda file: natural_key(file.stem))

    if any(next(folder.glob(part), None) for part in _PARTS_OF_ONE) and is_made_by_a_tool(folder):
        return Schedule([Session(folder.absolute().name, files={folder: [(math.nan, math.nan)]})])
    groups = {file.stem: [file] for file in recordings(folder)}
    if not groups:
        inner = sorted((one for one in folder.iterdir() if one.is_dir() and one.name[0] != "."), key=natural_key)
        groups = {one.name: files for one in inner if (files := [one] if is_made_by_a_tool(one) else recordings(one))}
    if not groups:
        raise SteerError(f"it holds no recordings. They end in {', '.join(SUFFIXES)}.")
    whole = [(math.nan, math.nan)]
    return Schedule([Session(name, files=dict.fromkeys(files, whole)) for name, files in groups.items()])


def read_manifest(path: Path, reading: Reading) -> Schedule:
    """Rows of one subject and session are its trials or units. Sessions go by time, else as they are listed.

    A row without a file is a stimulation that was not recorded.
    """
    as_typed = read_table(path, reading.dialect, [*COLUMNS, *sum(_SYNONYMS.values(), ())])
    table = _in_our_words(as_typed)
    rows = len(table.cells)
    for required in ("session", "file", *(["state"] if reading.state else [])):
        if table.find(required) is None:
            raise SteerError(f"the manifest has no {required!r} column, only {abridge(table.names)}. Add it.")
    text = {name: [""] * rows if (i := table.find(name)) is None else table.text(i) for name in COLUMNS}
    start, stop = (
        np.full(rows, np.nan) if (i := table.find(name)) is None else table.numbers(i) for name in ("start", "stop")
    )
    times, in_days = np.full(rows, np.nan), False
    if (i := table.find("time")) is not None and any(text["time"]):
        times, dated = table.times(i)
        in_days = dated or plain(as_typed.names[i]) in ("day", "days", "date")
    features = {name[9:]: table.numbers(i) for i, name in enumerate(table.names) if plain(name).startswith("protocol_")}
    spelling: dict[str, str] = {}
    sessions: dict[tuple[str, str], Session] = {}
    first_rows: dict[tuple[str, float], int] = {}
    for row in (row for row in _kept_rows(text["state"], reading.state) if text["file"][row]):
        line = f"line {table.lines[row]}"
        if not text["session"][row]:
            raise SteerError(f"{line} lacks its session. Fill it in, or remove the line.")
        if start[row] >= stop[row]:
            raise SteerError(f"{line} starts at {start[row]:g} and stops at {stop[row]:g}. Give seconds, start first.")
        subject, name, group = (
            spelling.setdefault(folded(text[k][row]), text[k][row]) for k in ("subject", "session", "group")
        )
        session = sessions.setdefault((subject, name), Session(name, subject, group))
        session.time = float(np.fmin(session.time, times[row]))
        first_rows.setdefault((subject, times[row]), row)
        session.simulated |= text["simulated"][row].lower() in ("1", "true", "yes")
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
        subject, line = spelling.get(folded(text["subject"][row]), text["subject"][row]), f"line {table.lines[row]}"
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
    for session in sessions.values():  # beside rows that give the doses, a recording's blank cell says "none"
        session.protocol = {name: 0.0 for one in stimulations for name in one.protocol} | session.protocol
    ordered = _in_order(list(sessions.values()), list(features), timed=not np.isnan(times).all())
    return Schedule(ordered, stimulations, DAYS * in_days)


def _in_our_words(table: Table) -> Table:
    names = list(table.names)
    for name, synonyms in _SYNONYMS.items():
        found = [i for word in synonyms for i, own in enumerate(names) if plain(own) == word]
        if found and table.find(name) is None:
            names[found[0]] = name
    known = (*COLUMNS, "", "note", "notes", "comment", "comments", "unnamed:_0")
    if unknown := [name for name in names if plain(name) not in known and not plain(name).startswith("protocol_")]:
        message = f"The manifest's columns {abridge(unknown)} are not understood, and are passed over."
        warnings.warn(f"{message} Those of the protocol begin with protocol_.", SteerWarning, stacklevel=1)
    return replace(table, names=names)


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


def _in_order(sessions: list[Session], features: list[str], timed: bool) -> list[Session]:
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
                f"subject {subject} is in the groups {abridge(sorted(groups))}. Give each subject its own name."
            )
    counted = all(session.name.isdecimal() for session in sessions)
    return sorted(
        sessions,
        key=lambda s: (subjects.index(s.subject), s.time if timed else int(s.name) if counted else 0),
    )
