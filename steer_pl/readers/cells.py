"""What names and columns say about sorted units and segmented ROIs."""

import re
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from steer_pl.errors import SteerError, suggest
from steer_pl.readers.clips import Cell, Contents, matching
from steer_pl.readers.columns import words
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import plain

UNTRACKED = ("", "nan", "NaN", "None", "-1", "-1.0")
_KINDS = "unit|cluster|clu|cell|neuron|roi|component|mean"
_NUMBERED = re.compile(rf"(?:(?P<electrode>.+?)[_ #-]+)??(?:{_KINDS}|u|c(?=0\d))[_ #-]*(?P<number>\d+)", re.I)
_ON_AN_ELECTRODE = re.compile(
    r"(?P<electrode>(?:tt|tet|spk|sig)_?\d+)(?:[_ #-](?P<number>\d+)|(?P<letter>[a-h]))", re.I
)
_TRACKED = re.compile(r"global|track(ed|ing)?|match(ed)?|registered|persistent|longitudinal|across|cross|specimen")
_ELECTRODE = re.compile(
    r"((peak|best|max|main|extremum)_?)?(electrodes?|channel|chan|ch)(_(id|idx|index|number))?|tetrode|max_?waveform_?ch1?"
)
_PLACE = re.compile(r"((centroid|center|centre|pos|position|unit)_)?([xyz]|depth)(_(pos|position|um|px))?")
_YES, _NO = ("1", "1.0", "true", "yes", "accepted", "good"), ("0", "0.0", "false", "no", "rejected", "bad")


def cells_named(names: Iterable[str], bare: bool) -> dict[str, Cell]:
    """Those whose names are a sorter's or a segmentation's. With `bare`, a number alone is such a name."""
    cells = {}
    for name in names:
        if found := _NUMBERED.fullmatch(name) or _ON_AN_ELECTRODE.fullmatch(name):
            number = int(found["number"]) if found["number"] else ord(found["letter"].lower()) - ord("a") + 1
            cells[name] = Cell(number, found["electrode"] or "")
        elif bare and name.isdecimal():
            cells[name] = Cell(int(name))
    return cells


def tracked_column(headings: Iterable[str], reading: Reading) -> str | None:
    """The one that holds each cell's id across sessions."""
    headings = list(headings)
    if reading.unit_ids and not (named := matching(headings, reading.unit_ids)):
        raise SteerError(
            f"it has no {reading.unit_ids!r} for data.read.unit_ids. {suggest(str(reading.unit_ids), headings)}"
        )
    if reading.unit_ids is not None or reading.earlier_rules:
        return named[0] if reading.unit_ids else None
    return next((name for name in headings if _is_an_id(name) and any(map(_TRACKED.fullmatch, words(name)))), None)


def with_tracked_names(contents: Contents, columns: pd.DataFrame, reading: Reading) -> Contents:
    """If a column holds lasting ids, the cells go by those. `columns` has a row for each of their present names."""
    if (tracked := tracked_column(columns, reading)) is None:
        return contents
    ids = {str(name): label(value) for name, value in columns[tracked].items() if name not in contents.rejected}
    ids = {name: f"cell_{own}" for name, own in ids.items() if own not in UNTRACKED}
    if not ids:
        raise SteerError(f"its {tracked!r} matches none of its cells. Leave the session out.")
    notes = [f"the cells that are rejected, or have no {tracked}"] * (len(ids) < len(columns))
    return replace(contents.renamed(ids), cells={}, rejected={}, passed_over=contents.passed_over + notes)


def is_about_a_cell(heading: str) -> bool:
    return bool(_ELECTRODE.fullmatch(plain(heading)) or _PLACE.fullmatch(plain(heading)) or _verdict_kind(heading))


def described(cells: dict[str, Cell], columns: pd.DataFrame) -> dict[str, Cell]:
    """With what further columns say of them. `columns` has a row for each name."""
    electrode = next((name for name in columns if _ELECTRODE.fullmatch(plain(name))), None)
    place = [name for name in columns if _PLACE.fullmatch(plain(name)) and pd.api.types.is_numeric_dtype(columns[name])]
    marks = [name for name in columns if _is_an_id(name) and name != electrode and columns[name].is_unique]
    rows = columns.to_dict("index")
    return {
        name: cell._replace(
            electrode=cell.electrode or (label(rows[name][electrode]) if electrode else ""),
            place=cell.place or tuple(float(rows[name][one]) for one in place),
            marks=tuple((one, label(rows[name][one])) for one in marks),
        )
        for name, cell in cells.items()
    }


def rejected_by(columns: pd.DataFrame, reading: Reading) -> dict[str, str]:
    """The names of the rows that a curation has rejected, and why."""
    rejected: dict[str, str] = {}
    kinds = {name: _verdict_kind(name) for name in columns}
    for heading, kind in kinds.items():
        verdicts = columns[heading].astype(str).str.strip().str.lower()
        if kind == "accepts" or kind == "rejects":
            rejected |= dict.fromkeys(columns.index[verdicts.isin(_NO if kind == "accepts" else _YES[:4])], "rejected")
        elif kind:
            rejected |= dict.fromkeys(
                columns.index[verdicts.isin(("noise", "artifact", "artefact", *_NO[4:]))], "rejected"
            )
    if reading.good_units:
        grades = [name for name, kind in kinds.items() if kind == "grades"]
        if not grades:
            raise SteerError("it does not say which units are good. Unset --data.read.good_units.")
        grades.sort(key=lambda name: "ks" in plain(name))  # a person's label wins over the sorter's
        best = columns[grades].astype(object).where(columns[grades] != "").bfill(axis=1).iloc[:, 0]
        rejected = dict.fromkeys(columns.index[best.astype(str).str.lower() != "good"], "not labelled good") | rejected
    return rejected


def label(value: object) -> str:
    """3 and 3.0 are one label."""
    return f"{value:.12g}" if isinstance(value, float) else value.decode() if isinstance(value, bytes) else str(value)


def _is_an_id(heading: str) -> bool:
    return bool({"id", "ids", "uid", "uuid", "name", "index", "idx"} & set(words(heading)))


def _verdict_kind(heading: str) -> str | None:
    kinds = {
        "accepts": "(is_?)?(accepted|cell|good|valid)(_(roi|cell|unit))?",
        "rejects": "(is_?)?(rejected|bad|noise)(_(roi|cell|unit))?",
        "grades": "(unit_|cluster_)?(quality|group|label|curation|status)|ks_?label",
    }
    name = plain(heading)
    return None if name == "cell" else next((kind for kind, one in kinds.items() if re.fullmatch(one, name)), None)
