"""The process that `rehearsal.py` starts. It answers each request with a line, or dies of the file."""

import faulthandler
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_SPARE_BYTES, _MOST_INFLATION = 1 << 30, 1100  # deflate packs at most 1,032 bytes into one
_SLOWEST_RATE = 1e6  # bytes per second
_MOST_NODES, _MOST_VALUES, _LARGEST_MATLAB = 100_000, 100_000, 1 << 32


@contextmanager
def _attempt(seconds: float) -> Iterator[None]:
    """An exception is left for the real reading to report. The watchdog is a thread that needs no interpreter lock."""
    faulthandler.dump_traceback_later(seconds, exit=True)
    try:
        yield
    except MemoryError:
        os._exit(1)
    except Exception:
        pass
    finally:
        faulthandler.cancel_dump_traceback_later()


def _matlab(path: str, seconds: float) -> None:
    from scipy.io import loadmat

    if (size := os.path.getsize(path)) <= _LARGEST_MATLAB:  # a larger one is refused unread
        with _attempt(seconds + size / _SLOWEST_RATE):
            loadmat(path, appendmat=False)


def _hdf5(path: str, seconds: float) -> None:
    """Every attribute and every small dataset. As in the readers, nothing in another file is followed."""
    import h5py

    waiting: list[tuple[Any, str]] = []
    seen: set[int] = set()
    with _attempt(seconds):
        waiting.append((root := h5py.File(path, "r"), "."))
    if not waiting:
        return
    while waiting and len(seen) < _MOST_NODES:
        (parent, name), node, keys = waiting.pop(), None, []
        with _attempt(seconds):
            if name == "." or isinstance(parent.get(name, getlink=True), h5py.HardLink):
                node = parent[name]
        with _attempt(seconds):
            if node is None or hash(node) in seen:
                continue
            seen.add(hash(node))
            if isinstance(node, h5py.Group):
                waiting += [(node, child) for child in node]
            elif node.size <= _MOST_VALUES and not (node.external or node.is_virtual):
                node[()]
        with _attempt(seconds):
            keys = list(node.attrs)
        for key in keys:
            with _attempt(seconds):
                node.attrs[key]
    with _attempt(seconds):
        root.close()


def _limit_memory(size: int) -> None:
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):  # a scheduler's own limit is lower
            most = resource.getrlimit(resource.RLIMIT_DATA)[1]
            resource.setrlimit(resource.RLIMIT_DATA, (_SPARE_BYTES + _MOST_INFLATION * size, most))


if __name__ == "__main__":
    print(flush=True)
    for line in sys.stdin:
        kind, path, seconds = json.loads(line)
        _limit_memory(os.path.getsize(path))
        (_matlab if kind == "matlab" else _hdf5)(path, seconds)
        print(flush=True)
