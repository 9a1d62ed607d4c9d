"""Tables that pandas saved as HDF5."""

from pathlib import Path

import h5py
import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Contents
from steer_pl.readers.layouts.hdf5 import members, one_of, text_of, values_of
from steer_pl.readers.layouts.table import from_table
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Dialect, Table

_MOST_CELLS = 1 << 25
_PYTABLES_FORMAT = "Save it with to_hdf(format='fixed') and numeric columns, or as CSV."


def is_pandas(path: Path) -> bool:
    with h5py.File(path) as root:
        return bool(_frames(root))


def read_pandas(path: Path, reading: Reading, one_session: bool) -> Contents:
    """Without PyTables, which would unpickle the attributes and any column of text."""
    with h5py.File(path) as root:
        frame = root[one_of(_frames(root), reading, "table")]
        if text_of(frame.attrs["pandas_type"]) != "frame" or "axis1" not in frame:
            raise SteerError(f"pandas describes this table in pickles, which are never loaded. {_PYTABLES_FORMAT}")
        columns: dict[str, np.ndarray] = {}
        for block in range(frame.attrs["nblocks"]):
            names, values = [*map(text_of, values_of(frame, f"block{block}_items"))], frame[f"block{block}_values"]
            if values.dtype.kind not in "biuf":
                raise SteerError(
                    f"its columns {abridge(names)} are pickles, which are never loaded. {_PYTABLES_FORMAT}"
                )
            columns |= dict(zip(names, _columns(frame, f"block{block}_values").T, strict=True))
        names, index = [*map(text_of, values_of(frame, "axis0"))], _columns(frame, "axis1")
        label = text_of(frame["axis1"].attrs.get("name", b"N."))
    cells = np.column_stack([part.astype(str) for part in (index, *map(columns.__getitem__, names))]).astype(object)
    header = ["" if label == "N." else label, *names]
    table = Table(header, cells, list(range(1, len(cells) + 1)), ",", Dialect(decimal="."))
    return from_table(table, path.stem, reading, one_session)


def _frames(root: h5py.File) -> list[str]:
    return [name for name in members(root) if "pandas_type" in root[name].attrs]


def _columns(frame: h5py.Group, name: str) -> np.ndarray:
    return values_of(frame, name, _MOST_CELLS)
