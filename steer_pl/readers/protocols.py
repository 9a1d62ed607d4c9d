"""Protocols from files, tables and arrays."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from steer_pl.data.protocols import Protocol
from steer_pl.data.stimulations import DAYS
from steer_pl.errors import SteerError, abridge, naming
from steer_pl.readers.tables import Dialect, Table, plain, read_table

MOST_SESSIONS = 100_000
_LABELS = {"", "#", "index", "session", "row", "step", "unnamed:_0", "note", "notes", "comment", "subject", "group"}
_TIMES = ("time", "date", "day")


def read_protocol(path: Path, names: list[str], dialect: Dialect) -> Protocol:
    """The columns in `names`, in that order."""
    with naming(path):
        expected = [spelling for name in names for spelling in (name, f"protocol_{name}")]
        return _from_table(read_table(path, dialect, expected), names)


def read_recorded_protocol(path: Path, subjects: list[str], sessions: list[str], dialect: Dialect) -> Protocol:
    """Every column but labels and a time. Rows go to sessions by name where they can, and else in order."""
    with naming(path):
        table = read_table(path, dialect)
        session, subject = table.find("session"), table.find("subject")
        if session is not None:
            listed = list(map(plain, table.text(session)))
            wanted = list(map(plain, sessions))
            if subject is not None and any(subjects):
                listed = [f"{plain(owner)} {name}" for owner, name in zip(table.text(subject), listed, strict=True)]
                wanted = [f"{plain(owner)} {name}" for owner, name in zip(subjects, wanted, strict=True)]
            if len(set(listed)) == len(listed) and set(wanted) <= set(listed):
                order = [listed.index(name) for name in wanted]
                table = replace(table, cells=table.cells[order], lines=[table.lines[row] for row in order])
            elif listed != wanted and not (table.is_numeric(session) and (np.diff(table.numbers(session)) == 1).all()):
                raise SteerError(
                    f"its sessions are {abridge(listed, 4)}, but those recorded are {abridge(wanted, 4)}. "
                    "Name them alike, or remove the column to match the rows in order."
                )
        return _from_table(table, None)


def as_protocol(given: Any, names: list[str]) -> Protocol:
    """From a CSV's path, a DataFrame, a mapping, an array or, with no features, a number of sessions."""
    if isinstance(given, Protocol):
        return given
    if isinstance(given, str | Path):
        return read_protocol(Path(given), names, Dialect(flag="--"))
    if isinstance(given, int | np.integer):
        if not 0 < given <= MOST_SESSIONS:
            raise SteerError(f"The number of sessions is {given}. Give 1 to {MOST_SESSIONS}.")
        if names:
            raise SteerError(f"This run needs a protocol with the columns {abridge(names)}, not a number.")
        return Protocol(np.zeros((given, 0)), names)
    with naming("The protocol"):
        if isinstance(given, dict | pd.Series):
            given = pd.DataFrame(given)
        if isinstance(given, pd.DataFrame) and not isinstance(given.columns, pd.RangeIndex):
            cells, lines = given.map(str).to_numpy(object), list(range(1, len(given) + 1))
            return _from_table(Table(list(map(str, given)), cells, lines, ",", Dialect(decimal=".")), names)
        try:
            values = np.array(given, float)
        except (TypeError, ValueError) as error:
            raise SteerError("it is not a table of numbers. Give a DataFrame, an array or a path.") from error
        values = values[:, None] if values.ndim == 1 and len(names) == 1 else values
        if values.ndim != 2 or values.shape[1] != len(names):
            raise SteerError(
                f"it has shape {values.shape}. Give a row per session, and {len(names)} columns: {abridge(names)}."
            )
        return _checked(Protocol(values, names))


def _from_table(table: Table, names: list[str] | None) -> Protocol:
    if names is None:
        names = [
            name
            for i, name in enumerate(table.names)
            if plain(name) not in {*_LABELS, *_TIMES} and not table.is_text(i)
        ]
        if not names:
            raise SteerError("it has no named column of values. Put a header above each feature.")
    found = [table.find(name) if table.find(name) is not None else table.find(f"protocol_{name}") for name in names]
    columns = [column for column in found if column is not None]
    rest = {plain(name): i for i, name in enumerate(table.names) if i not in columns}
    unknown = [table.names[i] for name, i in rest.items() if name not in {*_LABELS, *_TIMES} and table.is_numeric(i)]
    if len(columns) < len(names) or unknown:
        has = f"the columns {abridge(filter(None, table.names))}" if any(table.names) else "no header"
        needs = f"the columns {abridge(names, 60)}" if names else "no columns but a session number"
        raise SteerError(f"it has {has}, but this run's protocol has {needs}. Name them so in a header.")
    values = np.array([table.numbers(column) for column in columns]).reshape(len(columns), len(table.cells)).T
    time = next((rest[name] for name in _TIMES if name in rest), None)
    if time is None:
        return _checked(Protocol(values, names))
    times, dated = table.times(time)
    return _checked(Protocol(values, names, times, DAYS * (dated or plain(table.names[time]) == "day")))


def _checked(protocol: Protocol) -> Protocol:
    if not 0 < len(protocol.values) <= MOST_SESSIONS:
        raise SteerError(f"it has {len(protocol.values)} rows. Give a row per session, 1 to {MOST_SESSIONS}.")
    for row, column in np.argwhere(~np.isfinite(protocol.values))[:1]:
        raise SteerError(
            f"{protocol.names[column]} is missing or infinite for session {row + 1}. Fill it in; 0 is no stimulation."
        )
    if protocol.times is not None and not (np.diff(protocol.times) > 0).all():
        raise SteerError("its times do not rise from each row to the next. Put the sessions in order.")
    return protocol
