"""The HDF5 files of Multi Channel Systems."""

from pathlib import Path

import h5py
import numpy as np

from steer_pl.readers.clips import Clip, Contents
from steer_pl.readers.layouts.hdf5 import members, one_of, text_of, values_of
from steer_pl.readers.settings import Reading

# A kind of stream: its table of electrodes, that table's column of ids, and how an electrode's times are named.
_SPIKE_STREAMS = {
    "TimeStampStream": ("InfoTimeStamp", "TimeStampEntityID", "TimeStampEntity_"),
    "SegmentStream": ("InfoSegment", "SegmentID", "SegmentData_ts_"),
}


def is_multi_channel(path: Path) -> bool:
    with h5py.File(path) as root:
        return "McsHdf5ProtocolType" in root.attrs


def read_multi_channel(path: Path, reading: Reading) -> Contents:
    with h5py.File(path) as root:
        analog, stamps, cutouts = (_streams(root, kind) for kind in ("AnalogStream", *_SPIKE_STREAMS))
        electrodes = [name for name in analog if text_of(root[name].attrs.get("DataSubType", "")) == "Electrode"]
        usual = stamps or cutouts if reading.signal == "spikes" or not electrodes else electrodes
        name = one_of([*analog, *stamps, *cutouts] if reading.activity else usual, reading, "stream of electrodes")
        contents = _samples(root[name]) if name in analog else _spikes(root[name])
        streams = [*analog, *stamps, *cutouts, *_streams(root, "EventStream")]
    contents.layout = f"Multi Channel Systems' {name}"
    contents.passed_over = [f"the stream {other}" for other in streams if other != name]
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
    return Contents(clips, units=f"µ{text_of(info['Unit'][0])}")


def _spikes(stream: h5py.Group) -> Contents:
    table, column, prefix = _SPIKE_STREAMS[stream.parent.name.rpartition("/")[2]]
    info, trains = values_of(stream, table), {}
    for number, label in zip(info[column], map(text_of, info["Label"]), strict=True):
        times = values_of(stream, f"{prefix}{number}").ravel() if f"{prefix}{number}" in stream else np.zeros(0)
        trains[f"{label}_{number}" if label in trains or not label else label] = times / 1e6
    return Contents(spikes=trains, in_seconds=True)
