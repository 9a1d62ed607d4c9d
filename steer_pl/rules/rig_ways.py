"""The slow parts of a rig's state, each as the change of the weights that would do the same."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.model.interference import KINDS
from steer_pl.model.observations.trace_factor import Quadratic

Coefficients = Float[Tensor, "*batch modes*ways"]

_MOST_COEFFICIENTS = 1200  # which bounds the time. Faster modes stay as the fit found them
_WIDEST_SHARE = 0.2  # of the channels' mean, as a spread over the sessions


class Part(NamedTuple):
    """In a session, each way has the size modes · coefficients."""

    ways: Float[Tensor, "ways units features"]
    spreads: Float[Tensor, "modes ways"]  # of the coefficients' widest prior
    fitted: Float[Tensor, "modes ways"]  # the coefficients that the fit has taken out


def rig_parts(own: TraceObservation, local: Quadratic) -> tuple[Float[Tensor, "sessions modes"], list[Part]]:
    """The modes. Then the share of their mean that all channels take in, each one's own share, and any drift."""
    walk, ones, as_weights = own.problem.walk, own.scaffold.ones().double().flatten(), local.drift_as_weights
    count = max(1, _MOST_COEFFICIENTS // (3 * len(ones)))
    each = as_weights.taken_in(torch.diag(ones)[..., None] / ones / len(ones))
    spreads = torch.from_numpy(_WIDEST_SHARE * np.sqrt(walk.variances[:count, None] / walk.spread))
    modes, shares = torch.from_numpy(walk.modes[:, :count]), own.interference[:, [KINDS.index("reference")]].double()
    of_each = spreads.expand(-1, len(each))
    parts = [Part(each.sum(0, keepdim=True), spreads, modes.T @ shares), Part(each, of_each, 0 * of_each)]
    if own.drift.any():
        drift = own.drift_posterior(local.drift_score, local.drift)
        ways = as_weights.changes(torch.from_numpy(drift.found.basis.T))
        spreads = torch.from_numpy(drift.scale[:count]).expand(-1, len(ways))
        parts.append(Part(ways, spreads, spreads * drift.block.start[:count]))
    return modes, parts


class Ways:
    """Their likelihood. Rows have been turned, so that a session's curvature is its gram."""

    def __init__(
        self,
        modes: Float[Tensor, "sessions modes"],
        ways: Float[Tensor, "ways units features"],
        grams: Float[Tensor, "sessions features features"],
    ) -> None:
        self.modes, self.ways, self.grams = modes, ways, grams
        each = torch.stack([self._bent(session) @ ways.flatten(1).T for session in range(len(grams))])
        self.precision = torch.einsum("kmn,kuv->munv", modes[..., None] * modes[:, None], each).flatten(2).flatten(0, 1)

    def information(self, scores: Float[Tensor, "sessions units features"]) -> Coefficients:
        return (self.modes.T @ scores.flatten(1) @ self.ways.flatten(1).T).flatten()

    def overlap(self, session: int, changes: Float[Tensor, "*batch units features"]) -> Coefficients:
        """The curvature between those and each coefficient, in one session."""
        return (self.modes[session, :, None] * (changes.flatten(-2) @ self._bent(session).T)[..., None, :]).flatten(-2)

    def explained(self, coefficients: Coefficients) -> Iterator[Float[Tensor, "*batch units features"]]:
        """Of each session's score."""
        for session, modes in enumerate(self.modes):
            sizes = modes @ coefficients.unflatten(-1, (len(modes), -1))
            yield (sizes @ self._bent(session)).unflatten(-1, self.ways.shape[1:])

    def _bent(self, session: int) -> Float[Tensor, "ways units*features"]:
        return (self.ways @ self.grams[session]).flatten(1)


class RigPosterior(NamedTuple):
    """The coefficients' covariance is spreads (root rootᵀ)⁻¹ spreads, among those that are `used`."""

    used: Int[Tensor, "used"]
    spreads: Float[Tensor, "used"]
    root: Float[Tensor, "used used"]

    @classmethod
    def of(cls, ways: Ways, parts: list[Part], widths: list[float]) -> "RigPosterior":
        """Each part's prior has that share of its widest spread."""
        spreads = torch.cat([width * one.spreads for width, one in zip(widths, parts, strict=True)], 1).flatten()
        own = spreads[used := spreads.nonzero()[:, 0]]
        precision = ways.precision[used][:, used] * own * own[:, None] + torch.eye(len(own))
        return cls(used, own, torch.linalg.cholesky(precision))

    def white(self, information: Float[Tensor, "columns n"]) -> Float[Tensor, "used columns"]:
        return torch.linalg.solve_triangular(self.root, (information[:, self.used] * self.spreads).T, upper=False)

    def mean(self, information: Float[Tensor, "columns n"]) -> Float[Tensor, "columns n"]:
        solved = torch.linalg.solve_triangular(self.root.T, self.white(information), upper=True).T * self.spreads
        return torch.zeros_like(information).index_copy_(1, self.used, solved)
