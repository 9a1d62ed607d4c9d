"""Slow laws: z^{k+1} = g(z^k, ū^k), where ū^k is session k's protocol.

A law reads a row of `drive` per session: the scaled protocol, what it remembers of earlier protocols,
and last the interval to the next session, in typical intervals.
"""

import math

import numpy as np
import torch
from jaxtyping import Float
from sklearn.preprocessing import PolynomialFeatures
from torch import Tensor, nn

from steer_pl.data.description import Description, varied
from steer_pl.data.split import Sessions, within
from steer_pl.model.settings import LawShape

Embedding = Float[Tensor, "*batch embedding"]
Drive = Float[Tensor, "*batch drive"]

MEMBERS = 100
_MOST_SUBSTEPS = 200


class Law(nn.Module):
    """The law that nothing changes, and the scaling that all laws share."""

    protocol_gain: Float[Tensor, "features"]
    typical_interval: Float[Tensor, ""]

    def __init__(self, features: int, memory: float = 0.0, memory_power: int = 1) -> None:
        super().__init__()
        self.features, self.memory, self.memory_power = features, memory, memory_power
        self.register_buffer("protocol_gain", torch.zeros(features))
        self.register_buffer("typical_interval", torch.ones((), dtype=torch.float64))

    def forward(self, embedding: Embedding, drive: Drive) -> Embedding:
        return embedding

    def run(
        self, start: Embedding, drive: Float[Tensor, "*batch steps drive"], **options: Tensor
    ) -> Float[Tensor, "*batch steps embedding"]:
        """The embedding after each row of `drive`."""
        path = [start]
        for row in drive.unbind(-2):
            path.append(self(path[-1], row, **options))
        return torch.stack(path[1:], -2)

    def fit_scaling(self, description: Description, sessions: Sessions) -> None:
        """A feature that never varied gets no gain: its effect cannot be told from drift."""
        series = within(description.series, sessions)
        protocol = description.protocol[np.concatenate([one[:-1] for one in series])]
        size, usable = np.sqrt(np.square(protocol).mean(0)), varied(protocol)
        self.protocol_gain.copy_(torch.from_numpy(usable / np.where(usable, size, 1)))
        self.typical_interval.fill_(np.median(np.concatenate([np.diff(description.times[one]) for one in series])))

    def drive(
        self,
        protocol: Float[Tensor, "*batch steps features"],
        intervals: Float[Tensor, "steps"],
        trace: Float[Tensor, "features"] | None = None,
    ) -> Float[Tensor, "*batch steps drive"]:
        """Rows for consecutive sessions. `trace` is what is remembered at the first; by default, nothing."""
        scaled = protocol.to(self.protocol_gain) * self.protocol_gain
        traces = [torch.zeros_like(scaled[..., 0, :]) + (0 if trace is None else trace)]
        if self.memory:
            for row, interval in zip(scaled.unbind(-2)[:-1], intervals.tolist(), strict=False):
                traces.append(torch.lerp(row**self.memory_power, traces[-1], math.exp(-interval / self.memory)))
        remembered = torch.stack(traces, -2).expand_as(scaled)
        return torch.cat([scaled, remembered, intervals.to(scaled)[:, None].expand(*scaled.shape[:-1], 1)], -1)

    def recorded_drive(self, description: Description) -> Float[Tensor, "sessions drive"]:
        rows = self.protocol_gain.new_zeros(len(description.times), 2 * self.features + 1)
        for series in description.series:
            intervals = np.append(np.diff(description.times[series]) / float(self.typical_interval), 1)
            rows[series] = self.drive(torch.from_numpy(description.protocol[series]), torch.from_numpy(intervals))
        return rows


