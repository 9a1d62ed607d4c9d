"""Spike files of electrode arrays: trains laid end to end, 3Brain's results and MaxWell's recordings."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from steer_pl.errors import SteerError
from steer_pl.readers.cells import cells_named
from steer_pl.readers.clips import Cell, Contents, numbered, trains_by
from steer_pl.readers.layouts.hdf5 import members, one_of, text_of, values_of
from steer_pl.readers.settings import Reading


def is_array_spikes(path: Path) -> bool:
    with h5py.File(path) as root:
        return {"spikes", "sCount"} <= set(root)


def read_array_spikes(path: Path) -> Contents:
    """The trains lie end to end in `spikes`, and `sCount` has their lengths."""
    with h5py.File(path) as root:
        times, counts = (values_of(root, name).ravel() for name in ("spikes", "sCount"))
        named = "names" in root
        names = [*map(text_of, values_of(root, "names").ravel())] if named else numbered("unit", len(counts))
    if counts.sum() != len(times) or (counts < 0).any() or len(set(names)) != len(counts):
        raise SteerError("its sCount and names do not describe its spikes. Export it again.")
    trains = dict(zip(names, np.split(times.astype(float), counts.cumsum().astype(int)[:-1]), strict=True))
    contents = Contents(spikes=trains, layout="an electrode array's spike times", numbered_anew=not named)
    contents.by_electrode = named and not cells_named(names, bare=False)
    return replace(contents, cells={} if contents.by_electrode else cells_named(names, bare=False))


def is_3brain(path: Path) -> bool:
    with h5py.File(path) as root:
        return "SamplingRate" in root.attrs and any(name.startswith("Well_") for name in root)


def read_3brain(path: Path, reading: Reading) -> Contents:
    with h5py.File(path) as root:
        well = one_of([name for name in members(root) if name.startswith("Well_")], reading, "well")
        frames, electrodes = (values_of(root[well], name) for name in ("SpikeTimes", "SpikeChIdxs"))
        trains = trains_by(electrodes, frames / np.ravel(root.attrs["SamplingRate"])[0], "electrode")
    return Contents(spikes=trains, layout=f"3Brain's spikes in {well}", in_seconds=True, cells={}, by_electrode=True)


def is_maxwell(path: Path) -> bool:
    with h5py.File(path) as root:
        return "data_store" in members(root)


def read_maxwell(path: Path, reading: Reading) -> Contents:
    """Channels are routed anew for each recording, so units go by their electrodes. Those not routed are missing."""
    with h5py.File(path) as root:
        name = one_of(members(root["data_store"]), reading, "recording of a well")
        spikes, settings = values_of(root["data_store"][name], "spikes"), root["data_store"][name]["settings"]
        mapping, rate = values_of(settings, "mapping"), np.ravel(values_of(settings, "sampling"))[0]
    electrodes = pd.Series(spikes["channel"]).map(dict(zip(mapping["channel"], mapping["electrode"], strict=True)))
    trains = trains_by(electrodes.to_numpy(), spikes["frameno"] / rate, "electrode")
    silent = dict.fromkeys(
        (f"electrode_{number}" for number in mapping["electrode"] if not reading.earlier_rules), np.zeros(0)
    )
    cells = {name: Cell(0, name.removeprefix("electrode_")) for name in silent | trains}
    return Contents(spikes=silent | trains, layout=f"MaxWell's spikes in {name}", in_seconds=True, cells=cells)
