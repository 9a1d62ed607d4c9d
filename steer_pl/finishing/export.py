"""From the posterior to the model that a run stores."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from steer_pl.finishing.history import Calibration
from steer_pl.finishing.law import assign_law, calibration_of, law_afterwards
from steer_pl.finishing.spike_export import export_spikes
from steer_pl.finishing.trace_export import export_traces
from steer_pl.finishing.uncertainty import uncertainty_about
from steer_pl.inference.fit import Fit, linear_algebra
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.encoders import Embeddings
from steer_pl.model.observations.rig import Drift
from steer_pl.model.steer import Steer


class Exported(NamedTuple):
    """With a row for every recorded session. Those that the fit did not see are zero."""

    model: Steer
    calibration: Calibration
    embeddings: Embeddings
    drift: Drift


@torch.no_grad()
@linear_algebra()
def export(fit: Fit) -> Exported:
    estimate, description, order, seed = fit.estimate, fit.source.description, fit.order, fit.seed
    of_kind: Any = export_spikes if estimate.observation.scaffold.spiking else export_traces
    model, motifs, own_drift, visibility = of_kind(estimate.observation, estimate.motifs, seed)
    dynamics, laws = model.dynamics, estimate.observation.problem.laws
    assert isinstance(dynamics, LowRankDynamics) and model.readout is not None
    embeddings, drift = (
        torch.zeros(len(description.times), *shape) for shape in ([dynamics.rank], own_drift.shape[1:])
    )
    drift[order] = own_drift
    model.readout.weight.zero_()
    model.readout.bias.zero_()
    model.law.fit_scaling(description, order)
    if not motifs:
        return Exported(model, Calibration(1.0, 1.0, torch.zeros(1, *2 * [dynamics.rank])), embeddings, drift)
    post, pre = (torch.from_numpy(np.array([getattr(m, side).mean for m in motifs]).T) for side in ("post", "pre"))
    # A motif that has vanished still needs a direction.
    dynamics.motifs.assign(*((part + 1e-200) / (part + 1e-200).abs().amax(0) for part in (post, pre)))
    model.readout.weight.copy_(torch.diag(post.norm(dim=0) * pre.norm(dim=0)))
    law, trajectories = laws[estimate.law], [motif.trajectory for motif in motifs]
    embeddings[order] = torch.from_numpy(np.array([one.mean for one in trajectories]).T).float()
    if model.settings.law == "polynomial":
        if model.settings.staged:
            law, trajectories = law_afterwards(laws, trajectories)
        assign_law(model, law, trajectories, description, order, seed)
    calibration = replace(calibration_of(model, trajectories), uncertainty=uncertainty_about(motifs, visibility))
    return Exported(model, calibration, embeddings, drift)
