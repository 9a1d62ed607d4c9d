"""What an NWB file's tables say of its units, ROIs and electrodes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from steer_pl.readers.activity import not_activity
from steer_pl.readers.cells import described, label, rejected_by, with_tracked_names
from steer_pl.readers.clips import MOST_VALUES, Cell, Contents
from steer_pl.readers.settings import Reading


def columns_of(table: Any) -> pd.DataFrame:
    """Those with one value in each row. Of suite2p's `iscell`, it is the verdict and not its probability."""
    columns = {}
    for name in table.colnames:
        column = table[name]
        if hasattr(column, "target"):  # a row has any number of values
            if name == "electrodes" and len(column.target.data) == len(table):
                columns[name] = np.array(column.target.table.id[:])[column.target.data[:]]
        elif name == "iscell" or np.ndim(column.data) == 1:
            values = np.asarray(column.data[:]).reshape(len(table), -1)[:, 0] if len(table) else np.zeros(0)
            if values.dtype.kind in "biuf" or all(isinstance(value, str | bytes) for value in values):
                columns[name] = values if values.dtype.kind in "biuf" else [*map(label, values)]
    return pd.DataFrame(columns, range(len(table)))


def with_cells(contents: Contents, table: Any, rows: np.ndarray, reading: Reading) -> Contents:
    """The channels of `contents` are these rows of a table of units or of ROIs."""
    names, numbers = contents.names, np.array(table.id[:])[rows].tolist()
    columns = columns_of(table).iloc[rows].set_axis(names)
    cells = {
        name: Cell(number, place=own) for name, number, own in zip(names, numbers, _centres(table, rows), strict=True)
    }
    contents = replace(contents, cells=described(cells, columns), rejected=rejected_by(columns, reading))
    return with_tracked_names(contents, columns, reading)


def other_electrodes(names: list[str], table: Any, rows: np.ndarray, reading: Reading) -> dict[str, str]:
    """Those that the table marks as bad, or names as something other than activity."""
    columns = columns_of(table).iloc[rows].set_axis(names)
    others = rejected_by(columns, replace(reading, good_units=False))
    for heading in columns.filter(["label", "channel_name", "name"]):
        known = not_activity([*map(str, columns[heading])], {})
        others |= {str(name): known[str(own)] for name, own in columns[heading].items() if str(own) in known}
    return others


def _centres(table: Any, rows: np.ndarray) -> list[tuple[float, ...]]:
    for name in (name for name in ("pixel_mask", "voxel_mask") if name in table.colnames):
        pixels, ends = table[name].target.data[:], np.append(0, table[name].data[:]).astype(int)
        places = np.column_stack([pixels[axis] for axis in pixels.dtype.names[:-1]]).astype(float)
        return [tuple(places[ends[row] : ends[row + 1]].mean(0)) for row in rows]
    if "image_mask" in table.colnames and np.prod(table["image_mask"].data.shape) <= MOST_VALUES:
        return [tuple(np.argwhere(table["image_mask"].data[row]).mean(0)) for row in rows]
    return [()] * len(rows)
