"""The dataset of a user's own files."""

from functools import cached_property
from pathlib import Path
from typing import Any

from steer_pl.data.dataset import SessionData
from steer_pl.data.recordings import Recordings
from steer_pl.data.truth import GroundTruth
from steer_pl.errors import SteerError
from steer_pl.readers.assemble import Found, read_recordings
from steer_pl.readers.settings import Reading


class Recorded(SessionData):
    """Your own recordings.

    Args:
        path: A file, a folder or a manifest.
        read: How to read them.
    """

    def __init__(self, path: str | None = None, read: Reading = Reading(), **data: Any) -> None:  # noqa: B008 - frozen
        super().__init__(**data)
        self.path, self.reading = path, read
        self.in_memory: Recordings | None = None

    @cached_property
    def found(self) -> Found:
        if self.in_memory is not None:
            if not self.reading.changes_nothing:
                raise SteerError("data.read applies to files only. Prepare the arrays first, or save them as an .npz.")
            return Found(self.in_memory)
        if self.path is None:
            raise SteerError("No recordings were named. Give --data.path, or first a benchmark: --config bcm.")
        return read_recordings(Path(self.path), self.reading, self.cache_dir)

    def read(self) -> tuple[Recordings, GroundTruth]:
        return self.found.recordings, self.found.truth
