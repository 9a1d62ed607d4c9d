"""What a simulator knows. It travels apart from the recordings, and only scoring reads it."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class GroundTruth:
    """A simulator's connectivity, [post, pre], and slow parameters. The first parameter leads the scores."""

    connectivity: Float[np.ndarray, "sessions channels channels"] | None = None
    parameters: Float[np.ndarray, "sessions parameters"] | None = None
    parameter_names: list[str] = field(default_factory=list)

    def of(self, sessions: Int[np.ndarray, "some"], channels: list[int]) -> "GroundTruth":
        return GroundTruth(
            None if self.connectivity is None else self.connectivity[np.ix_(sessions, *2 * [np.array(channels)])],
            None if self.parameters is None else self.parameters[sessions],
            self.parameter_names,
        )
