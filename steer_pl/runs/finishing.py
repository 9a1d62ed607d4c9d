"""From the last round of a generative fit to the model that a run keeps."""

from dataclasses import replace

import numpy as np
import torch

from steer_pl.data.split import Split, within
from steer_pl.finishing.export import export
from steer_pl.finishing.random_walk import choose_step_variance
from steer_pl.finishing.tracking import track_sessions
from steer_pl.finishing.within_pools import variance_within_pools
from steer_pl.inference.fit import Fit
from steer_pl.runs.fitted import Fitted


@torch.no_grad()
def finished(fit: Fit, split: Split) -> Fitted:
    """The model is made final first. Only then are the sessions read that it has not seen."""
    model, calibration, embeddings, drift = found = export(fit)
    source, description, seen = fit.source, fit.source.description, np.sort(fit.order)
    if model.blueprint.pools and calibration.uncertainty is not None:
        uncertainty = calibration.uncertainty._replace(within_pools=variance_within_pools(found, source, seen))
        calibration = replace(calibration, uncertainty=uncertainty)
    history = track_sessions(model, calibration, description, source, (embeddings, drift), seen)
    if history.evidence is not None:
        intervals = model.law.intervals(model.law.recorded_drive(description))
        steps = choose_step_variance(history.evidence, within(description.series, seen), intervals)
        calibration = replace(calibration, step_variance=steps)
    return Fitted(model, description, split, calibration, history, len(seen) * (len(seen) > len(split.seen)))
