"""What a kind of recording gives the fit. The motifs, the law, the objective and the lifecycle are the same for all.

A new kind of trace needs only a `Link` in `model.observations`. A recording of another form implements `Observation`,
is listed in `inference.start`, and says in `finishing` how it is stored.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.inference.factor import Factor, Means, Motif
from steer_pl.inference.problem import Problem
from steer_pl.model.observations.rig import Drift
from steer_pl.model.steer import Steer

Update = Callable[[Factor], list[Motif]]


class NoImprovement(ArithmeticError):
    """A step could not be made, or made things worse."""


class Block(Protocol):
    """Parameters that move in coordinates in which their approximate posterior is white."""

    @property
    def shape(self) -> torch.Size: ...

    def penalty(self, move: Tensor) -> Float[Tensor, ""]:
        """Minus the log prior."""


class Likelihood(ABC):
    """The observation's term in one round's objective, with the parameters that it adds to the motifs'."""

    blocks: Sequence[Block] = ()

    def rescaled(self, moves: list[Tensor], means: Means) -> Means:
        """The motifs, if they follow the observation's own parameters."""
        return means

    @abstractmethod
    def loss(self, moves: list[Tensor], means: Means) -> Float[Tensor, ""]:
        """Minus the log likelihood."""

    @abstractmethod
    def accept(self, moves: list[Tensor], motifs: list[Motif]) -> float:
        """Give the observation these parameters. Returns how far their posterior is from their prior."""


class Observation(ABC):
    """One subject's sessions, with W₀, the fast model and the rig's state. `scaffold` has the sizes and the scaling."""

    scaffold: Steer
    problem: Problem

    @abstractmethod
    def step(self, motifs: list[Motif], update: Update | None) -> tuple[Factor, list[Motif]]:
        """Form the Gaussian factor at the present weights, let `update` move the motifs on it, and move W₀ too."""

    @abstractmethod
    def likelihood(self, factor: Any, motifs: list[Motif]) -> Likelihood:
        """Straight after the step that gave this factor."""

    @abstractmethod
    def deviance(self, motifs: list[Motif]) -> float:
        """Minus the log likelihood, up to a constant."""

    @property
    @abstractmethod
    def values(self) -> float:
        """How many values or spikes the likelihood is of."""

    @abstractmethod
    def weights(self, motifs: list[Motif]) -> Float[Tensor, "sessions units features"]: ...

    @abstractmethod
    def size(self, motif: Motif) -> float:
        """The norm of its pattern, as a change of the weights."""

    def reweight(self, motifs: list[Motif]) -> None:  # noqa: B027 - a likelihood may have no noise to measure
        """Measure the noise, and what the rig added. A round ends with this."""

    def settled(self, motifs: list[Motif]) -> list[Motif]:
        """After any moves along which the likelihood is flat. A round begins with these."""
        return motifs

    @abstractmethod
    def on(self, source: WindowSource, order: Sessions, problem: Problem, motifs: list[Motif], drift: Drift) -> Self:
        """The same circuit in other sessions, given a guess at their scales and their rig's state."""

    def state(self) -> dict[str, Any]:
        """All but the recordings, as arrays, tensors and plain values."""
        given = ("scaffold", "problem", "recorded", "data", "trains", "unused")
        return {name: value for name, value in vars(self).items() if name not in given}

    @classmethod
    @abstractmethod
    def restored(
        cls,
        state: dict[str, Any],
        scaffold: Steer,
        source: WindowSource,
        order: Sessions,
        problem: Problem,
        motifs: list[Motif],
        device: torch.device,
    ) -> Self: ...
