"""The usual rival for spikes: a GLM with coupling, history and stimulus filters, fitted to each session alone.

Each is shrunk towards the GLM of all seen sessions, by the ridge with which a session best predicts the next.
"""

import numpy as np

from steer_pl import Recordings
from steer_pl.kernels.spike_scan import LAGS, Shapes, Trains, scan
from steer_pl.model.observations.spike_trains import read_trains, usual_sources
from steer_pl.model.point_process import Columns, summed_basis

_SYNAPTIC_TICKS = range(2, 8)
_RIDGES = (1, 10, 100, 1000)
_POOLED_STEPS, _SESSION_STEPS = 12, 4
_NO_CROWD = 1e9


def coupling_by_session(recordings: Recordings, seen: np.ndarray) -> np.ndarray:
    """(sessions, to, from), in log odds."""
    units, sources = recordings.channels, usual_sources(recordings, seen)
    trains, columns = read_trains(recordings, np.arange(recordings.sessions), sources), Columns(units, len(sources))
    profile = np.tile(np.isin(np.arange(1, LAGS + 1), _SYNAPTIC_TICKS), 2).astype(float)
    shapes = Shapes(profile, summed_basis(sources[:, 1]), np.zeros((units, units)))

    def fitted(own: list[Trains], centre: np.ndarray, ridge: float, steps: int) -> np.ndarray:
        theta = centre.copy()
        for _ in range(steps):
            gradient, curvature = ridge * (centre - theta), ridge * np.eye(columns.size)
            for found in (scan(one, theta, shapes, _NO_CROWD) for one in own):
                gradient, curvature = gradient + found.gradient, curvature + found.curvature
            theta += np.linalg.solve(curvature, gradient[..., None])[..., 0].clip(-1, 1)
        return theta

    start = np.zeros((units, columns.size))
    start[:, columns.constant] = np.log(len(trains[0].spike_ticks) / units / trains[0].weights.sum())
    pooled = fitted([trains[session] for session in seen], start, 1, _POOLED_STEPS)

    def foresight(ridge: float) -> float:
        thetas = ((k, fitted([trains[k]], pooled, ridge, _SESSION_STEPS)) for k in seen[:-1:3])
        return sum(scan(trains[k + 1], theta, shapes, _NO_CROWD).value for k, theta in thetas)

    ridge = max(_RIDGES, key=foresight)
    return np.array([fitted([one], pooled, ridge, _SESSION_STEPS)[:, :units] for one in trains]) * (1 - np.eye(units))
