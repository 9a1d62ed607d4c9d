"""A model in which each unit's connection to itself changes, and none between two units does.

Where all units follow one stimulus, each looks like their sum. A unit whose decay changes then seems to listen
differently to the others, even if it hears none of them. So a change between units has to beat this model too.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.factor import Means, Motif
from steer_pl.inference.relevance import posterior
from steer_pl.inference.traces.likelihood import drift_shapes
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.model.observations.network import Factored

_UPDATES = 4
_WIDE = 1e3  # the priors start this much wider than the noise, and the evidence takes them down


@dataclass
class SelfConnections(TraceObservation):
    """Along each of the given trajectories, every unit's self-connection and bias move by an amount of their own."""

    trajectories: Float[np.ndarray, "trajectories sessions"] = field(kw_only=True)
    costs: list[float] = field(kw_only=True)  # in log evidence, as the motifs paid for them
    amounts: Float[np.ndarray, "trajectories 2 units"] = field(kw_only=True)

    @classmethod
    def instead_of(cls, own: TraceObservation, motifs: list[Motif]) -> tuple["SelfConnections", list[Motif]]:
        """It takes the place of the recurrent motifs. Returns the other motifs too."""
        units = len(own.baseline)
        recurrent = [motif.trajectory for motif in motifs if motif.pre.mean[:units].any()]
        null = cls(
            **vars(own),
            trajectories=np.array([one.mean for one in recurrent]),
            costs=[one.divergence for one in recurrent],
            amounts=np.zeros((len(recurrent), 2, units)),
        )
        return null, [motif for motif in motifs if not motif.pre.mean[:units].any()]

    def factored(self, means: Means, baseline: Tensor | None = None, resting: Tensor | None = None) -> Factored:
        matrices, scales = super().factored(means, baseline, resting)
        own = torch.from_numpy((self.amounts[..., None] * self._patterns).sum(1)).float()
        return Factored(
            torch.cat([matrices, own]), torch.cat([scales, torch.from_numpy(self.trajectories.T).float()], 1)
        )

    def update_amounts(self, motifs: list[Motif]) -> float:
        """A Newton step to their posterior, one trajectory at a time. Returns what they cost in log evidence."""
        local = self.quadratic(motifs)
        patterns, units, cost = self._patterns, len(self.baseline), 0.0
        shapes = drift_shapes(units)  # one variance for the self-connections, and one for the biases
        flat, score, self.amounts = patterns.reshape(2 * units, -1), local.score, self.amounts.copy()
        for scales, own_cost, amounts in zip(self.trajectories, self.costs, self.amounts, strict=True):
            precision = np.tile(local.metric, (2, 2)) * (flat @ np.tensordot(scales**2, local.grams, 1) @ flat.T)
            information = (np.tensordot(scales, score, 1) * patterns).sum(2).ravel() + precision @ amounts.ravel()
            wide = _WIDE * units / ((shapes * precision).sum((1, 2)) + 1e-30)
            found = posterior(shapes, wide, precision, information[None], _UPDATES)
            moved = found.mean.reshape(2, units) - amounts
            score -= scales[:, None, None] * (
                np.float32(local.metric @ (moved[..., None] * patterns).sum(0)) @ local.grams
            )
            amounts += moved
            cost += float((found.coordinates**2 - np.log(found.variances)).sum() / 2)
            cost += min(
                own_cost, max(found.log_evidence, 0)
            )  # a trajectory that does not pay for itself could be dropped
        return cost

    @property
    def _patterns(self) -> Float[np.ndarray, "2 units features"]:
        """What each unit listens to: itself, and the constant input."""
        own = np.eye(*self.baseline.shape)
        return np.stack([own, np.broadcast_to(np.eye(own.shape[1])[-1], own.shape)])
