"""The DataModule for a user's own files."""

from pathlib import Path
from typing import Any

from steer_pl.data.module import SessionData
from steer_pl.data.npz import read_npz
from steer_pl.data.recordings import Recordings
from steer_pl.data.truth import GroundTruth
from steer_pl.errors import SteerError


class Recorded(SessionData):
    """Your own recordings.

    Args:
        path: A file, a folder or a manifest.
    """

    def __init__(self, path: str | None = None, **data: Any) -> None:
        super().__init__(**data)
        self.path = path
        self.in_memory: Recordings | None = None

    def read(self) -> tuple[Recordings, GroundTruth]:
        if self.in_memory is not None:
            return self.in_memory, GroundTruth()
        if self.path is None:
            raise SteerError("No recordings were named. Give --data.path.")
        try:
            return read_npz(Path(self.path), self.cache_dir)
        except SteerError as error:
            raise SteerError(f"{self.path}: {error}") from error
