"""Protocols: a row per session and a column per feature, in the user's units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Protocol(NamedTuple):
    values: Float[np.ndarray, "sessions features"]
    names: list[str]
    times: Float[np.ndarray, "sessions"] | None = None
    time_unit: str = ""
