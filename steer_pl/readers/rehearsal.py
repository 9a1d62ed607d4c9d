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
_trial_readers: dict[int, "subprocess.Popen[bytes]"] = {}  # by the id of their parent, which may have forked


def rehearse(path: Path, kind: Literal["matlab", "hdf5"]) -> None:
    """Returns if the parser comes to an end, whether with a result or with an exception."""
    with _turn:
        trial_reader = _trial_readers.pop(os.getpid(), None)
        if trial_reader is None or trial_reader.poll() is not None:
            trial_reader = _started()
        if trial_reader is None:
            return
        assert trial_reader.stdin and trial_reader.stdout
        answer = b""
        try:
            trial_reader.stdin.write(json.dumps([kind, str(path.absolute()), _PATIENCE_SECONDS]).encode() + b"\n")
            answer = trial_reader.stdout.readline()
        finally:
            if answer:
                _trial_readers[os.getpid()] = trial_reader
            else:
                _dismiss(trial_reader)
    if not answer:
        raise SteerError(
            "it is damaged: reading it crashes, stalls or asks for far more memory than its size warrants. "
            "Copy it to this machine again, or export it again."
        )


def _started() -> "subprocess.Popen[bytes] | None":
    """None where Python cannot be started, as when another program embeds it."""
    # A script, since multiprocessing would run the user's own program again on Windows and macOS.
    command = [sys.executable or "", "-P", str(Path(__file__).with_name("trial_reader.py"))]
    environment = {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(filter(None, map(str, sys.path)))}
    pipe = subprocess.PIPE
    try:
        trial_reader = subprocess.Popen(
            command, bufsize=0, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=os.environ | environment
        )
    except OSError:
        return None
    if trial_reader.stdout and trial_reader.stdout.readline():
        return trial_reader
    _dismiss(trial_reader)
    return None


def _dismiss(trial_reader: "subprocess.Popen[bytes]") -> None:
    with trial_reader:
        trial_reader.kill()


@atexit.register
def _dismiss_at_exit() -> None:
    if trial_reader := _trial_readers.pop(os.getpid(), None):
        _dismiss(trial_reader)
