"""Which sessions may be compared with which, and the test for a difference between them that lasts.

A nonlinear circuit answers each protocol differently without any plasticity. So sessions are compared within a
group that had the same stimulation, and the groups are compared after a smooth function of it is taken out. In
either stratum, with x_k a session's deviations and K a kernel that favours neighbours in time,

    T = Σ K_kl ⟨x_k, x_l⟩

K has no diagonal, so noise of any size gives T a mean of zero. Its null is that of random rotations of the sessions.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import linalg, stats
from scipy.cluster.hierarchy import fclusterdata

from steer_pl.data.description import Description, varied

Similarity = Float[np.ndarray, "sessions sessions"]  # ⟨x_k, x_l⟩

MEMORY = 10  # sessions, over which a change is expected to last
DRAWS = 999
_SAME = 0.1  # the share of a feature's range within which stimulation counts as the same
_FEWEST_CONTRASTS, _MOST_ROTATED = 3, 60
_FLAT = 1e-3  # a function of the stimulation with less than this share of the variance is left in


class Lasting(NamedTuple):
    """T in each stratum, and its draws under the null. A lasting change of unit variance adds `response` to T."""

    observed: Float[np.ndarray, "strata"]
    null: Float[np.ndarray, "strata draws"]
    response: Float[np.ndarray, "strata"]

    def p_value(self, variance: float = 0.0) -> float:
        """Against a lasting change of at most this variance. The strata are joined by Fisher's method."""
        values = np.column_stack([self.observed - variance * self.response, self.null])
        joined = np.log(stats.rankdata(-values, "max", axis=1)).sum(0)
        return float((joined <= joined[0]).mean())

    @property
    def variance(self) -> float:
        """The lasting change's, estimated without bias. It may be negative."""
        return float(self._weights @ self.observed)

    @property
    def errors(self) -> Float[np.ndarray, "draws"]:
        """Of `variance`, had nothing lasted."""
        return self._weights @ self.null

    @property
    def _weights(self) -> Float[np.ndarray, "strata"]:
        weights = self.response / (self.null.var(1) + 1e-100)
        return weights / (weights @ self.response)


@dataclass(frozen=True)
class Stratum:
    contrasts: Float[np.ndarray, "sessions contrasts"]  # orthonormal
    kernel: Float[np.ndarray, "contrasts contrasts"]
    response: float

    @classmethod
    def of(cls, units: np.ndarray, covariates: np.ndarray, lasting: Similarity) -> "Stratum":
        """`units` are orthonormal columns, each a session or a group, whose noise is independent."""
        free = linalg.null_space((units.T @ covariates).T, 1e-6)
        kernel, projector = units.T @ lasting @ units, free @ free.T
        diagonal = linalg.pinvh(projector**2, 1e-6) @ (projector @ kernel @ projector).diagonal() if free.size else 0
        hollow = free.T @ (kernel - np.eye(len(kernel)) * diagonal) @ free
        return cls(units @ free, hollow, float(np.vdot(hollow, free.T @ kernel @ free)))

    def test(self, similarity: Similarity, rng: np.random.Generator) -> tuple[float, Float[np.ndarray, "draws"]]:
        own = self.contrasts.T @ similarity @ self.contrasts
        first, second, size = self._spectrum, np.linalg.eigvalsh(own), len(own)
        if size <= _MOST_ROTATED:
            null = first @ np.linalg.qr(rng.standard_normal((DRAWS, size, size)))[0] ** 2 @ second
        else:  # the entries of a large rotation are independent and normal
            terms = np.outer(first, second - second.mean()).ravel() / size
            order = np.argsort(-np.abs(terms))
            large, small = terms[order[:DRAWS]], terms[order[DRAWS:]]
            null = (rng.chisquare(1, (DRAWS, DRAWS)) - 1) @ large + rng.normal(0, np.sqrt(2 * small @ small), DRAWS)
        return float(np.vdot(self.kernel, own)), null

    @cached_property
    def _spectrum(self) -> Float[np.ndarray, "contrasts"]:
        return np.linalg.eigvalsh(self.kernel)


class Comparisons:
    """`stimulation` describes what each session's circuit was given while it was recorded."""

    def __init__(self, description: Description, stimulation: Float[np.ndarray, "sessions features"]) -> None:
        subject = description.subject_index
        self.groups = pd.factorize(alike(stimulation) * (subject.max() + 1) + subject)[0]
        place = np.zeros(len(subject))
        for series in description.series:
            place[series] = np.arange(len(series))
        self.lasting = np.exp(-np.abs(place - place[:, None]) / MEMORY) * (subject == subject[:, None])
        self.covariates = np.hstack([indicators(subject), _smooth_functions(stimulation, (self.groups.max() + 1) // 2)])

    @cached_property
    def strata(self) -> list[Stratum]:
        groups = indicators(self.groups)
        within = Stratum.of(np.eye(len(groups)), np.hstack([groups, self.covariates]), self.lasting)
        between = Stratum.of(groups, self.covariates, self.lasting)
        return [one for one in (within, between) if len(one.kernel) >= _FEWEST_CONTRASTS and one.response > 1e-4]

    def test(self, similarity: Similarity) -> Lasting:
        rng = np.random.default_rng(0)
        observed, null = zip(*(stratum.test(similarity, rng) for stratum in self.strata), strict=True)
        return Lasting(np.array(observed), np.array(null), np.array([stratum.response for stratum in self.strata]))


def alike(features: Float[np.ndarray, "sessions features"]) -> Int[np.ndarray, "sessions"]:
    """The same number for sessions whose features all but agree."""
    scaled = _scaled(features)
    if not scaled.size:
        return np.zeros(len(features), int)
    return pd.factorize(fclusterdata(scaled, _SAME, "distance", "chebyshev", method="complete"))[0]


def indicators(labels: Int[np.ndarray, "sessions"]) -> Float[np.ndarray, "sessions labels"]:
    members = labels[:, None] == np.unique(labels)
    return members / np.sqrt(members.sum(0))


def _scaled(features: Float[np.ndarray, "sessions features"]) -> Float[np.ndarray, "sessions varied"]:
    own = features[:, varied(features)]
    return (own - own.mean(0)) / np.ptp(own, axis=0)


def _smooth_functions(features: Float[np.ndarray, "sessions features"], most: int) -> np.ndarray:
    """The leading eigenvectors of a Gaussian kernel: a line first, and then ever more curved functions."""
    scaled = _scaled(features)
    if not scaled.size:
        return scaled
    distances = (scaled**2).sum(1) + (scaled**2).sum(1)[:, None] - 2 * scaled @ scaled.T
    kernel = np.exp(-distances / (4 * distances.mean()))
    kernel -= kernel.mean(0)
    sizes, functions = np.linalg.eigh(kernel - kernel.mean(1, keepdims=True))
    return functions[:, ::-1][:, : min(most, (sizes > _FLAT * sizes[-1]).sum())]
