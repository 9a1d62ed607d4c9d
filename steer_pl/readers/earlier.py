"""The data of runs that were stored in formats 1 and 2, read to the very numbers that those runs were fitted to.

Those releases closed gaps, kept every channel and took a file's events for instants. Where else they differed, the
readers ask `Reading.earlier_rules`.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from steer_pl.readers.clips import Clip, Contents, matching, side_by_side
from steer_pl.readers.layouts.folders import holders
from steer_pl.readers.layouts.kilosort import is_kilosort
from steer_pl.readers.layouts.neo_files import imported
from steer_pl.readers.layouts.suite2p import is_suite2p
from steer_pl.readers.settings import Reading

_READERS = {".plx": "PlexonRawIO", ".nex": "NeuroExplorerRawIO", ".edf": "EDFRawIO"}


def as_it_was_read(path: Path, reading: Reading, read: Callable[[], Contents]) -> Contents:
    suffix = path.suffix.lower()
    if (is_kilosort(path) or is_suite2p(path)) if path.is_dir() else suffix not in _READERS:
        contents = read()
        lines = [line for line in contents.lines if line.kind == "pulses" or (line.is_typed and reading.events)]
        days = contents.days if suffix == ".nwb" else []
        return replace(contents, lines=lines, days=days, rejected={}, curations=[], by_electrode=False)
    rawio = imported("neo.rawio")
    with warnings.catch_warnings(action="ignore"):
        if not path.is_dir():
            reader = getattr(rawio, _READERS[suffix])(str(path), **{"progress_bar": False} if suffix == ".plx" else {})
            reader.parse_header()
            return _flattened(reader, reading, [(0, 0)], ".*" if suffix == ".edf" else "(?i)FP.*")
        places = holders(path, "structure.oebin")
        root = places[0].absolute().parents[1] if places else holders(path, "*.continuous")[0]
        reader = (rawio.OpenEphysBinaryRawIO if places else rawio.OpenEphysRawIO)(dirname=str(root))
        reader.parse_header()
        segments = [(block, own) for block in range(reader.block_count()) for own in range(reader.segment_count(block))]
        segments = [segments[holders(root, "structure.oebin").index(one.absolute())] for one in places] or segments
        return _flattened(reader, reading, segments, r"(?!ADC|AUX|SYNC|AP_SYNC|LFP_SYNC).*")


def _flattened(reader: Any, reading: Reading, segments: list[tuple[int, int]], usual: str) -> Contents:
    channels, lines = reader.header["signal_channels"], reader.header["event_channels"]["name"].tolist()
    available = channels["name"].tolist()
    triggers = {
        name: np.array(
            reader.rescale_event_timestamp(reader.get_event_timestamps(0, 0, lines.index(name))[0], "float64")
        )
        for name in matching(lines, reading.stimulus)
    }
    if reading.signal == "spikes" or not available:
        stamps = (reader.get_spike_timestamps(0, 0, index) for index in range(reader.spike_channels_count()))
        names = (f"{unit['name']} {unit['id']}".strip() for unit in reader.header["spike_channels"])
        trains = (np.array(reader.rescale_spike_timestamp(own, "float64")) for own in stamps)
        return Contents(spikes=dict(zip(names, trains, strict=True)), triggers=triggers)

    def clips(wanted: list[str], segment: tuple[int, int]) -> list[Clip]:
        found = []
        for stream, stream_id in enumerate(reader.header["signal_streams"]["id"]):
            own = channels[channels["stream_id"] == stream_id]["name"]
            if (indexes := np.flatnonzero(np.isin(own, wanted))).size:
                place = {"stream_index": stream, "channel_indexes": indexes}
                samples = reader.rescale_signal_raw_to_float(
                    reader.get_analogsignal_chunk(*segment, **place), "float32", **place
                )
                rate, start = reader.get_signal_sampling_rate(stream), reader.get_signal_t_start(*segment, stream)
                found.append(Clip(samples, own[indexes].tolist(), float(rate), float(start)))
        return found

    chosen = (
        matching(available, reading.channels) or [name for name in available if re.fullmatch(usual, name)] or available
    )
    driving = matching(available, reading.stimulus)
    return Contents(
        [clip for one in segments for clip in side_by_side(clips([n for n in chosen if n not in driving], one))],
        triggers=triggers,
        drives=[clip for one in segments for clip in clips(driving, one)],
    )
