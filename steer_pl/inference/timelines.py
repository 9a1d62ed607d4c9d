"""The terms that a polynomial law may have, laid out over the sessions that a fit sees."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.special import comb

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions, within
from steer_pl.inference.relevance import Shapes, on_block
from steer_pl.model.laws import PolynomialLaw, count_terms
from steer_pl.model.settings import LawShape

PerSession = Float[np.ndarray, "sessions"]
PerDose = Float[np.ndarray, "sessions doses"]

_MEMORIES = tuple(product((2.0, 5.0, 10.0, 30.0), (1, 2)))  # in typical intervals, of the protocol or of its square
_MOST_TERMS = 60
_PER_DEGREE = 0.03  # of the variance: over the protocols tried, a rule is expected to be more straight than curved


class Timeline(NamedTuple):
    """Sessions in order, one subject after another. Row k describes the step into session k, in typical intervals."""

    first: Bool[np.ndarray, "sessions"]
    intervals: PerSession
    doses: Float[np.ndarray, "sessions doses terms"]
    lags: PerDose  # from each dose to the session
    durations: PerDose | None  # for which each is kept up, if it is not given at once
    # The rate of each term at all times: 1 for the trend, and minus its mean for any other, which so makes no trend.
    steady: Float[np.ndarray, "terms"]
    shapes: Shapes  # groups of terms, each with its own relevance

    @classmethod
    def without_law(cls, first: Bool[np.ndarray, "sessions"], intervals: PerSession) -> "Timeline":
        doses = np.zeros((len(first), 0, 0))
        return cls(first, intervals, doses, doses.sum(2), None, np.zeros(0), np.zeros((0, 0, 0)))

    @property
    def lawless(self) -> "Timeline":
        return self.without_law(self.first, self.intervals)

    def pushes(self, leak: float) -> Float[np.ndarray, "sessions terms"]:
        """What each term adds in each step, as in `PolynomialLaw`."""
        kept, lasts = 1 - leak, self.durations
        left = kept ** (self.lags - 1) if lasts is None else kept ** (self.lags - lasts) * (1 - kept**lasts) / leak
        steady = np.outer((1 - kept**self.intervals) / leak, self.steady)
        return (np.einsum("kd,kdt->kt", left, self.doses) + steady) * ~self.first[:, None]


class Candidate(NamedTuple):
    shape: LawShape
    timeline: Timeline


def in_order(description: Description, sessions: Sessions) -> Sessions:
    """The order of a timeline: one subject after another."""
    return np.concatenate(within(description.series, sessions))


@torch.no_grad()
def candidates(description: Description, sessions: Sessions) -> list[Candidate]:
    """They differ in how long the protocol is remembered, and in whether a dose is given at once or kept up."""
    features = description.protocol.shape[1]
    degree = next((d for d in (3, 2) if count_terms(features, 0, LawShape(degree=d, memory=1)) <= _MOST_TERMS), 1)
    shape, timeline = candidate(description, sessions, LawShape(degree=degree))
    if not timeline.doses.any():
        return [candidate(description, sessions, LawShape(degree=0))]
    lags = timeline.lags[timeline.doses.any(2)]
    shapes = [
        replace(shape, memory=memory, memory_power=power, dose_per_time=per_time)
        for per_time in (False, True)[: 1 + (np.abs(lags - 1).max() > 1e-3)]
        for memory, power in [(0.0, 1), *_MEMORIES]
    ]
    return [candidate(description, sessions, shape) for shape in shapes]


@torch.no_grad()
def candidate(description: Description, sessions: Sessions, shape: LawShape) -> Candidate:
    law = PolynomialLaw(description.protocol.shape[1], 0, shape)
    law.fit_scaling(description, sessions)
    order = in_order(description, sessions)
    first = np.diff(description.subject_index[order], prepend=-1) != 0
    blocks = law.blocks(law.recorded_drive(description)[np.roll(order, 1)])
    given = blocks.any(2).numpy() & ~first[:, None]
    doses, durations = law.terms(blocks).double().numpy() * given[..., None], blocks[..., -1].double().numpy() * given
    doses[..., 0] = 0
    lags, totals = durations[:, ::-1].cumsum(1)[:, ::-1], doses * durations[..., None] ** shape.dose_per_time
    steady = np.eye(doses.shape[2])[0] - totals.sum((0, 1)) / (durations.sum() + 1e-30)
    shapes = _shapes(law, blocks[..., : law.features].double().numpy()[given], len(steady))
    kept_up = durations if shape.dose_per_time else None
    return Candidate(shape, Timeline(first, np.where(first, 1, lags[:, 0]), doses, lags, kept_up, steady, shapes))


def _shapes(law: PolynomialLaw, protocol: Float[np.ndarray, "sessions features"], size: int) -> Shapes:
    """One relevance each for the trend, for the protocol's polynomial and for the terms with its trace.

    The polynomial's prior is white in the powers of the protocol's distance from its mean, and falls with the degree.
    """
    if (count := law.counts[0]) == 1 or not protocol.size:
        return on_block(size, slice(1))[None]
    powers, spread = law.powers[:count].double().numpy(), np.sqrt(protocol.var(0).sum() / max(1, protocol.any(0).sum()))
    # By the binomial theorem. Column j holds the coefficients of the centred monomial j.
    inner, outer = powers[:, None], powers[None]
    expansion = (comb(outer, inner) * (-protocol.mean(0)) ** (outer - inner).clip(0)).prod(-1)[1:, 1:]
    degrees = powers.sum(1)[1:]
    variances = _PER_DEGREE ** (degrees - 1) / max(spread, 1e-6) ** (2 * degrees)
    blocks = [(slice(1), None), (slice(1, count), (expansion * variances) @ expansion.T), (slice(count, None), None)]
    return np.array([on_block(size, block, shape) for block, shape in blocks if range(size)[block]])
