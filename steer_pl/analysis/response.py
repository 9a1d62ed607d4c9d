"""The circuit's mean response to one stimulus."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float, Int
from torch import Tensor

from steer_pl.errors import SteerError, abridge
from steer_pl.model.observations.rig import Drift
from steer_pl.model.standardise import Standardised
from steer_pl.runs.fitted import Fitted, in_chunks

_SETTLING_TAUS, _LONGEST_SETTLING = 30, 600


@torch.no_grad()
def respond(
    fitted: Fitted,
    stimulus: Any,
    scales: Float[Tensor, "sessions rank"],
    subjects: Int[np.ndarray, "sessions"],
    from_rest: bool = True,
    drift: Drift | None = None,
) -> Float[Tensor, "sessions time channels"]:
    """In recorded units. Row t is the sample that row t of the stimulus first affects.

    The network starts at the mean activity, and `from_rest` it first settles there without a stimulus.
    """
    model, names = fitted.model, fitted.description.stimulus_names
    if isinstance(stimulus, pd.DataFrame) and set(names) <= set(stimulus):
        stimulus = stimulus[names]
    try:
        values = np.array(stimulus, np.float32)
    except (TypeError, ValueError):
        values = np.empty(0, np.float32)
    if values.ndim != 2 or values.shape[1] != len(names) or not len(values) or not np.isfinite(values).all():
        raise SteerError(
            f"The stimulus has shape {values.shape} or missing values. Give a row per sample, and a "
            f"finite number for each of {len(names)} channels: {abridge(names)}."
        )
    settling = min(_LONGEST_SETTLING, round(_SETTLING_TAUS / float(model.dynamics.step().mean()))) * from_rest
    inputs = model.standardiser.read_stimulus(torch.from_numpy(np.pad(values, ((settling, 0), (0, 0)))))
    responses = []
    for part in in_chunks(np.arange(len(scales)), model.state.units):
        start = torch.zeros(len(part), 1, 1, model.blueprint.channels)
        data = Standardised(start, start + 1, inputs.expand(len(part), 1, -1, -1), torch.from_numpy(subjects[part]))
        predicted = model.predict(data, scales[part], drift=None if drift is None else drift[part])
        responses.append(model.standardiser.restore(predicted)[:, 0, settling:])
    return torch.cat(responses)
