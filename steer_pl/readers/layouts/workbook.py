"""Excel workbooks, whose sheets are read as any other table."""

import csv
import io
import zipfile
from pathlib import Path

from steer_pl.errors import SteerError, abridge, suggest
from steer_pl.readers.clips import Contents, matching
from steer_pl.readers.layouts.table import from_table
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import LARGEST_TABLE_BYTES, Dialect, parse_table


def read_workbook(path: Path, reading: Reading, one_session: bool) -> Contents:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > LARGEST_TABLE_BYTES:
            raise SteerError(
                f"it unpacks to more than {LARGEST_TABLE_BYTES >> 20} MB. Save its samples as .npy or HDF5."
            )
    with path.open("rb") as stream:
        book, texts = openpyxl.load_workbook(stream, read_only=True, data_only=True), {}
        for name in matching(book.sheetnames, reading.sheet or "*"):
            book[name].reset_dimensions()  # those that the file states may be wrong, or huge
            csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(book[name].values)
            texts[name] = text.getvalue()
    if reading.sheet and not texts:
        raise SteerError(f"it has no sheet {reading.sheet!r}. {suggest(reading.sheet, book.sheetnames)}")
    filled = [name for name, text in texts.items() if text.strip()]
    if len(filled) != 1:
        raise SteerError(
            f"it has not one sheet of values ({abridge(filled) or 'none'}). Name it with --data.read.sheet."
        )
    table = parse_table(texts[filled[0]], Dialect("tab", ".", day_first=reading.day_first))
    return from_table(table, path.stem, reading, one_session)
