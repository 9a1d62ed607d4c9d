"""Tables as people save them: any separator and decimal mark, with titles, empty rows and index columns."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from steer_pl._files import FORMULA_START
from steer_pl.data.names import folded
from steer_pl.errors import SteerError
from steer_pl.readers.text import read_text

LARGEST_TABLE_BYTES = 1 << 28
MOST_COLUMNS = 20_000
_LINES_INSPECTED = 100
_SEPARATORS = ("\t", ";", "|", ",", " ")
_MISSING = {"", "na", "nan", "-nan", "n/a", "#n/a", "<na>", "null", "none", "-", "\\n"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.I)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2\d{2,4}\b")
_UNIT = re.compile(r"|-|[(\[].*[)\]]|[muµμnp]?[sVA]|sec|Hz|a\.?u\.?")

Row = tuple[str, ...]  # the garbage collector would scan millions of lists again and again


@dataclass(frozen=True)
class Dialect:
    """What a table may leave open. `flag` is how a message spells these settings."""

    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    day_first: bool | None = None
    flag: str = "--data.read."


@dataclass(frozen=True)
class Table:
    names: list[str]  # empty where the header has no name, or there is no header
    cells: np.ndarray  # text, (rows, columns)
    lines: list[int]
    separator: str
    dialect: Dialect
    units: dict[str, str] = field(default_factory=dict)  # by name, from a row below the header

    def find(self, name: str) -> int | None:
        """The column of that name: exactly, or else whatever its letter case and spacing."""
        matches = [i for i, own in enumerate(self.names) if own == name] or [
            i for i, own in enumerate(self.names) if plain(own) == plain(name)
        ]
        if len(matches) > 1:
            raise SteerError(f"there is more than one column {name!r}. Keep one.")
        return matches[0] if matches else None

    def text(self, column: int) -> list[str]:
        return [_unescaped(cell.strip()) for cell in self.cells[:, column]]

    def labels(self, column: int) -> list[str]:
        """Of a column that every row must fill. A whole number is the same label however it is spelled."""
        codes, cells = pd.factorize(self.cells[:, column])
        names = [_unescaped(cell.strip()) for cell in cells]
        if "" in names:
            raise SteerError(f"{self._place((codes == names.index('')).argmax(), column)} is empty. Fill it in.")
        whole = re.compile(r"\d+[.,]0+|\d([.,]\d+)?[eE]\+\d\d?")
        names = [f"{float(name.replace(',', '.')):.12g}" if whole.fullmatch(name) else name for name in names]
        return np.array(names, object)[codes].tolist()

    def is_numeric(self, column: int) -> bool:
        with suppress(ValueError):  # plain numbers, of which a table of spikes has millions
            self.cells[:, column].astype(float)
            return "_" not in "".join(self.cells[:, column])
        return all(_is_number(cell) or _bare(cell).lower() in _MISSING for cell in self.cells[:, column])

    def holds_labels(self, column: int) -> bool:
        return not self.is_numeric(column) or not (self.numbers(column) % 1 > 0).any()

    def values(self, column: int) -> np.ndarray:
        """Numbers if they all are, and else text."""
        return self.numbers(column) if self.is_numeric(column) else np.array(self.text(column), object)

    def is_text(self, column: int) -> bool:
        """Words and never a number, as in a column of remarks."""
        return not any(map(_is_number, self.cells[:, column])) and not self.is_numeric(column)

    def numbers(self, column: int) -> Float[np.ndarray, "rows"]:
        """NaN where a cell is empty."""
        if self._decimal == ".":
            try:
                return self.cells[:, column].astype(float)
            except ValueError:
                pass
        return np.array([self._number(cell, row, column) for row, cell in enumerate(self.cells[:, column])])

    def times(self, column: int, since_1970: bool = False) -> tuple[Float[np.ndarray, "rows"], bool]:
        """Numbers as they are, or dates as days since the earliest or since 1970; and whether they were dates."""
        cells = self.text(column)
        compact = all(re.fullmatch(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d", cell) for cell in cells)
        mostly_numbers = self.is_numeric(column) or 2 * sum(map(_is_number, cells)) > len(cells)
        if not compact and mostly_numbers and not any(map(_DAY_AND_MONTH.match, cells)):
            return self.numbers(column), False
        (codes, distinct), day_first, dates = pd.factorize(np.array(cells, object)), self._day_first(cells), []
        for cell in distinct:
            try:
                swapped = day_first and bool(_DAY_AND_MONTH.match(cell))
                dates.append(pd.to_datetime(cell, format="mixed", dayfirst=swapped, utc=True))
            except (ValueError, OverflowError) as error:
                raise SteerError(
                    f"{self._place(cells.index(cell), column)} is {cell!r}. "
                    "Give a number, or a date such as 2024-01-31."
                ) from error
        moments = pd.Series(dates)
        first = pd.Timestamp(0, tz="UTC") if since_1970 else moments.min()
        return ((moments - first) / pd.Timedelta(days=1)).to_numpy(float)[codes], True

    def _day_first(self, cells: list[str]) -> bool:
        found = [match for match in map(_DAY_AND_MONTH.match, cells) if match]
        days, months = (any(int(match[part]) > 12 for match in found) for part in (1, 3))
        if days and months:
            raise SteerError("some dates put the day first and others the month. Write them as 2024-01-31.")
        if days or months or self.dialect.day_first is not None:
            return days or (not months and bool(self.dialect.day_first))
        unclear = [match[0] for match in found if match[2] != "." and int(match[1]) != int(match[3])]
        if unclear:
            raise SteerError(
                f"{unclear[0]} could have the day or the month first. Set {self.dialect.flag}day_first "
                "to true or false, or write dates as 2024-01-31."
            )
        return True

    @cached_property
    def _decimal(self) -> str | None:
        """The mark that some cell proves; None if the only marks could as well group thousands."""
        if self.dialect.decimal:
            return self.dialect.decimal
        if self.separator != ";" and "," not in "".join(self.cells.flat):
            return "."
        proofs: Counter[str] = Counter()
        for cell in map(_bare, self.cells.flat):
            marks = re.findall("[.,]", cell)
            if marks and _NUMBER.fullmatch(cell) and not _DAY_AND_MONTH.match(cell):
                if not _GROUPED[marks[-1]].fullmatch(cell):
                    proofs[marks[-1]] += 1
                elif len(marks) > 1:
                    proofs[_other(marks[-1])] += 1
            if proofs.total() > 1000:
                break
        return proofs.most_common(1)[0][0] if proofs else None

    def _number(self, cell: str, row: int, column: int) -> float:
        bare, mark = _bare(cell), self._decimal
        if bare.lower() in _MISSING:
            return np.nan
        if bare.lower() in ("true", "false"):
            return float(bare.lower() == "true")
        if mark is None:
            mark = "," if self.separator == ";" else "."
            if _GROUPED[_other(mark)].fullmatch(bare):
                raise SteerError(
                    f"{self._place(row, column)} is {cell!r}, whose mark could be a decimal or group "
                    f"thousands. Set {self.dialect.flag}decimal to . or ,"
                )
        whole, found, fraction = bare.partition(mark)
        if _GROUPED[_other(mark)].fullmatch(whole):
            whole = whole.replace(_other(mark), "")
        if _other(mark) not in whole + fraction:
            try:
                return float(whole + "." * bool(found) + fraction)
            except ValueError:
                pass
        raise SteerError(
            f"{self._place(row, column)} is {cell!r}, which is not a number with {mark!r} as its "
            "decimal mark. Correct it, or remove that line or column."
        )

    def _place(self, row: int, column: int) -> str:
        return f"line {self.lines[row]}, column {self.names[column] or column + 1!r},"


def plain(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", folded(name.strip()))


def read_table(path: Path, dialect: Dialect, expected: Collection[str] = ()) -> Table:
    return parse_table(read_text(path, LARGEST_TABLE_BYTES, dialect.encoding), dialect, expected)


def ragged_rows(path: Path, encoding: str | None) -> list[Row]:
    """Of a tool's export that is no plain table."""
    text = read_text(path, LARGEST_TABLE_BYTES, encoding)
    return [tuple(map(str.strip, row)) for _, row in _rows(text, max(",;\t", key=text[:4096].count), strict=True)]


