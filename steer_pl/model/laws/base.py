"""What all laws share.

A law reads a row of `drive` for each step from one session to the next. The row has a block for each dose in that
step: the session's own protocol, and then any stimulations that were not recorded. A block holds the scaled protocol,
what is remembered of earlier ones, and the time until the next dose or session, in typical intervals.
"""

import math

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from steer_pl.data.description import Description, varied
from steer_pl.data.split import Sessions, within

Embedding = Float[Tensor, "*batch embedding"]
Drive = Float[Tensor, "*batch drive"]
Dose = Float[Tensor, "*batch block"]


class Law(nn.Module):
    """On its own, it is the law that nothing changes."""

    protocol_gain: Float[Tensor, "features"]
    typical_interval: Float[Tensor, ""]

    def __init__(self, features: int, memory: float = 0.0, memory_power: int = 1) -> None:
        super().__init__()
        self.features, self.memory, self.memory_power = features, memory, memory_power
        self.register_buffer("protocol_gain", torch.zeros(features))
        self.register_buffer("typical_interval", torch.ones((), dtype=torch.float64))

    def transition(self, embedding: Embedding, dose: Dose) -> Embedding:
        """From the moment of one dose to that of the next."""
        return embedding

    def forward(self, embedding: Embedding, drive: Drive, **options: Tensor) -> Embedding:
        for dose in self.blocks(drive).unbind(-2):
            embedding = self.transition(embedding, dose, **options)
        return embedding

    def run(
        self, start: Embedding, drive: Float[Tensor, "*batch steps drive"], **options: Tensor
    ) -> Float[Tensor, "*batch steps embedding"]:
        """The embedding after each row of `drive`."""
        path = [start]
        for row in drive.unbind(-2):
            path.append(self(path[-1], row, **options))
        return torch.stack(path[1:], -2)

    def along(
        self,
        anchors: Float[Tensor, "*batch sessions embedding"],
        drive: Float[Tensor, "sessions drive"],
        paths: Int[np.ndarray, "paths length"],
    ) -> Float[Tensor, "*batch paths embedding"]:
        """The forecast for each path's last session, from the anchor at its first."""
        start = anchors[..., paths[:, 0], :].float()
        return self.run(start, drive[paths[:, :-1]].expand(*start.shape[:-1], -1, -1))[..., -1, :]

    def blocks(self, drive: Drive) -> Float[Tensor, "*batch doses block"]:
        return drive.unflatten(-1, (-1, 2 * self.features + 1))

    def intervals(self, drive: Drive) -> Float[Tensor, "*batch"]:
        return self.blocks(drive)[..., -1].sum(-1)

    def fit_scaling(self, description: Description, sessions: Sessions) -> None:
        """A feature gets no gain if every step had the same of it, at the same time: that cannot be told from drift."""
        if not (series := [one for one in within(description.series, sessions) if len(one) > 1]):
            return
        typical = np.median(np.concatenate([np.diff(description.times[one]) for one in series]))
        given, by_step = [], []
        for one in series:
            times, protocol, after = description.doses(one)
            steps, delays = np.zeros((len(one), self.features)), (times - description.times[one][after]) / typical
            np.add.at(steps, after, protocol * (1 + delays[:, None]))
            given.append(protocol[after < len(one) - 1])
            by_step.append(steps[:-1])
        size, usable = np.sqrt(np.square(np.concatenate(given)).mean(0)), varied(np.concatenate(by_step))
        self.protocol_gain.copy_(torch.from_numpy(usable / np.where(usable, size, 1)))
        self.typical_interval.fill_(typical)

    def drive(
        self,
        protocol: Float[Tensor, "*batch steps features"],
        intervals: Float[Tensor, "steps"],
        trace: Float[Tensor, "features"] | None = None,
    ) -> Float[Tensor, "*batch steps block"]:
        """A row for each of consecutive doses. `trace` is what is remembered at the first; by default, nothing."""
        scaled = protocol.to(self.protocol_gain) * self.protocol_gain
        traces = [torch.zeros_like(scaled[..., 0, :]) + (0 if trace is None else trace)]
        if self.memory:
            for row, interval in zip(scaled.unbind(-2)[:-1], intervals.tolist(), strict=False):
                traces.append(torch.lerp(row**self.memory_power, traces[-1], math.exp(-interval / self.memory)))
        remembered = torch.stack(traces, -2).expand_as(scaled)
        return torch.cat([scaled, remembered, intervals.to(scaled)[:, None].expand(*scaled.shape[:-1], 1)], -1)

    def recorded_drive(self, description: Description) -> Float[Tensor, "sessions drive"]:
        """Steps with fewer doses than others end in blocks of zeros, which do nothing."""
        doses = [description.doses(series) for series in description.series]
        most = max(np.bincount(own.after).max() for own in doses)
        rows = self.protocol_gain.new_zeros(len(description.times), most, 2 * self.features + 1)
        for series, (times, protocol, after) in zip(description.series, doses, strict=True):
            intervals = np.append(np.diff(times) / float(self.typical_interval), 1)
            place = np.arange(len(after)) - np.searchsorted(after, after)
            rows[series[after], place] = self.drive(torch.from_numpy(protocol), torch.from_numpy(intervals))
        return rows.flatten(1)


@torch.enable_grad()
def jacobian(
    law: Law, embedding: Float[Tensor, "points embedding"], drive: Float[Tensor, "points drive"]
) -> Float[Tensor, "points embedding embedding"]:
    """∂z^{k+1} / ∂z^k at each point."""
    slopes = torch.autograd.functional.jacobian(lambda z: law(z, drive).sum(0), embedding)
    return slopes.transpose(0, 1)
