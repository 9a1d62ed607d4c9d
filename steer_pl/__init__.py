"""Infer how a circuit's connectivity changes over sessions of stimulation, and by what rule.

The names below are the public interface. Every submodule is private and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from steer_pl.api import Run, fit, load
    from steer_pl.data.recordings import Recordings
    from steer_pl.errors import SteerError, SteerWarning
    from steer_pl.readers.read import read

__version__ = "0.1.0"
__all__ = ["Recordings", "Run", "SteerError", "SteerWarning", "fit", "load", "read"]

_HOMES = {"Recordings": "data.recordings", "SteerError": "errors", "SteerWarning": "errors", "read": "readers.read"}


def __getattr__(name: str) -> Any:
    # Imported on first use, because PyTorch takes seconds and `steer-pl --help` should not.
    if name not in __all__:
        raise AttributeError(f"module 'steer_pl' has no attribute {name!r}")
    return getattr(import_module(f"steer_pl.{_HOMES.get(name, 'api')}"), name)
