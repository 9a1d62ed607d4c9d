"""Each channel's gain and offset over the sessions.

The prior is a product. Across sessions it is a walk, which may be smooth or rough. Across channels it has a part that
all share, and a part of each channel's own whose variances have heavy tails. The evidence sets all of these.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.objective import GaussianBlock
from steer_pl.inference.problem import Walk
from steer_pl.inference.relevance import Matrix, Posterior, Relevances, Shapes, posterior

Coefficients = Float[Tensor, "modes 2 units"]  # of the log gains and the offsets, along the walk's modes
PerMode = Float[np.ndarray, "modes"]

_FIRST = 1e-4  # variance over the whole experiment, from which the evidence takes it up or down
_WIDEST = 3.0  # the same: a larger factor is another unit, which screening has converted
_UPDATES = 3
_TAILS = 2.0  # degrees of freedom of a channel's own variance
# The power of the walk's spectrum, and the share of the variance that does not last from one session to the next.
_SPECTRA = ((1, 0.0), (2, 0.0), (1, 0.1), (1, 0.5), (1, 0.9))
_SHAPES = 6


class DriftPrior(NamedTuple):
    relevances: Relevances
    spreads: Float[np.ndarray, "2*units"]  # each channel's own variance, over the channels' mean
    roughness: float = 0.0

    @classmethod
    def vague(cls, units: int) -> "DriftPrior":
        return cls(np.zeros(_SHAPES), np.ones(2 * units))

    @property
    def cost(self) -> float:
        """In log evidence: minus the log prior of the channels' variances, and what the rest gains from noise."""
        relative = (own := self.spreads.reshape(2, -1)) / np.median(own, 1, keepdims=True)
        return float(_TAILS / 2 * (1 / relative - 1 + np.log(relative)).sum() + _SHAPES / 2 + np.log(len(_SPECTRA)))

    def shapes(self, zero: Float[np.ndarray, "units"], shared: Float[np.ndarray, "units"]) -> Shapes:
        """A gain may act about the channel's mean or about a recorded `zero`. Offsets may follow `shared` noise."""
        ones, nothing = np.ones_like(zero), np.zeros_like(zero)
        common = np.block([[ones, nothing], [ones, -zero], [nothing, ones], [nothing, shared]])
        own = [np.diag(self.spreads * np.repeat(kind, len(zero))) for kind in np.eye(2)]
        shapes = np.concatenate([own, common[:, None] * common[..., None]])
        return shapes * len(zero) / shapes.trace(axis1=1, axis2=2).clip(1e-30)[:, None, None]


@dataclass(frozen=True)
class DriftPosterior:
    prior: DriftPrior
    scale: Float[np.ndarray, "modes 1"]  # the prior's spread of each mode
    found: Posterior  # of the coefficients over that spread
    present: Coefficients
    improvement: float  # in log likelihood, from the present coefficients to the mean
    log_evidence: Callable[[], float]  # over offsets that are only the sessions' means of their shared noise

    @classmethod
    def of(
        cls,
        prior: DriftPrior,
        present: Coefficients,
        score: Coefficients,
        curvature: Matrix,
        walk: Walk,
        patterns: tuple[np.ndarray, np.ndarray],
    ) -> "DriftPosterior":
        """With the prior a few steps further up the evidence."""
        now, slope = (part.flatten(1).double().numpy() for part in (present, score))
        information, sessions = now @ curvature + slope, len(walk.modes)
        relevances = prior.relevances.clip(_FIRST / sessions)

        def solved(prior: DriftPrior, rows: PerMode, updates: int) -> Posterior:
            given = information * np.sqrt(rows[:, None])
            return posterior(prior.shapes(*patterns), prior.relevances, curvature, given, updates, rows)

        def spectrum(power: int, roughness: float) -> PerMode:
            lasting = walk.variances**power * walk.variances.sum() / (walk.variances**power).sum()
            return (1 - roughness) * lasting + roughness * walk.spread

        options = [(prior._replace(relevances=relevances, roughness=one[1]), spectrum(*one)) for one in _SPECTRA]
        found, prior, rows = max(((solved(*one, 2), *one) for one in options), key=lambda one: one[0].log_evidence)
        for _ in range(_UPDATES):
            prior = prior._replace(relevances=found.relevances.clip(1e-12, _WIDEST / sessions))
            prior = prior._replace(spreads=_own_spreads(prior, found, information, curvature, rows))
            found = solved(prior, rows, 1)
        prior = prior._replace(relevances=found.relevances.clip(1e-12, _WIDEST / sessions))
        found, scale = solved(prior, rows, 0), np.sqrt(rows[:, None])
        step = found.mean * scale - now

        def evidence() -> float:
            shared, rough = prior.shapes(*patterns)[-1:], spectrum(1, 1.0)
            null = posterior(shared, np.full(1, _FIRST), curvature, information * np.sqrt(rough[:, None]), 8, rough)
            return found.log_evidence - max(null.log_evidence, 0) - prior.cost

        return cls(prior, scale, found, present, float((step * (slope - step @ curvature / 2)).sum()), evidence)

    @property
    def block(self) -> GaussianBlock:
        present = self.present.flatten(1).double().numpy() / self.scale
        none = self.found._replace(mean=0 * present, coordinates=0 * present)  # the mean may lie far from the present
        return GaussianBlock.of(self.found._replace(coordinates=none.locate(present)))

    @property
    def divergence(self) -> float:
        """Of the posterior from the prior."""
        return GaussianBlock.of(self.found).divergence(torch.zeros(()))

    def at(self, coordinates: Float[Tensor, "modes 2*units"]) -> Coefficients:
        values = (coordinates * torch.from_numpy(self.scale)) @ torch.from_numpy(self.found.basis).T
        return values.float().unflatten(1, (2, -1))


def _own_spreads(
    prior: DriftPrior, found: Posterior, information: np.ndarray, curvature: Matrix, rows: PerMode
) -> Float[np.ndarray, "2*units"]:
    """MacKay's update of each channel's variance, drawn towards the median channel's."""
    own = prior.spreads.reshape(2, -1)
    variances = (own / own.mean(1, keepdims=True) * prior.relevances[:2, None]).ravel()
    residual = information * np.sqrt(rows[:, None]) - rows[:, None] * (found.mean @ curvature)
    seen = np.square(curvature @ found.basis) @ (rows[:, None] ** 2 * found.variances).sum(0)
    determined = (variances * (curvature.diagonal() * rows.sum() - seen)).clip(0)
    usual = np.repeat(np.median(variances.reshape(2, -1), 1), own.shape[1])
    moved = ((_TAILS * usual + variances**2 * np.square(residual).sum(0)) / (_TAILS + determined)).reshape(2, -1)
    return (moved / moved.mean(1, keepdims=True)).clip(1e-4).ravel()