class RnnLaw(Law):
    """The paper's: z ← z + τ_z (W_z tanh(z) - z + B_u ū + b_z), with τ_z compounded over the interval."""

    def __init__(self, features: int, size: int) -> None:
        super().__init__(features)
        self.recurrent = nn.Parameter(torch.eye(size))
        self.protocol_weights = nn.Parameter(torch.zeros(features, size))
        self.bias = nn.Parameter(torch.zeros(size))
        self.rate_logit = nn.Parameter(torch.tensor(-4.0))

    def forward(self, embedding: Embedding, drive: Drive) -> Embedding:
        target = torch.tanh(embedding) @ self.recurrent.T + drive[..., : self.features] @ self.protocol_weights
        kept = torch.sigmoid(-self.rate_logit) ** drive[..., -1:]
        return embedding + (1 - kept) * (target + self.bias - embedding)


class PolynomialLaw(Law):
    """ż = -leak z + Θ f, where f holds monomials of ū, alone and times its trace or times z.

    Terms that hold ū act once per session unless `dose_per_time`; the others act over elapsed time.
    `members` are bootstrap refits of Θ.
    """

    powers: Float[Tensor, "monomials features"]
    members: Float[Tensor, "members terms embedding"]

    def __init__(self, features: int, size: int, shape: LawShape) -> None:
        super().__init__(features, shape.memory, shape.memory_power)
        self.shape = shape
        self.counts = _monomial_counts(features, shape)
        powers = np.zeros((1, features))
        if max(self.counts) > 1:
            powers = PolynomialFeatures(max(shape.degree, shape.coupling_degree)).fit(powers).powers_
        self.register_buffer("powers", torch.tensor(powers, dtype=torch.float32), persistent=False)
        terms = count_terms(features, size, shape)
        self.coefficients = nn.Parameter(torch.zeros(terms, size))
        self.register_buffer("members", torch.zeros(MEMBERS, terms, size))

    def terms(self, embedding: Embedding, drive: Drive) -> Float[Tensor, "*batch terms"]:
        protocol, trace, interval = drive.split([self.features, self.features, 1], -1)
        monomials = (protocol[..., None, :] ** self.powers).prod(-1)
        if not self.shape.dose_per_time:
            monomials = torch.cat([monomials[..., :1], monomials[..., 1:] / interval], -1)
        factors = (torch.ones_like(interval), trace, embedding)
        products = [monomials[..., :n, None] * x[..., None, :] for n, x in zip(self.counts, factors, strict=True)]
        return torch.cat([product.flatten(-2) for product in products], -1)

    def forward(
        self,
        embedding: Embedding,
        drive: Drive,
        coefficients: Float[Tensor, "*batch terms embedding"] | None = None,
    ) -> Embedding:
        theta = self.coefficients if coefficients is None else coefficients
        steps = substeps(drive)
        for step in range(int(steps.max())):
            velocity = (self.terms(embedding, drive)[..., None] * theta).sum(-2) - self.shape.leak * embedding
            embedding = embedding + velocity * (drive[..., -1:] / steps * (step < steps))
        return embedding


@torch.enable_grad()
def jacobian(
    law: Law, embedding: Float[Tensor, "points embedding"], drive: Float[Tensor, "points drive"]
) -> Float[Tensor, "points embedding embedding"]:
    """∂z^{k+1} / ∂z^k at each point."""
    slopes = torch.autograd.functional.jacobian(lambda z: law(z, drive).sum(0), embedding)
    return slopes.transpose(0, 1)


def substeps(drive: Drive) -> Float[Tensor, "*batch 1"]:
    """A long gap is crossed in steps of about one typical interval, or Euler's method would overshoot."""
    return drive[..., -1:].detach().round().clamp(1, _MOST_SUBSTEPS)


def count_terms(features: int, size: int, shape: LawShape) -> int:
    alone, with_trace, with_embedding = _monomial_counts(features, shape)
    return alone + with_trace * features + with_embedding * size


def _monomial_counts(features: int, shape: LawShape) -> list[int]:
    degrees = (shape.degree, shape.degree - 1 if shape.memory else -1, shape.coupling_degree)
    return [math.comb(features + degree, degree) if degree >= 0 else 0 for degree in degrees]
