"""The registry of formats. Each knows its files by what is in them, and the first that does reads them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py

from steer_pl.errors import SteerError
from steer_pl.readers import earlier
from steer_pl.readers.clips import Contents
from steer_pl.readers.layouts import (
    array_spikes,
    axion,
    caiman,
    inscopix,
    kilosort,
    multi_channel,
    neo_rigs,
    open_ephys,
    pandas_frames,
    plexon,
    suite2p,
)
from steer_pl.readers.layouts.edf import read_edf
from steer_pl.readers.layouts.folders import holders
from steer_pl.readers.layouts.nwb import read_nwb
from steer_pl.readers.layouts.table import read_delimited
from steer_pl.readers.layouts.variables import read_variables
from steer_pl.readers.layouts.workbook import read_workbook
from steer_pl.readers.rehearsal import rehearse
from steer_pl.readers.settings import Reading
from steer_pl.readers.text import TABLE_SUFFIXES, suffix_of
from steer_pl.readers.trees import open_tree


class Request(NamedTuple):
    path: Path
    reading: Reading
    one_session: bool
    cache_dir: Path


class Format(NamedTuple):
    endings: tuple[str, ...]  # none for a folder
    read: Callable[[Request], Contents]
    recognises: Callable[[Path], bool] = lambda _: True


def _search(request: Request) -> Contents:
    with open_tree(request.path, request.cache_dir) as tree:
        return read_variables(tree, request.reading, request.one_session, request.path.suffix.lower() in _NUMPY)


def _caiman(request: Request) -> Contents:
    return _search(request) if request.reading.earlier_rules else caiman.read_caiman(*request[:2])


def _in_hdf5(recognises: Callable[[Path], bool]) -> Callable[[Path], bool]:
    return lambda path: h5py.is_hdf5(path) and recognises(path)


def _holding(*patterns: str) -> Callable[[Path], bool]:
    return lambda folder: bool(holders(folder, *patterns))


_HDF5, _NUMPY = (".h5", ".hdf5", ".hdf"), (".npz", ".npy")
BLACKROCK = (".nev", *(f".ns{number}" for number in range(1, 7)))
# Folders within one recording, and files that only a tool writes.
_PARTS_OF_ONE = (
    *("plane[0-9]*", "suite2p", "iscell.npy", "spike_templates.npy", "spike_clusters.npy"),
    *("Record Node*", *open_ephys.FILES),
    *("*_imec[0-9]", *neo_rigs.SpikeGlx.files, *neo_rigs.Tdt.files, *neo_rigs.Neuralynx.files),
)
# A known layout comes before the general reader of its kind of file.
_FORMATS = (
    Format((), lambda r: kilosort.read_kilosort(*r[:2]), kilosort.is_kilosort),
    Format((), lambda r: suite2p.read_suite2p(*r[:2]), suite2p.is_suite2p),
    Format((), lambda r: open_ephys.read_open_ephys(*r[:2]), _holding(*open_ephys.FILES)),
    Format((), lambda r: neo_rigs.SpikeGlx.read(*r[:2]), _holding(*neo_rigs.SpikeGlx.files)),
    Format((), lambda r: neo_rigs.Tdt.read(*r[:2]), _holding(*neo_rigs.Tdt.files)),
    Format((), lambda r: neo_rigs.Neuralynx.read(*r[:2]), _holding(*neo_rigs.Neuralynx.files)),
    Format(_HDF5, _caiman, _in_hdf5(caiman.is_caiman)),
    Format(_HDF5, lambda r: pandas_frames.read_pandas(*r[:3]), _in_hdf5(pandas_frames.is_pandas)),
    Format(_HDF5, lambda r: multi_channel.read_multi_channel(*r[:2]), _in_hdf5(multi_channel.is_multi_channel)),
    Format(_HDF5, lambda r: array_spikes.read_array_spikes(r.path), _in_hdf5(array_spikes.is_array_spikes)),
    Format(_HDF5, lambda r: array_spikes.read_maxwell(*r[:2]), _in_hdf5(array_spikes.is_maxwell)),
    Format(_HDF5, lambda r: array_spikes.read_3brain(*r[:2]), _in_hdf5(array_spikes.is_3brain)),
    Format((".bxr",), lambda r: array_spikes.read_3brain(*r[:2])),
    Format((*_NUMPY, ".mat", *_HDF5), _search),
    Format(TABLE_SUFFIXES, lambda r: inscopix.read_inscopix(*r[:2]), inscopix.is_inscopix),
    Format(TABLE_SUFFIXES, lambda r: axion.read_axion(*r[:2]), axion.is_axion),
    Format(TABLE_SUFFIXES, lambda r: read_delimited(*r[:3])),
    Format((".xlsx",), lambda r: read_workbook(*r[:3])),
    Format((".nwb",), lambda r: read_nwb(*r[:2])),
    Format((".edf", ".bdf"), lambda r: read_edf(*r[:2])),
    Format((".plx",), lambda r: plexon.Plexon.read(*r[:2])),
    Format((".nex",), lambda r: plexon.NeuroExplorer.read(*r[:2])),
    Format((".abf",), lambda r: neo_rigs.Axon.read(*r[:2])),
    Format((".rhd", ".rhs"), lambda r: neo_rigs.Intan.read(*r[:2])),
    Format((".smr",), lambda r: neo_rigs.Spike2.read(*r[:2])),
    Format((".vhdr",), lambda r: neo_rigs.BrainVision.read(*r[:2])),
    Format(BLACKROCK, lambda r: neo_rigs.Blackrock.read(*r[:2])),
)
SUFFIXES = tuple(dict.fromkeys(ending for known in _FORMATS for ending in known.endings))
_REMEDIES = {
    ".pl2": "Export it to .plx, .nex or .mat.",
    ".smrx": "Export it from Spike2 as .smr or .mat.",
    ".ncs": "Give its folder.",
    ".tsq": "Give its folder.",
    ".meta": "Give its folder.",
    ".eeg": "Give the .vhdr file beside it.",
    ".xls": "Save it as .xlsx or CSV.",
    ".pkl": "Pickles are never loaded; save the arrays with numpy.savez.",
}


def is_made_by_a_tool(folder: Path) -> bool:
    return any(known.recognises(folder) for known in _FORMATS if not known.endings)


def is_one_recording(folder: Path) -> bool:
    return any(next(folder.glob(part), None) for part in _PARTS_OF_ONE) and is_made_by_a_tool(folder)


def read_file(path: Path, reading: Reading, cache_dir: Path, one_session: bool) -> Contents:
    """`path` may be a tool's folder too."""
    suffix = suffix_of(path)
    if path.is_dir():
        if not is_made_by_a_tool(path):
            raise SteerError("it is no folder of a tool that is known here. Name its files, with * for several.")
    elif suffix not in SUFFIXES:
        remedy = _REMEDIES.get(suffix, f"Give one of {', '.join(SUFFIXES)}.")
        raise SteerError(f"{suffix or 'a file without an ending'} is not a format that can be read. {remedy}")
    elif stand_in := what_stands_in(path):
        raise SteerError(f"it is {stand_in}, not the recording. Download the file itself.")
    try:
        if suffix in (".mat", ".nwb", ".bxr", *_HDF5) and not path.is_dir():
            rehearse(path, "hdf5" if h5py.is_hdf5(path) or suffix != ".mat" else "matlab")
        possible = (known for known in _FORMATS if (not known.endings if path.is_dir() else suffix in known.endings))
        chosen = next(known for known in possible if known.recognises(path))
        read = partial(chosen.read, Request(path, reading, one_session, cache_dir))
        return earlier.as_it_was_read(path, reading, read) if reading.earlier_rules else read()
    except (SteerError, MemoryError):
        raise
    except Exception as error:  # a damaged file can make these libraries raise nearly anything
        cause, kind = (
            " ".join(f"{type(error).__name__}: {error}".split())[:200],
            "a folder" if path.is_dir() else suffix,
        )
        raise SteerError(f"it cannot be read as {kind} ({cause}). Copy or export it again.") from error


def what_stands_in(path: Path) -> str | None:
    """What a server or a clone left in place of a file's content, if it did."""
    with path.open("rb") as stream:
        start = stream.read(256).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if start.startswith((b"/annex/objects/", b"version https://git-lfs")):
        return "a pointer"
    return "a web page" if start.startswith((b"<!doctype html", b"<html")) else None
