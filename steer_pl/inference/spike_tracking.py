"""What a finished point process makes of each session: its slow state, and its gains and baselines."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions, within
from steer_pl.data.windows import WindowSource
from steer_pl.inference.history import Calibration, Drifts, History
from steer_pl.inference.joint_fit import linear_algebra
from steer_pl.inference.kalman import follow
from steer_pl.inference.spike_sessions import DriftPrior, OwnDrift, SessionReader, in_threads
from steer_pl.inference.spike_trains import read_trains
from steer_pl.kernels.spike_scan import Trains
from steer_pl.model.encoders import Embeddings, Evidence
from steer_pl.model.observation import Drift
from steer_pl.model.point_process import PointProcess
from steer_pl.model.steer import Steer

_NEWTON_STEPS = 3


class Reading(NamedTuple):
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
        self.sessions = SessionReader(dynamics)
        self.sessions.prior = DriftPrior(*dynamics.drift_prior.double().numpy())

    def read(self, trains: Trains, embedding: np.ndarray, drift: OwnDrift) -> Reading:
        """Courses have unit spread, so a prior of that spread keeps the step from running off along a faint motif."""
        theta, units = self.theta.copy(), len(self.theta)
        theta[:, :units] += np.tensordot(embedding, self.patterns, 1)
        local = self.sessions.local(trains, theta, self.profile, drift)
        curvature, by_unit = local.scan.curvature[:, :units, :units], self.patterns.swapaxes(0, 1)
        precision = (by_unit @ curvature @ by_unit.swapaxes(1, 2)).sum(0)
        pull = np.tensordot(self.patterns, local.scan.gradient[:, :units])
        move, step = np.linalg.solve(precision + np.eye(len(pull)), pull), np.zeros_like(theta)
        step[:, :units] = np.tensordot(move, self.patterns, 1)
        information = pull + precision @ embedding
        return Reading(precision, information, embedding + move, drift + local.drift_after(step))

    def read_afresh(self, trains: Trains) -> Reading:
        embedding, drift = np.zeros(len(self.patterns)), self.sessions.first_drift(trains)
        for _ in range(_NEWTON_STEPS):
            reading = self.read(trains, embedding, drift)
            embedding, drift = reading.embedding, reading.drift
        return reading


@torch.no_grad()
def track_spike_sessions(
    model: Steer,
    calibration: Calibration,
    description: Description,
    source: WindowSource,
    known: History | tuple[Embeddings, Drift],
    seen: Sessions,
) -> History:
    """As `track_sessions`. A session's gains and baselines owe nothing to any other."""
    reader, count = SpikeReader(model), len(description.times)
    skipped = count - source.recordings.sessions

    def read(session: int) -> Reading:
        (trains,) = read_trains(source.recordings, np.array([session - skipped]), reader.sources)
        if isinstance(known, History) or session not in seen:
            return reader.read_afresh(trains)
        return reader.read(trains, known[0][session].double().numpy(), known[1][session].T.double().numpy())

    with linear_algebra():
        readings = list(in_threads(read, range(skipped, count)))
    precision, information, _, drift = (torch.tensor(np.array(part)) for part in zip(*readings, strict=True))
    evidence, drift = Evidence(precision, information), drift.mT.float()
    if isinstance(known, History):
        assert known.evidence is not None and known.drift is not None
        evidence = Evidence(*(torch.cat(pair) for pair in zip(known.evidence, evidence, strict=True)))
        drift = torch.cat([known.drift.pooled, drift])
    drifts = Drifts(drift, drift, *torch.zeros(2, count, 0))
    if calibration.noise is None:
        nothing = torch.zeros(count, model.embedding_size)
        return History(nothing, nothing, nothing, None, drifts)
    series, drive = description.series, model.law.recorded_drive(description)
    states = follow(model.law, calibration, evidence, series, drive)
    # Held-out sessions must not colour the estimates of the earlier ones.
    states.pooled[seen] = follow(model.law, calibration, evidence, within(series, seen), drive).pooled[seen]
    return History(evidence.estimate().float(), states.pooled, states.causal, evidence, drifts)
