"""The HDF5 files of Multi Channel Systems."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from steer_pl.readers.clips import Clip, Contents, Line
from steer_pl.readers.layouts.hdf5 import members, one_of, text_of, values_of
from steer_pl.readers.pulses import line_of
from steer_pl.readers.settings import Reading

# A kind of stream: its table of electrodes, that table's column of ids, and how an electrode's times are named.
_SPIKE_STREAMS = {
    "TimeStampStream": ("InfoTimeStamp", "TimeStampEntityID", "TimeStampEntity_"),
    "SegmentStream": ("InfoSegment", "SegmentID", "SegmentData_ts_"),
}
_TICKS_PER_DAY, _DAYS_TO_1970 = 864e9, 719_162  # .NET counts tenths of a microsecond from the year 1


def is_multi_channel(path: Path) -> bool:
    with h5py.File(path) as root:
        return "McsHdf5ProtocolType" in root.attrs


def read_multi_channel(path: Path, reading: Reading) -> Contents:
    with h5py.File(path) as root:
        analog, stamps, cutouts = (_streams(root, kind) for kind in ("AnalogStream", *_SPIKE_STREAMS))
        electrodes = [name for name in analog if text_of(root[name].attrs.get("DataSubType", "")) == "Electrode"]
        usual = stamps or cutouts if reading.signal == "spikes" or not electrodes else electrodes
        name = one_of([*analog, *stamps, *cutouts] if reading.activity else usual, reading, "stream of electrodes")
        contents = _samples(root[name]) if name in analog else _spikes(root[name], reading)
        recording = "/".join(name.split("/")[:2])
        events = [one for one in _streams(root, "EventStream") if one.startswith(f"{recording}/")]
        contents.lines = [line for one in events for line in _lines(root[one])]
        ticks = np.ravel(root["Data"].attrs.get("DateInTicks", 0))[0]
    contents.layout, contents.days = (
        f"Multi Channel Systems' {name}",
        [ticks / _TICKS_PER_DAY - _DAYS_TO_1970] * bool(ticks),
    )
    contents.passed_over = [f"the stream {other}" for other in (*analog, *stamps, *cutouts) if other != name]
    return contents


def _streams(root: h5py.File, kind: str) -> list[str]:
    places = [f"Data/{name}/{kind}" for name in members(root["Data"]) if kind in members(root["Data"][name])]
    return [f"{place}/{name}" for place in places for name in members(root[place])]


def _samples(stream: h5py.Group) -> Contents:
    info, pieces = values_of(stream, "InfoChannel"), values_of(stream, "ChannelDataTimeStamps")
    samples = values_of(stream, "ChannelData")[info["RowIndex"]].T - info["ADZero"].astype(np.float32)
    samples *= info["ConversionFactor"] * 10.0 ** (info["Exponent"] + 6)
    labels, rate = [*map(text_of, info["Label"])], 1e6 / info["Tick"][0]
    clips = [Clip(samples[first : last + 1], labels, rate, start / 1e6) for start, first, last in pieces]
    return Contents(
        clips, units=dict(zip(labels, (f"µ{text_of(unit)}" for unit in info["Unit"]), strict=True)), cells={}
    )


def _spikes(stream: h5py.Group, reading: Reading) -> Contents:
    table, column, prefix = _SPIKE_STREAMS[stream.parent.name.rpartition("/")[2]]
    info, trains = values_of(stream, table), {}
    labels = [*map(text_of, info["Label"])]
    if "SourceChannelLabels" in (info.dtype.names or ()) and not reading.earlier_rules:
        labels = [
            text_of(source).strip(" ,") or label
            for source, label in zip(info["SourceChannelLabels"], labels, strict=True)
        ]
    for number, label in zip(info[column], labels, strict=True):
        times = values_of(stream, f"{prefix}{number}").ravel() if f"{prefix}{number}" in stream else np.zeros(0)
        trains[f"{label}_{number}" if label in trains or not label else label] = times / 1e6
    return Contents(spikes=trains, in_seconds=True, cells={}, by_electrode=True)


def _lines(stream: h5py.Group) -> Iterator[Line]:
    source, info = text_of(stream.attrs.get("Label", "")) or "events", values_of(stream, "InfoEvent")
    labelled = zip(info["EventID"], map(text_of, info["Label"]), strict=True)
    for number, label in ((number, label) for number, label in labelled if f"EventEntity_{number}" in stream):
        times, durations, *_ = values_of(stream, f"EventEntity_{number}") / 1e6
        yield line_of(source, "wire", times, label or f"event {number}", durations.clip(0))
