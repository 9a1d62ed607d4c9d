"""The point process's part in the test of change: what each half of a session says about the scales."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.inference.joint_fit import small_matrices
from steer_pl.inference.spike_sessions import in_threads
from steer_pl.inference.spike_tracking import SpikeReader
from steer_pl.inference.spike_trains import read_trains
from steer_pl.runs.fitted import Fitted

_TURN = 1000  # ticks, after which the other half has its turn


class Scores(NamedTuple):
    """Of each half of each session: Jᵀr, JᵀJ and rᵀr, for residuals r and their slopes J in the scales."""

    score: Float[Tensor, "sessions 2 directions"]
    curvature: Float[Tensor, "sessions 2 directions directions"]
    error: Float[Tensor, "sessions 2"]


def spike_scores(fitted: Fitted, source: WindowSource, sessions: Sessions) -> Scores:
    """Each half has gains and baselines of its own. The error is the deviance that the whole coupling explains."""
    reader, drift = SpikeReader(fitted.model), fitted.drift(sessions)
    assert drift is not None
    embeddings, drifts = fitted.history.pooled[sessions].double().numpy(), drift.mT.double().numpy()

    def halves(row: int) -> list[tuple[np.ndarray, np.ndarray, float]]:
        (trains,), found = read_trains(source.recordings, sessions[[row]], reader.sources), []
        for half in range(2):
            own = trains.ticks // _TURN % 2 == half
            part = trains._replace(ticks=trains.ticks[own], weights=trains.weights[own])
            reading = reader.read(part, embeddings[row], drifts[row])
            found.append((reading.information, reading.precision, reading.coupling_deviance))
        return found

    with small_matrices():
        rows = [list(zip(*found, strict=True)) for found in in_threads(halves, range(len(sessions)))]
    return Scores(*(torch.from_numpy(np.array(part)) for part in zip(*rows, strict=True)))
