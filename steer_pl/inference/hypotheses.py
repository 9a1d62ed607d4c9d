"""The evidence for one kind of change: how much likelier the recordings are with it than without.

Each null hypothesis is a refit to all sessions in which that kind is held fixed, and the other two are free to imitate
it. All share one estimate of the noise.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from steer_pl.inference.estimate import Estimate
from steer_pl.inference.joint import improve
from steer_pl.inference.joint_fit import JointFit, linear_algebra
from steer_pl.inference.motif_posterior import Fixed
from steer_pl.inference.quadratic import Quadratic, quadratic
from steer_pl.inference.self_connections import SelfConnections

_EVALUATIONS, _MOST_ROUNDS = 12, 5
# Two fits of one hypothesis end this far apart in log evidence, in all and for each recorded value.
_UNCONVERGED, _UNCONVERGED_EACH = 15, 5e-5
_WIDE_DRIFT = 1e-2  # variance over the whole experiment, from which a fresh start takes it down


class Hypotheses:
    def __init__(self, fit: JointFit) -> None:
        self.problem = replace(fit.problem, noise_is_known=True)
        self.values = float(self.problem.data.scored_by_unit.sum())
        self.doubt = _UNCONVERGED + _UNCONVERGED_EACH * self.values
        self.full = _copy(fit.estimate)
        self.cost = self._round(self.full, None)

    def evidence(self, kind: Fixed) -> float:
        """In natural logarithms. It is zero where the fit found no change of this kind."""
        units, kept = len(self.full.shared), [motif.pre.mean for motif in self.full.motifs if motif.gain > 0]
        if kind == "excitability":
            return self._excitability
        if not any(pre[:units].any() if kind == "recurrent" else pre[units:-1].any() for pre in kept):
            return 0.0
        evidence = self._null(_copy(self.full), kind)
        if evidence > self.doubt and self._excitability > self.doubt:
            # Motifs can imitate drift, and then keep it from being found. So the drift is also given the first turn.
            fresh = replace(
                _copy(self.full), motifs=[], drift_variance=np.full(2, _WIDE_DRIFT / self.problem.data.sessions)
            )
            self._round(fresh, kind, with_motifs=False)
            evidence = min(evidence, self._null(fresh, kind))
        return evidence

    def beyond_self_connections(self) -> float:
        """The evidence for the fit's recurrent motifs, against a null in which each unit's own decay may change too."""
        return self._null(SelfConnections.instead_of_recurrent_motifs(_copy(self.full)), "recurrent")

    @cached_property
    def local(self) -> Quadratic:
        full, problem = self.full, self.problem
        return quadratic(full.network, full.weights().whole(), problem.drift(full.drift), problem.data, full.noise)

    @cached_property
    def _excitability(self) -> float:
        return self._null(replace(_copy(self.full), drift=self.full.drift[:0]), "excitability")

    def _null(self, estimate: Estimate, kind: Fixed) -> float:
        """Rounds go on until the null has caught up, or plainly never will."""
        behind = [self._round(estimate, kind) - self.cost]
        while len(behind) < _MOST_ROUNDS and behind[-1] > self.doubt:
            behind.append(self._round(estimate, kind) - self.cost)
            if behind[-1] - self.doubt > 2 * _MOST_ROUNDS * (behind[-2] - behind[-1]):
                break
        return min(behind)

    @torch.no_grad()
    def _round(self, estimate: Estimate, kind: Fixed, with_motifs: bool = True) -> float:
        """Minus the log evidence afterwards."""
        problem = replace(self.problem, fixed=kind)
        with linear_algebra():
            own = estimate.update_amounts(problem) if isinstance(estimate, SelfConnections) else 0
            return own + improve(problem, estimate, _EVALUATIONS, with_motifs) + estimate.deviance(problem)


def _copy(estimate: Estimate) -> Estimate:
    return replace(estimate, motifs=list(estimate.motifs), own_variance=estimate.own_variance.clone())
