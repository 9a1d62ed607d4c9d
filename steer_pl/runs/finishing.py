"""From the last round of a generative fit to the model that a run keeps."""

from dataclasses import replace

import numpy as np
import torch

from steer_pl.data.split import Split, within
from steer_pl.finishing.export import export
from steer_pl.finishing.random_walk import choose_step_variance
from steer_pl.finishing.spike_export import unsure_pairs
from steer_pl.finishing.support import support_for
from steer_pl.finishing.tracking import track_sessions
from steer_pl.finishing.unvisited import unvisited
from steer_pl.finishing.within_pools import variance_within_pools
from steer_pl.inference.fit import Fit
from steer_pl.inference.spikes.observation import SpikeObservation
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.model.steer import Steer
from steer_pl.runs.fitted import Fitted


@torch.no_grad()
def finished(fit: Fit, split: Split) -> Fitted:
    """The model is made final first. Only then are the sessions read that it has not seen."""
    model, calibration, embeddings, drift = found = export(fit)
    source, description, seen = fit.source, fit.source.description, np.sort(fit.order)
    if model.blueprint.pools and calibration.uncertainty is not None:
        pooled = calibration.uncertainty._replace(within_pools=variance_within_pools(found, source, seen))
        calibration = replace(calibration, uncertainty=pooled)
    own, motifs = fit.estimate.observation, fit.estimate.motifs
    local = own.quadratic(motifs) if isinstance(own, TraceObservation) and motifs else None
    if local and (uncertainty := calibration.uncertainty):
        uncertainty.pre[:-1] += torch.from_numpy(np.array([unvisited(motif, local) for motif in motifs]))
    if isinstance(own, SpikeObservation) and (uncertainty := calibration.uncertainty):
        calibration = replace(calibration, uncertainty=uncertainty._replace(pairs=unsure_pairs(own)))
    if len(seen) == len(description.times) and _is_free(model):
        calibration = replace(calibration, support=support_for(fit.estimate, local))
    history = track_sessions(model, calibration, description, source, (embeddings, drift), seen)
    if history.evidence is not None:
        intervals = model.law.intervals(model.law.recorded_drive(description))
        steps = choose_step_variance(history.evidence, within(description.series, seen), intervals)
        calibration = replace(calibration, step_variance=steps)
    fitted = Fitted(model, description, split, calibration, history, len(seen) * (len(seen) > len(split.seen)))
    if fitted.has_law and (uncertainty := calibration.uncertainty):
        fitted.calibration = replace(calibration, uncertainty=uncertainty.trying(fitted.doses[:, : model.law.features]))
    return fitted


def _is_free(model: Steer) -> bool:
    own = model.settings
    plain = own.shared_weights and own.encoder != "none" and not (model.latent or own.ridge or own.shrinkage)
    return bool(plain and (model.spiking or (own.plastic_inputs and own.plastic_bias)))
