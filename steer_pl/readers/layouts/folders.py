"""What the readers of a tool's folder share."""

from pathlib import Path

import numpy as np

from steer_pl.errors import SteerError
from steer_pl.readers.clips import MOST_VALUES, natural_key

_DEEPEST = 4


def holders(folder: Path, *patterns: str) -> list[Path]:
    """The folders at or below this one that have such a file."""
    files = (file for depth in range(_DEEPEST + 1) for one in patterns for file in folder.glob("*/" * depth + one))
    return sorted({file.parent for file in files}, key=natural_key)


def mapped_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError) as error:
        raise SteerError(
            f"{path.name} is missing, cut short or a pickle, which is never loaded. Copy it again."
        ) from error
    if array.size > MOST_VALUES:
        raise SteerError(f"{path.name} has more than {MOST_VALUES:,} values. Process the recording in parts.")
    return np.asarray(array)
