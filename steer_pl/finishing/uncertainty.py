"""How wrong the motifs may be: their variational posterior, and one more motif that was too small to be kept."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.factor import Motif
from steer_pl.inference.relevance import Matrix
from steer_pl.inference.trajectory import Trajectory

# A motif is kept from about this χ² on, so one as large may have been missed.
_UNKEPT = 100
_NEARBY = 0.03  # of the protocols' variance: so far, they count as tried in every direction
_NUDGE = 0.25
ONE_SIDED = 1.645  # spreads from the middle of a 90% band to its end


class Visibility(NamedTuple):
    """What the recordings show of the weights, in the model's units."""

    activity: Matrix  # the second moment of what the recurrent weights act on
    precision: float  # of the best-seen recurrent change of unit norm


class Uncertainty(NamedTuple):
    """Covariances of each motif's unit patterns over the units. The last is a motif that was missed, with mean zero."""

    post: Float[Tensor, "rank+1 units units"]
    pre: Float[Tensor, "rank+1 units units"]
    leaks: Float[Tensor, "rank 2"]  # the 90% band of each
    within_pools: Float[Tensor, "rank"] | None = None  # see `within_pools.py`
    form_error: Float[Tensor, ""] | None = None  # of a forecast's displacement, as a share of it
    pairs: Float[Tensor, "units units"] | None = None  # of spikes: the variance of each pair's part, over its square
    # The protocols that were tried lie within the unit ball of (scaled protocol - tried_middle) @ tried_axes.
    tried_middle: Float[Tensor, "features"] | None = None
    tried_axes: Float[Tensor, "features features"] | None = None

    def trying(self, protocols: Float[Tensor, "doses features"]) -> "Uncertainty":
        if not protocols.numel():
            return self
        centred = (protocols - (middle := protocols.mean(0))).double()
        variances, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
        axes = axes * (variances.clamp(min=0) + _NEARBY * variances.mean() + 1e-12).rsqrt()
        return self._replace(
            tried_middle=middle, tried_axes=(axes / (centred @ axes).norm(dim=1).max().clamp(min=1)).float()
        )


def uncertainty_about(motifs: list[Motif], visibility: Visibility) -> Uncertainty:
    units = len(visibility.activity)
    visited, anywhere = visibility.activity / (visibility.activity.trace() + 1e-30), np.eye(units) / units
    posts, pres = [], []
    for motif in motifs:
        post, pre = (np.square(side.mean).sum() + 1e-24 for side in (motif.post, motif.pre))
        posts.append(motif.post.covariance / post)
        pres.append(motif.pre.covariance[:units, :units] / pre)
    missed = (visited + anywhere) / 2
    parts = (
        [*posts, missed * min(1, _UNKEPT / (visibility.precision + 1e-30))],
        [*pres, missed],
        [_leaks(motif.trajectory) for motif in motifs],
    )
    return Uncertainty(*(torch.tensor(np.array(part), dtype=torch.float32) for part in parts))


def best_seen(gram: Matrix, own: np.ndarray, others: np.ndarray) -> tuple[Float[np.ndarray, "own"], float]:
    """The leading pattern among the `own` features, and the sum of its squares that the `others` cannot imitate."""
    block, cross = gram[np.ix_(own, own)], gram[np.ix_(others, own)]
    pattern = np.linalg.eigh(block)[1][:, -1]
    left = block - cross.T @ np.linalg.pinv(gram[np.ix_(others, others)], 1e-6) @ cross
    return pattern, max(float(pattern @ left @ pattern), 0)


def _leaks(trajectory: Trajectory) -> list[float]:
    """Laplace's approximation in the leak's log odds."""
    logs, axis = trajectory.prior.logs, np.eye(3)[0]
    lower, upper = (trajectory.with_prior(logs=logs + sign * _NUDGE * axis).log_evidence for sign in (-1, 1))
    spread = max((2 * trajectory.log_evidence - lower - upper) / _NUDGE**2, 0.25) ** -0.5
    return [trajectory.prior._replace(logs=logs + sign * ONE_SIDED * spread * axis).leak for sign in (-1, 1)]
