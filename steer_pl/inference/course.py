"""The law as the prior on one motif's course over sessions.

    s' = level + ρ (s - level) + θᵀ f(ū) + noise,    ρ = (1 - leak)^interval,    z = s + fluctuation

The noise has a small variance, and a large one at a jump. Given the leak and the variances, all is Gaussian and
the precision over sessions is tridiagonal, so θ and s are integrated out exactly.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import lapack

from steer_pl.inference.relevance import Posterior, Shapes, Weights, posterior

PerSession = Float[np.ndarray, "sessions"]
Columns = Float[np.ndarray, "sessions columns"]

# In squared spreads of the course, which is kept at unit spread.
JUMP_VARIANCE = 1.0
# The priors on the leak, the noise and the fluctuation, as spreads of their logarithms. That on the noise is firm,
# because no rule is quite of the law's form, and a few sessions that it happens to fit must not hide that.
_LOG_SPREADS = np.array([1.5, 0.5, 2.0])
_USUAL_NOISE, _USUAL_FLUCTUATION = 0.05, 0.01


class Timeline(NamedTuple):
    """Sessions in order, one subject after another. Row k describes the step into session k."""

    first: Bool[np.ndarray, "sessions"]
    intervals: PerSession
    terms: Float[np.ndarray, "sessions terms"]  # as rates; zero at a subject's first session
    shapes: Shapes  # groups of terms, each with its own relevance

    def step(self, leak: float) -> tuple[PerSession, PerSession]:
        """What a step keeps of the state, and what it gains from a unit rate: as `PolynomialLaw` integrates."""
        substeps = self.intervals.round().clip(1, 200)
        kept = (1 - leak * self.intervals / substeps) ** substeps
        return kept * ~self.first, (1 - kept) / leak * ~self.first

    @property
    def usual(self) -> Float[np.ndarray, "3"]:
        """The middle of the weak priors on `CoursePrior.logs`: change on the time scale of the experiment."""
        length = self.intervals[~self.first].sum() / self.first.sum() + 1
        return np.log([3 / length, min(_USUAL_NOISE, 2 / length), _USUAL_FLUCTUATION])


class CoursePrior(NamedTuple):
    logs: Float[np.ndarray, "3"]  # of the leak's odds, the noise's variance and the fluctuation's
    weights: Weights
    jumps: Bool[np.ndarray, "sessions"]
    growth: float  # how far below zero the leak can go, where learning feeds itself

    @classmethod
    def vague(cls, timeline: Timeline) -> "CoursePrior":
        rate = np.exp(timeline.usual[0])
        weights = rate / timeline.shapes.trace(axis1=1, axis2=2) / 10
        return cls(timeline.usual, weights, np.zeros_like(timeline.first), float(rate / (1 + rate) / 3))

    @property
    def leak(self) -> float:
        return float(1 / (1 + np.exp(-self.logs[0]))) - self.growth

    @property
    def noise(self) -> float:
        return float(np.exp(self.logs[1]))

    @property
    def fluctuation(self) -> float:
        return float(np.exp(self.logs[2]))

    def shrunk(self, factor: float) -> "CoursePrior":
        """The prior of z / factor."""
        logs = self.logs - 2 * np.log(factor) * np.array([0, 1, 1])
        return self._replace(logs=logs, weights=self.weights / factor**2)


@dataclass(frozen=True)
class Course:
    """The posterior, given each session's likelihood -½ precision z² + information z."""

    timeline: Timeline
    prior: CoursePrior
    precision: PerSession
    information: PerSession

    @classmethod
    def through(cls, timeline: Timeline, values: PerSession) -> "Course":
        """A course that all but passes through the values, as a start."""
        firm = np.full(len(values), 1e4)
        return cls(timeline, CoursePrior.vague(timeline), firm, firm * values)

    @cached_property
    def law(self) -> Posterior:
        """Over θ and, last, the level."""
        return self._law(0)

    @cached_property
    def mean(self) -> PerSession:
        return self.solve(self.information[:, None])[:, 0]

    @cached_property
    def variance(self) -> PerSession:
        diagonal, off, forward, _ = self._walk
        backward = lapack.dpttrf(diagonal[::-1], off[::-1])[0][::-1]
        through_law = ((self._unexplained @ self.law.basis) ** 2 * self.law.variances).sum(1)
        lasting = 1 / np.maximum(forward + backward - diagonal, 1e-12 * diagonal) + through_law
        return (self.prior.fluctuation + lasting * self._discount) * self._discount

    @cached_property
    def log_evidence(self) -> float:
        """Against z = 0, with the priors on the leak, the variances and the jumps."""
        own = self.information * self._discount
        walk = own @ self._walk_solve(own[:, None])[:, 0] - np.log(self._walk[2] * self._step_variances).sum()
        fluctuation = (self.prior.fluctuation * self.information * own + np.log(self._discount)).sum()
        surprise = np.square((self.prior.logs - self.timeline.usual) / _LOG_SPREADS).sum()
        jumps = self.prior.jumps.sum() * jump_cost(len(own))
        return float((walk + fluctuation - surprise) / 2 + self.law.log_evidence - jumps)

    @property
    def divergence(self) -> float:
        expected = self.information @ self.mean - self.precision @ (self.mean**2 + self.variance) / 2
        return float(expected - self.log_evidence)

    def solve(self, information: Columns) -> Columns:
        """The posterior covariance of z, times each column."""
        own = information * self._discount[:, None]
        lasting = self._walk_solve(own) + self._unexplained @ (self.law.covariance @ (self._unexplained.T @ own))
        return lasting * self._discount[:, None] + self.prior.fluctuation * own

    def improved(self) -> "Course":
        """One step up the evidence in each part of the prior."""
        best = self._with(weights=self._law(3).weights)
        for axis in np.eye(3):
            lower, upper = (best._with(logs=best.prior.logs + sign * axis / 2) for sign in (-1, 1))
            slope = upper.log_evidence - lower.log_evidence
            bend = 4 * (2 * best.log_evidence - upper.log_evidence - lower.log_evidence)
            newton = best._with(logs=best.prior.logs + axis * np.clip(slope / max(bend, 1e-9), -2, 2))
            best = _likeliest(best, lower, upper, newton)
        index = np.arange(len(self.precision))
        steps = best._steps(best.mean - best.design @ best.law.mean[0]) ** 2 / best._step_variances
        for session in {*np.flatnonzero(best.prior.jumps), (steps * ~self.timeline.first).argmax()}:
            best = _likeliest(best, best._with(jumps=best.prior.jumps ^ (index == session)))
        return best

    def on(self, timeline: Timeline) -> "Course":
        """Under another law. A group of terms that is new starts from its vague relevance."""
        weights = CoursePrior.vague(timeline).weights
        known = min(len(weights), len(self.prior.weights))
        weights[:known] = self.prior.weights[:known]
        return replace(self, timeline=timeline)._with(weights=weights)

    def evidence_on(self, timeline: Timeline) -> float:
        other = self.on(timeline)
        return other._with(weights=other._law(3).weights).log_evidence

    def shrunk(self, factor: float) -> "Course":
        """The course of z / factor."""
        return Course(self.timeline, self.prior.shrunk(factor), self.precision * factor**2, self.information * factor)

    @cached_property
    def design(self) -> Columns:
        """The course that each term would drive alone, and a constant."""
        kept, gained = self._step
        bands = np.stack([np.ones_like(kept), -np.roll(kept, -1)])
        driven = np.hstack([self.timeline.terms * gained[:, None], 1 - kept[:, None]])
        return lapack.dtbtrs(bands, driven, uplo="L")[0]

    def _with(self, **changes: Any) -> "Course":
        return replace(self, prior=self.prior._replace(**changes))

    def _law(self, updates: int) -> Posterior:
        precision = (self.design * (self.precision * self._discount)[:, None]).T @ self._unexplained
        information = (self.information * self._discount) @ self._unexplained
        level = np.diag(np.arange(len(precision)) == len(precision) - 1).astype(float)
        shapes = np.zeros((len(self.timeline.shapes), *precision.shape))
        shapes[:, :-1, :-1] = self.timeline.shapes
        return posterior(
            shapes, self.prior.weights, (precision + precision.T) / 2, information[None], updates, None, level
        )

    @cached_property
    def _step(self) -> tuple[PerSession, PerSession]:
        return self.timeline.step(self.prior.leak)

    def _steps(self, course: PerSession) -> PerSession:
        return course - self._step[0] * np.roll(course, 1)

    @cached_property
    def _step_variances(self) -> PerSession:
        usual = self.prior.noise * self.timeline.intervals + 1e-10
        return np.where(self.timeline.first | self.prior.jumps, JUMP_VARIANCE + usual, usual)

    @cached_property
    def _discount(self) -> PerSession:
        """The share of a session's evidence that bears on s, once the fluctuation has taken its part."""
        return 1 / (1 + self.prior.fluctuation * self.precision)

    @cached_property
    def _walk(self) -> tuple[PerSession, np.ndarray, PerSession, np.ndarray]:
        """The tridiagonal precision of the part of s that the terms do not drive, and its LDLᵀ factors."""
        kept, firmness = self._step[0], 1 / self._step_variances
        diagonal = firmness + np.roll(kept**2 * firmness, -1) + self.precision * self._discount
        off = -(kept * firmness)[1:]
        return diagonal, off, *lapack.dpttrf(diagonal, off)[:2]

    def _walk_solve(self, columns: Columns) -> Columns:
        return lapack.dpttrs(*self._walk[2:], columns)[0]

    @cached_property
    def _unexplained(self) -> Columns:
        """What is left of each column of the design after the noise has explained what it can."""
        return self.design - self._walk_solve(self.design * (self.precision * self._discount)[:, None])


def jump_cost(sessions: int) -> float:
    """Minus the log prior odds of a jump at one step: one experiment in ten has one."""
    return float(np.log(10 * sessions))


def _likeliest(*courses: Course) -> Course:
    return max(courses, key=lambda course: course.log_evidence)
