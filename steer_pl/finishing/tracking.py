"""Each session's scales under a finished model, also where the fit has not seen it.

No estimate that a forecast starts from owes anything to a later session.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions, within
from steer_pl.data.windows import WindowSource
from steer_pl.finishing.history import Calibration, History, Reading
from steer_pl.finishing.spike_reading import read_spikes
from steer_pl.finishing.trace_reading import read_traces
from steer_pl.inference.fit import linear_algebra
from steer_pl.inference.smoother import Matrices, Smoother, Vectors, propagate
from steer_pl.inference.trajectory import accumulated
from steer_pl.model.encoders import PRIOR_VARIANCE, Embeddings, Evidence
from steer_pl.model.laws import Law, PolynomialLaw
from steer_pl.model.observations.rig import Drift
from steer_pl.model.steer import Steer

# A step is usual, or a jump of one of these variances, in squared spreads of the sessions that the fit saw.
_JUMPS = np.array([0, 1e-2, 1e-1, 1, 10, 100])
_JUMP_COST = np.log(1000)  # minus the log prior odds of each
_MEMBERS, _SESSIONS_AT_ONCE = 20, 32


class Followed(NamedTuple):
    causal: Embeddings  # the lasting state, from that session and earlier ones
    current: Embeddings  # the same with that session's own fluctuation
    pooled: Embeddings  # from all sessions
    expected: tuple[Vectors, Matrices]  # the mean and covariance that the earlier sessions alone give


@torch.no_grad()
@linear_algebra()
def track_sessions(
    model: Steer,
    calibration: Calibration,
    description: Description,
    source: WindowSource,
    known: History | tuple[Embeddings, Drift],
    seen: Sessions,
) -> History:
    """`source` holds the last sessions of `description`. `known` is either the history of the earlier ones, or the
    scales and the drift that the fit found for the `seen` sessions."""
    series, drive = description.series, model.law.recorded_drive(description)
    nothing, plastic = torch.zeros(len(drive), model.embedding_size), calibration.wander is not None

    def expected(evidence: Evidence) -> Embeddings:
        return follow(model.law, calibration, evidence, series, drive).current

    if not (plastic or model.spiking):  # static traces have no drift either
        return History(nothing, nothing, nothing)
    reading = Reading(source, known, seen, series, model.law.intervals(drive).double().numpy(), expected)
    evidence, drifts = (read_spikes if model.spiking else read_traces)(model, reading)
    if not plastic:
        return History(nothing, nothing, nothing, None, drifts)
    states = follow(model.law, calibration, evidence, series, drive)
    # Held-out sessions must not colour the estimates of the earlier ones.
    states.pooled[seen] = follow(model.law, calibration, evidence, within(series, seen), drive).pooled[seen]
    return History(evidence.estimate().float(), states.pooled, states.causal, evidence, drifts)


@torch.no_grad()
def follow(
    law: Law,
    calibration: Calibration,
    evidence: Evidence,
    series: list[Sessions],
    drive: Float[Tensor, "sessions drive"],
) -> Followed:
    """Sessions outside `series` get zero."""
    assert calibration.fluctuation is not None
    order, fluctuation = np.concatenate(series), calibration.fluctuation.double().numpy()
    first = np.isin(order, [one[0] for one in series])[:, None]
    kept, pushes, noise = (part[np.roll(order, 1)] * ~first for part in _transitions(law, calibration, drive))
    noise, prior_mean = noise + PRIOR_VARIANCE * first, propagate(kept, pushes[..., None])
    precision, information = (part.numpy()[order] for part in evidence)
    information, identity = information[..., None] - precision @ prior_mean, np.eye(len(fluctuation))

    # A jump is judged by the sessions up to it, so each one that is found changes what the later ones expect.
    jumps, judged = np.zeros((len(order), 1)), 0
    while True:
        smoother = Smoother(kept, noise + jumps, precision, fluctuation)
        causal, covariance = smoother.filtered(information[..., 0])
        mean = kept * np.roll(causal, 1, 0)
        covariance = (
            kept[..., None] * np.roll(covariance, 1, 0) * kept[:, None] + (noise + fluctuation)[..., None] * identity
        )
        for start in range(judged, len(order), _SESSIONS_AT_ONCE):
            some = slice(start, start + _SESSIONS_AT_ONCE)
            if (found := updated(mean[some], covariance[some], precision[some], information[some, :, 0])[1]).any():
                judged = start + int(np.flatnonzero(found)[0]) + 1
                jumps[judged - 1] = found[judged - 1 - start]
                break
        else:
            break

    def placed(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(drive), *values.shape[1:]))
        whole[order] = values
        return whole

    states = (
        causal[..., None],
        smoother.with_fluctuation(causal[..., None], information),
        smoother.smoothed(information),
    )
    so_far, current, pooled = (torch.from_numpy(placed((prior_mean + one)[..., 0])).float() for one in states)
    return Followed(so_far, current, pooled, (placed(prior_mean[..., 0] + mean), placed(covariance)))


def updated(
    mean: Vectors, covariance: Matrices, precision: Matrices, information: Vectors
) -> tuple[Vectors, np.ndarray]:
    """Each session's posterior mean from what was expected of it, and the variance of the likeliest jump into it."""
    identity, score = np.eye(mean.shape[1]), information[..., None] - precision @ mean[..., None]
    options = covariance + _JUMPS[:, None, None, None] * identity
    spread = identity + options @ precision
    steps = np.linalg.solve(spread, options @ score)
    evidence = ((steps * score).sum((2, 3)) - np.linalg.slogdet(spread)[1]) / 2 - _JUMP_COST * (_JUMPS[:, None] > 0)
    chosen = evidence.argmax(0)
    return mean + steps[chosen, np.arange(len(mean)), :, 0], _JUMPS[chosen]


def _transitions(law: Law, calibration: Calibration, drive: Float[Tensor, "sessions drive"]) -> tuple[Vectors, ...]:
    """What the step out of each session keeps, what it adds, and its variance. The law is affine in the state."""
    assert calibration.wander is not None
    zero, intervals = torch.zeros(len(drive), len(calibration.wander)), law.intervals(drive).double().numpy()[:, None]
    pushes = law(zero, drive).double().numpy()
    kept = law(zero + 1, drive).double().numpy() - pushes
    noise = calibration.wander.numpy() * accumulated(1 - kept.clip(1e-12) ** (1 / intervals), intervals) + 1e-9
    if isinstance(law, PolynomialLaw):  # its own uncertainty about each step
        zero, drive = zero.expand(_MEMBERS, -1, -1), drive.expand(_MEMBERS, -1, -1)
        noise += law(zero, drive, coefficients=law.members[:_MEMBERS, None]).var(0).numpy()
    return kept, pushes, noise
