"""Lorenz systems whose σ, ρ and β follow the paper's schedule over sessions."""

import numpy as np
from jaxtyping import Float

from steer_pl.data.truth import GroundTruth
from steer_pl.simulators.observation import Simulation

TIME_STEP = 0.01


def simulate_lorenz(sessions: int = 100, steps: int = 10_000) -> Simulation:
    """Integrate each system from (1, 0, 20) by fourth-order Runge-Kutta."""
    m = np.arange(1, sessions + 1)
    sigma = 15 - (15 - 10) * np.exp(-m / 40)
    rho = 48 - np.log(m + 10) / 10
    beta = 3.5 + m / 40 * np.log((m + 20) / 20)

    def velocity(state: Float[np.ndarray, "3 sessions"]) -> Float[np.ndarray, "3 sessions"]:
        x, y, z = state
        return np.array([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

    state = np.tile([[1.0], [0.0], [20.0]], sessions)
    activity = np.empty((sessions, steps, 3), np.float32)
    for step in range(steps):
        activity[:, step] = state.T
        k1 = velocity(state)
        k2 = velocity(state + TIME_STEP / 2 * k1)
        k3 = velocity(state + TIME_STEP / 2 * k2)
        k4 = velocity(state + TIME_STEP * k3)
        state = state + TIME_STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    truth = GroundTruth(None, np.column_stack([beta, sigma, rho]), ["beta", "sigma", "rho"])
    return Simulation(activity, ["x", "y", "z"], truth)
