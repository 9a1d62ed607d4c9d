"""Folders as Kilosort, suite2p and Open Ephys write them. No pickle is loaded, and no params.py is run."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Clip, Contents, natural_key
from steer_pl.readers.layouts.neo_files import imported, neo_contents
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Dialect, read_table
from steer_pl.readers.text import LARGEST_CONFIG_BYTES, read_text

_DEEPEST = 4
_MOST_VALUES = 1 << 29
_OPEN_EPHYS = ("structure.oebin", "*.continuous")


def holders(folder: Path, *patterns: str) -> list[Path]:
    """The folders at or below this one that have such a file."""
    files = (file for depth in range(_DEEPEST + 1) for one in patterns for file in folder.glob("*/" * depth + one))
    return sorted({file.parent for file in files}, key=natural_key)


def is_kilosort(folder: Path) -> bool:
    return bool(holders(folder, "spike_clusters.npy", "spike_templates.npy"))


def read_kilosort(folder: Path, reading: Reading) -> Contents:
    """phy's clusters and labels win over Kilosort's own."""
    place, *others = holders(folder, "spike_clusters.npy", "spike_templates.npy")
    if others:
        raise SteerError(f"it has several sortings: {abridge([place, *others], 3)}. Name one in a manifest.")
    params = read_text(place / "params.py", LARGEST_CONFIG_BYTES) if (place / "params.py").is_file() else ""
    stated = re.search(r"(?m)^sample_rate\s*=\s*([\d.eE+]+)\s*(#.*)?$", params)
    if not (clock := reading.spike_clock or (stated and float(stated[1]))):
        raise SteerError("no params.py gives the rate of its spike times. Set --data.read.spike_clock.")
    kind = "clusters" if (place / "spike_clusters.npy").is_file() else "templates"
    times, owners = (_array(place / f"spike_{name}.npy").ravel() for name in ("times", kind))
    if len(times) != len(owners):
        raise SteerError(f"spike_times.npy and spike_{kind}.npy differ in length. Sort or copy it again.")
    noise = set()
    for name in ("cluster_group.tsv", "cluster_groups.csv"):
        if (place / name).is_file() and read_text(place / name, LARGEST_CONFIG_BYTES).strip().count("\n"):
            labels = read_table(place / name, Dialect(), ["cluster_id", "group"])
            noise |= {unit for unit, label in zip(labels.text(0), labels.text(1), strict=True) if label == "noise"}
    trains = {str(unit): own.to_numpy() / clock for unit, own in pd.Series(times).groupby(owners)}
    spikes = {f"unit_{unit}": train for unit, train in trains.items() if unit not in noise}
    if not spikes:
        raise SteerError("all its clusters are labelled noise. Leave the session out.")
    return Contents(
        spikes=spikes,
        layout=f"Kilosort's {kind}, at {clock:g} Hz",
        passed_over=[f"the clusters {abridge(sorted(noise, key=natural_key))}, labelled noise"] * bool(noise),
        numbering=frozenset(trains),
        in_seconds=True,
    )


def is_suite2p(folder: Path) -> bool:
    return any((place / "F.npy").is_file() for place in holders(folder, "iscell.npy"))


def read_suite2p(folder: Path, reading: Reading) -> Contents:
    """The planes lie side by side. The frame rate is in a pickle, so it has to be given."""
    places = holders(folder, "iscell.npy")
    places = [place for place in places if place.name != "combined"] or places
    if len({place.parent for place in places}) > 1:
        raise SteerError(f"it has several results of suite2p: {abridge(places, 3)}. Name one in a manifest.")
    name, planes = (reading.activity or "F").removesuffix(".npy"), {}
    for place in places:
        planes[f"{place.name}_" * (len(places) > 1)] = _array(place / f"{name}.npy"), _array(place / "iscell.npy")
    return suite2p_contents(planes, name, None)


def suite2p_contents(planes: dict[str, tuple[np.ndarray, np.ndarray]], name: str, rate: float | None) -> Contents:
    """Each plane's traces and `iscell`, under the prefix of its ROIs' names."""
    frames, rois, traces = min(values.shape[1] for values, _ in planes.values()), [], {}
    for prefix, (values, is_cell) in planes.items():
        if len(values) != len(is_cell):
            raise SteerError(f"{name} and iscell differ in their number of ROIs. Run suite2p again.")
        rois += [f"{prefix}roi_{index}" for index in range(len(values))]
        traces |= {f"{prefix}roi_{index}": values[index, :frames] for index in np.flatnonzero(is_cell[:, 0])}
    if not traces:
        raise SteerError("iscell rejects all its ROIs. Leave the session out.")
    return Contents(
        [Clip(np.column_stack(list(traces.values())), list(traces), rate)],
        layout=f"suite2p's {name}, without neuropil subtracted" if name == "F" else f"suite2p's {name}",
        passed_over=["the ROIs that iscell rejects"] * (len(traces) < len(rois)),
        numbering=frozenset(rois),
    )


def is_open_ephys(folder: Path) -> bool:
    return bool(holders(folder, *_OPEN_EPHYS))


def read_open_ephys(folder: Path, reading: Reading) -> Contents:
    places = holders(folder, *_OPEN_EPHYS)
    binary = (places[0] / _OPEN_EPHYS[0]).is_file()
    if len({place.parent.parent if binary else place for place in places}) > 1:
        raise SteerError(f"it has several record nodes: {abridge(places, 3)}. Name one in a manifest.")
    if binary and not re.fullmatch(r"experiment\d+/recording\d+", "/".join(places[0].absolute().parts[-2:])):
        raise SteerError("its structure.oebin is not in experimentN/recordingN. Keep the folders that Open Ephys made.")
    rawio = imported("neo.rawio")
    with warnings.catch_warnings(action="ignore"):
        root = places[0].absolute().parents[1] if binary else places[0]
        reader = (rawio.OpenEphysBinaryRawIO if binary else rawio.OpenEphysRawIO)(dirname=str(root))
        reader.parse_header()
    every = holders(root, _OPEN_EPHYS[0])
    segments = [(block, own) for block in range(reader.block_count()) for own in range(reader.segment_count(block))]
    if binary:  # neo lists experiments and recordings in natural order too
        segments = [segments[every.index(place.absolute())] for place in places]
    return neo_contents(reader, reading, segments, r"(?!ADC|AUX|SYNC|AP_SYNC|LFP_SYNC).*")


def _array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError) as error:
        raise SteerError(
            f"{path.name} is missing, cut short or a pickle, which is never loaded. Copy it again."
        ) from error
    if array.size > _MOST_VALUES:
        raise SteerError(f"{path.name} has more than {_MOST_VALUES:,} values. Process the recording in parts.")
    return np.asarray(array)
