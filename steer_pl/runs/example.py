"""A few rollouts and a stimulus that a run keeps, so that its pictures and its measures need no data."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.recordings import Recordings
from steer_pl.data.windows import WindowSource
from steer_pl.runs.fitted import Fitted

_PIECES, _ROWS = 6, 200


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
        "probe": usual_stimulus(source.recordings, evoked=model.settings.observation == "amplitudes"),
    }


def usual_stimulus(recordings: Recordings, evoked: bool) -> Float[Tensor, "time stimuli"]:
    """Pieces of several sessions' stimuli, end to end. `evoked` amplitudes have no order, so theirs are spread out."""
    pieces = []
    for session in np.unique(np.linspace(0, recordings.sessions - 1, _PIECES).round()):
        trials = recordings._trials[recordings._trials[:, 0] == session]
        rows = np.nan_to_num(recordings._stimulus[trials[0, 1] : trials[-1, 2]])
        pieces.append(rows[:: 1 + len(rows) // _ROWS] if evoked else rows[np.append(rows.any(1), True).argmax() :])
    return torch.tensor(np.concatenate([piece[:_ROWS] for piece in pieces]))
