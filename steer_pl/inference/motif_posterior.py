"""Variational Bayes for the weights Θ₀ + Σ_r z_r^k a_r b_rᵀ, on the quadratic approximation of the likelihood.

Each factor has a Gaussian posterior, and a motif stays only if it raises the evidence. So the number of motifs
comes from the data, and with little evidence the answer is "no change".
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from steer_pl.inference.course import Course, CoursePrior, PerSession, Timeline
from steer_pl.inference.quadratic import Quadratic
from steer_pl.inference.relevance import Matrix, Posterior, Shapes, Weights, on_block, posterior
from steer_pl.model.settings import ModelSettings

Vector = Float[np.ndarray, "n"]
Fixed = Literal["recurrent", "inputs", "excitability"] | None  # what a null hypothesis does not let change

# A motif answers for what it would do to activity and inputs of this share of their variance, in every direction. No
# model is exact, and without this a large change along a faint pattern would be fitted to its flaws.
_HAZE = 0.03
_SETTLED = 0.5  # in log evidence, or a thousandth of it. An update that changes it by less is the last


class Priors(NamedTuple):
    """The shapes of the priors on Θ₀, a and b."""

    shared: Shapes
    post: Shapes
    pre: Shapes
    kinds: list[slice]  # of the shapes of b: a motif changes recurrent weights, input weights or excitability
    fixed: Matrix  # of Θ₀, where the user set its strength
    widest: float  # the most variance that a row of W₀ has: random weights any larger would be unstable

    @classmethod
    def of(
        cls, local: Quadratic, settings: ModelSettings, stimuli: int, step: float, above_zero: Vector, fixed: Fixed
    ) -> "Priors":
        """Plasticity follows activity, so a pattern may be white, or lie more or less along the activity's."""
        units, gram = len(local.metric), local.grams.sum(0, dtype=float)
        values, axes = np.linalg.eigh(gram)
        gram = (axes * values.clip(0)) @ axes.T  # rounding leaves it a little indefinite
        size, inputs = len(gram), slice(units, units + stimuli)
        moment = gram[:units, :units]
        along = [np.eye(units), moment, moment @ moment]
        # A pattern of activity that is fainter than the filter's blur can only serve to fit the model's flaws.
        values, axes = np.linalg.eigh(moment)
        resolved = (axes * (values / (values + local.blur * gram[-1, -1] + 1e-9 * values[-1] + 1e-30))) @ axes.T
        recurrent = [on_block(size, slice(units), resolved @ shape @ resolved) for shape in along]
        driven = [on_block(size, inputs), on_block(size, inputs, gram[inputs, inputs])]
        products = [on_block(size, slice(inputs.stop, -1))]
        bias = [on_block(size, slice(-1, None))]
        # Recurrent weights act on activity from a level that is not known, so they bring a bias with them.
        # That level may be a recorded zero, where a firing rate has no influence.
        lift = np.vstack([np.eye(size - 1, units), above_zero])
        about_zero = lift.T @ gram @ lift
        from_zero = [
            lift @ on_block(units, slice(None), shape) @ lift.T for shape in (about_zero, about_zero @ about_zero)
        ]

        def unless(kind: Fixed, shapes: list[Matrix]) -> list[Matrix]:
            return [shape * (kind != fixed) for shape in shapes]

        levels = unless("excitability", bias) + unless("recurrent", from_zero)
        groups = [unless("recurrent", recurrent) + levels * (settings.plastic_bias is not False)]
        groups += [unless("inputs", driven)] * (settings.plastic_inputs is not False and stimuli > 0)
        pre, edges = sum(groups, []), np.cumsum([0, *map(len, groups)])
        kinds = [slice(*pair) for pair in pairwise(edges)]
        lasting = recurrent * (settings.shared_weights and not settings.ridge) + driven + products + bias
        strength = (settings.ridge or np.inf) * moment.diagonal().mean() * local.metric.diagonal().mean()
        post = [on_block(units, slice(None), shape) for shape in along]
        return cls(
            np.array(lasting),
            np.array(post),
            np.array(pre),
            kinds,
            recurrent[0] * settings.shared_weights / strength,
            step**2,
        )


class Factor(NamedTuple):
    mean: Vector
    covariance: Matrix
    weights: Weights

    def times(self, factor: float) -> "Factor":
        return Factor(self.mean * factor, self.covariance * factor**2, self.weights * factor**2)

    @property
    def moment(self) -> Matrix:
        return self.covariance + np.outer(self.mean, self.mean)


@dataclass(frozen=True)
class Motif:
    post: Factor
    pre: Factor
    course: Course
    gain: float = 0.0  # in log evidence, over leaving the motif out
    posteriors: tuple[Posterior, ...] = ()  # of post and pre, straight after an update

    def size(self, step: Vector) -> float:
        return float(np.linalg.norm(self.post.mean / step) * np.linalg.norm(self.pre.mean) * self.course.mean.std())

    def upright(self) -> "Motif":
        """The same motif, with the largest entry of each factor positive."""
        post, pre = (1 if factor.mean[np.abs(factor.mean).argmax()] >= 0 else -1 for factor in (self.post, self.pre))
        course = replace(self.course, information=self.course.information * post * pre)
        return Motif(self.post.times(post), self.pre.times(pre), course, self.gain)


