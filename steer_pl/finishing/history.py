"""What a finished fit knows of each session, and of its own errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.finishing.support import Support
from steer_pl.finishing.uncertainty import Uncertainty
from steer_pl.model.encoders import Embeddings, Evidence
from steer_pl.model.observations.rig import Drift


@dataclass(frozen=True)
class Calibration:
    """What the sessions that a fit saw showed about step sizes and forecast errors."""

    step_variance: float
    filter_variance: float
    forecast_error: Float[Tensor, "leads rank rank"]  # a square root of the scales' error covariance
    # Of a generative model: the variances of each motif's wander in a typical interval, and of its fluctuation.
    wander: Float[Tensor, "rank"] | None = None
    fluctuation: Float[Tensor, "rank"] | None = None
    uncertainty: Uncertainty | None = None
    support: Support | None = None  # of a fit to all sessions that was free to find every kind of change


class Drifts(NamedTuple):
    """Each session's gains and baselines, and the evidence for them."""

    causal: Drift
    pooled: Drift
    precision: Float[Tensor, "sessions modes"]
    information: Float[Tensor, "sessions modes"]


@dataclass(frozen=True)
class History:
    """Three estimates of each session's embedding. They differ only where the encoder is the solver."""

    alone: Embeddings  # from that session
    pooled: Embeddings  # with its neighbours: what a run reports
    causal: Embeddings  # with earlier sessions and the law: where forecasts start
    evidence: Evidence | None = None
    drift: Drifts | None = None

    @property
    def guess(self) -> tuple[Embeddings, Drift | None]:
        """From which a fit to these sessions can start."""
        return self.pooled, self.drift and self.drift.pooled


class Reading(NamedTuple):
    """What a finished model has been asked to read: the last sessions of an experiment."""

    source: WindowSource
    known: History | tuple[Embeddings, Drift]  # the history of the earlier sessions, or what the fit made of `seen`
    seen: Sessions
    series: list[Sessions]
    intervals: Float[np.ndarray, "sessions"]  # from each session to the next
    expected: Callable[[Evidence], Embeddings]  # the causal estimates of the scales, given such evidence
