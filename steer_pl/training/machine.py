"""What a fit takes from the machine that it runs on: its processes, its device and its signals."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.environments import LightningEnvironment

from steer_pl.errors import SteerError, command_line

# Windows delivers no SIGTERM, and its programs send SIGBREAK instead.
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGBREAK") if hasattr(signal, name)]


def is_distributed(trainer: dict[str, Any]) -> bool:
    """Only if the user asked. A scheduler's variables alone may as well mean several separate fits."""
    devices = trainer["devices"]
    several = len(devices) > 1 if isinstance(devices, list) else str(devices) not in ("auto", "1")
    return several or trainer["num_nodes"] > 1 or trainer["strategy"] != "auto"


def alone() -> dict[str, Any]:
    """The arguments of a Trainer that stays in this process, whatever a scheduler's variables say."""
    return {"devices": 1, "plugins": [LightningEnvironment()]}


def checked_accelerator(name: Any) -> Any:
    """The law and the encoder compute in float64, which only the CPU and CUDA have."""
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    if name in ("mps", "tpu", "xla") or (name in ("gpu", "cuda") and not torch.cuda.is_available()):
        cause = "no CUDA device is available" if name in ("gpu", "cuda") else "that device has no float64"
        raise SteerError(f"trainer.accelerator is {name}, but {cause}. Set it to cpu.")
    return name


@contextmanager
def resumable_when_stopped(run_dir: Path) -> Iterator[None]:
    """By a scheduler or by Ctrl-C. Lightning alone would exit without a word, and on SIGTERM as if all were well."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, _: object) -> None:
        resume = command_line("fit", "--config", run_dir / "config.yaml", "--run_dir", run_dir)
        with suppress(OSError):  # a program with windows may have no such stream
            os.write(2, f"steer-pl: error: The fit was stopped. Resume it: {resume}\n".encode(errors="replace"))
        raise SystemExit(128 + number)

    before = {number: signal.signal(number, stop) for number in _STOPS if signal.getsignal(number) != signal.SIG_IGN}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
