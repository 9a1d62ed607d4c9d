"""Kilosort's folders, with or without phy's curation. params.py is searched, and never run."""

import re
from pathlib import Path

import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Contents, natural_key
from steer_pl.readers.layouts.folders import holders, mapped_array
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Dialect, read_table
from steer_pl.readers.text import LARGEST_CONFIG_BYTES, read_text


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
    times, owners = (mapped_array(place / f"spike_{name}.npy").ravel() for name in ("times", kind))
    if len(times) != len(owners):
        raise SteerError(f"spike_times.npy and spike_{kind}.npy differ in length. Sort or copy it again.")
    noise = _labelled_noise(place)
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


def _labelled_noise(place: Path) -> set[str]:
    noise = set()
    for name in ("cluster_group.tsv", "cluster_groups.csv", "cluster_info.tsv"):
        if (place / name).is_file() and read_text(place / name, LARGEST_CONFIG_BYTES).strip().count("\n"):
            labels = read_table(place / name, Dialect(), ["cluster_id", "id", "group"])
            if (group := labels.find("group")) is not None:
                unit = next(index for index in map(labels.find, ("cluster_id", "id")) if index is not None)
                noise |= {one for one, its in zip(labels.text(unit), labels.text(group), strict=True) if its == "noise"}
    return noise
