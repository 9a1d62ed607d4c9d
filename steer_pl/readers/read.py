"""`steer_pl.read`: what `inspect` and `fit` read, for use in Python."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from steer_pl.data.recordings import Recordings
from steer_pl.errors import SteerError, suggest
from steer_pl.readers.assemble import read_recordings
from steer_pl.readers.settings import Reading


def read(path: str | Path, *, cache_dir: str | Path = "data", **settings: Any) -> Recordings:
    """Read a file, a folder or a manifest. The `settings` are those of `--data.read.*`."""
    known = [field.name for field in fields(Reading)]
    for name in settings.keys() - known:
        raise SteerError(f"There is no setting {name!r} for reading. {suggest(name, known)}")
    given: dict[str, Any] = {name: str(value) if isinstance(value, Path) else value for name, value in settings.items()}
    return read_recordings(Path(path), Reading(**given), Path(cache_dir)).recordings