def parse_table(text: str, dialect: Dialect, expected: Collection[str] = ()) -> Table:
    """The header is the row with most of the `expected` names, or else the text just above the numbers."""
    separator = dialect.separator
    declared = re.match(r'"?sep=(.)"?\n', text, re.I)
    if declared:
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    wanted = {plain(name) for name in expected}
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator or "", separator)
    separator = separator or _separator(text, wanted, dialect)
    if len(separator) != 1:
        raise SteerError(f"the separator is {separator!r}. Give one character, tab or space.")
    numbered = _rows(text, separator, strict=True)
    header, first = _header([row for _, row in numbered[:_LINES_INSPECTED]], wanted)
    body = [(line, row) for line, row in numbered[first:] if not _is_comment(row)]
    if not body:
        raise SteerError("it has no rows of values. Put them below the header, a row to a line.")
    if header and not wanted and all(len(row) == len(header) + 1 and row[-1].strip() for _, row in body):
        header = ["", *header]  # R names no column for its row names
    width = len(header) or Counter(len(row) for _, row in body).most_common(1)[0][0]
    if width > MOST_COLUMNS:
        raise SteerError(f"it has more than {MOST_COLUMNS} columns. Save it with a row per sample.")
    for line, row in body:
        if len(row) > width and "".join(row[width:]).strip():
            raise SteerError(
                f"line {line} has {len(row)} values for {width} columns. Correct it, or set {dialect.flag}separator."
            )
    cells = np.array([row if len(row) == width else (row + ("",) * width)[:width] for _, row in body], object)
    names = header or [""] * width
    used = [i for i in range(width) if names[i] or any(cell.strip() for cell in cells[:, i])]
    above = _names(numbered[first - 1][1]) if first else []
    units = dict(zip(names, above, strict=False)) if above != names and all(map(_UNIT.fullmatch, above)) else {}
    return Table([names[i] for i in used], cells[:, used], [line for line, _ in body], separator, dialect, units)


