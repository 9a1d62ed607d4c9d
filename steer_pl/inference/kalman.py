"""Filters and smoothers across sessions: of the slow state under its law, and of each channel's drift."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.inference.history import Calibration
from steer_pl.model.encoders import PRIOR_VARIANCE, Evidence
from steer_pl.model.laws import Law, PolynomialLaw

Vector = Float[np.ndarray, "embedding"]
Matrix = Float[np.ndarray, "embedding embedding"]
Means = Float[Tensor, "sessions embedding"]
PerMode = Float[Tensor, "sessions modes"]

# A step is usual, or a jump of one of these variances, in squared spreads of the sessions that the fit saw.
_JUMPS = np.array([0, 1e-2, 1e-1, 1, 10, 100])
_MEMBERS = 20
_JUMP_COST = np.log(1000)  # minus the log prior odds of each


class SlowStates(NamedTuple):
    causal: Means  # the lasting state, from that session and earlier ones
    current: Means  # the same with that session's own fluctuation
    pooled: Means  # from all sessions
    expected: tuple[np.ndarray, np.ndarray]  # the mean and covariance that the earlier sessions alone give


@torch.no_grad()
def follow(
    law: Law,
    calibration: Calibration,
    evidence: Evidence,
    series: list[Sessions],
    drive: Float[Tensor, "sessions drive"],
) -> SlowStates:
    """The law is affine in the state. Sessions outside `series` get zero."""
    assert calibration.noise is not None and calibration.fluctuation is not None
    precision, information = (part.numpy() for part in evidence)
    count, size = information.shape
    identity, zero, fluctuation = np.eye(size), torch.zeros(count, size), calibration.fluctuation.numpy()
    pushes = law(zero, drive).double().numpy()
    kept = law(zero + 1, drive).double().numpy() - pushes
    noise = calibration.noise.numpy() * drive[:, -1:].numpy() + 1e-12
    if isinstance(law, PolynomialLaw):  # the law's own doubt about each step
        noise += (
            law(zero.expand(_MEMBERS, -1, -1), drive.expand(_MEMBERS, -1, -1), law.members[:_MEMBERS, None])
            .var(0)
            .numpy()
        )
    # The evidence on the lasting state, once the fluctuation has taken its part.
    discount = np.linalg.inv(identity + precision * fluctuation)
    lasting, pull = discount @ precision, (discount @ information[..., None])[..., 0]

    (causal, pooled, before), jumps = np.zeros((3, count, size)), np.zeros(count)
    after_covariance, before_covariance = np.tile(identity, (2, count, 1, 1))
    for one in series:
        mean, covariance = np.zeros(size), PRIOR_VARIANCE * identity
        for k in one:
            before[k], before_covariance[k] = mean, covariance
            causal[k], after_covariance[k], jumps[k] = weigh(mean, covariance, lasting[k], pull[k])
            mean = kept[k] * causal[k] + pushes[k]
            covariance = kept[k, :, None] * after_covariance[k] * kept[k] + np.diag(noise[k])
        pooled[one[-1]] = causal[one[-1]]
        for k, later in zip(one[-2::-1], one[:0:-1], strict=True):
            miss = np.linalg.solve(before_covariance[later] + jumps[later] * identity, pooled[later] - before[later])
            pooled[k] = causal[k] + after_covariance[k] @ (kept[k] * miss)

    def fluctuating(states: np.ndarray) -> Tensor:
        return torch.from_numpy(states + fluctuation * (pull - (lasting @ states[..., None])[..., 0])).float()

    expected = before, before_covariance + np.diag(fluctuation)
    return SlowStates(torch.from_numpy(causal).float(), fluctuating(causal), fluctuating(pooled), expected)


def weigh(mean: Vector, covariance: Matrix, precision: Matrix, information: Vector) -> tuple[Vector, Matrix, float]:
    """The posterior of one session's state, and the variance of the likeliest jump into it."""
    identity, surprise = np.eye(len(mean)), information - precision @ mean
    options = covariance + _JUMPS[:, None, None] * identity
    spread = identity + options @ precision
    covariances = np.linalg.solve(spread, options)
    chosen = (
        (covariances @ surprise @ surprise - np.linalg.slogdet(spread)[1]) / 2 - _JUMP_COST * (_JUMPS > 0)
    ).argmax()
    return mean + covariances[chosen] @ surprise, covariances[chosen], float(_JUMPS[chosen])


class DriftStates(NamedTuple):
    """As `SlowStates`."""

    causal: PerMode
    current: PerMode
    pooled: PerMode


def follow_drift(
    noise: Float[Tensor, "2"],
    precision: PerMode,
    information: PerMode,
    series: list[Sessions],
    intervals: Float[Tensor, "sessions"],
) -> DriftStates:
    """Each mode on its own. `noise` holds the variances of a step and of a fluctuation."""
    (step, fluctuation), steps = noise.tolist(), (noise[0] * intervals).numpy()
    firmness, pull = ((part / (1 + fluctuation * precision)).numpy() for part in (precision, information))
    causal, doubt = np.zeros_like(pull), np.zeros_like(pull)
    for one in series:
        mean, unsure = 0.0, step * len(one)
        for k in one:
            doubt[k] = unsure / (1 + unsure * firmness[k])
            causal[k] = mean + doubt[k] * (pull[k] - firmness[k] * mean)
            mean, unsure = causal[k], doubt[k] + steps[k]
    pooled = causal.copy()
    for one in series:
        for k, later in zip(one[-2::-1], one[:0:-1], strict=True):
            pooled[k] += doubt[k] / (doubt[k] + steps[k]) * (pooled[later] - causal[k])
    current, pooled = (states + fluctuation * (pull - firmness * states) for states in (causal, pooled))
    return DriftStates(*map(torch.from_numpy, (causal, current, pooled)))
