"""Variational Bayes for the motifs of the point process, as `motif_posterior` has it for traces.

Session k's likelihood in a change δ of unit i's coupling is taken as  pullsₖᵢ · δ - ½ sharesₖᵢ δᵀ Hᵢ δ, where Hᵢ is
the curvature of all sessions together. The gate is part of both.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from steer_pl.inference.course import Course, CoursePrior, Timeline
from steer_pl.inference.motif_posterior import Factor, Motif
from steer_pl.inference.relevance import Matrix, Shapes, on_block, posterior

_ATOMS, _ATOM_UPDATES, _ATOM_PAIRS = 81, 60, 10_000


def coupling_moments(estimates: Matrix, precisions: Matrix) -> Float[np.ndarray, "2 units units"]:
    """The posterior mean square of each pair's positive and negative part, under the prior that makes all pairs'
    estimates likeliest. Where the data tell synapses from unconnected pairs, the latter get next to nothing."""
    known = ~np.eye(len(estimates), dtype=bool) & (precisions > 0)
    if not known.any():
        return np.zeros((2, *estimates.shape))
    atoms = np.sinh(np.linspace(-1, 1, _ATOMS) * np.arcsinh(150)) / 50  # out to 3 in log odds
    costs = np.square(estimates[..., None] - atoms) / (1 / (precisions[..., None] + 1e-9) + np.gradient(atoms) ** 2)
    likelihoods = np.exp(-(costs - costs.min(-1, keepdims=True)) / 2)
    sample, prior = likelihoods[known][:: 1 + known.sum() // _ATOM_PAIRS], np.full(_ATOMS, 1 / _ATOMS)
    for _ in range(_ATOM_UPDATES):
        prior = prior * (sample.T @ (1 / (sample @ prior))) / len(sample) + 1e-9
    parts = np.square([atoms.clip(0), atoms.clip(max=0)]) * prior
    return np.moveaxis(likelihoods @ parts.T, -1, 0) / (likelihoods @ prior)


def factor_shapes(
    answers: Float[np.ndarray, "units sites"], excitatory: Bool[np.ndarray, "units"]
) -> tuple[Shapes, Shapes, list[slice]]:
    """Of a, and of b with their kinds: a motif changes the synapses of excitatory units, or those of inhibitory ones.

    Units that answer the same site fire together, and so may change together.
    """
    units, by_site = len(answers), [np.outer(one, one) for one in answers.T]
    shapes = [np.eye(units), np.ones((units, units)), *(by_site if len(by_site) < 5 else [answers @ answers.T])]
    post, *pre = (
        [on_block(units, members, shape[np.ix_(members, members)]) for shape in shapes]
        for members in (np.ones(units, bool), excitatory, ~excitatory)
    )
    kinds = [slice(len(shapes)), slice(len(shapes), None)]
    return (
        np.array(post),
        np.concatenate(pre),
        [kinds[kind] for kind in np.unique(~excitatory).astype(int)],
    )


class SpikeSweep:
    """Updates one motif at a time. `pulls` is kept as the likelihood's gradient at the present means."""

    def __init__(
        self,
        pulls: Float[np.ndarray, "sessions units units"],
        shares: Float[np.ndarray, "sessions units"],
        curvature: Float[np.ndarray, "sessions units units units"],
        post: Shapes,
        pre: Shapes,
        kinds: list[slice],
    ) -> None:
        self.pulls, self.shares, self.curvature, self.shapes, self.kinds = pulls, shares, curvature, (post, pre), kinds

    def shift(self, motif: Motif, sign: int) -> None:
        """Put a motif into the weights (1), or take it out (-1)."""
        rows = motif.post.mean * self._centred(motif.course)
        self.pulls -= sign * rows[..., None] * (self.curvature @ np.float32(motif.pre.mean))

    def updated(self, motif: Motif, iterations: int) -> Motif:
        """`motif` must be out of the weights."""
        post, pre, course = motif.post, motif.pre, motif.course
        flat = self.curvature.reshape(self.shares.size, -1)
        for _ in range(iterations):
            size = np.sqrt(post.moment.diagonal().mean())
            post, pre = post.times(1 / size), pre.times(size)
            seen, along = (
                np.float64(flat @ np.float32(pre.moment.ravel())).clip(0).reshape(self.shares.shape),
                self.pulls @ pre.mean,
            )
            precision, information = seen @ post.moment.diagonal(), along @ post.mean
            information -= precision * information.sum() / (precision.sum() + 1e-300)  # W₀ holds the mean
            course = replace(course, precision=precision, information=information).improved()
            size = np.sqrt(np.mean(course.mean**2 + course.variance))
            course, pre = course.shrunk(size), pre.times(size)
            centred = self._centred(course)
            squares = centred**2 + course.variance[:, None]
            left = posterior(
                self.shapes[0],
                post.weights,
                np.diag((squares * seen).sum(0) * size**2),
                size * (centred * along).sum(0)[None],
                2,
            )
            post = Factor(left.mean[0], left.covariance, left.weights)
            precision = (
                ((post.moment.diagonal() * squares).astype(np.float32).ravel() @ flat)
                .astype(float)
                .reshape(pre.covariance.shape)
            )
            information = np.tensordot(post.mean * centred, self.pulls)
            options = [
                posterior(self.shapes[1][k], pre.weights[k], precision, information[None], 2) for k in self.kinds
            ]
            right, weights = max(options, key=lambda option: option.log_evidence), pre.weights.copy()
            for kind, option in zip(self.kinds, options, strict=True):
                weights[kind] = option.weights
            pre = Factor(right.mean[0], right.covariance, weights)
        optimism = (len(post.weights) + len(right.weights) + len(course.prior.weights)) / 2
        return Motif(post, pre, course, right.log_evidence - left.divergence - course.divergence - optimism)

    def proposed(self, timeline: Timeline, smoother: Float[np.ndarray, "courses sessions"]) -> Motif:
        """The strongest rank-one pattern in the pulls, among the courses and the factors that the priors favour."""
        precisions = self.curvature.diagonal(0, 2, 3).sum(0)
        scales = [1 / np.sqrt(precisions.mean(axis) + 1e-3 * precisions.mean() + 1e-30) for axis in (1, 0)]
        rows, columns = (
            scale[:, None] * np.linalg.cholesky(shapes.sum(0))
            for scale, shapes in zip(scales, self.shapes, strict=True)
        )
        smoothed = rows.T @ np.tensordot(smoother, self.pulls, 1) @ columns
        flat = smoothed.reshape(-1, len(columns))
        pre = np.linalg.eigh(flat.T @ flat)[1][:, -1]
        for _ in range(5):
            courses, _, posts = np.linalg.svd(smoothed @ pre, full_matrices=False)
            pre = np.outer(courses[:, 0], posts[0]).ravel() @ flat
            pre /= np.linalg.norm(pre) + 1e-30
        post, pre, values = rows @ posts[0], columns @ pre, courses[:, 0] @ smoother
        values /= values.std() + 1e-30
        curvature = values**2 @ (self.curvature @ np.float32(pre) @ pre) @ post**2
        pre = pre * (values @ (self.pulls @ pre) @ post) / (curvature + 1e-30) + 1e-9
        factors = (
            Factor(mean, np.zeros(2 * mean.shape), np.full(len(shapes), np.mean(mean**2) / len(shapes)))
            for mean, shapes in zip((post, pre), self.shapes, strict=True)
        )
        nothing = np.zeros(len(values))
        return self.updated(Motif(*factors, Course(timeline, CoursePrior.vague(timeline), nothing, nothing)), 8)  # type: ignore[call-arg,arg-type]

    def _centred(self, course: Course) -> Float[np.ndarray, "sessions units"]:
        return course.mean[:, None] - course.mean @ self.shares
