"""HDF5 files whose layout a tool has fixed: pandas' frames, Multi Channel Systems' and spikes of electrode arrays."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Clip, Contents, matching, numbered
from steer_pl.readers.layouts.table import from_table
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Dialect, Table

_MOST_VALUES, _MOST_CELLS = 1 << 29, 1 << 25
_PYTABLES_FORMAT = "Save it with to_hdf(format='fixed') and numeric columns, or as CSV."


def is_pandas(path: Path) -> bool:
    with h5py.File(path) as root:
        return bool(_frames(root))


def read_pandas(path: Path, reading: Reading, one_session: bool) -> Contents:
    """Without PyTables, which would unpickle the attributes and any column of text."""
    with h5py.File(path) as root:
        frame = root[_one_of(_frames(root), reading, "table")]
        if _text(frame.attrs["pandas_type"]) != "frame" or "axis1" not in frame:
            raise SteerError(f"pandas describes this table in pickles, which are never loaded. {_PYTABLES_FORMAT}")
        columns = {}
        for block in range(frame.attrs["nblocks"]):
            names, values = [*map(_text, _values(frame, f"block{block}_items"))], frame[f"block{block}_values"]
            if values.dtype.kind not in "biuf":
                raise SteerError(
                    f"its columns {abridge(names)} are pickles, which are never loaded. {_PYTABLES_FORMAT}"
                )
            columns |= dict(zip(names, _columns(frame, f"block{block}_values").T, strict=True))
        names, index = [*map(_text, _values(frame, "axis0"))], _columns(frame, "axis1")
        label = _text(frame["axis1"].attrs.get("name", b"N."))
    cells = np.column_stack([part.astype(str) for part in (index, *map(columns.__getitem__, names))]).astype(object)
    header = ["" if label == "N." else label, *names]
    table = Table(header, cells, list(range(1, len(cells) + 1)), ",", Dialect(decimal="."))
    return from_table(table, path.stem, reading, one_session)


def is_multi_channel(path: Path) -> bool:
    with h5py.File(path) as root:
        return "McsHdf5ProtocolType" in root.attrs


def read_multi_channel(path: Path, reading: Reading) -> Contents:
    with h5py.File(path) as root:
        recordings = [f"Data/{name}/AnalogStream" for name in _members(root["Data"])]
        streams = [f"{place}/{name}" for place in recordings if place in root for name in _members(root[place])]
        electrodes = [name for name in streams if _text(root[name].attrs.get("DataSubType", "")) == "Electrode"]
        name = _one_of(streams if reading.activity else electrodes, reading, "stream of electrodes")
        info, pieces = _values(root[name], "InfoChannel"), _values(root[name], "ChannelDataTimeStamps")
        samples = _values(root[name], "ChannelData")[info["RowIndex"]].T - info["ADZero"].astype(np.float32)
    samples *= info["ConversionFactor"] * 10.0 ** (info["Exponent"] + 6)
    labels, rate = [*map(_text, info["Label"])], 1e6 / info["Tick"][0]
    clips = [Clip(samples[first : last + 1], labels, rate, start / 1e6) for start, first, last in pieces]
    others = [f"the stream {other}" for other in streams if other != name]
    return Contents(
        clips, layout=f"Multi Channel Systems' {name}", units=f"µ{_text(info['Unit'][0])}", passed_over=others
    )


def is_array_spikes(path: Path) -> bool:
    with h5py.File(path) as root:
        return {"spikes", "sCount"} <= set(root)


def read_array_spikes(path: Path) -> Contents:
    """The trains lie end to end in `spikes`, and `sCount` has their lengths."""
    with h5py.File(path) as root:
        times, counts = (_values(root, name).ravel() for name in ("spikes", "sCount"))
        named = "names" in root
        names = [*map(_text, _values(root, "names").ravel())] if named else numbered("unit", len(counts))
    if counts.sum() != len(times) or (counts < 0).any() or len(set(names)) != len(counts):
        raise SteerError("its sCount and names do not describe its spikes. Export it again.")
    trains = dict(zip(names, np.split(times.astype(float), counts.cumsum().astype(int)[:-1]), strict=True))
    return Contents(
        spikes=trains, layout="an electrode array's spike times", numbering=None if named else frozenset(names)
    )


def _members(group: h5py.Group) -> list[str]:
    return [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]


def _frames(root: h5py.File) -> list[str]:
    return [name for name in _members(root) if "pandas_type" in root[name].attrs]


def _one_of(names: list[str], reading: Reading, kind: str) -> str:
    chosen = matching(names, [reading.activity, f"*/{reading.activity}"]) if reading.activity else names
    if len(chosen) != 1:
        raise SteerError(f"it has not one {kind} ({abridge(names) or 'none'}). Name it with --data.read.activity.")
    return chosen[0]


def _values(group: h5py.Group, name: str, most: int = _MOST_VALUES) -> np.ndarray:
    """Never from another file: a recording must not be able to read the rest of the disk."""
    if name not in _members(group) or group[name].external or group[name].is_virtual:
        raise SteerError(f"{group.name}/{name} is not in the file. Export it again.")
    if group[name].size > most:
        raise SteerError(f"{group[name].name} has more than {most:,} values. Export it in parts, or at a lower rate.")
    return group[name][()]


def _columns(frame: h5py.Group, name: str) -> np.ndarray:
    return _values(frame, name, _MOST_CELLS)


def _text(value: Any) -> str:
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value)
