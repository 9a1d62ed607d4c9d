"""Does the change need the true protocol? A randomisation test, on all sessions.

The law is fitted anew to each session's own estimate of the slow state, under the true protocol and under others in
which the same blocks come in another order.
"""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float

from steer_pl.analysis.future import never_varied
from steer_pl.analysis.verdicts.claims import ALPHA, Claim
from steer_pl.analysis.verdicts.comparisons import alike
from steer_pl.data.description import Description, varied
from steer_pl.inference.course import Course, CoursePrior, Timeline
from steer_pl.inference.joint_fit import linear_algebra
from steer_pl.inference.timelines import candidate, in_order, lawless
from steer_pl.model.settings import LawShape
from steer_pl.runs.fitted import Fitted

Protocol = Float[np.ndarray, "sessions features"]

_ORDERS, _PATTERNS = 99, 4
_WIDE = 10  # the variance, in spreads of the slow state, of an estimate that a session says nothing about
_UNSTATED_ERROR = 0.1  # the same, where the model gives none
_QUIETER = np.log([1, 0.2, 0.04])  # a protocol that explains the steps leaves less noise


def judge_driven(fitted: Fitted) -> Claim:
    description = fitted.description
    if not fitted.has_law:
        return Claim(None, reason="this model has no law across sessions")
    if len(never_varied(fitted)) == len(description.protocol_names):
        return Claim(None, reason="the protocol never varied")
    protocols = _reordered(description)
    if len(protocols) < 1 / ALPHA:
        return Claim(None, reason="the protocol has too few blocks, or merely repeats, so it has too few other orders")
    everything, shape = np.arange(len(description.times)), LawShape(degree=1)
    timelines = [candidate(replace(description, protocol=one), everything, shape).timeline for one in protocols]
    with linear_algebra():
        courses = _courses(fitted, lawless(timelines[0]))
        evidence = np.array([sum(_evidence(course, timeline) for course in courses) for timeline in timelines])
    ahead = evidence[0] - evidence[1:]
    # A Gaussian likelihood gains half the log ratio of the squared errors for each value.
    shares = -np.expm1(-2 * np.quantile(ahead, [0.5, ALPHA, 1 - ALPHA]) / (len(everything) * len(courses)))
    p_value, needed = float((evidence >= evidence[0] - 1e-9).mean()), float(shares[0] - shares[1])
    claim = Claim(p_value <= ALPHA, p_value, float(shares[0]), shares[1:].tolist(), details={"ahead": ahead.tolist()})
    return claim.detecting(needed, "the share of the steps between sessions that the protocol explains", np.inf)


def _evidence(course: Course, timeline: Timeline) -> float:
    priors = (course.prior._replace(logs=course.prior.logs + [0, quieter, 0]) for quieter in _QUIETER)
    return max(replace(course, prior=prior).evidence_on(timeline) for prior in priors)


@torch.no_grad()
def _courses(fitted: Fitted, timeline: Timeline) -> list[Course]:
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
    values, courses = (values - values.mean(0)) @ patterns, []
    for value, error in zip(values[order].T, errors[order].T, strict=True):
        course = Course(timeline, CoursePrior.vague(timeline), 1 / error, value / error)
        course = course.improved().improved().improved()
        courses.append(replace(course, prior=course.prior._replace(jumps=np.zeros_like(timeline.first))))
    return courses


def _reordered(description: Description) -> list[Protocol]:
    """The true protocol and then others, all different. Each keeps the blocks' lengths.

    Blocks are shuffled, unless neighbours are alike, as in a ramp. Then they are only turned round in a circle, or
    reversed, which keeps that likeness.
    """
    rng, labels = np.random.default_rng(0), alike(description.protocol)
    blocks = [np.append(0, np.diff(labels[series]) != 0).cumsum() for series in description.series]
    means = [
        np.array([description.protocol[series[own == block]].mean(0) for block in range(own[-1] + 1)])
        for series, own in zip(description.series, blocks, strict=True)
    ]
    used = varied(description.protocol)
    steps = np.concatenate([np.diff(one[:, used], axis=0) for one in means]) / description.protocol[:, used].std(0)
    smooth = np.square(steps).sum() < 0.8 * steps.size  # independent blocks give 2
    found: dict[bytes, Protocol] = {}
    for draw in range(3 * _ORDERS):
        protocol = np.empty_like(description.protocol)
        for series, own, mean in zip(description.series, blocks, means, strict=True):
            turned = np.roll(mean[:: rng.choice([1, -1])], rng.integers(len(mean)), 0)
            protocol[series] = (mean if not draw else turned if smooth else rng.permutation(mean))[own]
        found.setdefault(protocol.tobytes(), protocol)
    return list(found.values())[: _ORDERS + 1]
