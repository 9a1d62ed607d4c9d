"""From the last round of a generative fit to the model that a run keeps."""

from dataclasses import replace

import torch

from steer_pl.data.split import Sessions, Split, within
from steer_pl.data.windows import WindowSource
from steer_pl.inference.smoothing import choose_step_variance
from steer_pl.inference.starting import Fit
from steer_pl.inference.tracking import track_sessions
from steer_pl.inference.within_pools import unresolved
from steer_pl.runs.fitted import Fitted


@torch.no_grad()
def finished(fit: Fit, source: WindowSource, split: Split, seen: Sessions) -> Fitted:
    """The model is made final first. Only then are the sessions read that it has not `seen`."""
    model, calibration, embeddings, drift = found = fit.export()
    description = source.description
    if model.blueprint.pools and calibration.doubts is not None:
        calibration = replace(
            calibration, doubts=calibration.doubts._replace(unresolved=unresolved(found, source, seen))
        )
    history = track_sessions(model, calibration, description, source, (embeddings, drift), seen)
    if history.evidence is not None:
        intervals = model.law.recorded_drive(description)[:, -1]
        steps = choose_step_variance(history.evidence, within(description.series, seen), intervals)
        calibration = replace(calibration, step_variance=steps)
    return Fitted(model, description, split, calibration, history)
