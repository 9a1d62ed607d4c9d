"""The evidence for one kind of change: how much likelier the recordings are with it than without.

Each null hypothesis is a refit to all sessions in which that kind is held fixed, and the other two are free to imitate
it. All share one estimate of the noise.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from steer_pl.analysis.verdicts.self_connections import SelfConnections
from steer_pl.inference.estimate import Estimate
from steer_pl.inference.factor import Motif
from steer_pl.inference.fit import linear_algebra
from steer_pl.inference.problem import Fixed
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.model.observations.trace_factor import Quadratic

_EVALUATIONS, _MOST_ROUNDS = 12, 5
# Two fits of one hypothesis end this far apart in log evidence, in all and for each recorded value.
_UNCONVERGED, _UNCONVERGED_EACH = 15, 5e-5
_WIDE_DRIFT = 1e-2  # variance over the whole experiment, from which a fresh start takes it down


class Hypotheses:
    """Of a fit to traces. `margin` is how much of any evidence may be an accident of the fitting."""

    def __init__(self, estimate: Estimate) -> None:
        assert isinstance(estimate.observation, TraceObservation)
        self.observation, self.law = replace(estimate.observation), estimate.law
        self.margin = _UNCONVERGED + _UNCONVERGED_EACH * self.observation.values
        full = Estimate(self.observation, estimate.motifs, self.law)
        self.cost = _round(full, None)
        self.motifs, self.law = full.motifs, full.law

    def evidence(self, kind: Fixed) -> float:
        """In natural logarithms. It is zero where the fit found no change of this kind."""
        own, kept = self.observation, [motif.pre.mean for motif in self.motifs if motif.gain > 0]
        if kind == "excitability":
            return self._excitability
        units = len(own.baseline)
        if not any(pre[:units].any() if kind == "recurrent" else pre[units:-1].any() for pre in kept):
            return 0.0
        evidence = self._null(self._like(own, self.motifs), kind)
        if evidence > self.margin and self._excitability > self.margin:
            # Motifs can imitate drift, and then keep it from being found. So the drift is also given the first turn.
            fresh = self._like(replace(own, drift_variance=np.full(2, _WIDE_DRIFT / own.data.sessions)), [])
            _round(fresh, kind, with_motifs=False)
            evidence = min(evidence, self._null(fresh, kind))
        return evidence

    def beyond_self_connections(self) -> float:
        """The evidence for the fit's recurrent motifs, against a null in which each unit's own decay may change too."""
        return self._null(self._like(*SelfConnections.instead_of(self.observation, self.motifs)), "recurrent")

    @cached_property
    def local(self) -> Quadratic:
        return self.observation.quadratic(self.motifs)

    @cached_property
    def _excitability(self) -> float:
        still = replace(self.observation, drift=self.observation.drift[:0])
        return self._null(self._like(still, self.motifs), "excitability")

    def _like(self, observation: TraceObservation, motifs: list[Motif]) -> Estimate:
        return Estimate(replace(observation), list(motifs), self.law)

    def _null(self, estimate: Estimate, kind: Fixed) -> float:
        """Rounds go on until the null has caught up, or plainly never will."""
        behind = [_round(estimate, kind) - self.cost]
        while len(behind) < _MOST_ROUNDS and behind[-1] > self.margin:
            behind.append(_round(estimate, kind) - self.cost)
            if behind[-1] - self.margin > 2 * _MOST_ROUNDS * (behind[-2] - behind[-1]):
                break
        return min(behind)


@torch.no_grad()
@linear_algebra()
def _round(estimate: Estimate, kind: Fixed, with_motifs: bool = True) -> float:
    """Minus the log evidence afterwards."""
    own = estimate.observation
    own.problem = replace(own.problem, fixed=kind, noise_is_known=True)
    cost = own.update_amounts(estimate.motifs) if isinstance(own, SelfConnections) else 0
    return cost + estimate.round(_EVALUATIONS, with_motifs) + estimate.deviance()
