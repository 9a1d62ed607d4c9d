"""The Gaussian factor on each session's weights, and the motifs that it is a likelihood for.

Session k has the weights W₀ + Σ_r z_rk a_r b_rᵀ. Near the present ones, its log likelihood in a change δ is

    ⟨score_k, δ⟩ - ½ Σ_n (receiving part of δ)_n · (sending part of δ)_kn

`Factor` asks only for the contractions that the motifs need, so each observation keeps the curvature in its own form.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.relevance import Matrix, Posterior, Relevances, Shapes
from steer_pl.inference.timelines import PerSession
from steer_pl.inference.trajectory import Trajectory

Vector = Float[np.ndarray, "n"]


class Pattern(NamedTuple):
    """The posterior of a or of b."""

    mean: Vector
    covariance: Matrix
    relevances: Relevances

    def times(self, factor: float) -> "Pattern":
        return Pattern(self.mean * factor, self.covariance * factor**2, self.relevances * factor**2)

    @property
    def moment(self) -> Matrix:
        return self.covariance + np.outer(self.mean, self.mean)


@dataclass(frozen=True)
class Motif:
    post: Pattern
    pre: Pattern
    trajectory: Trajectory
    gain: float = 0.0  # in log evidence, over leaving the motif out
    posteriors: tuple[Posterior, ...] = ()  # of post and pre, straight after an update
    is_new: bool = False

    def upright(self) -> "Motif":
        """The same motif, with the largest entry of each pattern positive."""
        post, pre = (1 if side.mean[np.abs(side.mean).argmax()] >= 0 else -1 for side in (self.post, self.pre))
        trajectory = replace(self.trajectory, information=self.trajectory.information * post * pre)
        return Motif(self.post.times(post), self.pre.times(pre), trajectory, self.gain)


class Means(NamedTuple):
    """Of a, b and z."""

    post: Float[Tensor, "rank units"]
    pre: Float[Tensor, "rank features"]
    scales: Float[Tensor, "rank sessions"]

    @classmethod
    def of(cls, motifs: list[Motif], sizes: tuple[int, int, int]) -> "Means":
        rows = [(motif.post.mean, motif.pre.mean, motif.trajectory.mean) for motif in motifs]
        return cls(*(torch.tensor(np.reshape([row[i] for row in rows], (len(rows), n))) for i, n in enumerate(sizes)))


class Priors(NamedTuple):
    """The shapes of the priors on a and b."""

    post: Shapes
    pre: Shapes
    kinds: list[slice]  # of the shapes of b. A motif is of one kind, such as recurrent or input


class Projection(NamedTuple):
    """The factor along one sending pattern b."""

    score: Float[np.ndarray, "sessions units"]
    curvature: Float[np.ndarray, "sessions #units"]
    with_baseline: tuple[np.ndarray, ...] = ()  # whatever the factor needs to integrate W₀ out


class Conditional(NamedTuple):
    """The likelihood of a or of b, given the rest of the motif."""

    precision: Matrix
    information: Vector  # with W₀ integrated out
    absorbed: Matrix  # the part of the precision that W₀ takes away


class Factor(ABC):
    """`score` is kept as the likelihood's gradient at the present means, while motifs go in and out."""

    score: Float[np.ndarray, "sessions units features"]
    priors: Priors

    @abstractmethod
    def add(self, motif: Motif, sign: int) -> None:
        """Put a motif into the weights (1), or take it out (-1)."""

    @abstractmethod
    def project(self, pre: Pattern) -> Projection: ...

    @abstractmethod
    def on_scales(self, along: Projection, post: Pattern, present: PerSession) -> tuple[PerSession, PerSession]:
        """Each session's precision and information."""

    @abstractmethod
    def on_post(self, along: Projection, mean: PerSession, variance: PerSession) -> Conditional: ...

    @abstractmethod
    def on_pre(self, along: Projection, post: Pattern, mean: PerSession, variance: PerSession) -> Conditional: ...

    @abstractmethod
    def whitening(self) -> tuple[Float[np.ndarray, "units m"], Float[np.ndarray, "features n"]]:
        """Bases for a and b in which a new motif is looked for."""

    @abstractmethod
    def metrics(self) -> tuple[Matrix, Matrix]:
        """In which the sizes of a and b are compared with those of their priors."""

    @abstractmethod
    def curvatures(self, means: Means) -> tuple[Float[Tensor, "rank 1 n"], Float[Tensor, "rank sessions n"], Tensor]:
        """The receiving and the sending part of each motif's curvature, and what a regulariser adds to the second."""

    @abstractmethod
    def curvatures_of_spread(self, motif: Motif) -> tuple[Float[np.ndarray, "1 n"], Float[np.ndarray, "sessions n"]]:
        """The same two parts, of the covariances of a and b."""

    def update_baseline(self) -> None:  # noqa: B027 - an observation may move W₀ before it hands the factor over
        """Move W₀ to its posterior."""
