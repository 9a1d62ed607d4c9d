"""The posterior of the rule that several subjects share.

Given each subject's pace, the coefficients are Gaussian under each of the priors and each of their sizes, and the
posterior is the mixture.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import log_ndtr, logsumexp, softmax
from torch import Tensor

from steer_pl.rules.paces import KEPT, LIFETIMES, Coefficients, Evidence, expected_among
from steer_pl.rules.textbook import NONE_OF_THESE, Prior

_SIZES = np.geomspace(1e-4, 10, 16)  # the norm of one session's push, all equally likely beforehand
_UNNAMED = 0.25  # the prior probability that a rule is none of the textbook's
_ALIKE = 0.2  # and that several subjects keep one pace
_ROUNDS = 4
_NEGLIGIBLE = 1e-4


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

    def members(
        self, own: Evidence, others: list[Evidence], count: int
    ) -> tuple[Float[Tensor, "count terms"], Float[Tensor, "count"]]:
        """Draws of one subject's coefficients, with its speed in them, and of the share that it keeps."""
        rng, draws, lifetimes = np.random.default_rng(1), self.draws(count // 2), []
        errors = np.outer(rng.standard_normal(count // 2), [1, -1]).ravel()
        prior = expected_among([one.paces(self.mean, self.moment).likelihood for one in others])
        for draw, place, error in zip(draws, (rng.permutation(count) + 0.5) / count, errors, strict=True):
            paces = own.paces(draw, np.outer(draw, draw))
            chosen = np.unravel_index(np.searchsorted(paces.probability(prior).cumsum()[:-1], place), prior.shape)
            draw *= paces.speed[chosen] + error * np.sqrt(paces.variance[chosen])
            lifetimes.append(chosen[0])
        return torch.from_numpy(draws).float(), KEPT[np.array(lifetimes)]


def pooled(subjects: list[Evidence], priors: list[Prior]) -> Mixture:
    """First with one speed, and the one lifetime that suits the broadest prior best. Then with each subject's own."""
    together = Evidence(*(np.sum(part, 0) for part in zip(*subjects, strict=True)))
    evidences = np.array([_under(priors[0], 1, *own).log_evidence for own in zip(*together, strict=True)])
    best = int(evidences.argmax())
    precision, information, offset = (part[best] for part in together)
    offset += logsumexp(evidences) - evidences[best] - np.log(len(LIFETIMES))
    odds = _odds([prior.rule for prior in priors])
    found = [_under(*one, precision, information, offset) for one in zip(priors, odds, strict=True)]
    alike = [one for each in found for one in each.components]
    if len(subjects) == 1:
        return Mixture(alike)
    apart = Mixture([one for each in _at_own_paces(subjects, found, odds) for one in each.components])
    paces = (one.paces(apart.mean, apart.moment) for one in subjects)
    speed = np.mean([(one.probability() * one.speed).sum() for one in paces])  # at which the rule is given
    own = [one._replace(mean=speed * one.mean, root=speed * one.root) for one in apart.components]
    ways = (alike, np.log(_ALIKE)), (own, np.log1p(-_ALIKE))
    return Mixture([one._replace(log_evidence=one.log_evidence + prior) for way, prior in ways for one in way])


def _at_own_paces(subjects: list[Evidence], starts: list[Mixture], odds: list[float]) -> list[Mixture]:
    """Paces that were fitted under one prior would favour it, so each gets its own. They and the coefficients are
    updated in turn, for as long as a prior would come near the best if it kept gaining as it last did."""

    def updated(found: Mixture, odds: float) -> Mixture:
        parts = zip(*(one.expected(one.paces(found.mean, found.moment)) for one in subjects), strict=True)
        return _under(found.components[0].prior, odds, *(np.sum(part, 0) for part in parts))

    before, found = starts, [*map(updated, starts, odds)]
    for left in range(_ROUNDS, 0, -1):
        now, earlier = (np.array([one.log_evidence for one in stage]) for stage in (found, before))
        hopeful = now + left * np.abs(now - earlier) > now.max() + np.log(_NEGLIGIBLE)
        before = found
        found = [updated(one, own) if go else one for one, own, go in zip(found, odds, hopeful, strict=True)]
    return found


def _odds(rules: list[str]) -> list[float]:
    """The prior probability of each form of a rule."""
    named = len(set(rules) - {NONE_OF_THESE})
    unnamed = _UNNAMED if named else 1
    return [(unnamed if rule == NONE_OF_THESE else (1 - unnamed) / named) / rules.count(rule) for rule in rules]


def _under(prior: Prior, odds: float, precision: np.ndarray, information: np.ndarray, offset: float) -> Mixture:
    """A component for each size that is not negligible."""
    strengths, axes = np.linalg.eigh(prior.root.T @ precision @ prior.root)
    basis = prior.root @ axes
    variances, projected = 1 / (_SIZES[:, None] ** -2 + strengths.clip(0)), information @ basis
    evidences = (projected**2 * variances + np.log(variances / _SIZES[:, None] ** 2)).sum(1) / 2
    # A part that must be positive has twice the prior density there, and the posterior's share on that side.
    leading = axes[: prior.signed]
    positive = log_ndtr((variances * projected) @ leading.T / np.sqrt(variances @ leading.T**2))
    evidences += (positive + np.log(2)).sum(1) + offset + np.log(odds / len(_SIZES))
    likely = evidences > evidences.max() + np.log(_NEGLIGIBLE)
    pairs = zip(variances[likely], evidences[likely], strict=True)
    return Mixture([Component(prior, one, basis @ (own * projected), basis * np.sqrt(own)) for own, one in pairs])