def _rows(text: str, separator: str, strict: bool = False) -> list[tuple[int, Row]]:
    """The rows that hold anything, with their line numbers."""
    if separator == " ":
        text = re.sub(r"(?m)^[ #]+(?=[^\d\s+.-])|^ +| +$", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, tuple(row)) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        if not strict:
            return []
        raise SteerError(f"line {reader.line_num} cannot be split ({error}). Check its quotes.") from error
    if strict and rows and rows[-1][1][-1].count("\n") > 1:
        raise SteerError("a quotation mark is opened and never closed. Close it or remove it.")
    return rows


def _separator(text: str, wanted: set[str], dialect: Dialect) -> str:
    start = "\n".join(text[: 1 << 22].split("\n", 3 * _LINES_INSPECTED)[: 3 * _LINES_INSPECTED])
    split = {separator: [row for _, row in _rows(start, separator)] for separator in _SEPARATORS}
    hits = {separator: max((_hits(row, wanted) for row in rows), default=0) for separator, rows in split.items()}
    most = max(hits.values())
    for separator, rows in split.items():
        if most and hits[separator] == most:
            if any(_hits(row, wanted) == most and len(row) > 1 for row in rows) and separator != " ":
                return separator
        elif not most:
            numeric = [row for row in rows if _is_data(row)]
            if numeric and sum(len(row) > 1 for row in numeric) > len(numeric) / 2:
                if separator == "," and not wanted:
                    _check_not_decimal_commas(rows, numeric, dialect)
                return "\t" if separator == "," == dialect.decimal and '"' not in start else separator
    for separator in () if most else _SEPARATORS[:-1]:  # more columns of labels than of numbers
        if sum(len(row) > 2 and any(map(_is_number, row)) for row in split[separator]) > len(split[separator]) / 2:
            return separator
    return " " if most > 1 else "\t"  # else one column, in which a comma is a decimal mark


