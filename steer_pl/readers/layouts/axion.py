"""Axion's spike lists."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Contents, matching
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import plain, ragged_rows
from steer_pl.readers.text import start_of

_ELECTRODE = r"[A-Z]\d{1,2}_\d{1,2}"


def is_axion(path: Path) -> bool:
    start = start_of(path, 1 << 14).lower()
    header = any(all(word in line for word in (b"time (s)", b"electrode", b"amplitude")) for line in start.splitlines())
    return header and bool(b"investigator" in start or re.search(_ELECTRODE.lower().encode(), start))


def read_axion(path: Path, reading: Reading) -> Contents:
    """The settings stand beside the first spikes, and a description of the plate below the last."""
    rows = ragged_rows(path, reading.encoding)
    header = next(row for row in rows if "time_(s)" in map(plain, row))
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
    return Contents(spikes=trains, layout="an Axion spike list", in_seconds=True, cells={}, by_electrode=True)
