"""The posterior of the rule that several subjects share.

Subject s follows the coefficients speed_s θ, and forgets at a rate of its own. Given those, θ is Gaussian under each of
the priors and each of their sizes, and the posterior is the mixture.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import log_ndtr, logsumexp, softmax
from torch import Tensor

from steer_pl.rules.textbook import NONE_OF_THESE, Prior

Coefficients = Float[np.ndarray, "*batch terms"]

# The time constants with which a change may fade, in typical intervals.
LIFETIMES = np.array([1.5, 3.5, 7.0, 12.0, 22.0, 50.0, 200.0, 1e4])
KEPT = torch.from_numpy(np.exp(-1 / LIFETIMES)).float()
_SIZES = np.geomspace(1e-4, 10, 16)  # the norm of one session's push, all equally likely beforehand
_SPEED_SPREAD = 0.4  # between subjects
_UNNAMED = 0.25  # the prior probability that a rule is none of the textbook's
_FAR_LONGER = 3
_ROUNDS = 3
_NEGLIGIBLE = 1e-4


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
        return self.expecting(np.where(longer, 1 / max(longer.sum(), 1), 1))

    def expecting(self, odds: Float[np.ndarray, "lifetimes"]) -> "Evidence":
        return self._replace(offset=self.offset + np.log(odds / odds.mean()))

    def paces(self, mean: Coefficients, moment: Float[np.ndarray, "terms terms"]) -> "Paces":
        slope, bend = self.information @ mean, (self.precision * moment).sum((1, 2)).clip(0)
        variance = 1 / (bend + _SPEED_SPREAD**-2)
        speed = variance * (slope + _SPEED_SPREAD**-2)
        fit = (speed**2 / variance - _SPEED_SPREAD**-2 + np.log(variance / _SPEED_SPREAD**2)) / 2
        return Paces(softmax(fit + self.offset), speed, variance, logsumexp(fit + self.offset))


class Paces(NamedTuple):
    """A subject's posterior: each lifetime's probability, and the speed that goes with it."""

    probability: Float[np.ndarray, "lifetimes"]
    speed: Float[np.ndarray, "lifetimes"]
    variance: Float[np.ndarray, "lifetimes"]
    log_evidence: float  # up to a constant


class Component(NamedTuple):
    prior: Prior
    log_evidence: float  # with its prior probability
    mean: Coefficients
    root: Float[np.ndarray, "terms parts"]


@dataclass(frozen=True)
class Mixture:
    components: list[Component]

    @cached_property
    def log_evidence(self) -> float:
        return float(logsumexp([one.log_evidence for one in self.components]))

    @cached_property
    def shares(self) -> Float[np.ndarray, "components"]:
        return softmax([one.log_evidence for one in self.components])

    @cached_property
    def mean(self) -> Coefficients:
        return self.shares @ np.array([one.mean for one in self.components])

    @cached_property
    def moment(self) -> Float[np.ndarray, "terms terms"]:
        likely = (pair for pair in zip(self.shares, self.components, strict=True) if pair[0] > _NEGLIGIBLE)
        return np.sum([share * (one.root @ one.root.T + np.outer(one.mean, one.mean)) for share, one in likely], 0)

    def probabilities(self) -> dict[str, float]:
        """Of each rule, given that there is one."""
        rules = np.array([one.prior.rule for one in self.components])
        return {str(rule): float(self.shares[rules == rule].sum()) for rule in dict.fromkeys(rules)}

    def inclusion(self) -> Float[np.ndarray, "terms"]:
        """The probability of the textbook rules that have each term."""
        return self.shares @ np.array([one.prior.used for one in self.components])

    def draws(self, pairs: int) -> Float[np.ndarray, "2*pairs terms"]:
        """In opposite pairs, which are spread evenly over the components in an order that any first few cover too."""
        rng, places = np.random.default_rng(0), (0.5 + np.arange(pairs) * (5**0.5 - 1) / 2) % 1
        chosen = (self.components[index] for index in np.searchsorted(self.shares.cumsum()[:-1], places))
        errors = [(one.mean, one.root @ rng.standard_normal(one.root.shape[1])) for one in chosen]
        return np.array([mean + sign * error for mean, error in errors for sign in (1, -1)])

    def among(self, own: Evidence, others: list[Evidence]) -> Evidence:
        """A subject's lifetime is expected to lie near the others'. Half a subject stands for any lifetime at all."""
        found = sum((one.paces(self.mean, self.moment).probability for one in others), np.zeros(len(LIFETIMES)))
        return own.expecting(np.convolve(found, [0.25, 0.5, 0.25], "same") + 0.5 / len(LIFETIMES))

    def members(self, own: Evidence, count: int) -> tuple[Float[Tensor, "count terms"], Float[Tensor, "count"]]:
        """Draws of one subject's coefficients, with its speed in them, and of the share that it keeps."""
        rng, draws, lifetimes = np.random.default_rng(1), self.draws(count // 2), []
        errors = np.outer(rng.standard_normal(count // 2), [1, -1]).ravel()
        for draw, place, error in zip(draws, (rng.permutation(count) + 0.5) / count, errors, strict=True):
            paces = own.paces(draw, np.outer(draw, draw))
            lifetimes.append(chosen := np.searchsorted(paces.probability.cumsum()[:-1], place))
            draw *= paces.speed[chosen] + error * np.sqrt(paces.variance[chosen])
        return torch.from_numpy(draws).float(), KEPT[np.array(lifetimes)]


def pooled(subjects: list[Evidence], priors: list[Prior]) -> Mixture:
    """The subjects begin at one speed, and at the one lifetime that suits the broadest prior best."""
    together = Evidence(*(np.sum(part, 0) for part in zip(*subjects, strict=True)))
    by_lifetime = [_mixture(*own, priors[:1]) for own in zip(*together, strict=True)]
    evidences = np.array([one.log_evidence for one in by_lifetime])
    best = int(evidences.argmax())
    precision, information, offset = (part[best] for part in together)
    unsure = logsumexp(evidences) - evidences[best] - np.log(len(LIFETIMES))
    found = _mixture(precision, information, offset + unsure, priors)
    for _ in range(_ROUNDS * (len(subjects) > 1)):
        mean, moment = found.mean, found.moment
        parts = [_expected(one, one.paces(mean, moment)) for one in subjects]
        other = _mixture(*(np.sum(part, 0) for part in zip(*parts, strict=True)), priors)  # type: ignore[call-arg]
        found = max(found, other, key=lambda one: one.log_evidence)
    return found


def _expected(own: Evidence, paces: Paces) -> tuple[np.ndarray, np.ndarray, float]:
    """Over its speed and lifetime, less how far their posterior is from their prior."""
    share, speed, variance, _ = paces
    relative = variance / _SPEED_SPREAD**2
    divergence = (relative + ((speed - 1) / _SPEED_SPREAD) ** 2 - 1 - np.log(relative)) / 2
    divergence += np.log(share.clip(1e-300) * len(share))
    precision = np.tensordot(share * (speed**2 + variance), own.precision, 1)
    return precision, (share * speed) @ own.information, share @ (own.offset - divergence)


def _mixture(precision: np.ndarray, information: np.ndarray, offset: float, priors: list[Prior]) -> Mixture:
    rules = [prior.rule for prior in priors]
    named, components = len(set(rules) - {NONE_OF_THESE}), []
    for prior in priors:
        odds = (_UNNAMED if named else 1) if prior.rule == NONE_OF_THESE else (1 - _UNNAMED) / named
        strengths, axes = np.linalg.eigh(prior.root.T @ precision @ prior.root)
        basis = prior.root @ axes
        variances, projected = 1 / (_SIZES[:, None] ** -2 + strengths.clip(0)), information @ basis
        evidences = (projected**2 * variances + np.log(variances / _SIZES[:, None] ** 2)).sum(1) / 2
        # A part that must be positive has twice the prior density there, and the posterior's share on that side.
        leading = axes[: prior.signed]
        evidences += (
            log_ndtr((variances * projected) @ leading.T / np.sqrt(variances @ leading.T**2)) + np.log(2)
        ).sum(1)
        evidences += offset + np.log(odds / rules.count(prior.rule) / len(_SIZES))
        for own, evidence in zip(variances, evidences, strict=True):
            if evidence > evidences.max() + np.log(_NEGLIGIBLE):
                components.append(Component(prior, evidence, basis @ (own * projected), basis * np.sqrt(own)))
    return Mixture(components)
