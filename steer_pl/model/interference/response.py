"""How a signal that is added to the recording shows in the filter's errors, for an average unit on its own."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.model.observations.network import Network

Columns = Float[Tensor, "samples columns"]
Whitening = Float[Tensor, "units units"]
Poles = tuple[float, float]

STRONG_EVIDENCE = 9.0  # in log evidence: a part of the rig's state is expected in one session of 10,000
_SAMPLES = 20_000


class Response(NamedTuple):
    free: Poles  # of the unit and its indicator
    corrected: Poles  # of the same under the filter
    start_share: float

    @classmethod
    def of(cls, network: Network) -> "Response":
        left, kept = 1 - float(network.step.mean()), float(network.instrument.kept.mean())
        return cls((left + kept, -left * kept), network.poles(), float(network.instrument.start_share.mean()))

    def to_errors(self, signals: Columns, data: Stretches) -> Columns:
        signals = signals.clone()
        signals[data.edges[:-1]] *= self.start_share
        return through(_against(signals, self.free, data), self.corrected, data)

    def undone(self, errors: Columns, data: Stretches, first: Tensor | None = None) -> Columns:
        """The signals that give these errors, and that begin each stretch at `first`."""
        starts = torch.zeros_like(errors)
        if first is not None:
            starts[data.edges[:-1]] = first
        return starts + through(_against(errors - self.to_errors(starts, data), self.corrected, data), self.free, data)

    def evoked(self, data: Stretches, stimuli: int) -> Columns:
        """The errors that another bias, other input weights or other connections would give. None is the rig's."""
        direct = through(data.inputs[:, [*range(stimuli), -1]], self.corrected, data)
        return torch.cat([direct, through(direct[:, :stimuli], self.free, data)], 1)


def through(values: Columns, poles: Poles, data: Stretches) -> Columns:
    from steer_pl.kernels.fused_filter import pass_through

    values = values.clone(memory_format=torch.contiguous_format)
    if values.numel():
        pass_through(values.numpy(), data.edges, poles)
    return values


def whitening(errors: Columns) -> Whitening:
    """By the steps from one error to the next, in which a slow signal of the rig does not hide itself."""
    rows = torch.arange(1, len(errors), 1 + len(errors) // _SAMPLES)
    steps = (errors[rows] - errors[rows - 1]).nan_to_num_(0, 0, 0).double()
    covariance = steps.T @ steps / (2 * len(steps))
    own = covariance.diagonal().clamp(min=1e-2 * float(covariance.diagonal().mean()) + 1e-12)
    return torch.linalg.inv(torch.linalg.cholesky(covariance + own.diag() * (1e-2 + len(own) / len(steps)))).T.float()


def without(moments: Float[Tensor, "*batch n n"], count: int) -> Float[Tensor, "*batch n-count n-count"]:
    """The moments of the other columns, once the first `count` have been regressed out."""
    own, cross = moments[..., :count, :count], moments[..., :count, count:]
    ridge = (1e-5 * own.diagonal(0, -2, -1) + 1e-9).diag_embed()
    return moments[..., count:, count:] - cross.mT @ torch.linalg.solve(own + ridge, cross)


def _against(values: Columns, poles: Poles, data: Stretches) -> Columns:
    result = values - poles[0] * values[data.earlier(1)]
    return result - poles[1] * values[data.earlier(2)] if poles[1] else result
