"""Tables that tools export with more than a header: Inscopix's cell traces and Axion's spike lists."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Contents, cut_by_times, matching
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import LARGEST_TABLE_BYTES, plain
from steer_pl.readers.text import read_text, start_of

_ELECTRODE = r"[A-Z]\d{1,2}_\d{1,2}"


def is_inscopix(path: Path) -> bool:
    return b"time(s)/cell status" in start_of(path, 1 << 18).lower()


def read_inscopix(path: Path, reading: Reading) -> Contents:
    names, statuses, *rows = _rows(path, reading)
    values = pd.DataFrame(rows).replace({"": "nan"}).to_numpy(float)
    rejected = [name for name, status in zip(names, statuses, strict=True) if status.lower() == "rejected"]
    kept = [
        i for i, name in enumerate(names) if i and (name not in rejected or name in matching(names, reading.channels))
    ]
    if not kept:
        raise SteerError("all its cells are rejected. Accept some, or name them with --data.read.channels.")
    return Contents(
        cut_by_times(values[:, kept], [names[i] for i in kept], values[:, 0]),
        layout="Inscopix cell traces",
        passed_over=[f"the rejected cells {abridge(rejected)}"] * bool(rejected and not reading.channels),
        numbering=frozenset(names),
    )


def is_axion(path: Path) -> bool:
    start = start_of(path, 1 << 12).lower()
    return bool(re.match(rb'"?investigator', start)) and b"electrode" in start


def read_axion(path: Path, reading: Reading) -> Contents:
    """The settings stand beside the first spikes, and a description of the plate below the last."""
    header, *rows = _rows(path, reading)
    time, electrode = (list(map(plain, header)).index(name) for name in ("time_(s)", "electrode"))
    spikes = [row for row in rows if len(row) > electrode and re.fullmatch(_ELECTRODE, row[electrode])]
    times, owners = np.array([row[time].replace(",", ".") for row in spikes], float), [row[electrode] for row in spikes]
    trains = {str(name): own.to_numpy() for name, own in pd.Series(times).groupby(owners)}
    wells = sorted({name.partition("_")[0] for name in (matching(trains, reading.channels) or trains)})
    if len(wells) > 1 and not reading.channels:
        raise SteerError(
            f"it has the wells {abridge(wells)}, which are separate cultures. "
            f'Choose one: --data.read.channels "{wells[0]}_*".'
        )
    return Contents(spikes=trains, layout="an Axion spike list", in_seconds=True)


def _rows(path: Path, reading: Reading) -> list[list[str]]:
    text = read_text(path, LARGEST_TABLE_BYTES, reading.encoding)
    separator = max(",;\t", key=text.partition("\n")[0].count)
    rows = ([cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), delimiter=separator))
    return [row for row in rows if any(row)]
