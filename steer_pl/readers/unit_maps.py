"""Giving each session's units the names that a tracker, or the user's own table, has for them."""

import re
from dataclasses import replace
from pathlib import Path

from steer_pl.errors import SteerError, abridge, naming
from steer_pl.readers.clips import Contents, channel_key
from steer_pl.readers.sessions import Session
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import plain, read_table
from steer_pl.readers.trackers import Tracking, read_tracking


class UnitMap:
    """Units that it does not list are left out. `sessions` are all that it is meant for, in order."""

    def __init__(self, path: Path, sessions: list[Session], reading: Reading, cache_dir: Path) -> None:
        self.path, self.places = path, {(one.subject, one.name): place for place, one in enumerate(sessions)}
        with naming(path):
            path.stat()
            self.tracking = read_tracking(path, cache_dir)
            self.rows = {} if self.tracking else _read_rows(path, reading)
            for _, name in self.rows:
                if not reading.state and name not in {plain(session.name) for session in sessions}:
                    raise SteerError(f"it lists the session {name}, and there is none. Correct the table.")
            if self.tracking and len({session.subject for session in sessions}) > 1:
                raise SteerError("it tracks one subject's cells. Name each subject's in a manifest's column unit_map.")
            if self.tracking and len(self.tracking.sessions) != len(sessions):
                raise SteerError(
                    f"{self.tracking.tool} tracked {len(self.tracking.sessions)} sessions, which it does not name, and "
                    f"there are {len(sessions)}. Give the same sessions, or a table of session, unit and name."
                )

    def applied(self, contents: Contents, session: Session) -> Contents:
        held = list(contents.cells or {}) if contents.numbered_anew else contents.names
        if self.tracking:
            names = self._tracked(self.tracking, self.places[session.subject, session.name], held, contents)
        else:
            rows = self.rows.get((plain(session.subject), plain(session.name))) or self.rows.get(
                ("", plain(session.name))
            )
            if not rows:
                raise SteerError(f"{self.path} has no row for session {session.name}. Add its units.")
            names = self._by_key(rows, [*held, *contents.names])
        names = {old: new for old, new in names.items() if old not in contents.rejected}
        if not (
            kept := contents.renamed(names | {name: name for name in contents.names if name.lower().startswith("stim")})
        ).names:
            raise SteerError(f"{self.path} matches none of its units. Leave the session out.")
        notes = [f"the units that {self.path.name} does not match"] * any(name not in names for name in contents.names)
        return replace(kept, cells={}, rejected={}, passed_over=contents.passed_over + notes)

    def _by_key(self, rows: dict[str, str], held: list[str]) -> dict[str, str]:
        keys = {_unit_key(name): name for name in held}
        if lacking := sorted(rows.keys() - keys):
            raise SteerError(
                f"{self.path} lists the units {abridge(lacking)}, which it lacks. Check the sessions and their order."
            )
        return {keys[unit]: name for unit, name in rows.items()}

    def _tracked(self, tracking: Tracking, place: int, held: list[str], contents: Contents) -> dict[str, str]:
        cells = {unit: f"cell_{cell}" for unit, cell in tracking.sessions[place].items()}
        if not tracking.by_place:
            return self._by_key({str(unit): name for unit, name in cells.items()}, held)
        held = [name for name in held if name.startswith(f"{tracking.plane}_")] or held
        accepted = [name for name in held if name in set(contents.names) - contents.rejected.keys()]
        size, last = tracking.sizes[place] if tracking.sizes else len(held), max(cells, default=0)
        if size == len(accepted) > last:
            held = accepted
        elif last >= len(held) or (
            size != len(held) and (tracking.tool == "ROICaT" or last < len(accepted) < len(held))
        ):
            raise SteerError(
                f"it has {len(held)} ROIs, {len(accepted)} of them accepted, but session {place + 1} of {self.path} "
                f"has {max(size, last + 1)}. Check that {tracking.tool} was given these sessions, in order of time."
            )
        return {held[unit]: name for unit, name in cells.items()}


def _unit_key(name: str) -> str:
    return channel_key(re.sub(r"^(unit|roi|channel|cell|cluster|electrode|u)[ _#-]?(?=\d)", "", name, flags=re.I))


def _read_rows(path: Path, reading: Reading) -> dict[tuple[str, str], dict[str, str]]:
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
