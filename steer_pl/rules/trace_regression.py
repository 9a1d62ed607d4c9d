"""The regression for traces, whose factor has the curvature metric ⊗ gram in each session.

Each receiving unit has its own W₀, other change and flaws, whatever its activity. So a rule gains evidence only by
foretelling which cells change, and not by changing when the protocol does.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import compress, product

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from steer_pl.inference.relevance import Posterior, Relevances
from steer_pl.inference.traces.factor import KroneckerFactor, regulariser_of
from steer_pl.model.observations.trace_factor import Quadratic
from steer_pl.rules.regression import Courses, Regression, System

_ACTIVITY_PATTERNS, _STIMULUS_PATTERNS = 6, 4
# Every session's activity counts, but the weights of only so many, which bounds the time. Merging sessions would
# let one's noise, which is in both its push and its weights, foretell itself.
_MOST_SESSIONS = 100


class TraceRegression(Regression):
    """Receiving units are turned so that each row is independent."""

    def __init__(
        self, factor: KroneckerFactor, local: Quadratic, weights: np.ndarray, courses: Courses, stimuli: int
    ) -> None:
        """`local` is the likelihood around the sessions' `weights`."""
        self.factor, self.courses, grams = factor, courses, local.grams.astype(float)
        # As a motif does, a change answers for what it would do along patterns that the activity hardly takes.
        faint = regulariser_of(local)[..., None] * np.eye(grams.shape[1])
        held, grams = local.metric @ (weights @ grams + weights.mean(0) @ faint), grams + faint
        self.read = read = _read(len(grams))
        self.shares = read * grams[:, -1, -1] / (read @ grams[:, -1, -1])
        self.dual, self.root = map(torch.from_numpy, (factor.dual, np.sqrt(factor.strengths[:, None])))
        self.grams, self.informations = map(torch.from_numpy, (grams[read], factor.axes.T @ (local.score + held)[read]))
        self.times = np.hstack(courses)[read] - self.shares @ np.hstack(courses)
        self.patterns, sending = _patterns(factor.gram, len(local.metric), stimuli)
        self.start = factor.posterior.basis  # in which W₀'s prior is white
        shapes = [np.pad(np.outer(*pair).ravel(), (len(self.start), 0)) for pair in product(courses.kinds, sending)]
        self.shapes, self.rows = np.array(shapes), factor.strengths
        self.fixed = (np.arange(self.shapes.shape[1]) < len(self.start)).astype(float)

    def turned(self, columns: Float[Tensor, "*batch units features"]) -> Float[Tensor, "*batch units features"]:
        """As `systems` takes them. The rows' factors are in them."""
        return (self.dual.T * self.root).to(columns) @ columns

    def systems(self, sessions: Iterable[Float[Tensor, "sets columns units features"]]) -> list[System]:
        """The sums are centred afterwards, so that one session at a time is in memory. Nearly all of them cancels
        against the nuisances, so single precision would leave curvatures below zero, and evidence without end."""
        patterns, sums = torch.from_numpy(self.patterns), list[Tensor]()
        scores, times = (self.informations / self.root.clamp(min=1e-30)).flatten(1), torch.from_numpy(self.times)
        for given, gram, score, share, time in zip(
            compress(sessions, self.read), self.grams, scores, self.shares[self.read], times, strict=True
        ):
            bent, flat = (columns := given.double()) @ gram, columns.flatten(2)
            parts, along = (flat @ bent.flatten(2).mT, flat @ score, bent, columns), (bent @ patterns).flatten()
            sums = sums or [*map(torch.zeros_like, parts), torch.zeros(len(time), len(along), dtype=torch.float64)]
            for total, part, weight in zip(sums, parts, (1, 1, 1, share), strict=False):
                total.add_(part, alpha=weight)
            sums[-1].addr_(time, along)
        own, information, bent, mean, other = sums
        twice, bent = mean.flatten(2) @ bent.flatten(2).mT, bent - mean @ self.grams.sum(0)
        own -= twice.mT + mean.flatten(2) @ bent.flatten(2).mT
        information -= mean.flatten(2) @ scores.sum(0)
        other = other.view(-1, *mean.shape[:-1], patterns.shape[1]).movedim(0, -2).flatten(-2)
        other = other - mean @ torch.from_numpy(self._across)
        return [*map(System, own, information, self._cross(bent, other))]

    def _cross(self, bent: Tensor, other: Tensor) -> Float[Tensor, "*batch rows nuisances"]:
        """From the curvature with W₀, and with each time course of each pattern."""
        return torch.cat([bent @ torch.from_numpy(self.start), other], -1).mul_(self.root)

    def drawn(self, system: System, nuisances: Posterior) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Given that each column in turn is all that the rule did: a draw of W₀, and of the change that goes with each
        time course. The draws come in opposite pairs."""
        errors = np.random.default_rng(0).standard_normal((len(system.cross) // 2, *nuisances.variances.shape))
        size = len(self.start)
        for index, explained in enumerate(system.cross.numpy()):
            coordinates = (self.likelihood[1] - explained) @ nuisances.basis * nuisances.variances
            coordinates += (-1) ** index * errors[index // 2] * np.sqrt(nuisances.variances)
            values = self.factor.axes @ coordinates @ nuisances.basis.T
            other = values[:, size:].reshape(len(values), -1, self.patterns.shape[1]).swapaxes(0, 1) @ self.patterns.T
            yield values[:, :size] @ self.start.T, other

    def wander(self, relevances: Relevances) -> Float[np.ndarray, "patterns features"]:
        """A root of the covariance of a receiving unit's step in a typical interval."""
        variances = (relevances @ self.shapes)[len(self.start) :][: self.patterns.shape[1]]
        return (self.patterns * np.sqrt(variances)).T

    @cached_property
    def _across(self) -> Float[np.ndarray, "features courses*patterns"]:
        """The curvature between a weight that never changes and each time course of each pattern."""
        bent = self.grams.numpy() @ self.patterns
        return np.einsum("kfp,kt->ftp", bent, self.times).reshape(len(self.start), -1)

    @cached_property
    def likelihood(self) -> tuple[Float[np.ndarray, "nuisances nuisances"], Float[np.ndarray, "units nuisances"]]:
        grams, scores, times = self.grams.numpy(), self.informations.numpy(), self.times
        bent, cross = grams @ self.patterns, self.start.T @ self._across
        other = np.einsum("kpq,kt,ks->tpsq", self.patterns.T @ bent, times, times, optimize=True)
        precision = np.block(
            [[self.start.T @ grams.sum(0) @ self.start, cross], [cross.T, other.reshape(2 * cross.shape[1:])]]
        )
        along = np.einsum("kup,kt->utp", scores @ self.patterns, times).reshape(scores.shape[1], -1)
        return precision, np.hstack([scores.sum(0) @ self.start, along])


