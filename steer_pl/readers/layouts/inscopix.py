"""Inscopix's cell traces, which have a row of statuses below their names."""

from pathlib import Path

import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Contents, cut_by_times, matching
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import LARGEST_TABLE_BYTES, parse_table
from steer_pl.readers.text import read_text, start_of


def is_inscopix(path: Path) -> bool:
    return b"time(s)/cell status" in start_of(path, 1 << 18).lower()


def read_inscopix(path: Path, reading: Reading) -> Contents:
    lines = read_text(path, LARGEST_TABLE_BYTES, reading.encoding).split("\n")
    place = next(index for index, line in enumerate(lines) if "time(s)/cell status" in line.lower())
    line, lines[place] = lines[place], ""
    table = parse_table("\n".join(lines), reading.dialect)
    names, statuses = table.names, [cell.strip(' "') for cell in line.strip().split(table.separator)]
    values = np.column_stack([table.numbers(column) for column in range(len(names))])
    rejected = [name for name, status in zip(names, statuses, strict=False) if status.lower() == "rejected"]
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
