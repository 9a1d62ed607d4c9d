"""What a simulator knows. It travels apart from the recordings, and only scoring reads it."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True)
class GroundTruth:
    """A simulator's connectivity, [post, pre], and slow parameters. The first parameter leads the scores."""

    connectivity: Float[np.ndarray, "sessions channels channels"] | None = None
    parameters: Float[np.ndarray, "sessions parameters"] | None = None
    parameter_names: list[str] = field(default_factory=list)
