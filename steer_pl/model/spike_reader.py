"""The Gaussian factor of spikes on the scales, under a model whose motifs are fixed."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from steer_pl.kernels.spike_scan import Trains
from steer_pl.model.observations.spike_factor import DriftPrior, OwnDrift, SessionReader
from steer_pl.model.point_process import PointProcess
from steer_pl.model.steer import Steer

_NEWTON_STEPS = 3


class Peak(NamedTuple):
    """One session's likelihood in its embedding, and the embedding and drift after a step towards its peak."""

    precision: Float[np.ndarray, "embedding embedding"]
    information: Float[np.ndarray, "embedding"]
    embedding: Float[np.ndarray, "embedding"]
    drift: OwnDrift


class SpikeReader:
    @torch.no_grad()
    def __init__(self, model: Steer) -> None:
        dynamics = model.dynamics
        assert isinstance(dynamics, PointProcess)
        self.sources, self.theta, self.profile = (
            part.double().numpy() for part in (dynamics.sources, dynamics.filters, dynamics.profile)
        )
        corners = torch.cat([torch.zeros(1, dynamics.rank), torch.eye(dynamics.rank)])
        weights = model.connectivity(model.scales(corners)).double().numpy()
        self.theta[:, : dynamics.units], self.patterns = weights[0], weights[1:] - weights[0]
        self.sessions = SessionReader(
            dynamics, DriftPrior(*dynamics.drift_prior.double().numpy()), float(dynamics.dilution)
        )

    def read(self, trains: Trains, embedding: np.ndarray, drift: OwnDrift) -> Peak:
        """Scales have unit spread, so a prior of that spread keeps the step from running off along a faint motif."""
        theta, units = self.theta.copy(), len(self.theta)
        theta[:, :units] += np.tensordot(embedding, self.patterns, 1)
        local = self.sessions.local(trains, theta, self.profile, drift)
        curvature, by_unit = local.scan.curvature[:, :units, :units], self.patterns.swapaxes(0, 1)
        precision = (by_unit @ curvature @ by_unit.swapaxes(1, 2)).sum(0)
        score = np.tensordot(self.patterns, local.scan.gradient[:, :units])
        move, step = np.linalg.solve(precision + np.eye(len(score)), score), np.zeros_like(theta)
        step[:, :units] = np.tensordot(move, self.patterns, 1)
        information = score + precision @ embedding
        return Peak(precision, information, embedding + move, drift + local.drift_after(step))

    def read_afresh(self, trains: Trains) -> Peak:
        embedding, drift = np.zeros(len(self.patterns)), self.sessions.first_drift(trains)
        for _ in range(_NEWTON_STEPS):
            peak = self.read(trains, embedding, drift)
            embedding, drift = peak.embedding, peak.drift
        return peak
