"""What a fit is asked: the settings, and the timing and doses of the sessions that it sees."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions
from steer_pl.inference.timelines import Candidate, Timeline, candidate, candidates
from steer_pl.model.settings import LawShape, ModelSettings

Fixed = Literal["recurrent", "inputs", "excitability"] | None

_SLOW_MODES = 48


class Walk(NamedTuple):
    """The slowest components of a centred random walk over the sessions."""

    variances: Float[np.ndarray, "modes"]
    modes: Float[np.ndarray, "sessions modes"]

    @property
    def spread(self) -> float:
        """Its variance across the sessions."""
        return float(self.variances.sum() / max(1, len(self.modes) - 1))


@dataclass(frozen=True)
class Problem:
    settings: ModelSettings
    laws: list[Candidate]
    fixed: Fixed = None  # what a null hypothesis does not let change
    is_trial: bool = False  # one of the short fits that choose the model

    @classmethod
    def of(cls, settings: ModelSettings, description: Description, sessions: Sessions) -> "Problem":
        if settings.law == "polynomial":
            return cls(settings, candidates(description, sessions))
        return cls(settings, [candidate(description, sessions, LawShape())])

    @property
    def plastic(self) -> bool:
        return self.settings.encoder != "none"

    def timeline(self, law: int) -> Timeline:
        """The one under which the trajectories are found."""
        timeline = self.laws[law].timeline
        return timeline if self.settings.law == "polynomial" and not self.settings.staged else timeline.lawless

    def of_sessions(self, sessions: Sessions) -> "Problem":
        """For a trial fit: as if they were evenly spaced, and without a law."""
        first = np.diff(self.laws[0].timeline.first.cumsum()[sessions], prepend=0) > 0
        law = Candidate(LawShape(), Timeline.without_law(first, np.ones(len(sessions))))
        return replace(self, laws=[law], is_trial=True)

    @cached_property
    def walk(self) -> Walk:
        first, intervals, *_ = self.laws[0].timeline
        subject = first.cumsum()
        steps = np.where(first, len(subject) / subject[-1], intervals)
        elapsed = steps.cumsum() - (steps.cumsum() - steps)[first][subject - 1]
        covariance = np.minimum(elapsed, elapsed[:, None]) * (subject == subject[:, None])
        covariance -= covariance.mean(0)
        variances, modes = np.linalg.eigh(covariance - covariance.mean(1, keepdims=True))
        count = min(_SLOW_MODES, len(subject) - 1)
        return Walk(variances[: -count - 1 : -1].clip(1e-9), modes[:, : -count - 1 : -1].copy())
