"""A model in which each unit's connection to itself changes, and none between two units does.

Where all units follow one stimulus, each looks like their sum. A unit whose decay changes then seems to listen
differently to the others, even if it hears none of them. So a change between units has to beat this model too.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.estimate import Estimate, Problem
from steer_pl.inference.likelihood import Factored
from steer_pl.inference.nuisance import drift_shapes
from steer_pl.inference.quadratic import quadratic
from steer_pl.inference.relevance import posterior

_UPDATES = 4
_WIDE = 1e3  # the priors start this much wider than the noise, and the evidence takes them down


@dataclass
class SelfConnections(Estimate):
    """Along each of the given courses, every unit's self-connection and bias move by an amount of their own."""

    own_courses: Float[np.ndarray, "courses sessions"] = field(kw_only=True)
    course_costs: list[float] = field(kw_only=True)  # in log evidence, as the motifs paid for them
    amounts: Float[np.ndarray, "courses 2 units"] = field(kw_only=True)

    @classmethod
    def instead_of_recurrent_motifs(cls, full: Estimate) -> "SelfConnections":
        units = len(full.shared)
        others = [motif for motif in full.motifs if not motif.pre.mean[:units].any()]
        courses = [motif.course for motif in full.motifs if motif.pre.mean[:units].any()]
        return cls(
            **vars(replace(full, motifs=others)),
            own_courses=np.array([course.mean for course in courses]),
            course_costs=[course.divergence for course in courses],
            amounts=np.zeros((len(courses), 2, units)),
        )

    def completed(self, weights: Factored) -> Factored:
        matrices = torch.from_numpy((self.amounts[..., None] * self._patterns).sum(1)).float()
        courses: Float[Tensor, "sessions courses"] = torch.from_numpy(self.own_courses.T).float()
        return Factored(torch.cat([weights.matrices, matrices]), torch.cat([weights.courses, courses], 1))

    def update_amounts(self, problem: Problem) -> float:
        """A Newton step to their posterior, one course at a time. Returns what they cost in log evidence."""
        local = quadratic(self.network, self.weights().whole(), problem.drift(self.drift), problem.data, self.noise)
        patterns, units, cost = self._patterns, len(self.shared), 0.0
        shapes = drift_shapes(units)  # one variance for the self-connections, and one for the biases
        flat, pulls, self.amounts = patterns.reshape(2 * units, -1), local.pulls, self.amounts.copy()
        for course, own_cost, amounts in zip(self.own_courses, self.course_costs, self.amounts, strict=True):
            precision = np.tile(local.metric, (2, 2)) * (flat @ np.tensordot(course**2, local.grams, 1) @ flat.T)
            information = (np.tensordot(course, pulls, 1) * patterns).sum(2).ravel() + precision @ amounts.ravel()
            wide = _WIDE * units / ((shapes * precision).sum((1, 2)) + 1e-30)
            found = posterior(shapes, wide, precision, information[None], _UPDATES)
            moved = found.mean.reshape(2, units) - amounts
            pulls -= course[:, None, None] * (
                np.float32(local.metric @ (moved[..., None] * patterns).sum(0)) @ local.grams
            )
            amounts += moved
            cost += float((found.coordinates**2 - np.log(found.variances)).sum() / 2)
            cost += min(own_cost, max(found.log_evidence, 0))  # a course that does not pay for itself could be dropped
        return cost

    @property
    def _patterns(self) -> Float[np.ndarray, "2 units features"]:
        """What each unit listens to: itself, and the constant input."""
        own = np.eye(*self.shared.shape)
        return np.stack([own, np.broadcast_to(np.eye(own.shape[1])[-1], own.shape)])