class Sweep:
    """Updates one part at a time. `pulls` is kept as the likelihood's gradient at the present means."""

    def __init__(self, local: Quadratic, priors: Priors, settings: ModelSettings) -> None:
        self.pulls, self.metric, self.grams = local.pulls, local.metric, local.grams
        self.priors, self.settings, self.drift_curvature = priors, settings, local.drift
        self.strengths, self.axes = np.linalg.eigh(self.metric)
        self.strengths = self.strengths.clip(0)
        self.gram = self.grams.sum(0, dtype=float)
        units = len(self.metric)
        variances = _HAZE * self.gram.diagonal() / self.gram[-1, -1]
        variances[:units] = variances[:units].mean() + local.blur / 2
        self.haze: Float[np.ndarray, "sessions features"] = np.outer(self.grams[:, -1, -1], variances)
        self.hazy_grams = self.grams.copy()
        self.hazy_grams.reshape(len(self.grams), -1)[:, :: len(variances) + 1] += self.haze

    def shared(self, mean: Float[np.ndarray, "units features"], weights: Weights | None) -> Posterior:
        """Θ₀, with its rows turned into the metric's `axes`."""
        information = self.axes.T @ (self.pulls.sum(0, dtype=float) + self.metric @ mean @ self.gram)
        updates = 8 if weights is None else 3
        if weights is None:
            weights = _wide(self.priors.shared, self.gram * self.strengths.sum())
        shapes, fixed, units = self.priors.shared, self.priors.fixed, len(mean)
        result = posterior(shapes, weights, self.gram, information, updates, self.strengths, fixed)
        variances = result.weights * shapes[:, :units, :units].trace(axis1=1, axis2=2)
        if (excess := variances.sum() / self.priors.widest) > 1:
            weights = result.weights / np.where(variances > 0, excess, 1)
            result = posterior(shapes, weights, self.gram, information, 0, self.strengths, fixed)
        self.pulls -= np.float32(self.metric @ (self.axes @ result.mean - mean)) @ self.grams
        self.base = result
        return result

    def shift(self, motif: Motif, sign: int) -> None:
        """Put a motif into the weights (1), or take it out (-1)."""
        along = (self.grams @ np.float32(motif.pre.mean)) * np.float32(motif.course.mean[:, None])
        post = np.float32((self.metric @ motif.post.mean)[:, None])
        torch.from_numpy(self.pulls).addcmul_(torch.from_numpy(post), torch.from_numpy(along[:, None]), value=-sign)

    def updated(self, motif: Motif, iterations: int) -> Motif:
        """`motif` must be out of the weights.

        Θ₀ is integrated out of each step. A change of weights moves the activity, from which Θ₀ can imitate the
        change, so updating the two in turn would take hundreds of steps.
        """
        post, pre, course = motif.post, motif.pre, motif.course
        pulls, grams = self.pulls.reshape(-1, self.pulls.shape[-1]), self.hazy_grams.reshape(len(self.grams), -1)
        basis, strengths, loaded = self.base.basis, self.strengths, self.axes * self.strengths
        gives = self.base.variances * strengths[:, None]
        # How Θ₀ would move without the motif, in its own coordinates.
        slack = self.base.variances * (self.axes.T @ self.pulls.sum(0, dtype=float) @ basis - self.base.coordinates)
        gains = [-np.inf]
        for _ in range(iterations):
            size = np.sqrt(post.moment.diagonal().mean()) or 1.0  # a motif may have vanished altogether
            post, pre = post.times(1 / size), pre.times(size)
            seen = np.float64(grams @ np.float32(pre.moment.ravel())).clip(0)
            along = np.float64(pulls @ np.float32(pre.mean)).reshape(len(seen), -1)
            overlaps = np.float64(self.grams @ np.float32(pre.mean)) @ basis
            moved = slack - gives * np.outer(post.mean @ self.axes, course.mean @ overlaps)
            precision, information = seen * np.vdot(self.metric, post.moment), along @ post.mean
            information -= overlaps @ (post.mean @ loaded @ moved)
            if self.settings.shared_weights:  # Θ₀ holds the mean
                information -= precision * information.sum() / (precision.sum() + 1e-300)
            course = replace(course, precision=precision, information=information).improved()
            size = np.sqrt(np.mean(course.mean**2 + course.variance))
            course, pre = course.shrunk(size), pre.times(size)
            squares, overlap = course.mean**2 + course.variance, size * course.mean @ overlaps

            post, left, _ = _factor(
                self.priors.post,
                [slice(None)],
                post.weights,
                self.metric * (squares @ seen * size**2),
                (loaded * (gives @ overlap**2)) @ self.axes.T,
                size * course.mean @ along - loaded @ (slack @ overlap),
            )
            reach = np.float64(np.float32(squares) @ grams).reshape(self.gram.shape)
            cross = np.float64(np.tensordot(np.float32(course.mean), self.grams, 1))
            cross, turned = cross @ basis, post.mean @ self.axes
            pre, right, evidence = _factor(
                self.priors.pre,
                self.priors.kinds,
                pre.weights,
                reach * np.vdot(self.metric, post.moment),
                (cross * (turned**2 * strengths @ gives)) @ cross.T,
                np.float32(np.outer(course.mean, post.mean).ravel()) @ pulls - cross @ (turned * strengths @ slack),
                self.settings.shrinkage,
            )
            gains.append(evidence - left.divergence - course.divergence)
            if abs(gains[-1] - gains[-2]) < _SETTLED * max(1, gains[-1] / 500):
                break
        # Each relevance was fitted, and would have gained about this much from noise.
        optimism = (len(post.weights) + len(pre.weights) + len(course.prior.weights)) / 2
        return Motif(post, pre, course, gains[-1] - optimism, (left, right))

    def proposed(self, timeline: Timeline, smoother: Float[np.ndarray, "courses sessions"]) -> Motif:
        """The strongest rank-one pattern in the pulls, among the courses that `smoother` favours."""
        # Only among the features that a motif may reach, or a null hypothesis would look for what it rules out.
        reach = np.asarray(self.priors.pre.any((0, 1)))
        rows, columns = _damped_root(self.metric), np.zeros((len(reach), reach.sum()))
        columns[reach] = _damped_root(self.gram[np.ix_(reach, reach)])
        smoothed = (np.float32(smoother) @ self.pulls.reshape(len(self.pulls), -1)).reshape(-1, *self.pulls.shape[1:])
        whitened = np.float32(rows.T) @ smoothed @ np.float32(columns)
        flat = whitened.reshape(-1, whitened.shape[-1])
        pre = np.linalg.eigh(flat.T @ flat)[1][:, -1]
        for _ in range(5):
            courses, _, posts = np.linalg.svd(whitened @ pre, full_matrices=False)
            pre = np.outer(courses[:, 0], posts[0]).ravel() @ flat
            pre /= np.linalg.norm(pre) + 1e-30
        post, pre = rows @ posts[0], columns @ pre
        course = courses[:, 0] @ smoother
        course = course / (course.std() + 1e-30)
        curvature = (post @ self.metric @ post) * (course**2 @ (self.grams @ pre @ pre))
        pre = pre * (course @ (self.pulls @ np.float32(pre)) @ post) / (curvature + 1e-30) + 1e-9 * reach
        factors = (
            Factor(mean, np.zeros(2 * mean.shape), _wide(shapes, metric) * (mean @ metric @ mean) / 1e4 / len(shapes))
            for mean, shapes, metric in ((post, self.priors.post, self.metric), (pre, self.priors.pre, self.gram))
        )
        nothing: PerSession = np.zeros(len(course))
        return self.updated(Motif(*factors, Course(timeline, CoursePrior.vague(timeline), nothing, nothing)), 8)  # type: ignore[call-arg,arg-type]


