"""One file of any format to its contents."""

from pathlib import Path

from steer_pl.errors import SteerError
from steer_pl.readers.acquisition import read_nwb, read_with_neo
from steer_pl.readers.clips import Contents
from steer_pl.readers.delimited import read_delimited
from steer_pl.readers.settings import Reading
from steer_pl.readers.trees import open_tree
from steer_pl.readers.variables import read_variables

TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
_TREE_SUFFIXES = (".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf")
SUFFIXES = (*_TREE_SUFFIXES, *TABLE_SUFFIXES, ".nwb", ".plx", ".nex", ".edf")
_REMEDIES = {
    ".pl2": "Export it to .plx, .nex or .mat.",
    ".xlsx": "Save the sheet as CSV.",
    ".xls": "Save the sheet as CSV.",
    ".pkl": "Pickles are never loaded; save the arrays with numpy.savez.",
}


def read_file(path: Path, reading: Reading, cache_dir: Path, one_session: bool) -> Contents:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        remedy = _REMEDIES.get(suffix, f"Give one of {', '.join(SUFFIXES)}.")
        raise SteerError(f"{suffix or 'a file without an ending'} is not a format that can be read. {remedy}")
    if stand_in := what_stands_in(path):
        raise SteerError(f"it is {stand_in}, not the recording. Download the file itself.")
    try:
        if suffix in TABLE_SUFFIXES:
            return read_delimited(path, reading, one_session)
        if suffix in _TREE_SUFFIXES:
            with open_tree(path, cache_dir) as tree:
                return read_variables(tree, reading, one_session, suffix in (".npy", ".npz"))
        return read_nwb(path, reading) if suffix == ".nwb" else read_with_neo(path, reading)
    except (SteerError, MemoryError):
        raise
    except Exception as error:  # a damaged file can make these libraries raise nearly anything
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:200]
        raise SteerError(f"it cannot be read as {suffix} ({cause}). Copy or export it again.") from error


def what_stands_in(path: Path) -> str | None:
    """What a server or a clone left in place of a file's content, if it did."""
    with path.open("rb") as stream:
        start = stream.read(256).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if start.startswith((b"/annex/objects/", b"version https://git-lfs")):
        return "a pointer"
    return "a web page" if start.startswith((b"<!doctype html", b"<html")) else None
