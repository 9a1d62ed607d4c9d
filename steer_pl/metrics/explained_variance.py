"""EV = 1 - total squared error / total variance about each channel's mean, pooled over all that is scored."""

import torch
from jaxtyping import Float
from torch import Tensor
from torchmetrics import Metric


class ExplainedVariance(Metric):
    """NaN in the target is missing. Pooling keeps it sound where single sessions are flat."""

    higher_is_better = True
    count: Tensor
    total: Tensor
    energy: Tensor
    error: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__(sync_on_compute=False)
        for name in ("count", "total", "energy", "error"):
            self.add_state(name, torch.zeros(channels, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, predicted: Float[Tensor, "*batch channels"], target: Float[Tensor, "*batch channels"]) -> None:
        error, target = (predicted - target).flatten(0, -2), target.flatten(0, -2)
        count: Tensor | int = len(target)
        if target.sum().isnan():
            missing = target.isnan()
            error, target, count = error.masked_fill(missing, 0), target.nan_to_num(), (~missing).sum(0)
        target = target.double()
        self.count += count
        self.total += target.sum(0)
        self.energy += target.square().sum(0)
        self.error += error.double().square().sum(0)

    def compute(self) -> Float[Tensor, ""]:
        return 1 - self.error.sum() / (self.energy - self.total.square() / self.count.clamp(min=1)).sum()