def _factor(
    shapes: Shapes,
    kinds: list[slice],
    weights: Weights,
    precision: Matrix,
    shared: Matrix,
    information: Vector,
    shrinkage: float | None = None,
) -> tuple[Factor, Posterior, float]:
    """The factor, its posterior given Θ₀, and its log evidence. `shared` is the precision that Θ₀ takes away."""
    shared = shared * (1 - 1e-4)  # or rounding could leave a precision below zero
    supports = [np.flatnonzero(shapes[kind].any((0, 1))) for kind in kinds]

    def free(index: int, weights: Weights, updates: int) -> Posterior:
        block = np.ix_(supports[index], supports[index])
        own = shapes[kinds[index]][:, block[0], block[1]]
        return posterior(own, weights, (precision - shared)[block], information[None, supports[index]], updates)

    options = [free(index, weights[kind], 2) for index, kind in enumerate(kinds)]
    index = int(np.argmax([one.log_evidence if one.mean.size else -np.inf for one in options]))
    used = options[index].weights / (shrinkage or 1)
    chosen = free(index, used, 0) if shrinkage else options[index]
    given = posterior(shapes[kinds[index]], used, precision, information + chosen.mean @ shared[supports[index]])
    weights = np.concatenate([option.weights for option in options])
    return Factor(given.mean[0], given.covariance, weights), given, chosen.log_evidence


def _wide(shapes: Shapes, precision: Matrix) -> Weights:
    """Weights at which each shape is far wider than the likelihood."""
    reach = shapes.reshape(len(shapes), -1) @ precision.ravel()
    return 1e4 / np.where(reach > 0, reach, np.inf)


def _damped_root(matrix: Matrix) -> Matrix:
    """Whitens the strong directions, and leaves the weak ones weak: there the prior would leave nothing."""
    size = np.sqrt(matrix.diagonal() + 1e-6 * matrix.diagonal().mean() + 1e-30)
    values, axes = np.linalg.eigh(matrix / size / size[:, None])
    return axes / np.sqrt(values.clip(0) + 1) / size[:, None]
