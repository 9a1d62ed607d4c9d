"""The one objective. It is minus a variational bound on the log marginal likelihood, as a function of all the means:

    - log p(recordings | weights, rig)        the observation's `Likelihood`
    - log p(scales | law, doses)              a `TrajectoryBlock` for each motif
    - log p(patterns, W₀, rig, fast model)    a `GaussianBlock` for each
    + what the motifs' posterior spread adds to the expected loss

Every block moves in coordinates in which its approximate posterior is white, so one step size suits all of them. The
posteriors' variances, and the priors' strengths, stay as the round's closed-form updates left them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.factor import Factor, Means, Motif
from steer_pl.inference.observation import Block, Likelihood
from steer_pl.inference.relevance import Posterior
from steer_pl.inference.trajectory import Trajectory

Move = Float[Tensor, "size"]


class GaussianBlock(NamedTuple):
    """A value is its start plus `spread` times the move, and its prior is standard normal."""

    start: Tensor
    spread: Tensor

    @classmethod
    def of(cls, posterior: Posterior) -> "GaussianBlock":
        return cls(torch.from_numpy(posterior.coordinates), torch.from_numpy(posterior.variances).sqrt())

    @property
    def shape(self) -> torch.Size:
        return self.start.shape

    def at(self, move: Tensor) -> Tensor:
        return self.start + self.spread * move

    def penalty(self, move: Tensor) -> Float[Tensor, ""]:
        return self.at(move).square().sum() / 2

    def divergence(self, move: Tensor) -> float:
        """Of the approximate posterior from the prior. An entry without spread is not a parameter."""
        return float(self.penalty(move) - self.spread[self.spread > 0].log().sum())


class TrajectoryBlock(NamedTuple):
    """Scales move along the law's terms and the other motifs' scales. The smoother looks after their finer detail."""

    start: Float[Tensor, "sessions"]
    directions: Float[Tensor, "sessions moves"]
    information: Float[Tensor, "sessions moves"]  # the changes of it that give those directions
    slope: Float[Tensor, "moves"]
    curvature: Float[Tensor, "moves moves"]

    @classmethod
    def of(cls, own: Trajectory, others: Float[np.ndarray, "sessions rank"], centred: bool) -> "TrajectoryBlock":
        weight, shapes = own.precision[:, None], np.hstack([others, own.design])
        information = weight * (shapes - centred * (weight * shapes).sum(0) / (weight.sum() + 1e-300))
        directions = own.solve(information)
        sizes, axes = np.linalg.eigh(information.T @ directions)
        real = sizes > 1e-7 * sizes.max()
        information, directions = (part @ (axes[:, real] / np.sqrt(sizes[real])) for part in (information, directions))
        slope = (own.information - own.precision * own.mean) @ directions
        values, axes = np.linalg.eigh(directions.T @ (information - weight * directions))
        curvature = (axes * values.clip(1e-6)) @ axes.T
        return cls(*(torch.from_numpy(part) for part in (own.mean, directions, information, slope, curvature)))

    @property
    def shape(self) -> torch.Size:
        return self.slope.shape

    def at(self, move: Tensor) -> Tensor:
        return self.start + self.directions @ move

    def penalty(self, move: Tensor) -> Float[Tensor, ""]:
        return self.slope @ move + move @ self.curvature @ move / 2


class Objective:
    """Of a move away from where the closed-form updates ended. With `centred`, W₀ holds the sessions' mean."""

    def __init__(self, likelihood: Likelihood, factor: Factor, motifs: list[Motif], centred: bool) -> None:
        self.likelihood, self.factor, self.motifs = likelihood, factor, motifs
        sessions, units, features = factor.score.shape
        self.start = Means.of(motifs, (units, features, sessions))
        posteriors = [motif.posteriors[side] for side in (0, 1) for motif in motifs]
        self.bases = [torch.from_numpy(one.basis) for one in posteriors]
        self.patterns = [GaussianBlock.of(one) for one in posteriors]
        others = self.start.scales.numpy().T
        self.trajectories = [TrajectoryBlock.of(motif.trajectory, others, centred) for motif in motifs]
        self.blocks: list[Block] = [*likelihood.blocks, *self.patterns, *self.trajectories]
        self.size = sum(block.shape.numel() for block in self.blocks)
        spreads = [(*factor.curvatures_of_spread(motif), motif.trajectory.variance[:, None]) for motif in motifs]
        # Rounding must not leave the objective without a floor.
        self.spreads = [torch.tensor(np.array(part)).double().clamp(min=0) for part in zip(*spreads, strict=True)]

    def __call__(self, move: Move) -> Float[Tensor, ""]:
        moves = self._split(move)
        means = self._means(moves)
        priors = sum(block.penalty(own) for block, own in zip(self.blocks, moves, strict=True))
        return self.likelihood.loss(moves[: len(self.likelihood.blocks)], means) + priors + self._of_spread(means)

    @torch.no_grad()
    def accept(self, move: Move) -> tuple[list[Motif], float]:
        """The motifs after the move, and how far all posteriors are from their priors."""
        count = len(self.likelihood.blocks)
        moves, motifs = self._split(move), []
        post, pre, _ = self._means(moves)
        for index, (motif, block) in enumerate(zip(self.motifs, self.trajectories, strict=True)):
            information = motif.trajectory.information + (block.information @ moves[index - len(post)]).numpy()
            patterns = motif.post._replace(mean=post[index].numpy()), motif.pre._replace(mean=pre[index].numpy())
            motifs.append(Motif(*patterns, replace(motif.trajectory, information=information), motif.gain))
        divergence = sum(block.divergence(own) for block, own in zip(self.patterns, moves[count:], strict=False))
        divergence += sum(motif.trajectory.divergence for motif in motifs)
        return motifs, divergence + self.likelihood.accept(moves[:count], motifs)

    def _of_spread(self, means: Means) -> Tensor | float:
        """It keeps a weak motif from fitting noise."""
        if not self.motifs:
            return 0.0
        (a, b, regulariser), z, (da, db, dz) = self.factor.curvatures(means), means.scales[..., None] ** 2, self.spreads
        db = db + regulariser
        return (da * (b + db) * (z + dz) + a * db * (z + dz) + a * b * dz).sum() / 2

    def _split(self, move: Move) -> list[Tensor]:
        parts = move.split([block.shape.numel() for block in self.blocks])
        return [part.view(block.shape) for part, block in zip(parts, self.blocks, strict=True)]

    def _means(self, moves: list[Tensor]) -> Means:
        count, rank = len(self.likelihood.blocks), len(self.motifs)
        if not rank:
            return self.start
        patterns = zip(self.patterns, moves[count:], self.bases, strict=False)
        rows = [block.at(own) @ basis.T for block, own, basis in patterns]
        scales = [block.at(own) for block, own in zip(self.trajectories, moves[-rank:], strict=True)]
        means = Means(torch.cat(rows[:rank]), torch.cat(rows[rank:]), torch.stack(scales))
        return self.likelihood.rescaled(moves[:count], means)
