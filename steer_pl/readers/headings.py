"""What the columns of a manifest mean, whatever a lab calls them."""

import re
import warnings
from dataclasses import replace

import pandas as pd

from steer_pl.data.names import folded
from steer_pl.errors import SteerError, SteerWarning, abridge
from steer_pl.readers.columns import essential_words, everyday_role_of, is_a_note, words
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Table, plain

COLUMNS: tuple[str, ...] = (
    "session",
    "file",
    "subject",
    "group",
    "time",
    "start",
    "stop",
    "state",
    "simulated",
    "events",
    "unit_map",
)
COLUMNS += ("condition",)
_SYNONYMS = {
    "session": ("session_id", "session_name", "ses", "day", "week"),
    "file": ("filename", "file_name", "filepath", "file_path", "path"),
    "subject": ("subject_id", "animal", "animal_id", "mouse", "mouse_id", "rat", "rat_id", "culture"),
    "group": ("cohort", "treatment"),
    "condition": ("conditioning",),
    "time": ("date", "datetime", "session_date", "day", "days"),
    "start": ("start_time", "start_s"),
    "stop": ("stop_time", "stop_s", "end", "end_time"),
    "events": ("events_file", "pulses"),
}
HEADINGS = [*COLUMNS, *sum(_SYNONYMS.values(), ())]
_FILES = {"file", "filename", "filepath", "path", "folder", "directory"}
_PULSES = {"event", "events", "pulse", "pulses", "stim", "stimulus", "stimulation", "ttl"}
_DOSES = {
    "dose",
    "amplitude",
    "intensity",
    "frequency",
    "current",
    "power",
    "pulses",
    "stim",
    "stimulation",
    "induction",
}
_OTHER_DATES = {
    "birth",
    "born",
    "dob",
    "surgery",
    "injection",
    "implant",
    "implantation",
    "export",
    "analysis",
    "plating",
}
_DATE = re.compile(r"\d{1,4}([./-])\d\d?\1\d{2,4}\b|\d\d? [a-z]{3,} \d{4}|[a-z]{3,} \d\d?,? \d{4}", re.I)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[ap]m)?", re.I)


def names_files(heading: str) -> bool:
    return bool(_FILES & set(words(heading))) and len(words(heading)) < 6 and ":" not in heading


def in_our_words(table: Table, reading: Reading) -> Table:
    """With the headings of `COLUMNS`, wherever a column has such a meaning."""
    if not reading.earlier_rules:
        table = _with_hours_in_dates(table)
    names = list(table.names)

    def lacking(name: str) -> bool:
        return name not in map(plain, names)

    def unknown() -> list[int]:
        known = (*COLUMNS, "", "unnamed:_0")
        return [
            i for i, own in enumerate(names) if plain(own) not in known and not (is_a_note(own) or _is_prefixed(own))
        ]

    for name, synonyms in _SYNONYMS.items():
        found = [i for word in synonyms for i, own in enumerate(names) if plain(own) == word]
        if found and lacking(name) and (reading.earlier_rules or name != "events" or not _has_numbers(table, found[0])):
            names[found[0]] = name
    for name in filter(
        lacking, () if reading.earlier_rules else ("events", "file", "subject", "group", "time", "session")
    ):
        found = [i for i in unknown() if _means(table, i, name)]
        found = [i for i in found if name == "time" and _has_dates(table, i)] or found
        if len(found) > 1:
            options = abridge(repr(names[i]) for i in found)
            raise SteerError(f"any of its columns {options} could be the {name}. Head the right one {name!r}.")
        for i in found:
            names[i] = name
    if not reading.earlier_rules:
        doses = [i for i in unknown() if _DOSES & set(words(names[i])) and _has_numbers(table, i)]
        if doses and not reading.protocol and not any(plain(name).startswith("protocol_") for name in names):
            message = f"The manifest's columns {abridge(names[i] for i in doses)} are taken for the protocol."
            warnings.warn(f"{message} If that is wrong, begin their headings with note_.", SteerWarning, stacklevel=1)
            names = [f"protocol_{name}" if i in doses else name for i, name in enumerate(names)]
        for i in (*unknown(), *(i for i, name in enumerate(names) if plain(name) == "condition")):
            _check_harmless(replace(table, names=names), i)
    texts = [i for i, name in enumerate(names) if _is_prefixed(name) and table.is_text(i)]
    if left := [table.names[i] for i in (*unknown(), *texts)]:
        message = f"The manifest's columns {abridge(left)} are not understood, and are passed over."
        remedy = "Those of the protocol hold numbers and begin with protocol_, and those of behaviour with outcome_."
        warnings.warn(f"{message} {remedy}", SteerWarning, 1)
    return replace(table, names=["" if i in texts else name for i, name in enumerate(names)])


def _is_prefixed(heading: str) -> bool:
    return plain(heading).startswith(("protocol_", "outcome_"))


def _means(table: Table, column: int, name: str) -> bool:
    heading = table.names[column]
    own, role = essential_words(heading), everyday_role_of(heading)
    if name in ("events", "file"):
        return names_files(heading) and bool(own & _PULSES) == (name == "events")
    if name == "group":
        return bool(own & {"group", "cohort", "treatment", "arm"}) and not _has_numbers(table, column)
    if name == "time":
        counts_days = bool(own & {"day", "days", "div"}) and _has_numbers(table, column)
        return counts_days or (not own & _OTHER_DATES and (role == "date" or _has_dates(table, column)))
    return role == name


def _has_numbers(table: Table, column: int) -> bool:
    return not table.is_text(column) and any(table.text(column))


def _has_dates(table: Table, column: int) -> bool:
    return all(_DATE.match(cell) and not re.search(r"\.[a-z]", cell, re.I) for cell in table.text(column))


def _with_hours_in_dates(table: Table) -> Table:
    columns = range(len(table.names))
    hours = [
        i
        for i in columns
        if all(map(_TIME_OF_DAY.fullmatch, table.text(i)))
        and not {"end", "stop", "duration"} & set(words(table.names[i]))
    ]
    dates = [i for i in columns if _has_dates(table, i) and not _OTHER_DATES & set(words(table.names[i]))]
    if not hours or len(dates) != 1:
        return table
    cells, names = table.cells.copy(), ["" if i == hours[0] else name for i, name in enumerate(table.names)]
    cells[:, dates[0]] = [f"{day} {hour}" for day, hour in zip(table.text(dates[0]), table.text(hours[0]), strict=True)]
    return replace(table, cells=cells, names=names)


def _check_harmless(table: Table, column: int) -> None:
    """Without a column of subjects, an unknown one might tell apart animals that would else be merged."""
    session, file = table.find("session"), table.find("file")
    if table.find("subject") is not None or file is None:
        return
    rows = pd.DataFrame({"value": [*map(folded, table.text(column))], "file": [*map(folded, table.text(file))]})
    rows = rows.assign(session=table.text(file if session is None else session))[rows["file"] != ""]
    if not 1 < rows["value"].nunique() <= len(rows) / 2 or everyday_role_of(table.names[column]) == "trial":
        return
    splits_sessions = (rows.groupby("session")["value"].nunique() > 1).any()
    in_paths = not table.is_numeric(column) and all(
        value in path for value, path in zip(rows["value"], rows["file"], strict=True)
    )
    if splits_sessions or in_paths:
        raise SteerError(
            f"its column {table.names[column]!r} may say whose each session is. If so, head it 'subject'; if not, "
            "begin its heading with note_."
        )
