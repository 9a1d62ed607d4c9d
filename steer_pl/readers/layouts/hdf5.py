"""What the readers of known HDF5 layouts share."""

from typing import Any

import h5py
import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import MOST_VALUES, matching
from steer_pl.readers.settings import Reading


def members(group: h5py.Group) -> list[str]:
    return [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]


def one_of(names: list[str], reading: Reading, kind: str) -> str:
    chosen = matching(names, [reading.activity, f"*/{reading.activity}"]) if reading.activity else names
    if len(chosen) != 1:
        raise SteerError(f"it has not one {kind} ({abridge(names) or 'none'}). Name it with --data.read.activity.")
    return chosen[0]


def values_of(group: h5py.Group, name: str, most: int = MOST_VALUES) -> np.ndarray:
    """Never from another file: a recording must not be able to read the rest of the disk."""
    if name not in members(group) or group[name].external or group[name].is_virtual:
        raise SteerError(f"{group.name}/{name} is not in the file. Export it again.")
    if group[name].size > most:
        raise SteerError(f"{group[name].name} has more than {most:,} values. Export it in parts, or at a lower rate.")
    return group[name][()]


def text_of(value: Any) -> str:
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value)