def _check_not_decimal_commas(rows: list[Row], numeric: list[Row], dialect: Dialect) -> None:
    pairs = all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for row in numeric)
    if pairs and not dialect.decimal and not any(len(row) > 1 and not _is_data(row) for row in rows):
        raise SteerError(
            f"{','.join(numeric[0])} could be two columns or one number. Set {dialect.flag}decimal to . or ,"
        )


def _header(rows: list[Row], wanted: set[str]) -> tuple[list[str], int]:
    """The names, and the first row after them."""
    hits = [_hits(row, wanted) for row in rows]
    if any(hits):
        index = max(range(len(rows)), key=lambda i: (hits[i], not _is_comment(rows[i])))
        has_units = any(all(map(_UNIT.fullmatch, _names(row))) for row in rows[index + 1 : index + 2])
        return _names(rows[index]), index + 1 + has_units
    first = next((i for i, row in enumerate(rows) if _is_data(row) and _data_follow(rows, i)), len(rows))
    if first == len(rows):
        first = max(1, next((i for i, row in enumerate(rows) if len(row) > 2 and any(map(_is_number, row))), 1))
        return (_names(rows[first - 1]), first) if rows else ([], 0)
    counted = [cell.strip() for cell in rows[first]]
    if counted[0] == "" and counted[1:] == [str(i) for i in range(len(counted) - 1)]:
        return counted, first + 1  # as pandas writes a table without names
    if len(counted) > 2 and counted in ([str(i + one) for i in range(len(counted))] for one in (0, 1)):
        return counted, first + 1
    width = max(map(_filled, rows[first:]))
    for index in reversed(range(first)):
        row, names = rows[index], _names(rows[index])
        is_units = all(map(_UNIT.fullmatch, names)) and index > 0
        above = rows[index - 1] if index else ()
        is_damaged = any(map(_is_number, row)) and _filled(above) >= max(width, 2) and not any(map(_is_number, above))
        if is_damaged:  # a row of data, whose flaw is reported when its column is read
            return _names(above), index
        if not is_units and width - (width > 2 or not names[0]) <= _filled(row) and len(row) >= width - 1:
            return names, first
    return [], first


def _data_follow(rows: list[Row], index: int) -> bool:
    """A line such as "rate, 1000" above the header holds a number too."""
    return all(_is_data(row) or _is_comment(row) for row in rows[index : index + 3]) or all(
        _is_number(cell) for cell in rows[index]
    )


def _names(row: Row) -> list[str]:
    cells = [re.sub(r"^#\s+", "", row[0].strip()), *row[1:]]
    return [_unescaped(" ".join(cell.replace("\ufeff", "").replace("\u200b", "").split())) for cell in cells]


def _hits(row: Row, wanted: set[str]) -> int:
    return len(wanted & {plain(name) for name in _names(row)}) if wanted else 0


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_comment(row: Row) -> bool:
    """A missing value, a number such as #3 and a spreadsheet's #DIV/0! begin rows of data."""
    first = row[0]
    return first.startswith("#") and not (first.lower() in _MISSING or re.match(r"#\d|#[A-Z/0]+[!?]$", first))


def _is_data(row: Row) -> bool:
    numbers = sum(map(_is_number, row))
    return numbers > 0 and 2 * numbers >= sum(_bare(cell).lower() not in _MISSING for cell in row)


def _is_number(cell: str) -> bool:
    bare = _bare(cell)
    marks_fit = bare.count(",") < 2 or _GROUPED[","].match(bare)
    return bool(_NUMBER.fullmatch(bare) and marks_fit) or bare.lower() in ("true", "false")


def _bare(cell: str) -> str:
    """Without the spaces, quotes and typographic signs that spreadsheets put around and inside numbers."""
    cell = cell.strip().lstrip("='").strip('"').replace("\u2212", "-").replace("\u2013", "-")
    cell = re.sub(r"^\((\d[^)]*)\)$", r"-\1", cell)
    return re.sub(r"(?<=\d)[ '\u2019\xa0\u202f\u2009](?=\d{3}(\D|$))", "", cell)


def _unescaped(cell: str) -> str:
    return re.sub(f"^'(?={FORMULA_START})", "", cell) if cell.startswith("'") else cell


def _other(mark: str) -> str:
    return "," if mark == "." else "."
