"""The protocols that a design may choose from: a convex set, in the user's units."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from scipy import sparse
from scipy.optimize import linprog
from torch import Tensor

from steer_pl.errors import SteerError

Protocols = Float[Tensor, "candidates sessions features"]

_ALTERNATIONS = 6


@dataclass(frozen=True)
class Constraints:
    """Rest sessions have both bounds at zero. The dose is the sum of all entries' magnitudes."""

    low: Float[Tensor, "sessions features"]
    high: Float[Tensor, "sessions features"]
    budget: float | None
    max_step: float | None

    def project(self, protocols: Protocols) -> Protocols:
        """Near the nearest allowed protocols, by Dykstra's alternation. Exact without `max_step`."""
        if self.max_step is None:
            return self._within_bounds_and_budget(protocols)
        parts = (
            lambda x: self._within_step(x, 0),
            lambda x: self._within_step(x, 1),
            self._within_bounds_and_budget,
        )
        removed = [torch.zeros_like(protocols) for _ in parts]
        for _ in range(_ALTERNATIONS):
            for index, part in enumerate(parts):
                before = protocols + removed[index]
                protocols = part(before)
                removed[index] = before - protocols
        return protocols

    def repair(self, protocol: Float[Tensor, "sessions features"]) -> Float[Tensor, "sessions features"]:
        """The nearest protocol that breaks nothing, by a linear programme in it, its distance and its dose."""
        sessions, features = protocol.shape
        wanted, size = protocol.double().flatten().numpy(), protocol.numel()
        one = sparse.eye(size)
        rows = [[one, -one, None], [-one, -one, None], [one, None, -one], [-one, None, -one]]
        limits = [wanted, -wanted, np.zeros(size), np.zeros(size)]
        # Limits are drawn in a little, so that rounding cannot carry the result past them.
        if self.budget is not None:
            rows.append([None, None, sparse.csr_matrix(np.ones((1, size)))])
            limits.append(np.array([max(self.budget * (1 - 1e-6), min(self.budget, self._least_dose))]))
        if self.max_step is not None and sessions > 1:
            step = sparse.eye(size - features, size, features) - sparse.eye(size - features, size)
            rows += [[step, None, None], [-step, None, None]]
            limits += [np.full(size - features, self.max_step * (1 - 1e-6))] * 2
        bounds = [
            *zip(self.low.flatten().tolist(), self.high.flatten().tolist(), strict=True),
            *[(0, None)] * 2 * size,
        ]
        result = linprog(np.repeat([0.0, 1.0, 0.0], size), sparse.bmat(rows), np.concatenate(limits), bounds=bounds)
        if not result.success:
            raise SteerError(
                "No protocol meets the bounds, the budget, the greatest step and the rest sessions at once. "
                "Lower the minimum, or raise the budget or the greatest step."
            )
        return torch.from_numpy(result.x[:size]).view(sessions, features).clamp(self.low, self.high)

    @property
    def _least_dose(self) -> float:
        return float(torch.zeros_like(self.low).clamp(self.low, self.high).abs().sum())

    def _within_bounds_and_budget(self, protocols: Protocols) -> Protocols:
        """Shrink every entry towards zero by one amount, found by refining a grid."""
        if self.budget is None:
            return protocols.clamp(self.low, self.high)
        size, sign = protocols.abs(), protocols.sign()
        amount, width = torch.zeros_like(size[:, :1, :1]), size.amax((1, 2), keepdim=True)
        for _ in range(4):
            tried = amount + width * torch.linspace(0, 1, 17)[:, None, None, None]
            over = (sign * (size - tried).relu()).clamp(self.low, self.high).abs().sum(
                (2, 3), keepdim=True
            ) > self.budget
            width = width / 16 * over[0]
            amount = amount + width * (over.sum(0) - 1)
        return (sign * (size - amount - width).relu()).clamp(self.low, self.high)

    def _within_step(self, protocols: Protocols, first: int) -> Protocols:
        """Every other pair of neighbours is drawn together; the pairs do not overlap."""
        change = protocols.diff(dim=1)
        excess = (change - change.clamp(-(self.max_step or 0), self.max_step)) / 2
        excess[:, first::2] = 0
        pad = torch.nn.functional.pad
        return protocols + pad(excess, (0, 0, 0, 1)) - pad(excess, (0, 0, 1, 0))
