"""The posterior so far, and the round that improves it.

A round first moves each part to its posterior on the observation's Gaussian factor. That also sets the priors'
strengths and the number of motifs. An optimiser then moves all the means at once on the `Objective`. A round that does
not improve the objective, under the noise that it began with, is taken back. So a fit cannot diverge.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from steer_pl.inference.descent import descend
from steer_pl.inference.factor import Factor, Motif
from steer_pl.inference.motifs import updated_motifs
from steer_pl.inference.objective import Move, Objective
from steer_pl.inference.observation import NoImprovement, Observation
from steer_pl.inference.trajectory import likeliest_law

BREAKDOWNS = (np.linalg.LinAlgError, torch.linalg.LinAlgError)  # what a matrix that is no longer finite gives


@dataclass
class Estimate:
    observation: Observation
    motifs: list[Motif] = field(default_factory=list)
    law: int = 0  # among the problem's
    divergence: float = np.inf  # of the posterior from the prior, once a round has measured it
    improvement: float = np.inf  # in log evidence, by the last round. It is zero if that was taken back
    _before: "Estimate | None" = None  # while a round lasts

    @torch.no_grad()
    def update(self, with_motifs: bool = True) -> None:
        """The closed-form half of a round on its own, as a start."""
        with self._or_back_to(self._copy()):
            self._update(with_motifs)

    @torch.no_grad()
    def begin_round(self, with_motifs: bool = True) -> Objective | None:
        """None if the round has already been taken back."""
        self._before = self._copy()
        with self._or_back_to(self._before):
            self.motifs = self.observation.settled(self.motifs)
            factor, centred = self._update(with_motifs), self.observation.problem.settings.shared_weights
            return Objective(self.observation.likelihood(factor, self.motifs), factor, self.motifs, centred)
        return None

    @torch.no_grad()
    def end_round(self, objective: Objective, move: Move) -> None:
        before, self._before = self._before, None
        assert before is not None
        with self._or_back_to(before):
            self.motifs, self.divergence = objective.accept(move)
            self.improvement = before.deviance() - self.deviance()
            if np.isfinite(before.divergence):
                self.improvement += before.divergence - self.divergence
            # A start has not been priced, and may have paid too little for its fit. It is not kept for that.
            if not self.improvement + self.divergence * np.isinf(before.divergence) > 0:
                raise NoImprovement
            self.observation.reweight(self.motifs)
            if not np.isfinite(self.deviance()):
                raise NoImprovement

    def round(self, evaluations: int, with_motifs: bool = True) -> None:
        if objective := self.begin_round(with_motifs):
            self.end_round(objective, descend(objective, objective.size, evaluations))

    @torch.no_grad()
    def deviance(self) -> float:
        return self.observation.deviance(self.motifs)

    def cost(self) -> float:
        """Minus the log evidence. It is infinite until a round has been kept."""
        return self.deviance() + self.divergence

    def put_in_order(self) -> None:
        """The motif that changes the weights most comes first."""
        upright = (motif.upright() for motif in self.motifs)
        self.motifs = sorted(upright, key=lambda motif: -self.observation.size(motif) * motif.trajectory.mean.std())

    def _update(self, with_motifs: bool) -> Factor:
        problem = self.observation.problem
        if not (with_motifs and problem.plastic):
            return self.observation.step(self.motifs, None)[0]
        if self.motifs and len(problem.timeline(self.law).shapes):
            self.law = likeliest_law(problem.laws, [motif.trajectory for motif in self.motifs])
        factor, self.motifs = self.observation.step(
            self.motifs, lambda factor: updated_motifs(factor, self.motifs, problem, self.law)
        )
        return factor

    def _copy(self) -> "Estimate":
        """A round replaces an observation's arrays, and never writes into the old ones."""
        return replace(self, observation=copy.copy(self.observation), _before=None)

    @contextmanager
    def _or_back_to(self, before: "Estimate") -> Iterator[None]:
        with suppress(NoImprovement, *BREAKDOWNS), np.errstate(all="ignore"):
            yield
            return
        vars(self.observation).update(vars(before.observation))
        self.motifs, self.law, self.divergence = before.motifs, before.law, before.divergence
        self.improvement, self._before = 0.0, None
