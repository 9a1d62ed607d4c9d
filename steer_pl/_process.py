"""Settings of a whole process that make fits faster. They are for our own processes, never for a user's script."""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # of glibc's mallopt
_SETTINGS = {
    # glibc gives each large array back to the system, and a fit would spend seconds on page faults.
    "MALLOC_MMAP_THRESHOLD_": 128 << 20,
    "MALLOC_TRIM_THRESHOLD_": 512 << 20,
    "THP_MEM_ALLOC_ENABLE": 1,  # PyTorch then asks for huge pages, as NumPy does
    "GOMP_SPINCOUNT": 30_000,  # or PyTorch's idle threads hold their cores for as long as the filter needs them
}


def tune_process() -> None:
    """Before PyTorch is imported. It holds for the processes that this one starts, too."""
    given = _SETTINGS.keys() & os.environ.keys()
    os.environ.update({name: str(value) for name, value in _SETTINGS.items() if name not in given})
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC") for name in given):
        mallopt = ctypes.CDLL(None).mallopt  # glibc read its variables when the process began
        if mallopt(_MMAP_THRESHOLD, _SETTINGS["MALLOC_MMAP_THRESHOLD_"]):
            mallopt(_TRIM_THRESHOLD, _SETTINGS["MALLOC_TRIM_THRESHOLD_"])


@contextmanager
def importing() -> Iterator[None]:
    """Modules are never garbage, and searching them for it takes a quarter of the time that they take to import."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
