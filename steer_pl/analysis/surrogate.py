"""The closed loop near one protocol, in a form that is quick to optimise.

The loop is run once, under that protocol. What any other adds is taken to be quadratic in each session's features.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from scipy.stats import qmc
from torch import Tensor

from steer_pl.analysis.constraints import Constraints, Protocols
from steer_pl.analysis.future import Future
from steer_pl.analysis.outlook import ByRule
from steer_pl.data.protocols import Protocol
from steer_pl.runs.ruled import Changes

_MOST_PAIRED = 6  # features, beyond which their products are left out
_PROBES_PER_TERM = 2


class Readout(NamedTuple):
    """Something that is linear in the weights' change since the last recorded session."""

    terms: Callable[[Protocols], Float[Tensor, "candidates sessions terms"]]
    fading: Float[Tensor, "members sessions sessions"]
    reference: Float[Tensor, "members sessions n"]
    pushes: Float[Tensor, "members terms n"]

    def paths(self, protocols: Protocols) -> Float[Tensor, "candidates members sessions n"]:
        return self.reference + self.fading @ self.terms(protocols)[:, None] @ self.pushes

    def ends(self, protocols: Protocols) -> Float[Tensor, "candidates members n"]:
        left = self.fading[:, -1] @ self.terms(protocols)
        return self.reference[:, -1] + (left.transpose(0, 1) @ self.pushes).transpose(0, 1)


class Surrogate:
    @torch.no_grad()
    def __init__(self, future: Future, constraints: Constraints, near: Float[Tensor, "sessions features"]) -> None:
        ruled, self.near = future.fitted.ruled, near
        assert ruled is not None
        self.low, high = constraints.low.amin(0), constraints.high.amax(0)
        self.width, members = (high - self.low).clamp(min=1e-12), ruled.present.members
        self.changes = ByRule(future, Protocol(near.numpy(), [])).changes
        midway = ruled.present._replace(start=ruled.present.start + self.changes.mean((0, 1)) * ruled.step)
        count = _PROBES_PER_TERM * self._monomials(self.low).numel()
        probes = self.low + (high - self.low) * torch.from_numpy(qmc.Halton(len(high), seed=0).random(count))
        pushes = torch.stack([torch.add(*midway.pushes(ruled.circuit, probe)[:2]) for probe in probes]) / ruled.step
        self.pushes = torch.tensordot(torch.linalg.pinv(self._monomials(probes), 1e-4), pushes, 1).transpose(0, 1)
        interval, lags = ruled.typical_interval / ruled.circuit.units.interval, torch.arange(len(near))
        lags = lags[:, None] - lags
        self.fading = members.kept[:, None, None] ** ((lags.clamp(min=0) + 1) * interval - 1) * (lags >= 0)

    def through(self, read: Callable[[Changes], Tensor]) -> Readout:
        return Readout(
            lambda own: self._monomials(own) - self._monomials(self.near),
            self.fading,
            read(self.changes),
            read(self.pushes),
        )

    def _monomials(self, protocols: Float[Tensor, "*batch features"]) -> Float[Tensor, "*batch terms"]:
        return monomials(2 * (protocols - self.low) / self.width - 1).float()


def monomials(scaled: Float[Tensor, "*batch features"], curved: float = 1.0) -> Float[Tensor, "*batch terms"]:
    """The features, their squares and products times `curved`, and 1."""
    count = scaled.shape[-1]
    first, second = torch.triu_indices(count, count) if count <= _MOST_PAIRED else torch.arange(count).repeat(2, 1)
    return torch.cat([scaled, curved * scaled[..., first] * scaled[..., second], torch.ones_like(scaled[..., :1])], -1)
