"""Kilosort's folders, with or without phy's curation. params.py is searched, and never run."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.activity import listed
from steer_pl.readers.cells import rejected_by
from steer_pl.readers.clips import Cell, Contents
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
    trains = {f"unit_{unit}": own.to_numpy() / clock for unit, own in pd.Series(times).groupby(owners)}
    columns = _labels(place).reindex(list(trains)).fillna("")
    left = rejected_by(columns.filter(["group"] if reading.earlier_rules else ["group", "KSLabel"]), reading)
    if len(left) == len(trains):
        raise SteerError(f"all its clusters are {' or '.join(set(left.values()))}. Leave the session out.")
    peaks = columns["ch"] if "ch" in columns else _peak_channels(place, owners)
    return Contents(
        spikes={name: train for name, train in trains.items() if name not in left},
        cells={name: Cell(int(name.removeprefix("unit_")), str(peaks.get(name, ""))) for name in trains},
        numbered_anew=True,
        layout=f"Kilosort's {kind}, at {clock:g} Hz",
        passed_over=listed(left),
        in_seconds=True,
    )


def _labels(place: Path) -> pd.DataFrame:
    """By unit. A later file's entry wins, unless it is blank."""
    labels = pd.DataFrame()
    for name in ("cluster_KSLabel.tsv", "cluster_info.tsv", "cluster_groups.csv", "cluster_group.tsv"):
        if (place / name).is_file() and read_text(place / name, LARGEST_CONFIG_BYTES).strip().count("\n"):
            table = read_table(place / name, Dialect(), ["cluster_id", "id", "group", "KSLabel"])
            unit = next(index for index in map(table.find, ("cluster_id", "id")) if index is not None)
            own = {one: table.text(i) for one in ("group", "KSLabel", "ch") if (i := table.find(one)) is not None}
            rows = pd.DataFrame(own, [f"unit_{number}" for number in table.text(unit)], dtype=object)
            labels = rows.where(rows != "").combine_first(labels)
    return labels


def _peak_channels(place: Path, owners: np.ndarray) -> dict[str, int]:
    """Where each cluster's commonest template is largest."""
    if not ((place / "templates.npy").is_file() and (place / "spike_templates.npy").is_file()):
        return {}
    peaks = np.ptp(mapped_array(place / "templates.npy"), axis=1).argmax(1)
    if (place / "channel_map.npy").is_file():
        peaks = mapped_array(place / "channel_map.npy").ravel()[peaks]
    templates = pd.Series(mapped_array(place / "spike_templates.npy").ravel()).groupby(owners)
    return {f"unit_{unit}": int(peaks[own.mode()[0]]) for unit, own in templates}
