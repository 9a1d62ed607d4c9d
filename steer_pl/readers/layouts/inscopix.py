"""Inscopix's cell traces, which have a row of statuses below their names."""

import re
from pathlib import Path

import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Cell, Contents, cut_by_times, matching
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
    statuses = [cell.strip(' "').lower() for cell in line.rstrip().split(table.separator)]
    cells = {i: table.names[i] for i, one in enumerate(statuses) if one in ("accepted", "rejected", "undecided")}
    rejected = [name for i, name in cells.items() if statuses[i] == "rejected"]
    wanted = matching(rejected, reading.channels)
    kept = {i: name for i, name in cells.items() if name not in rejected or name in wanted}
    if not kept:
        raise SteerError("all its cells are rejected. Accept some, or name them with --data.read.channels.")
    times = table.numbers(statuses.index("time(s)/cell status"))
    return Contents(
        cut_by_times(np.column_stack([*map(table.numbers, kept)]), list(kept.values()), times),
        layout="Inscopix cell traces",
        passed_over=[f"the rejected cells {abridge(rejected)}"] * bool(rejected and not reading.channels),
        cells={name: Cell(int(number[0])) for name in cells.values() if (number := re.findall(r"\d+$", name))},
        numbered_anew=True,
    )
