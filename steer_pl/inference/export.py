"""From the posterior to the model that a run stores."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions
from steer_pl.inference.estimate import Estimate
from steer_pl.inference.fitted_law import assign_law, calibration_of, law_afterwards
from steer_pl.inference.history import Calibration
from steer_pl.inference.uncertainty import uncertainty_about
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
def export(estimate: Estimate, description: Description, order: Sessions, seed: int) -> Exported:
    model, motifs, own_drift, visibility = estimate.observation.export(estimate.motifs, seed)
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
