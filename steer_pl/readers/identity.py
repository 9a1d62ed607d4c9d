"""Which unit of one session is which of another, where names alone do not say."""

import os
import re
import warnings
from dataclasses import replace
from pathlib import Path

from steer_pl.errors import SteerError, SteerWarning, naming
from steer_pl.readers.clips import Contents, channel_key
from steer_pl.readers.manifest import Session
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import plain, read_table


class Identities:
    """Numbers that a tool gave within one file name the same units only if every session has the same ones."""

    def __init__(self, reading: Reading, sessions: list[Session]) -> None:
        self.first: dict[str, tuple[str, frozenset[str]]] = {}
        self.warned = False
        self.names = _read_map(Path(reading.unit_map), reading) if reading.unit_map else None
        for _, name in self.names or {}:
            if not reading.state and name not in {plain(session.name) for session in sessions}:
                raise SteerError(f"{reading.unit_map} lists the session {name}, and there is none. Correct the table.")

    def settled(self, contents: Contents, session: Session) -> Contents:
        if self.names is not None:
            own = self.names.get((plain(session.subject), plain(session.name))) or self.names.get(
                ("", plain(session.name))
            )
            if not own:
                raise SteerError(f"data.read.unit_map has no row for session {session.name}. Add its units.")
            return _renamed(contents, own)
        if contents.numbering is not None:
            earlier, numbering = self.first.setdefault(session.subject, (session.name, contents.numbering))
            if numbering != contents.numbering:
                raise SteerError(
                    f"its units are numbered otherwise than those of session {earlier}, so they cannot be matched. "
                    "Give a table of session, unit and name as --data.read.unit_map, or sort all sessions together."
                )
            if earlier != session.name and not self.warned:
                self.warned = True
                warnings.warn(
                    "The sessions' units have the same numbers, and are taken to be the same cells. If each session "
                    "was sorted alone they are not: give a table that matches them as --data.read.unit_map.",
                    SteerWarning,
                    stacklevel=1,
                )
        return contents


def names_of_unit_files(sessions: list[Session]) -> dict[Path, str]:
    """A file's name without the words that all files of its session begin or end with, unless some session differs
    in them: a tetrode's name must stay when the other tetrode is lost."""
    words = [[re.split(r"[_\s.-]+", file.stem) for file in session.files] for session in sessions]
    telling = set()
    for own in words:
        head, tail = (len(os.path.commonprefix([one[::step] for one in own])) for step in (1, -1))
        telling |= {tuple(one[head : len(one) - tail]) for one in own if len(own) > 1}
    names = {}
    for session, own in zip(sessions, words, strict=True):
        for file, one in zip(session.files, own, strict=True):
            runs = (tuple(one[a:b]) for a in range(len(one)) for b in range(a + 1, len(one) + 1))
            longest = max((run for run in runs if run in telling), key=len, default=None)
            names[file] = "_".join(longest) if longest else "unit" if len(own) == 1 else one[-1]
    return names


def _unit_key(name: str) -> str:
    return channel_key(re.sub(r"^(unit|roi|channel|cell|cluster|electrode|u)_?(?=\d)", "", name))


def _read_map(path: Path, reading: Reading) -> dict[tuple[str, str], dict[str, str]]:
    with naming(path):
        table, columns = read_table(path, reading.dialect, ("subject", "session", "unit", "name")), []
        for name in ("subject", "session", "unit", "name"):
            if (index := table.find(name)) is None and name != "subject":
                raise SteerError(f"it has no column {name!r}. Give it the columns session, unit and name.")
            columns.append([""] * len(table.lines) if index is None else table.labels(index))
        names: dict[tuple[str, str], dict[str, str]] = {}
        for line, subject, session, unit, name in zip(table.lines, *columns, strict=True):
            own = names.setdefault((plain(subject), plain(session)), {})
            if name in own.values() or _unit_key(unit) in own:
                raise SteerError(f"line {line} repeats a unit or a name of its session. Correct it.")
            own[_unit_key(unit)] = name
        return names


def _renamed(contents: Contents, names: dict[str, str]) -> Contents:
    """Units that the table does not list are left out."""
    held = {_unit_key(name) for name in [*contents.spikes, *(name for clip in contents.clips for name in clip.names)]}
    for unit in names.keys() - held:
        raise SteerError(f"data.read.unit_map lists the unit {unit}, which it does not have. Correct the table.")

    def renamed(by_unit: dict) -> dict:
        return {names[_unit_key(name)]: value for name, value in by_unit.items() if _unit_key(name) in names}

    clips = []
    for clip in contents.clips:
        columns = renamed({name: index for index, name in enumerate(clip.names)})
        clips.append(replace(clip, samples=clip.samples[:, list(columns.values())], names=list(columns)))
    return replace(contents, clips=clips, spikes=renamed(contents.spikes), observed=renamed(contents.observed))
