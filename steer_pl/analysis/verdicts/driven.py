"""Does the change need the true protocol? A randomisation test, on all sessions.

The law is fitted anew to each session's own estimate of the slow state, under the true protocol and under others in
which the same blocks come in another order.
"""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float

from steer_pl.analysis.future import never_varied, why_no_law
from steer_pl.analysis.verdicts.claims import ALPHA, Claim
from steer_pl.analysis.verdicts.comparisons import alike
from steer_pl.data.description import Description, varied
from steer_pl.inference.fit import linear_algebra
from steer_pl.inference.timelines import Timeline, candidate, in_order
from steer_pl.inference.trajectory import Trajectory
from steer_pl.model.settings import LawShape
from steer_pl.runs.fitted import Fitted

Protocol = Float[np.ndarray, "sessions features"]

_ORDERS, _PATTERNS = 99, 4
_WIDE = 10  # the variance, in spreads of the slow state, of an estimate that a session says nothing about
_UNSTATED_ERROR = 0.1  # the same, where the model gives none
_QUIETER = np.log([1, 0.2, 0.04])  # a protocol that explains the steps leaves less noise


def judge_driven(models: list[Fitted]) -> Claim:
    """Several subjects' models are judged together: each has its own blocks reordered, and their evidence adds."""
    if not any(fitted.has_law for fitted in models):
        return Claim(None, reason=why_no_law(models[0]))
    if not (models := [one for one in models if one.has_law and len(never_varied(one)) < one.model.law.features]):
        return Claim(None, reason="the protocol never varied")
    rng = np.random.default_rng(0)
    draws = zip(*(_reordered(fitted.description, rng) for fitted in models), strict=True)
    orders = list({b"".join(one.tobytes() for one in draw): draw for draw in draws}.values())[: _ORDERS + 1]
    if len(orders) < 1 / ALPHA:
        return Claim(None, reason="the protocol has too few blocks, or merely repeats, so it has too few other orders")
    parts = [_evidence_of_orders(fitted, own) for fitted, own in zip(models, zip(*orders, strict=True), strict=True)]
    evidence, values = np.sum([part for part, _ in parts], 0), sum(count for _, count in parts)
    ahead = evidence[0] - evidence[1:]
    # A Gaussian likelihood gains half the log ratio of the squared errors for each value.
    shares = -np.expm1(-2 * np.quantile(ahead, [0.5, ALPHA, 1 - ALPHA]) / values)
    p_value, needed = float((evidence >= evidence[0] - 1e-9).mean()), float(shares[0] - shares[1])
    claim = Claim(p_value <= ALPHA, p_value, float(shares[0]), shares[1:].tolist(), details={"ahead": ahead.tolist()})
    return claim.detecting(needed, "the share of the steps between sessions that the protocol explains", np.inf)


@linear_algebra()
def _evidence_of_orders(fitted: Fitted, protocols: tuple[Protocol, ...]) -> tuple[list[float], int]:
    """The log evidence under each protocol, and the number of values that it is of."""
    everything, recorded = np.arange(len(fitted.scales)), replace(fitted.description, stimulations=[])
    timelines = {
        key: candidate(replace(recorded, protocol=one), everything, LawShape(degree=1)).timeline
        for key, one in {one.tobytes(): one for one in protocols}.items()
    }
    trajectories = _trajectories(fitted, timelines[protocols[0].tobytes()].lawless)
    evidence = {key: sum(_evidence(one, timeline) for one in trajectories) for key, timeline in timelines.items()}
    return [evidence[one.tobytes()] for one in protocols], len(everything) * len(trajectories)


def _evidence(trajectory: Trajectory, timeline: Timeline) -> float:
    options = (trajectory.with_prior(logs=trajectory.prior.logs + [0, quieter, 0]) for quieter in _QUIETER)
    return max(option.evidence_on(timeline) for option in options)


@torch.no_grad()
def _trajectories(fitted: Fitted, timeline: Timeline) -> list[Trajectory]:
    """The leading principal components of the scales, as each session alone shows them."""
    history, order = fitted.history, in_order(fitted.description, np.arange(len(fitted.scales)))
    scales, identity = fitted.scales.double().numpy(), torch.eye(history.alone.shape[1])
    _, sizes, axes = np.linalg.svd(scales - scales.mean(0), full_matrices=False)
    readout = (fitted.model.scales(identity) - fitted.model.scales(0 * identity)).double().numpy()
    count = max(1, min(_PATTERNS, int((sizes > 0.1 * sizes[0]).sum())))
    patterns = readout @ axes[:count].T / (sizes[:count] / np.sqrt(len(scales)) + 1e-30)
    values, errors = history.alone.double().numpy(), np.full((len(scales), count), _UNSTATED_ERROR)
    if history.evidence is not None:
        precision, information = (part.numpy() for part in history.evidence)
        covariance = np.linalg.inv(precision + np.diag(1 / (_WIDE * history.pooled.var(0).numpy().clip(1e-2))))
        values = (covariance @ information[..., None])[..., 0]
        errors = np.einsum("ip,sij,jp->sp", patterns, covariance, patterns).clip(1e-4)
    values, trajectories = (values - values.mean(0)) @ patterns, []
    for value, error in zip(values[order].T, errors[order].T, strict=True):
        trajectory = Trajectory.vague(timeline, 1 / error, value / error).improved().improved().improved()
        trajectories.append(trajectory.with_prior(jumps=np.zeros_like(timeline.first)))
    return trajectories


def _reordered(description: Description, rng: np.random.Generator) -> list[Protocol]:
    """The true doses from each session to the next, and then draws of others. Each keeps the blocks' lengths.

    Blocks are shuffled, unless neighbours are alike, as in a ramp. Then they are only turned round in a circle, or
    reversed, which keeps that likeness.
    """
    doses = description.total_doses()
    labels, used = alike(doses), varied(doses)
    blocks = [np.append(0, np.diff(labels[series]) != 0).cumsum() for series in description.series]
    means = [
        np.array([doses[series[own == block]].mean(0) for block in range(own[-1] + 1)])
        for series, own in zip(description.series, blocks, strict=True)
    ]
    steps = np.concatenate([np.diff(one[:, used], axis=0) for one in means]) / doses[:, used].std(0)
    smooth = np.square(steps).sum() < 0.8 * steps.size  # independent blocks give 2
    protocols = np.empty((3 * _ORDERS, *doses.shape))
    for draw, protocol in enumerate(protocols):
        for series, own, mean in zip(description.series, blocks, means, strict=True):
            turned = np.roll(mean[:: rng.choice([1, -1])], rng.integers(len(mean)), 0)
            protocol[series] = (mean if not draw else turned if smooth else rng.permutation(mean))[own]
    return list(protocols)
