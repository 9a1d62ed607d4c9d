"""Simulators that only the tests know. No default was chosen on them."""

import numpy as np


def record(weights, input_weights, stimulus, tau, noise, rng, bias=0.0):
    """Sessions side by side: weights (sessions, N, N), stimulus (sessions, time, inputs)."""
    kicks = (stimulus @ np.swapaxes(input_weights, -1, -2) + bias) / tau
    kicks = kicks + noise * rng.standard_normal(kicks.shape)
    states = np.zeros_like(kicks)
    for step in range(kicks.shape[1] - 1):
        state = states[:, step]
        states[:, step + 1] = state + (np.einsum("sij,sj->si", weights, np.tanh(state)) - state) / tau + kicks[:, step]
    return states


def pulses(rng, protocol, steps):
    on = np.repeat(rng.random((len(protocol), steps // 10, protocol.shape[1])) < 0.5, 10, 1)
    return on * protocol[:, None]


def blocks(rng, sessions, features):
    return np.repeat(rng.uniform(0.2, 1.4, (sessions, features)), rng.integers(3, 10, sessions), 0)[:sessions]


def anti_hebbian(seed, sessions=150, units=24, steps=400, rate=0.03):
    """Covariance weakens weights, which relax to where they began. τ is 4 samples, and there are three inputs."""
    rng = np.random.default_rng(seed)
    initial, input_weights = (
        0.4 * rng.standard_normal((units, units)) / units**0.5,
        0.6 * rng.standard_normal((units, 3)),
    )
    protocol = blocks(rng, sessions, 3)
    stimulus, weights, activity = pulses(rng, protocol, steps), [initial], []
    for session in range(sessions):
        activity.append(record(weights[-1][None], input_weights, stimulus[[session]], 4, 0.04, rng)[0])
        weights.append(weights[-1] - rate * np.cov(np.tanh(activity[-1]).T) - 0.06 * (weights[-1] - initial))
    return {
        "activity": np.array(activity),
        "stimulus": stimulus,
        "protocol": protocol,
        "true_connectivity": np.array(weights[:-1]),
    }


class LinearLaw:
    """Two motifs, each of which follows one amplitude with a time constant of its own."""

    def __init__(self, seed=0, units=8, time_constants=(12.0, 4.0)):
        self.rng = rng = np.random.default_rng(seed)
        self.kept = np.exp(-1 / np.array(time_constants))
        self.base, self.input_weights = (
            0.3 * rng.standard_normal((units, units)) / units**0.5,
            rng.standard_normal((units, 2)),
        )
        self.post, self.pre = (np.linalg.qr(x)[0] for x in (rng.standard_normal((units, 2)), self.input_weights))
        self.scales = np.zeros(2)

    def weights(self):
        return self.base + self.post * self.scales @ self.pre.T

    def run(self, protocol, steps=200, intervals=None):
        weights = []
        for row, interval in zip(protocol, np.ones(len(protocol)) if intervals is None else intervals, strict=True):
            weights.append(self.weights())
            self.scales = self.scales + (1 - self.kept**interval) * (row - 0.8 - self.scales)
        stimulus = pulses(self.rng, protocol, steps)
        activity = record(np.array(weights), self.input_weights, stimulus, 5, 0.03, self.rng)
        return {"activity": activity, "stimulus": stimulus, "protocol": protocol}, np.array(weights)
