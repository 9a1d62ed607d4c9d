"""Circuits whose kind of change is known, on which the controls are calibrated.

within a session   h ← h + (-h + (W₀ + Σ c_r a_r b_rᵀ) tanh(h) + W_in u) / τ + noise
`driven`           c ← c + (ū - c) / τ_r: each motif follows one amplitude of the protocol
`drifting`         c is a smooth random walk, whatever the protocol
`fixed`            c = 0
`gain_drift`       c = 0, and each channel's gain and offset take a smooth random walk
"""

from typing import Literal

import numpy as np
from jaxtyping import Float

from steer_pl.data.truth import GroundTruth
from steer_pl.simulators.bcm import PROTOCOL_NAMES
from steer_pl.simulators.observation import Simulation

Kind = Literal["fixed", "gain_drift", "drifting", "driven"]


def simulate_circuit(kind: Kind, seed: int, blocks: bool = True, sessions: int = 150, steps: int = 300) -> Simulation:
    """Size, τ, noise and τ_r are drawn with the seed. Without `blocks`, each session draws its own amplitudes."""
    rng = np.random.default_rng([seed, 3])
    units, tau, noise = int(rng.integers(8, 21)), rng.uniform(3, 8), rng.uniform(0.03, 0.08)
    lengths = rng.integers(4, 13, sessions) if blocks else np.ones(sessions, int)
    protocol = np.repeat(rng.uniform(0.2, 1.5, (sessions, 2)), lengths, 0)[:sessions]
    pulses = np.repeat(rng.random((sessions, -(-steps // 10), 2)) < 0.5, 10, 1)[:, :steps]
    stimulus = pulses * protocol[:, None]
    input_weights = rng.standard_normal((units, 2)) * 0.7
    post, pre = rng.standard_normal((2, units, 2)) + [0 * input_weights, input_weights]
    post, pre = post / np.linalg.norm(post, axis=0), pre / np.linalg.norm(pre, axis=0)

    scales = np.zeros((sessions, 2))
    if kind == "driven":
        slow_tau = rng.uniform(5, 15, 2)
        for session in range(1, sessions):
            scales[session] = scales[session - 1] + (protocol[session - 1] - 0.85 - scales[session - 1]) / slow_tau
    elif kind == "drifting":
        scales = _smooth_walk(rng, sessions, 2)
    scales = 0.2 * (scales - scales.mean(0)) / (scales.std(0) + 1e-12)
    weights = 0.5 * rng.standard_normal((units, units)) / units**0.5 + (post * scales[:, None]) @ pre.T

    kicks = stimulus @ input_weights.T / tau + noise * rng.standard_normal((sessions, steps, units))
    activity = np.zeros_like(kicks)
    for step in range(steps - 1):
        state = activity[:, step]
        activity[:, step + 1] = state + ((weights @ np.tanh(state)[..., None])[..., 0] - state) / tau + kicks[:, step]
    if kind == "gain_drift":
        gain, offset = (
            np.exp(0.2 * _smooth_walk(rng, sessions, units)),
            0.3 * _smooth_walk(rng, sessions, units),
        )
        activity = gain[:, None] * activity + activity.std() * offset[:, None]
    names = [f"unit_{index + 1}" for index in range(units)]
    return Simulation(activity, names, GroundTruth(weights), stimulus, protocol, PROTOCOL_NAMES)


def _smooth_walk(rng: np.random.Generator, sessions: int, count: int) -> Float[np.ndarray, "sessions count"]:
    """Of unit spread, with a trend of its own."""
    steps = rng.standard_normal((sessions + 4, count)) + 0.3 * rng.standard_normal(count)
    walk = np.lib.stride_tricks.sliding_window_view(steps, 5, axis=0).mean(-1).cumsum(0)
    return (walk - walk.mean(0)) / walk.std(0)
