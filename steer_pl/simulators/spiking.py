"""A small network of leaky integrate-and-fire neurons whose excitatory synapses follow STDP.

Potentials are in mV above rest, and a step is 1 ms. Each spike moves its targets' potentials two steps later.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from steer_pl._compiling import cached_njit
from steer_pl.data.recordings import Recordings
from steer_pl.data.truth import GroundTruth
from steer_pl.simulators.pairing import SITES, TESTED, pairing_schedule
from steer_pl.simulators.spike_faults import sorted_with

_STEP, _DELAY, _SETTLING_SESSIONS = 1e-3, 2, 3
_MEMBRANE, _THRESHOLD, _NOISE = 15.0, 15.0, 3.5
_WIRED, _EXCITATION, _INHIBITION, _STRONGEST = 0.5, 0.4, -1.0, 4.0
_WINDOW, _POTENTIATION, _DEPRESSION = 20.0, 0.01, 0.08


def simulate_spiking(
    sessions: int, seconds: float, units: int, seed: int, plastic: bool = True, fault: str | None = None
) -> tuple[Recordings, GroundTruth]:
    """The units take turns among the sites, and every fifth inhibits. Their names begin with their site."""
    rng, index = np.random.default_rng(seed), np.arange(units)
    group, excitatory = index * len(SITES) // units, index % 5 < 4
    wired = (rng.random((units, units)) < _WIRED) & ~np.eye(units, dtype=bool)
    weights = wired * np.where(excitatory, _EXCITATION, _INHIBITION) * min(1, 45 / units)
    bias, reach, steps = rng.normal(8, 0.5, units), rng.uniform(10, 16, units), round(seconds / _STEP)
    schedule, spikes, truth = pairing_schedule(sessions, seconds, rng), [], []
    for events in [schedule[0].iloc[:0]] * _SETTLING_SESSIONS + schedule:
        drive = bias / _MEMBRANE + _NOISE * np.sqrt(2 / _MEMBRANE) * rng.standard_normal((steps, units))
        drive[(events["time"].to_numpy() / _STEP + 1.5).astype(int)] += reach * (
            pd.Index(SITES).get_indexer(events["site"])[:, None] == group
        )
        truth.append(weights.copy())
        fired = _run(weights, wired & excitatory & excitatory[:, None] & plastic, drive, round(TESTED * steps))
        spikes.append({f"{SITES[group[i]]}{i + 1}": (np.flatnonzero(fired[:, i]) + 0.5) * _STEP for i in index})
    spikes, schedule = sorted_with(fault, spikes[_SETTLING_SESSIONS:], schedule, seconds, seed)
    recordings = Recordings.from_spikes(spikes, seconds, events=schedule, simulated=True)
    return recordings, GroundTruth(np.array(truth[_SETTLING_SESSIONS:], np.float32))


@cached_njit()
def _run(
    weights: Float[np.ndarray, "units units"], plastic: np.ndarray, drive: Float[np.ndarray, "steps units"], frozen: int
) -> np.ndarray:
    """Which units fired in each step. After the first `frozen` steps, `weights` change in place."""
    steps, units = drive.shape
    fired, potential, trace = np.zeros((steps, units), np.bool_), np.zeros(units), np.zeros(units)
    for step in range(_DELAY, steps):
        for post in range(units):
            potential[post] += drive[step, post] - potential[post] / _MEMBRANE
            trace[post] *= 1 - 1 / _WINDOW
        for pre in range(units):
            if fired[step - _DELAY, pre]:
                for post in range(units):
                    potential[post] += weights[post, pre]
        for unit in range(units):
            if potential[unit] >= _THRESHOLD:
                fired[step, unit], potential[unit] = True, 0
                for other in range(units if step >= frozen else 0):
                    weights[unit, other] += (
                        plastic[unit, other] * _POTENTIATION * trace[other] * (_STRONGEST - weights[unit, other])
                    )
                    weights[other, unit] *= 1 - plastic[other, unit] * _DEPRESSION * trace[other]
        for unit in range(units):
            trace[unit] += fired[step, unit]
    return fired
