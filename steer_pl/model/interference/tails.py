"""Noise with heavy tails: its variance is usual, or else it is whatever that session's channel or that sample shows."""

import torch
from jaxtyping import Float
from scipy.special import chdtri
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Samples
from steer_pl.model.observations.rig import PerUnit

_CHANCE = 1e-6  # that normal noise of the usual variance is taken for more
QUIET_SHARE = 0.3  # of the sessions, which set what is usual


def noisiness(
    errors: Samples, data: Stretches, usual: PerUnit | None
) -> tuple[Float[Tensor, "sessions units"], PerUnit]:
    """How many times its `usual` variance each channel has in each session, and that variance."""
    counts = data.session_sums(data.predicted.float())
    variances = data.session_sums(errors.square()) / counts - (data.session_sums(errors) / counts).square()
    if usual is None:
        usual = variances.nanquantile(QUIET_SHARE, 0).nan_to_num(1)
        usual = usual.clamp(min=1e-2 * float(usual.quantile(0.75)) + 1e-8)
    times = (variances / usual).nan_to_num(1, 1)
    return torch.where(times > _limit(counts.clamp(min=1).mean()), times, 1), usual


def tail_weights(errors: Samples, data: Stretches) -> Samples | None:
    """A value beyond what chance gives counts as one at that limit."""
    squares = errors.square().nan_to_num_(1e30, 1e30)
    squares /= (squares.sum(0) / data.scored_by_unit.clamp(min=1)).clamp(min=1e-12)
    excess = squares.div_(_limit(torch.ones(())))
    return excess.clamp_(min=1).rsqrt_() if excess.max() > 1 else None


def _limit(count: Tensor) -> float:
    """Of a mean of so many squares."""
    return float(chdtri(float(count), _CHANCE) / count)
