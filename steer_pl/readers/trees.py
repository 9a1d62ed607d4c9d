"""MATLAB, HDF5 and NumPy files as one flat mapping from a variable's path to its array or text.

Fields and cells are joined by slashes, and cells count from 1: data/3/spikes.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from steer_pl.errors import SteerError
from steer_pl.readers.clips import MOST_VALUES, allocate
from steer_pl.readers.npz import NpzFile
from steer_pl.readers.text import DEEPEST_NESTING

MOST_VARIABLES = 100_000
_LARGEST_OLD_MATLAB = 1 << 32  # these are read whole

Tree = dict[str, Any]


class _Stored:
    """An HDF5 dataset that is read only if it is chosen, with its axes as MATLAB shows them."""

    def __init__(self, dataset: h5py.Dataset, from_matlab: bool, cache_dir: Path) -> None:
        self.dataset, self.from_matlab, self.cache_dir = dataset, from_matlab, cache_dir
        self.shape = dataset.shape[::-1] if from_matlab else dataset.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self.dataset.nbytes > 1 << 24 and sum(size > 1 for size in self.shape) > 1:
            values = allocate(self.dataset.shape, self.cache_dir)
            self.dataset.read_direct(values)
        elif self.dataset.nbytes > 1 << 32:
            raise SteerError(f"{self.dataset.name} is a single channel of over 4 GB. Save it in parts.")
        else:
            values = np.asarray(self.dataset[()])
        return values.T if self.from_matlab else values


@contextmanager
def open_tree(path: Path, cache_dir: Path) -> Iterator[Tree]:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        try:
            array = np.lib.format.open_memmap(path, mode="r")
        except ValueError as error:
            raise SteerError(
                "it is cut short, or holds pickled objects, which are never loaded. Save a plain array."
            ) from error
        yield _collected(_from_matlab(array, "activity", 0))
    elif suffix == ".npz":
        file = NpzFile(path, cache_dir)
        yield _collected(leaf for name in file.members for leaf in _from_matlab(file.get(name), name, 0))
    elif h5py.is_hdf5(path):
        with h5py.File(path, "r") as root:
            yield _collected(_from_hdf5(root, "", 0, suffix == ".mat", cache_dir))
    elif suffix == ".mat":
        if path.stat().st_size > _LARGEST_OLD_MATLAB:
            raise SteerError("it is larger than the limit of 4 GB for MATLAB's older formats. Save it with -v7.3.")
        from scipy.io import loadmat  # slow to import

        variables = loadmat(path, appendmat=False)
        yield _collected(
            leaf
            for name, value in variables.items()
            if not name.startswith("__")
            for leaf in _from_matlab(value, name, 0)
        )
    else:
        raise SteerError("it is not an HDF5 file. Copy it again, or give it the ending of its format.")


def is_vector(value: np.ndarray) -> bool:
    return sum(size > 1 for size in value.shape) <= 1


def beside(tree: Tree, name: str, keys: tuple[str, ...]) -> list[np.ndarray]:
    """Variables of those names, from the group of the variable `name` outwards."""
    parts, lower = name.lower().split("/"), {key.lower(): value for key, value in tree.items()}
    places = ("/".join([*parts[:depth], key]) for depth in range(len(parts), -1, -1) for key in keys)
    return [lower[place] for place in places if place in lower and not isinstance(lower[place], str)]


def _collected(leaves: Iterator[tuple[str, Any]]) -> Tree:
    tree = {}
    for count, (name, value) in enumerate(leaves):
        if count == MOST_VARIABLES:
            raise SteerError(f"it has more than {MOST_VARIABLES} variables. Save the activity on its own.")
        if value is not None:
            tree[name.lstrip("/")] = value
    return tree


def _check_depth(depth: int) -> None:
    if depth > DEEPEST_NESTING:
        raise SteerError(
            f"it nests more than {DEEPEST_NESTING} levels deep, or links to itself. Save the activity on its own."
        )


def _from_matlab(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    _check_depth(depth)
    value = _dense(value, name) if hasattr(value, "toarray") else np.asarray(value)
    if value.dtype.kind in "biuf":
        yield name, value
    elif value.dtype.kind in "US":
        texts = [text.strip() for text in value.astype(str).ravel().tolist()]
        yield from ([(name, texts[0])] if len(texts) == 1 else ((f"{name}/{i + 1}", t) for i, t in enumerate(texts)))
    elif value.dtype.names:
        for index, entry in enumerate(value.ravel("F")):
            stem = name if value.size == 1 else f"{name}/{index + 1}"
            for field in value.dtype.names:
                yield from _from_matlab(entry[field], f"{stem}/{field}", depth + 1)
    elif value.dtype.kind == "O" and value.ndim:
        for index, entry in enumerate(value.ravel("F")):
            yield from _from_matlab(entry, f"{name}/{index + 1}", depth + 1)
    else:
        yield name, None  # counted, so that a vast array of nothing comes to an end


def _dense(matrix: Any, name: str) -> np.ndarray:
    if math.prod(matrix.shape) > MOST_VALUES:
        raise SteerError(f"{name} is a sparse matrix of over {MOST_VALUES:,} entries. Save spike times instead.")
    if matrix.format == "csc":  # SciPy would follow a damaged index out of the array
        matrix.check_format(full_check=True)
    return matrix.toarray()


def _from_hdf5(node: Any, name: str, depth: int, matlab: bool, cache_dir: Path) -> Iterator[tuple[str, Any]]:
    _check_depth(depth)
    yield name, None  # counted, so that groups which link to each other cannot go on for ever
    for key in () if matlab else node.attrs:
        if np.size(node.attrs[key]) <= MOST_VARIABLES:
            yield from _from_matlab(_decoded(node.attrs[key]), f"{name}/{key}", depth + 1)
    if isinstance(node, h5py.Group):
        # Links to other files are not followed: a recording must not be able to read the rest of the disk.
        keys = [k for k in node if k[0] != "#" and not isinstance(node.get(k, getlink=True), h5py.ExternalLink)]
        for key, child in ((key, node.get(key)) for key in keys):
            if matlab and _is_field_of_struct_array(child):
                for index, reference in enumerate(child[()].ravel()):
                    yield from _from_hdf5(
                        node.file[reference], f"{name}/{index + 1}/{key}", depth + 1, matlab, cache_dir
                    )
            elif child is not None:
                yield from _from_hdf5(child, f"{name}/{key}", depth + 1, matlab, cache_dir)
    elif not isinstance(node, h5py.Dataset) or node.shape is None or node.external or node.is_virtual:
        return
    elif node.attrs.get("MATLAB_empty"):
        yield name, np.zeros(0)
    elif node.dtype.kind in "biuf" and node.attrs.get("MATLAB_class") != b"char":
        yield name, _Stored(node, matlab, cache_dir)
    elif node.size > MOST_VARIABLES:
        return
    elif h5py.check_ref_dtype(node.dtype):
        for index, reference in enumerate(np.ravel(node[()])):
            if reference:
                yield from _from_hdf5(node.file[reference], f"{name}/{index + 1}", depth + 1, matlab, cache_dir)
    elif node.dtype.kind == "u":
        yield from _from_matlab(np.array(["".join(map(chr, row)) for row in np.atleast_2d(node[()].T)]), name, depth)
    else:
        yield from _from_matlab(_decoded(node[()]), name, depth)


def _is_field_of_struct_array(node: Any) -> bool:
    return (
        isinstance(node, h5py.Dataset) and bool(h5py.check_ref_dtype(node.dtype)) and "MATLAB_class" not in node.attrs
    )


def _decoded(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "OS":
        return array
    return np.array([v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in array.ravel()])
