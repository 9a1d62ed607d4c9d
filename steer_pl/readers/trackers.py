"""The files of tools that match cells across days: CellReg, UnitMatch, ROICaT and track2p."""

import json
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import pandas as pd

from steer_pl.errors import SteerError
from steer_pl.readers.layouts.folders import mapped_array
from steer_pl.readers.rehearsal import rehearse
from steer_pl.readers.tables import LARGEST_TABLE_BYTES, ragged_rows
from steer_pl.readers.text import read_text, start_of, suffix_of
from steer_pl.readers.trees import open_tree

_MATCH_TABLE = ["RecSes 1", "ID1", "UID 1"]


class Tracking(NamedTuple):
    """For each session in order, the cell that each unit is. Those that one session alone has are left out."""

    tool: str
    sessions: list[dict[int, int]]
    by_place: bool  # whether a unit is a place among the ROIs, from 0, and not a sorter's number
    sizes: list[int] | None = None  # how many ROIs the tool was given
    plane: str = ""


def read_tracking(path: Path, cache_dir: Path) -> Tracking | None:
    """None for a table of the user's own."""
    try:
        tracking = _as_stored(path, cache_dir)
    except SteerError:
        raise
    except Exception as error:  # a damaged file can make these libraries raise nearly anything
        raise SteerError(
            f"it is no file of CellReg, UnitMatch, ROICaT or track2p ({type(error).__name__}: {str(error)[:100]}). "
            "Give one of theirs, or a table of session, unit and name."
        ) from error
    if tracking is None:
        return None
    seen = Counter(cell for session in tracking.sessions for cell in set(session.values()))
    return tracking._replace(sessions=[{k: v for k, v in one.items() if seen[v] > 1} for one in tracking.sessions])


def _as_stored(path: Path, cache_dir: Path) -> Tracking | None:
    suffix, plane = suffix_of(path), "".join(re.findall(r"^plane\d+", path.name))
    if suffix == ".mat":
        return _from_matlab(path, cache_dir)
    if suffix == ".json":
        stored = json.loads(read_text(path, LARGEST_TABLE_BYTES))
        labels = stored.get("clusters", stored)["labels_bySession"]
        sessions = [{roi: int(cell) for roi, cell in enumerate(own) if cell >= 0} for own in labels]
        return Tracking("ROICaT", sessions, True, [*map(len, labels)])
    if suffix == ".npy":
        if "match_mat" in path.name:
            raise SteerError("it is a pickle, which is never loaded. Give track2p's suite2p_indices.csv instead.")
        return Tracking("track2p", _by_rows(mapped_array(path).astype(float)), True, plane=plane)
    start = start_of(path, 1 << 14).lower()
    if b"recses" in start:
        rows = pd.read_csv(path, usecols=_MATCH_TABLE)[_MATCH_TABLE].drop_duplicates().astype(int)
        return _by_clusters(*rows.to_numpy().T)
    if re.search(rb"\bunit\b", start) and "suite2p_indices" not in path.name:
        return None
    rows = pd.DataFrame(ragged_rows(path, None)).replace({"": "nan", "None": "nan"})
    numbers = rows.apply(pd.to_numeric, errors="coerce")
    headed = (numbers.iloc[0].isna() & (rows.iloc[0].str.lower() != "nan")).any() or numbers.iloc[0].min() > 1e5
    if numbers.iloc[int(headed) :].isna().all().any():
        return None
    return Tracking("track2p", _by_rows(numbers.iloc[int(headed) :].to_numpy(float)), True, plane=plane)


def _from_matlab(path: Path, cache_dir: Path) -> Tracking:
    rehearse(path, "hdf5" if h5py.is_hdf5(path) else "matlab")
    with open_tree(path, cache_dir) as tree:
        for name in (name for name in tree if name.endswith("cell_to_index_map")):
            table = np.asarray(tree[name], float)
            sessions = _by_rows(np.where(table > 0, table - 1, np.nan))
            return Tracking("CellReg", sessions, True, [*map(len, sessions)])
        own = {name.rpartition("/")[2]: name for name in tree if "UniqueIDConversion/" in name}
        columns = [
            np.asarray(tree[own[name]]).ravel().astype(int) for name in ("recsesAll", "OriginalClusID", "UniqueID")
        ]
        good = np.asarray(tree[own["GoodID"]]).ravel() > 0 if "GoodID" in own else slice(None)
    return _by_clusters(*(column[good] for column in columns))


def _by_rows(table: np.ndarray) -> list[dict[int, int]]:
    """From a row for each cell and a column for each session."""
    return [{int(roi): cell + 1 for cell, roi in enumerate(column) if roi >= 0} for column in table.T]


def _by_clusters(session: np.ndarray, cluster: np.ndarray, cell: np.ndarray) -> Tracking:
    owners = (session == number for number in range(1, session.max() + 1))
    return Tracking(
        "UnitMatch", [dict(zip(cluster[own].tolist(), cell[own].tolist(), strict=True)) for own in owners], False
    )
