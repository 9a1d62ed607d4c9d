"""The terms that a polynomial law may have, laid out over the sessions that a fit sees."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import comb

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions, within
from steer_pl.inference.course import Timeline
from steer_pl.inference.relevance import Shapes, on_block
from steer_pl.model.laws import PolynomialLaw, count_terms
from steer_pl.model.settings import LawShape, ModelSettings

_MEMORIES = tuple(product((2.0, 5.0, 10.0, 30.0), (1, 2)))  # in sessions, of the protocol or of its square
_MOST_TERMS = 60
_PER_DEGREE = 0.03  # of the variance: over the protocols tried, a rule is expected to be more straight than curved


class Candidate(NamedTuple):
    shape: LawShape
    timeline: Timeline
    means: Float[np.ndarray, "terms"]  # taken out of the timeline's terms, so that only the constant makes a trend


def in_order(description: Description, sessions: Sessions) -> Sessions:
    """The order of a timeline: one subject after another."""
    return np.concatenate(within(description.series, sessions))


def lawless(timeline: Timeline) -> Timeline:
    return timeline._replace(terms=timeline.terms[:, :0], shapes=np.zeros((0, 0, 0)))


def prior_timeline(law: Candidate, settings: ModelSettings) -> Timeline:
    """The one under which the courses are found."""
    return law.timeline if settings.law == "polynomial" and not settings.staged else lawless(law.timeline)


@torch.no_grad()
def candidates(description: Description, sessions: Sessions) -> list[Candidate]:
    """They differ in how long the protocol is remembered, and in whether a dose acts per session or per time."""
    features = description.protocol.shape[1]
    degree = next((d for d in (3, 2) if count_terms(features, 0, LawShape(degree=d, memory=1)) <= _MOST_TERMS), 1)
    plain = candidate(description, sessions, LawShape(degree=degree))
    if not plain.timeline.terms[:, 1:].any():
        return [candidate(description, sessions, LawShape(degree=0))]
    uneven = np.ptp(plain.timeline.intervals[~plain.timeline.first]) > 1e-3
    shapes = [
        replace(plain.shape, memory=memory, memory_power=power, dose_per_time=per_time)
        for per_time in (False, True)[: 1 + uneven]
        for memory, power in [(0.0, 1), *_MEMORIES]
    ]
    return [candidate(description, sessions, shape) for shape in shapes]


@torch.no_grad()
def candidate(description: Description, sessions: Sessions, shape: LawShape) -> Candidate:
    law = PolynomialLaw(description.protocol.shape[1], 0, shape)
    law.fit_scaling(description, sessions)
    order = in_order(description, sessions)
    first = np.diff(description.subject_index[order], prepend=-1) != 0
    drive = law.recorded_drive(description)[np.roll(order, 1)]
    terms = law.terms(drive[:, :0], drive).double().numpy()
    intervals = np.where(first, 1.0, drive[:, -1].double().numpy())
    means = np.average(terms[~first], 0, intervals[~first])
    means[0] = 0
    shapes = _shapes(law, drive[~first, : law.features].double().numpy(), len(means))
    return Candidate(shape, Timeline(first, intervals, (terms - means) * ~first[:, None], shapes), means)


def _shapes(law: PolynomialLaw, protocol: Float[np.ndarray, "sessions features"], size: int) -> Shapes:
    """One relevance each for the trend, for the protocol's polynomial and for the terms with its trace.

    The polynomial's prior is white in the powers of the protocol's distance from its mean, and falls with the degree.
    """
    count = law.counts[0]
    powers, spread = law.powers[:count].double().numpy(), np.sqrt(protocol.var(0).sum() / max(1, protocol.any(0).sum()))
    # By the binomial theorem. Column j holds the coefficients of the centred monomial j.
    inner, outer = powers[:, None], powers[None]
    expansion = (comb(outer, inner) * (-protocol.mean(0)) ** (outer - inner).clip(0)).prod(-1)[1:, 1:]
    degrees = powers.sum(1)[1:]
    variances = _PER_DEGREE ** (degrees - 1) / max(spread, 1e-6) ** (2 * degrees)
    blocks = [(slice(1), None), (slice(1, count), (expansion * variances) @ expansion.T), (slice(count, None), None)]
    return np.array([on_block(size, block, shape) for block, shape in blocks if range(size)[block]])
