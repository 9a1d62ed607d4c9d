"""CaImAn's HDF5 files."""

from pathlib import Path

import h5py
import numpy as np

from steer_pl.errors import SteerError
from steer_pl.readers.clips import Cell, Clip, Contents
from steer_pl.readers.layouts.hdf5 import members, values_of
from steer_pl.readers.settings import Reading


def is_caiman(path: Path) -> bool:
    with h5py.File(path) as root:
        return "estimates" in members(root) and isinstance(root["estimates"], h5py.Group) and "C" in root["estimates"]


def read_caiman(path: Path, reading: Reading) -> Contents:
    with h5py.File(path) as root:
        estimates, trace = root["estimates"], (reading.activity or "C").rpartition("/")[2]
        traces = values_of(estimates, trace)
        if np.ndim(traces) != 2:
            raise SteerError(f"its estimates/{trace} holds no traces. Unset --data.read.activity.")
        bad, good = (_indexes(estimates, name) for name in ("idx_components_bad", "idx_components"))
        rate = float(np.ravel(values_of(root["params/data"], "fr"))[0]) if "params/data/fr" in root else None
        places = _centres(root, len(traces))
    names = [f"roi_{index}" for index in range(len(traces))]
    # Once the good components have been selected, the indexes of the bad ones no longer refer to the rows.
    stale = good is not None and bad is not None and len(good) + len(bad) != len(names)
    rejected = set() if stale else set(range(len(names))) - good if bad is None and good else bad or set()
    return Contents(
        [Clip(traces.T, names, rate)],
        cells={name: Cell(index, place=places[index]) for index, name in enumerate(names)},
        numbered_anew=True,
        rejected={name: "rejected" for index, name in enumerate(names) if index in rejected},
        layout=f"CaImAn's {trace}",
    )


def _indexes(estimates: h5py.Group, name: str) -> set[int] | None:
    """CaImAn writes a word where it has none."""
    values = np.ravel(values_of(estimates, name)) if name in estimates else None
    return None if values is None or values.dtype.kind not in "iuf" else set(values.astype(int).tolist())


def _centres(root: h5py.File, count: int) -> list[tuple[float, ...]]:
    """Of the footprints, which are the columns of a sparse matrix."""
    shape = np.ravel(values_of(root, "dims")) if "dims" in root else np.zeros(0)
    if "estimates/A/indptr" not in root or shape.dtype.kind not in "iu" or not len(shape):
        return [()] * count
    weights, pixels, ends = (values_of(root["estimates/A"], name) for name in ("data", "indices", "indptr"))
    places = np.array(np.unravel_index(pixels, shape.astype(int).tolist(), order="F"))
    return [
        tuple(places[:, a:b] @ weights[a:b] / (weights[a:b].sum() or np.nan))
        for a, b in zip(ends, ends[1:], strict=False)
    ]
