"""Writing files so that a crash leaves the old one or the new one, and text stays text."""

import json
import math
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from steer_pl.errors import SteerError

if TYPE_CHECKING:
    import pandas as pd

FORMULA_START = r"[=+\-@\t\r]"
_NAME_KEPT = 48  # characters, so that a scratch name is never too long where the name itself is not
_PAUSES = (0, 0.05, 0.2, 1)  # seconds


@contextmanager
def atomic(path: Path, cache: bool = False) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block finishes.

    A `cache` that another process has written meanwhile is kept, since that process may have it mapped.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{os.getpid()}.partial.{path.name[-_NAME_KEPT:]}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if not (cache and path.exists()):
            _replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def _replace(scratch: Path, path: Path) -> None:
    """Windows cannot replace a file that is open. A virus scanner soon lets go of it, and a spreadsheet does not."""
    for pause in _PAUSES:
        time.sleep(pause)
        with suppress(PermissionError):
            scratch.replace(path)
            return
    raise SteerError(f"{path} cannot be replaced. Close it in any other program, and check its permissions.")


def writable_cache(folder: Path) -> Path:
    """The folder, or if it cannot be written to, one that lasts as long as this process."""
    nearest = next(place for place in (folder, *folder.absolute().parents) if os.path.exists(place))
    return folder if nearest.is_dir() and os.access(nearest, os.W_OK) else Path(_temporary_cache().name)


@cache
def _temporary_cache() -> TemporaryDirectory:
    return TemporaryDirectory(prefix="steer-pl-", ignore_cleanup_errors=True)


def require_new(path: Path, folder: bool = False, flag: str = "--out") -> None:
    if path.exists() and not (folder and path.is_dir() and not any(path.iterdir())):
        raise SteerError(f"{path} already exists and is never overwritten. Remove it or change {flag}.")


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def to_json(content: Any, ascii: bool = False) -> str:
    return json.dumps(_without_nan(content), indent=2, ensure_ascii=ascii, allow_nan=False)


def write_json(path: Path, content: Any) -> None:
    write_text(path, to_json(content) + "\n")


def read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError) as error:
        raise SteerError(f"{path} cannot be read ({error}). Restore it from a copy.") from error


def write_csv(path: Path, table: "pd.DataFrame") -> None:
    write_text(path, csv_text(table))


def csv_text(table: "pd.DataFrame", float_format: str | None = None) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.map(_as_text).rename(columns=_as_text)
    return safe.to_csv(index=False, float_format=float_format, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(FORMULA_START, cell) else cell


def _without_nan(content: Any) -> Any:
    if isinstance(content, dict):
        return {key: _without_nan(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_without_nan(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
