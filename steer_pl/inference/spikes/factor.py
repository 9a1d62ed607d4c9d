"""The factor of spikes, in which each receiving unit has a curvature of its own in each session.

The gate is part of both the score and the curvature. W₀ holds each unit's mean over the sessions, weighted by `shares`.
"""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.factor import Conditional, Factor, Means, Motif, Pattern, Priors, Projection
from steer_pl.inference.relevance import Matrix
from steer_pl.inference.timelines import PerSession


@dataclass
class RowFactor(Factor):
    score: Float[np.ndarray, "sessions units units"]
    curvature: Float[np.ndarray, "sessions units units units"]
    shares: Float[np.ndarray, "sessions units"]
    priors: Priors

    def add(self, motif: Motif, sign: int) -> None:
        rows = motif.post.mean * self._centred(motif.trajectory.mean)
        self.score -= sign * rows[..., None] * (self.curvature @ np.float32(motif.pre.mean))

    def project(self, pre: Pattern) -> Projection:
        return Projection(self.score @ pre.mean, self._sending(pre.moment))

    def on_scales(self, along: Projection, post: Pattern, present: PerSession) -> tuple[PerSession, PerSession]:
        precision, information = along.curvature @ post.moment.diagonal(), along.score @ post.mean
        return precision, information - precision * information.sum() / (precision.sum() + 1e-300)

    def on_post(self, along: Projection, mean: PerSession, variance: PerSession) -> Conditional:
        centred = self._centred(mean)
        precision = np.diag(((centred**2 + variance[:, None]) * along.curvature).sum(0))
        return Conditional(precision, (centred * along.score).sum(0), 0 * precision)

    def on_pre(self, along: Projection, post: Pattern, mean: PerSession, variance: PerSession) -> Conditional:
        centred = self._centred(mean)
        squares = np.float32(post.moment.diagonal() * (centred**2 + variance[:, None]))
        precision = np.tensordot(squares, self.curvature).astype(float)
        return Conditional(precision, np.tensordot(post.mean * centred, self.score), 0 * precision)

    def whitening(self) -> tuple[Matrix, Matrix]:
        """Among the patterns that the priors favour."""
        precisions = self.curvature.diagonal(0, 2, 3).sum(0)
        rows, columns = (
            np.linalg.cholesky(shapes.sum(0))
            / np.sqrt(precisions.mean(axis) + 1e-3 * precisions.mean() + 1e-30)[:, None]
            for axis, shapes in zip((1, 0), self.priors[:2], strict=True)
        )
        return rows, columns

    def metrics(self) -> tuple[Matrix, Matrix]:
        return np.eye(self.score.shape[1]), np.eye(self.score.shape[1])

    def curvatures(self, means: Means) -> tuple[Tensor, Tensor, Tensor]:
        (post, pre, _), flat = means, torch.from_numpy(self.curvature).view(self.shares.size, -1)
        sending = ((pre[:, :, None] * pre[:, None]).flatten(1).float() @ flat.T).double().clamp(min=0)
        return post[:, None] ** 2, sending.unflatten(1, self.shares.shape), torch.zeros(())

    def curvatures_of_spread(self, motif: Motif) -> tuple[np.ndarray, np.ndarray]:
        return motif.post.covariance.diagonal()[None], self._sending(motif.pre.covariance)

    def change(self, means: Means) -> Float[Tensor, "sessions units units"]:
        """What the motifs add to each session's weights, before the gate."""
        centred = means.scales[..., None] - (means.scales @ torch.from_numpy(self.shares))[:, None]
        return torch.einsum("rki,rj->kij", centred * means.post[:, None], means.pre)

    def _sending(self, moment: Matrix) -> Float[np.ndarray, "sessions units"]:
        return np.tensordot(self.curvature, np.float32(moment)).astype(float).clip(0)

    def _centred(self, scales: PerSession) -> Float[np.ndarray, "sessions units"]:
        return scales[:, None] - scales @ self.shares
