"""A few rollouts that a run keeps, so that its pictures need no data."""

import numpy as np
import torch
from torch import Tensor

from steer_pl.data.windows import WindowSource
from steer_pl.runs.fitted import Fitted


@torch.no_grad()
def rollout_example(fitted: Fitted, source: WindowSource) -> dict[str, Tensor]:
    """The first windows of the middle held-out session, on its three liveliest channels.

    Where none was held out, it is the last, and "frozen" means the weights of the first.
    """
    anchor, later = next(fitted.held_out(), (0, np.array([len(fitted.scales) - 1])))
    session, model = later[len(later) // 2], fitted.model
    windows = source.tiles(np.array([session]))
    data = model.standardiser(windows)
    channels = (
        (data.activity[0] * model.standardiser.scale * data.observed[0])
        .flatten(0, 1)
        .std(0)
        .argsort(descending=True)[:3]
    )
    inferred = model.standardiser.restore(fitted.cross_predict(np.array([session]), data))
    frozen = model.standardiser.restore(
        model.predict(data, model.scales(fitted.history.causal[[anchor]]), drift=fitted.drift(np.array([anchor])))
    )
    shown = {"data": windows.activity, "inferred": inferred, "frozen": frozen}
    return {name: x[0, :8][..., channels].clone() for name, x in shown.items()} | {
        "channels": channels,
        "session": torch.tensor(session),
    }