def _read(sessions: int) -> Bool[np.ndarray, "sessions"]:
    """One from each of so many even blocks, at random lest the protocol keep step, and the first and the last."""
    blocks, rng = np.array_split(np.arange(sessions), min(sessions, _MOST_SESSIONS)), np.random.default_rng(0)
    return np.isin(np.arange(sessions), [0, *map(rng.choice, blocks), sessions - 1])


def _patterns(gram: np.ndarray, units: int, stimuli: int) -> tuple[Float[np.ndarray, "features patterns"], np.ndarray]:
    """The leading patterns of the activity and of the stimulus, and the bias. Then the shapes of a prior over them."""
    parts, sizes = [], []
    for block, most in ((np.arange(units), _ACTIVITY_PATTERNS), (units + np.arange(stimuli), _STIMULUS_PATTERNS)):
        values, axes = np.linalg.eigh(gram[np.ix_(block, block)])
        parts.append(np.eye(len(gram))[:, block] @ axes[:, -most:])
        sizes.append(values[-most:].clip(0) / (values.max(initial=0) + 1e-30))
    kind = np.repeat(np.arange(3), [*map(len, sizes), 1])
    shapes = np.array([kind == 0, (kind == 0) * np.concatenate([*sizes, [0]]), kind == 1, kind == 2], float)
    return np.hstack([*parts, np.eye(len(gram))[:, -1:]]), shapes
