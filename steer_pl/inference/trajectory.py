"""The law as the prior on one motif's scale over the sessions.

    s' = level + ρ^Δ (s - level) + θᵀ (what is left of the doses) + wander,    z = s + fluctuation

Δ is the time to the next session and ρ = 1 - leak. The wander has a small variance, and a large one at a jump. Given
the leak and the variances all is Gaussian, so θ and s are integrated out exactly.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from steer_pl.inference.relevance import Posterior, Relevances, posterior
from steer_pl.inference.smoother import Smoother, propagate
from steer_pl.inference.timelines import Candidate, PerSession, Timeline

Columns = Float[np.ndarray, "sessions columns"]

# In squared spreads of the trajectory, which is kept at unit spread.
JUMP_VARIANCE = 1.0
# The priors on the leak, the wander and the fluctuation, as spreads of their logarithms. That on the wander is narrow,
# because no rule is quite of the law's form, and a few sessions that it happens to fit must not hide that.
_LOG_SPREADS = np.array([1.5, 0.5, 2.0])
_USUAL_WANDER, _USUAL_FLUCTUATION = 0.05, 0.01
_MEMORY_COST = np.log(20)  # minus the log prior odds, for each motif, that the protocol is remembered


class TrajectoryPrior(NamedTuple):
    logs: Float[np.ndarray, "3"]  # of the leak's odds, the wander's variance and the fluctuation's
    relevances: Relevances
    jumps: Bool[np.ndarray, "sessions"]
    growth: float  # how far below zero the leak can go, where learning feeds itself

    @classmethod
    def vague(cls, timeline: Timeline) -> "TrajectoryPrior":
        logs = usual_logs(timeline)
        rate = np.exp(logs[0])
        relevances = rate / timeline.shapes.trace(axis1=1, axis2=2) / 10
        return cls(logs, relevances, np.zeros_like(timeline.first), float(rate / (1 + rate) / 3))

    @property
    def leak(self) -> float:
        return float(1 / (1 + np.exp(-self.logs[0]))) - self.growth

    @property
    def wander(self) -> float:
        return float(np.exp(self.logs[1]))

    @property
    def fluctuation(self) -> float:
        return float(np.exp(self.logs[2]))

    def shrunk(self, factor: float) -> "TrajectoryPrior":
        """The prior of z / factor."""
        logs = self.logs - 2 * np.log(factor) * np.array([0, 1, 1])
        return self._replace(logs=logs, relevances=self.relevances / factor**2)


@dataclass(frozen=True)
class Trajectory:
    """The posterior, given each session's log likelihood -½ precision z² + information z."""

    timeline: Timeline
    prior: TrajectoryPrior
    precision: PerSession
    information: PerSession

    @classmethod
    def vague(cls, timeline: Timeline, precision: PerSession, information: PerSession) -> "Trajectory":
        return cls(timeline, TrajectoryPrior.vague(timeline), precision, information)

    @classmethod
    def through(cls, timeline: Timeline, values: PerSession) -> "Trajectory":
        """One that all but passes through the values, as a start."""
        return cls.vague(timeline, np.full(len(values), 1e4), 1e4 * values)

    @cached_property
    def law(self) -> Posterior:
        """Over θ and, last, the level."""
        return self._law(0)

    @cached_property
    def mean(self) -> PerSession:
        return self.solve(self.information[:, None])[:, 0]

    @cached_property
    def variance(self) -> PerSession:
        through_law = ((self._unexplained @ self.law.basis) ** 2 * self.law.variances).sum(1)
        return self._smoother.covariance[:, 0, 0] + through_law

    @cached_property
    def log_evidence(self) -> float:
        """Against z = 0, with the priors on the leak, the variances and the jumps."""
        fit = self.information @ self._smoothed(self.information[:, None])[:, 0] - self._smoother.log_determinant
        surprise = np.square((self.prior.logs - usual_logs(self.timeline)) / _LOG_SPREADS).sum()
        jumps = self.prior.jumps.sum() * np.log(10 * len(self.precision))  # one experiment in ten has one
        return float((fit - surprise) / 2 + self.law.log_evidence - jumps)

    @property
    def divergence(self) -> float:
        """Kullback-Leibler, from the prior."""
        expected = self.information @ self.mean - self.precision @ (self.mean**2 + self.variance) / 2
        return float(expected - self.log_evidence)

    @cached_property
    def design(self) -> Columns:
        """The trajectory that each term would drive alone, and a constant."""
        driven = np.column_stack([self.timeline.pushes(self.prior.leak), 1 - self._kept])
        return propagate(self._kept[:, None], driven[:, None])[:, 0]

    def solve(self, information: Columns) -> Columns:
        """The posterior covariance of z, times each column."""
        through_law = self._unexplained @ (self.law.covariance @ (self._unexplained.T @ information))
        return self._smoothed(information) + through_law

    def improved(self) -> "Trajectory":
        """One step up the evidence in each part of the prior."""
        best = self.with_prior(relevances=self._law(3).relevances)
        for axis in np.eye(3):
            lower, upper = (best.with_prior(logs=best.prior.logs + sign * axis / 2) for sign in (-1, 1))
            slope = upper.log_evidence - lower.log_evidence
            bend = 4 * (2 * best.log_evidence - upper.log_evidence - lower.log_evidence)
            newton = best.with_prior(logs=best.prior.logs + axis * np.clip(slope / max(bend, 1e-9), -2, 2))
            best = _likeliest(best, lower, upper, newton)
        wander, index = best.mean - best.design @ best.law.mean[0], np.arange(len(self.precision))
        steps = (wander - best._kept * np.roll(wander, 1)) ** 2 / best._smoother.noise[:, 0]
        for session in {*np.flatnonzero(best.prior.jumps), (steps * ~self.timeline.first).argmax()}:
            best = _likeliest(best, best.with_prior(jumps=best.prior.jumps ^ (index == session)))
        return best

    def on(self, timeline: Timeline) -> "Trajectory":
        """Under another law. A group of terms that is new starts from its vague relevance."""
        relevances = TrajectoryPrior.vague(timeline).relevances
        known = min(len(relevances), len(self.prior.relevances))
        relevances[:known] = self.prior.relevances[:known]
        return replace(self, timeline=timeline).with_prior(relevances=relevances)

    def evidence_on(self, timeline: Timeline) -> float:
        other = self.on(timeline)
        return other.with_prior(relevances=other._law(3).relevances).log_evidence

    def shrunk(self, factor: float) -> "Trajectory":
        """That of z / factor."""
        prior = self.prior.shrunk(factor)
        return Trajectory(self.timeline, prior, self.precision * factor**2, self.information * factor)

    def with_prior(self, **changes: Any) -> "Trajectory":
        return replace(self, prior=self.prior._replace(**changes))

    def _law(self, updates: int) -> Posterior:
        precision = (self.design * self.precision[:, None]).T @ self._unexplained
        level = np.diag(np.arange(len(precision)) == len(precision) - 1).astype(float)
        shapes = np.zeros((len(self.timeline.shapes), *precision.shape))
        shapes[:, :-1, :-1] = self.timeline.shapes
        information = self.information[None] @ self._unexplained
        return posterior(
            shapes, self.prior.relevances, (precision + precision.T) / 2, information, updates, None, level
        )

    @cached_property
    def _kept(self) -> PerSession:
        return (1 - self.prior.leak) ** self.timeline.intervals * ~self.timeline.first

    @cached_property
    def _smoother(self) -> Smoother:
        """Of the part of z that the terms do not drive."""
        timeline, prior = self.timeline, self.prior
        noise = prior.wander * accumulated(prior.leak, timeline.intervals) + 1e-10
        noise += JUMP_VARIANCE * (timeline.first | prior.jumps)
        return Smoother(self._kept[:, None], noise[:, None], self.precision[:, None, None], prior.fluctuation)

    def _smoothed(self, columns: Columns) -> Columns:
        return self._smoother.smoothed(columns[:, None])[:, 0]

    @cached_property
    def _unexplained(self) -> Columns:
        """What is left of each column of the design after the wander has explained what it can."""
        return self.design - self._smoothed(self.design * self.precision[:, None])


def likeliest_law(laws: list[Candidate], trajectories: list[Trajectory]) -> int:
    if len(laws) == 1:
        return 0
    evidence = [sum(trajectory.evidence_on(law.timeline) for trajectory in trajectories) for law in laws]
    return int(
        np.argmax(evidence - _MEMORY_COST * len(trajectories) * np.array([law.shape.memory > 0 for law in laws]))
    )


def accumulated(leak: Any, intervals: np.ndarray) -> np.ndarray:
    """The wander's variance over these intervals, as a multiple of that over a typical one. Decay bounds it."""
    rate = 2 * np.log1p(-np.clip(leak, 1e-9, 1 - 1e-9))
    return np.expm1(rate * intervals) / np.expm1(rate)


def usual_logs(timeline: Timeline) -> Float[np.ndarray, "3"]:
    """The middle of the weak priors on `TrajectoryPrior.logs`: change on the time scale of the experiment."""
    length = timeline.intervals[~timeline.first].sum() / timeline.first.sum() + 1
    return np.log([3 / length, min(_USUAL_WANDER, 2 / length), _USUAL_FLUCTUATION])


def _likeliest(*options: Trajectory) -> Trajectory:
    return max(options, key=lambda option: option.log_evidence)
