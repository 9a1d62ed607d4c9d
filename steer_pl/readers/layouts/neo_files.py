"""Plexon, NeuroExplorer and EDF through neo, which comes with the `formats` extra."""

import re
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from steer_pl.errors import SteerError, abridge, suggest
from steer_pl.readers.clips import MOST_VALUES, Clip, Contents, matching, side_by_side
from steer_pl.readers.settings import Reading

_NEO_READERS = {".plx": "PlexonRawIO", ".nex": "NeuroExplorerRawIO", ".edf": "EDFRawIO"}

Segment = tuple[int, int]  # neo's block, and the segment within it


def read_with_neo(path: Path, reading: Reading) -> Contents:
    suffix = path.suffix.lower()
    if suffix == ".edf":
        imported("pyedflib")
    options = {"progress_bar": False} if suffix == ".plx" else {}
    reader = getattr(imported("neo.rawio"), _NEO_READERS[suffix])(filename=str(path), **options)
    try:
        with warnings.catch_warnings(action="ignore"):
            reader.parse_header()
            return neo_contents(reader, reading, [(0, 0)], ".*" if suffix == ".edf" else "(?i)FP.*")
    finally:
        if hasattr(reader, "edf_reader"):
            reader.close()


def neo_contents(reader: Any, reading: Reading, segments: list[Segment], usual: str) -> Contents:
    """`usual` matches the channels to take, if there are any such, unless the settings name others."""
    spikes, channels = _neo_spikes(reader), reader.header["signal_channels"]
    available, events = [str(name) for name in channels["name"]], _neo_events(reader, reading)
    if reading.signal == "spikes" or not available:
        return Contents(spikes=spikes, triggers=events, layout="spike times")
    hint = ""
    if spikes and not reading.signal:
        hint = f"; its {sum(map(len, spikes.values()))} spikes are read with --data.read.signal spikes"
    names = [name for name in available if re.fullmatch(usual, name)] or available
    if reading.channels and not (names := matching(available, reading.channels)):
        raise SteerError(f"no channel matches {reading.channels}. {suggest(str(reading.channels), available)}")
    driving = matching(available, reading.stimulus)
    kept, left = [name for name in names if name not in driving], [n for n in available if n not in (*names, *driving)]
    units = {str(unit) for unit in channels["units"][np.isin(available, names)]}
    return Contents(
        [clip for segment in segments for clip in side_by_side(_neo_signals(reader, kept, segment))],
        triggers=events,
        drives=[clip for segment in segments for clip in _neo_signals(reader, driving, segment)],
        layout=f"{len(names)} of {len(available)} continuous channels{hint}",
        units=units.pop() if len(units) == 1 else "",
        passed_over=[f"the channels {abridge(left)}"] * bool(left and not reading.channels),
    )


def _neo_signals(reader: Any, names: list[str], segment: Segment) -> list[Clip]:
    clips, channels = [], reader.header["signal_channels"]
    for stream, stream_id in enumerate(reader.header["signal_streams"]["id"]):
        own = channels[channels["stream_id"] == stream_id]
        indexes = np.flatnonzero(np.isin(own["name"], names))
        if indexes.size:
            if reader.get_signal_size(*segment, stream) * indexes.size > MOST_VALUES:
                raise SteerError(f"it has more than {MOST_VALUES:,} values. Choose fewer with --data.read.channels.")
            place = {"stream_index": stream, "channel_indexes": indexes}
            raw = reader.get_analogsignal_chunk(*segment, **place)
            samples = reader.rescale_signal_raw_to_float(raw, "float32", **place)
            rate, start = reader.get_signal_sampling_rate(stream), reader.get_signal_t_start(*segment, stream)
            clips.append(Clip(samples, own["name"][indexes].tolist(), float(rate), float(start)))
    return clips


def _neo_spikes(reader: Any) -> dict[str, np.ndarray]:
    spikes = {}
    for index, unit in enumerate(reader.header["spike_channels"]):
        times = reader.rescale_spike_timestamp(reader.get_spike_timestamps(0, 0, index), "float64")
        spikes[f"{unit['name']} {unit['id']}".strip()] = np.array(times)
    return spikes


def _neo_events(reader: Any, reading: Reading) -> dict[str, np.ndarray]:
    names = [str(name) for name in reader.header["event_channels"]["name"]]
    stamps = {
        name: reader.get_event_timestamps(0, 0, names.index(name))[0] for name in matching(names, reading.stimulus)
    }
    return {name: np.array(reader.rescale_event_timestamp(times, "float64")) for name, times in stamps.items()}


def imported(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise SteerError(
            f'reading it needs {name.partition(".")[0]}. In the checkout, run: pip install ".[formats]"'
        ) from error
