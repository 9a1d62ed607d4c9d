"""How fast each subject learns and forgets, given the shape of the rule that it shares with the others.

A subject follows the coefficients speed × θ. Its speed and its lifetime are drawn from a population, whose centre and
spreads the subjects themselves show. A log-normal speed is written as a mixture of Gaussians, so all is in closed form.
"""

from itertools import product, starmap
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import logsumexp, softmax

Coefficients = Float[np.ndarray, "*batch terms"]
Table = Float[np.ndarray, "lifetimes speeds"]

# The time constants with which a change may fade, in typical intervals.
LIFETIMES = np.array([1.5, 3.5, 7.0, 12.0, 22.0, 50.0, 200.0, 1e4])
KEPT = torch.from_numpy(np.exp(-1 / LIFETIMES)).float()
_LOG_SPEEDS = 0.5 * np.arange(-6, 7)
_SPEEDS = np.exp(_LOG_SPEEDS)
_VARIANCES = (0.25 * _SPEEDS) ** 2  # of the Gaussian around each, so that neighbours overlap
_FAR_LONGER = 3


def _population(lifetime: int, lifetime_spread: float, speed: float, speed_spread: float, trade: float) -> Table:
    """Log probabilities. Lifetimes are counted in places, each about twice the last. With `trade`, a subject that
    forgets sooner learns faster by so much for each place, and all settle at about the same change."""
    places = np.arange(len(LIFETIMES))[:, None] - lifetime
    odds = -((places / lifetime_spread) ** 2 + ((_LOG_SPEEDS - speed + trade * places) / speed_spread) ** 2) / 2
    return odds - logsumexp(odds)


_POPULATIONS = np.array(
    [*starmap(_population, product(range(len(LIFETIMES)), (0.7, 2), (-0.5, 0, 0.5), (0.25, 0.5, 1), (0, np.log(2))))]
)


def expected_among(others: list[Table]) -> Table:
    """The log prior of one more subject, from the others' log likelihoods."""
    odds = sum((logsumexp(_POPULATIONS + one, (1, 2)) for one in others), np.zeros(len(_POPULATIONS)))
    return logsumexp(_POPULATIONS + (odds - logsumexp(odds))[:, None, None], 0)


ANY_SUBJECT = expected_among([])


class Paces(NamedTuple):
    """One subject's log likelihood of each lifetime and each Gaussian of the speeds, and its speed given those."""

    likelihood: Table
    speed: Table
    variance: Table

    def probability(self, prior: Table = ANY_SUBJECT) -> Table:
        return softmax(self.likelihood + prior)


class Evidence(NamedTuple):
    """One subject's log Bayes factor over no rule, at each lifetime: offset + informationᵀ θ - ½ θᵀ precision θ."""

    precision: Float[np.ndarray, "lifetimes terms terms"]
    information: Float[np.ndarray, "lifetimes terms"]
    offset: Float[np.ndarray, "lifetimes"]

    def of_first(self, terms: int) -> "Evidence":
        """With the other coefficients at zero."""
        return Evidence(self.precision[:, :terms, :terms], self.information[:, :terms], self.offset)

    def lasting(self, length: float) -> "Evidence":
        """An experiment of this `length` cannot tell apart the lifetimes that are far longer, so they count as one."""
        longer = _FAR_LONGER * length < LIFETIMES
        odds = np.where(longer, 1 / max(longer.sum(), 1), 1)
        return self._replace(offset=self.offset + np.log(odds / odds.mean()))

    def paces(self, mean: Coefficients, moment: Float[np.ndarray, "terms terms"]) -> Paces:
        slope, bend = self.information @ mean, (self.precision * moment).sum((1, 2)).clip(0)
        variance = 1 / (bend[:, None] + 1 / _VARIANCES)
        speed = variance * (slope[:, None] + _SPEEDS / _VARIANCES)
        fit = (speed**2 / variance - _SPEEDS**2 / _VARIANCES + np.log(variance / _VARIANCES)) / 2
        return Paces(fit + self.offset[:, None], speed, variance)

    def expected(self, paces: Paces) -> tuple[np.ndarray, np.ndarray, float]:
        """The three parts over its speed and lifetime, less how far their posterior is from their prior."""
        share, relative = paces.probability(), paces.variance / _VARIANCES
        divergence = (relative + (paces.speed - _SPEEDS) ** 2 / _VARIANCES - 1 - np.log(relative)) / 2
        divergence += np.log(share.clip(1e-300)) - ANY_SUBJECT
        precision = np.tensordot((share * (paces.speed**2 + paces.variance)).sum(1), self.precision, 1)
        offset = (share * (self.offset[:, None] - divergence)).sum()
        return precision, (share * paces.speed).sum(1) @ self.information, offset
