"""Variational Bayes for the motifs, on an observation's Gaussian factor.

Each of a motif's three parts has a Gaussian posterior, and a motif stays only if it raises the evidence. So the number
of motifs comes from the data, and with little evidence the answer is "no change".
"""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float

from steer_pl.inference.factor import Conditional, Factor, Means, Motif, Pattern
from steer_pl.inference.problem import Problem
from steer_pl.inference.relevance import Posterior, Relevances, Shapes, posterior, wide
from steer_pl.inference.timelines import Timeline
from steer_pl.inference.trajectory import Trajectory

_NEW_MOTIFS, MOST_MOTIFS = 2, 16
COST_OF_A_MOTIF = 45  # about the log evidence that finding its two patterns and its trajectory uses up
_SETTLED = 0.5  # in log evidence, or a thousandth of it. An update that changes it by less is the last


def updated_motifs(factor: Factor, motifs: list[Motif], problem: Problem, law: int) -> list[Motif]:
    """Update each motif, drop those that do not raise the evidence, and add a few that do."""
    kept, timeline, rank, shrinkage = [], problem.timeline(law), problem.settings.rank, problem.settings.shrinkage
    for old in motifs:
        factor.add(old, -1)
        motif = _updated(factor, replace(old, trajectory=old.trajectory.on(timeline)), 2, shrinkage)
        if rank or motif.gain > 0:
            factor.add(motif, 1)
            kept.append(motif)
    variances, modes = problem.walk
    # Slow trajectories are tried first, since noise hides them least. Then any.
    favoured = [(modes * (variances / variances[0]) ** 0.25).T, modes.T]
    # The number grows slowly, so that the rig and the fast model explain what they can before more motifs do.
    most = rank or min(MOST_MOTIFS, len(motifs) + _NEW_MOTIFS)
    while len(kept) < most and favoured:
        factor.update_baseline()
        motif = _updated(factor, _proposed(factor, timeline, favoured[0]), 8, shrinkage)
        if rank or motif.gain > 0:
            factor.add(motif, 1)
            kept.append(replace(motif, is_new=True))
        else:
            favoured.pop(0)
    if not kept:  # a model has at least one motif, and this one has all but vanished
        factor.add(motif, 1)
    return kept or [motif]


def refined(factor: Factor, motif: Motif) -> Motif:
    """With its gain on this factor, out of whose weights it must be."""
    return _updated(factor, motif, 3, None)


def _updated(factor: Factor, motif: Motif, iterations: int, shrinkage: float | None) -> Motif:
    """`motif` must be out of the weights."""
    post, pre, trajectory, priors = motif.post, motif.pre, motif.trajectory, factor.priors
    gains = [-np.inf]
    for _ in range(iterations):
        size = np.sqrt(post.moment.diagonal().mean()) or 1.0  # a motif may have vanished altogether
        post, pre = post.times(1 / size), pre.times(size)
        along = factor.project(pre)
        precision, information = factor.on_scales(along, post, trajectory.mean)
        trajectory = replace(trajectory, precision=precision, information=information).improved()
        size = np.sqrt(np.mean(trajectory.mean**2 + trajectory.variance))
        trajectory, pre = trajectory.shrunk(size), pre.times(size)
        mean, variance = trajectory.mean, trajectory.variance
        given = factor.on_post(along, size * mean, size**2 * variance)
        post, left, _ = _pattern(priors.post, [slice(None)], post.relevances, given)
        given = factor.on_pre(along, post, mean, variance)
        pre, right, evidence = _pattern(priors.pre, priors.kinds, pre.relevances, given, shrinkage)
        gains.append(evidence - left.divergence - trajectory.divergence)
        if abs(gains[-1] - gains[-2]) < _SETTLED * max(1, gains[-1] / 500):
            break
    # Each relevance was fitted, and would have gained about this much from noise.
    optimism = (len(post.relevances) + len(pre.relevances) + len(trajectory.prior.relevances)) / 2
    return Motif(post, pre, trajectory, gains[-1] - optimism, (left, right))


def _proposed(factor: Factor, timeline: Timeline, favoured: Float[np.ndarray, "modes sessions"]) -> Motif:
    """The strongest rank-one pattern in the score, among the trajectories that are `favoured`."""
    (rows, columns), score, priors = factor.whitening(), factor.score, factor.priors
    smoothed = (np.float32(favoured) @ score.reshape(len(score), -1)).reshape(-1, *score.shape[1:])
    whitened = np.float32(rows.T) @ smoothed @ np.float32(columns)
    flat = whitened.reshape(-1, whitened.shape[-1])
    pre = np.linalg.eigh(flat.T @ flat)[1][:, -1]
    for _ in range(5):
        modes, _, posts = np.linalg.svd(whitened @ pre, full_matrices=False)
        pre = np.outer(modes[:, 0], posts[0]).ravel() @ flat
        pre /= np.linalg.norm(pre) + 1e-30
    post, pre, scales = rows @ posts[0], columns @ pre, modes[:, 0] @ favoured
    scales = scales / (scales.std() + 1e-30)
    receiving, sending, _ = factor.curvatures(Means(*(torch.from_numpy(x[None]) for x in (post, pre, scales))))
    curvature = scales**2 @ (receiving * sending)[0].sum(1).numpy()
    pre = pre * (scales @ (score @ np.float32(pre)) @ post) / (curvature + 1e-30) + 1e-9 * priors.pre.any((0, 1))
    left, right = (
        Pattern(mean, np.zeros(2 * mean.shape), wide(shapes, metric, mean @ metric @ mean / len(shapes)))
        for mean, shapes, metric in zip((post, pre), priors[:2], factor.metrics(), strict=True)
    )
    return Motif(left, right, Trajectory.vague(timeline, *np.zeros((2, len(scales)))))


def _pattern(
    shapes: Shapes, kinds: list[slice], relevances: Relevances, given: Conditional, shrinkage: float | None = None
) -> tuple[Pattern, Posterior, float]:
    """The pattern of the likeliest kind, its posterior given W₀, and its log evidence."""
    precision, information, absorbed = given
    absorbed = absorbed * (1 - 1e-4)  # or rounding could leave a precision below zero
    supports = [np.flatnonzero(shapes[kind].any((0, 1))) for kind in kinds]

    def free(index: int, relevances: Relevances, updates: int) -> Posterior:
        block = np.ix_(supports[index], supports[index])
        own = shapes[kinds[index]][:, block[0], block[1]]
        return posterior(own, relevances, (precision - absorbed)[block], information[None, supports[index]], updates)

    options = [free(index, relevances[kind], 2) for index, kind in enumerate(kinds)]
    index = int(np.argmax([one.log_evidence if one.mean.size else -np.inf for one in options]))
    used = options[index].relevances / (shrinkage or 1)
    chosen = free(index, used, 0) if shrinkage else options[index]
    found = posterior(shapes[kinds[index]], used, precision, information + chosen.mean @ absorbed[supports[index]])
    relevances = np.concatenate([option.relevances for option in options])
    return Pattern(found.mean[0], found.covariance, relevances), found, chosen.log_evidence
