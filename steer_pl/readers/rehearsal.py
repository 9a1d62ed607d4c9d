"""A file is read in another process first. A damaged one can crash or hang SciPy's and HDF5's compiled parsers."""

import atexit
import json
import os
import subprocess
import sys
import threading
from pathlib import Path
from typing import Literal

from steer_pl.errors import SteerError

_PATIENCE_SECONDS = 10.0
_turn = threading.Lock()
_understudies: dict[int, "subprocess.Popen[bytes]"] = {}  # by the id of their parent, which may have forked


def rehearse(path: Path, kind: Literal["matlab", "hdf5"]) -> None:
    """Returns if the parser comes to an end, whether with a result or with an exception."""
    with _turn:
        understudy = _understudies.pop(os.getpid(), None)
        if understudy is None or understudy.poll() is not None:
            understudy = _started()
        if understudy is None:
            return
        assert understudy.stdin and understudy.stdout
        answer = b""
        try:
            understudy.stdin.write(json.dumps([kind, str(path.absolute()), _PATIENCE_SECONDS]).encode() + b"\n")
            answer = understudy.stdout.readline()
        finally:
            if answer:
                _understudies[os.getpid()] = understudy
            else:
                _dismiss(understudy)
    if not answer:
        raise SteerError(
            "it is damaged: reading it crashes, stalls or asks for far more memory than its size warrants. "
            "Copy it to this machine again, or export it again."
        )


def _started() -> "subprocess.Popen[bytes] | None":
    """None where Python cannot be started, as when another program embeds it."""
    # A script, since multiprocessing would run the user's own program again on Windows and macOS.
    command = [sys.executable or "", "-P", str(Path(__file__).with_name("understudy.py"))]
    environment = {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))}
    pipe = subprocess.PIPE
    try:
        understudy = subprocess.Popen(
            command, bufsize=0, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=os.environ | environment
        )
    except OSError:
        return None
    if understudy.stdout and understudy.stdout.readline():
        return understudy
    _dismiss(understudy)
    return None


def _dismiss(understudy: "subprocess.Popen[bytes]") -> None:
    with understudy:
        understudy.kill()


@atexit.register
def _dismiss_at_exit() -> None:
    if understudy := _understudies.pop(os.getpid(), None):
        _dismiss(understudy)
