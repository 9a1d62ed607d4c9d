"""Circuits whose weights never change, recorded in ways that could make them seem to.

All are the nonlinear circuits of `Experiment`, under its changing protocol. Each kind adds one disturbance.
"""

from typing import Literal, get_args

import numpy as np
from jaxtyping import Float

from steer_pl.data.recordings import Recordings
from steer_pl.simulators import instruments
from steer_pl.simulators.experiment import AMPLITUDES, PULSE_SAMPLES, TRIAL_SAMPLES, TRIALS
from steer_pl.simulators.rate_circuit import RateCircuit

Disturbance = Literal[
    "protocol alone", "gain and offset", "shared input", "noise level", "lost channels", "excitability"
]
DISTURBANCES: tuple[Disturbance, ...] = get_args(Disturbance)


def unchanging(disturbance: Disturbance, seed: int, sessions: int, noise: float = 0.25) -> Recordings:
    """One seed in four draws its amplitudes afresh in each session. The others hold them for 2 to 8."""
    rng = np.random.default_rng([seed, DISTURBANCES.index(disturbance), 7])
    circuit = RateCircuit.draw(("voltage", "rate")[seed % 2], rng)
    units, stimuli = circuit.input_weights.shape
    held = rng.integers(2, 9, sessions) if seed // 2 % 4 else 1
    protocol = np.repeat(rng.uniform(*AMPLITUDES, (sessions, stimuli)), held, 0)[:sessions]
    pulses = np.repeat(
        rng.random((sessions, TRIALS, TRIAL_SAMPLES // PULSE_SAMPLES, stimuli + 1)) < 0.5, PULSE_SAMPLES, 2
    )
    stimulus, course = pulses[..., 1:] * protocol[:, None, None], _course(rng, sessions)[:, None, None, None]
    size = np.abs(circuit.input_weights).mean()
    unrecorded = np.zeros_like(stimulus[..., :1])
    if disturbance == "shared input":  # from nothing to as strong as a stimulus, and as often positive as negative
        unrecorded = (pulses[..., :1] - 0.5) * course
    elif disturbance == "excitability":
        unrecorded += (course - 0.5) / 2
    circuit.input_weights = np.column_stack([circuit.input_weights, size * rng.standard_normal(units)])
    given = np.concatenate([stimulus, unrecorded], -1).reshape(-1, TRIAL_SAMPLES, stimuli + 1)
    activity = circuit.respond(given, rng).reshape(sessions, TRIALS, TRIAL_SAMPLES, units).astype(np.float32)
    if disturbance == "noise level":
        activity += instruments.spread(activity) * np.float32(course) * rng.standard_normal(activity.shape, np.float32)
    activity = instruments.with_noise(activity, rng, noise)
    if disturbance == "gain and offset":
        activity = instruments.with_drift(activity, rng)
    elif disturbance == "lost channels":
        activity = instruments.with_turnover(activity, rng)
    return Recordings(activity, stimulus, protocol=protocol, simulated=True)


def _course(rng: np.random.Generator, sessions: int) -> Float[np.ndarray, "sessions"]:
    """A random walk with a trend, between 0 and 1."""
    walk = (rng.standard_normal(sessions) + 0.5 * rng.standard_normal()).cumsum()
    return (walk - walk.min()) / np.ptp(walk)
