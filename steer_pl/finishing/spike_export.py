"""From the posterior of a fit to spikes to the point process that a run stores."""

from dataclasses import replace

import numpy as np
import torch

from steer_pl.finishing.uncertainty import Visibility
from steer_pl.inference.factor import Motif
from steer_pl.inference.spikes.observation import SpikeObservation
from steer_pl.kernels.spike_scan import LAGS
from steer_pl.model.observations.rig import Drift
from steer_pl.model.point_process import PointProcess
from steer_pl.model.steer import Steer

_VANISHED = 1e-3


def export_spikes(
    own: SpikeObservation, motifs: list[Motif], seed: int
) -> tuple[Steer, list[Motif], Drift, Visibility]:
    model, units, peak = (
        own.scaffold.blank(seed, rank=len(motifs) or 1),
        len(own.theta),
        own.profile[:LAGS].max(),
    )
    dynamics, size = model.dynamics, np.sqrt(np.mean(own.gate**2)) + 1e-30
    assert isinstance(dynamics, PointProcess)
    values = {name: getattr(own.scaffold.dynamics, name) for name in ("companions", "sources", "rest")} | {
        "base": own.theta[:, :units] * peak,
        "drift_prior": np.array(own.drift_prior),
        "dilution": own.dilution,
        "filters": own.theta,
        "gate": own.gate / size,
        "profile": own.profile / peak,
    }
    for name, value in values.items():
        getattr(dynamics, name).copy_(torch.as_tensor(value))
    dynamics.summarise_inputs()
    # Where no motif raises the evidence there is no change, and only its direction is of use, to tests.
    shrunk = 1 if own.problem.settings.rank or any(motif.gain > 0 for motif in motifs) else _VANISHED
    motifs = [replace(one, post=one.post.times(peak * size), pre=one.pre.times(shrunk)) for one in motifs]
    # Spikes visit every direction, but errors are shared by the units that change together.
    sides = [side.mean for motif in motifs for side in (motif.post, motif.pre)]
    together = sum(np.outer(side, side) / (side @ side + 1e-30) for side in sides) + len(sides) * np.eye(units) / units
    drift = torch.from_numpy(own.drift).mT.float()
    return model, motifs, drift, Visibility(together, own.pathway_precision / peak**2)


def unsure_pairs(own: SpikeObservation) -> torch.Tensor:
    """A pair changes in proportion to its synapse, which may not even exist. The gate is its root mean square."""
    return torch.from_numpy(1 - np.square(own.theta[:, : len(own.gate)] / (own.gate + 1e-30))).clamp(0, 1).float()
