"""The posterior so far, and the round that improves it.

A round first moves each part to its posterior on the observation's Gaussian factor. That also sets the priors'
strengths and the number of motifs. An optimiser then moves all the means at once on the `Objective`.
"""

from dataclasses import dataclass, field

import numpy as np
import torch

from steer_pl.inference.descent import descend
from steer_pl.inference.factor import Factor, Motif
from steer_pl.inference.motifs import updated_motifs
from steer_pl.inference.objective import Move, Objective
from steer_pl.inference.observation import Observation
from steer_pl.inference.trajectory import likeliest_law

BREAKDOWNS = (np.linalg.LinAlgError, torch.linalg.LinAlgError)  # what a matrix that is no longer finite gives
DIVERGED = "The fit diverged. Look for artefacts with steer-pl inspect --plot, or set --model.observation."


@dataclass
class Estimate:
    observation: Observation
    motifs: list[Motif] = field(default_factory=list)
    law: int = 0  # among the problem's

    @torch.no_grad()
    def update(self, with_motifs: bool = True) -> Factor:
        """The closed-form half of a round."""
        problem = self.observation.problem
        if not (with_motifs and problem.plastic):
            return self.observation.step(self.motifs, None)[0]
        if self.motifs and len(problem.timeline(self.law).shapes):
            self.law = likeliest_law(problem.laws, [motif.trajectory for motif in self.motifs])
        factor, self.motifs = self.observation.step(
            self.motifs, lambda factor: updated_motifs(factor, self.motifs, problem, self.law)
        )
        return factor

    @torch.no_grad()
    def begin_round(self, with_motifs: bool = True) -> Objective:
        self.motifs = self.observation.settled(self.motifs)
        factor, centred = self.update(with_motifs), self.observation.problem.settings.shared_weights
        return Objective(self.observation.likelihood(factor, self.motifs), factor, self.motifs, centred)

    def end_round(self, objective: Objective, move: Move) -> float:
        """Returns the divergence of the posterior from the prior. With the deviance, it is minus the log evidence."""
        self.motifs, divergence = objective.accept(move)
        return divergence

    def round(self, evaluations: int, with_motifs: bool = True) -> float:
        objective = self.begin_round(with_motifs)
        return self.end_round(objective, descend(objective, objective.size, evaluations))

    @torch.no_grad()
    def deviance(self) -> float:
        return self.observation.deviance(self.motifs)

    def put_in_order(self) -> None:
        """The motif that changes the weights most comes first."""
        upright = (motif.upright() for motif in self.motifs)
        self.motifs = sorted(upright, key=lambda motif: -self.observation.size(motif) * motif.trajectory.mean.std())
