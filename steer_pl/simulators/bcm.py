"""An E/I rate network under the BCM rule.

    within a session   h ← h + (-h + W tanh(h) + W_in u) / τ + noise
    between sessions   W ← Proj_EI(W + η_W [h̄ ⊙ (h̄ - θ)] h̄ᵀ - γ (W - W_initial))
                       θ ← (1 - η_θ) θ + η_θ h̄²

The stimulus u alternates between two channels, each of which drives one module.
"""

import numpy as np
from jaxtyping import Float

from steer_pl.data.truth import GroundTruth
from steer_pl.simulators.observation import Simulation, cell_names

TAU = 10.0
NOISE = 0.02
THRESHOLD_RATE = 0.1
PULSE_STEPS = 25
STRONG, WEAK = 1.4, 0.2
LARGEST_AMPLITUDE = 1.6
PROTOCOL_NAMES = ["amplitude_1", "amplitude_2"]

Amplitudes = Float[np.ndarray, "sessions 2"]


class BcmNetwork:
    """Keeps its weights and thresholds, so each `run` continues where the last one ended."""

    def __init__(
        self, seed: int = 0, units: int = 50, steps: int = 200, rate: float = 2e-4, decay: float = 0.0
    ) -> None:
        self.rng = np.random.default_rng(seed)
        self.steps, self.decay = steps, decay
        self.rate = rate * 50 / units  # keeps the growth of ‖W‖ the same at any size
        excitatory = round(0.8 * units)
        inhibitory = units - excitatory
        self.names = cell_names(excitatory, inhibitory)
        self.sign = np.repeat([1.0, -1.0], [excitatory, inhibitory])
        strength = np.where(self.sign > 0, 0.5, -0.5 * excitatory / inhibitory) / units
        self.initial = np.abs(self.rng.standard_normal((units, units))) * strength
        module = np.concatenate([np.arange(count) >= count / 2 for count in (excitatory, inhibitory)])
        self.input_weights = np.eye(2)[module.astype(int)] * self.rng.uniform(0.8, 1.2, (units, 1))
        self.weights = self.initial.copy()
        self.threshold = np.zeros(units)

    @classmethod
    def with_decay(cls, seed: int = 0, units: int = 50, steps: int = 200) -> "BcmNetwork":
        """The `bcm_protocols` network: faster learning, and weights that relax over 25 sessions."""
        return cls(seed, units, steps, rate=1.5e-3, decay=0.04)

    def run(self, amplitudes: Amplitudes) -> Simulation:
        """Record a session per row. The truth holds the weights during each session."""
        sessions, units = len(amplitudes), len(self.sign)
        pulses = np.eye(2)[np.arange(self.steps) // PULSE_STEPS % 2]
        stimulus = (pulses * amplitudes[:, None]).astype(np.float32)
        activity = np.empty((sessions, self.steps, units), np.float32)
        weights, thresholds = np.empty((sessions, units, units), np.float32), np.empty((sessions, units))
        for session in range(sessions):
            weights[session], thresholds[session] = self.weights, self.threshold
            activity[session] = self._record(stimulus[session])
            self._learn(activity[session].mean(0))
        from sklearn.decomposition import PCA  # slow to import, and every dataset imports this module

        components = PCA(min(3, sessions), svd_solver="full").fit_transform(thresholds) if sessions > 1 else None
        names = [] if components is None else [f"theta_pc{i + 1}" for i in range(components.shape[1])]
        truth = GroundTruth(weights, components, names)
        return Simulation(activity, self.names, truth, stimulus, amplitudes, PROTOCOL_NAMES)

    def _record(self, stimulus: Float[np.ndarray, "time 2"]) -> Float[np.ndarray, "time units"]:
        kicks = stimulus @ self.input_weights.T / TAU
        kicks += NOISE * self.rng.standard_normal(kicks.shape)
        coupling = self.weights / TAU
        states = np.zeros_like(kicks)
        for step in range(self.steps - 1):
            states[step + 1] = (1 - 1 / TAU) * states[step] + coupling @ np.tanh(states[step]) + kicks[step]
        return states

    def _learn(self, mean: Float[np.ndarray, "units"]) -> None:
        change = self.rate * np.outer(mean * (mean - self.threshold), mean)
        weights = self.weights + change - self.decay * (self.weights - self.initial)
        self.weights = self.sign * np.maximum(self.sign * weights, 0)
        self.threshold += THRESHOLD_RATE * (mean**2 - self.threshold)


def alternating_protocol(sessions: int) -> Amplitudes:
    """Sessions favour one channel in turn. Equal time on both would grow a single module."""
    return np.array([[STRONG, WEAK], [WEAK, STRONG]])[np.arange(sessions) % 2]


def block_protocol(sessions: int, seed: int = 0) -> Amplitudes:
    """Blocks of 5 to 30 sessions, in which each channel is off (one time in four) or at a random amplitude."""
    rng = np.random.default_rng([seed, 2])
    blocks: list[np.ndarray] = []
    while len(blocks) < sessions:
        amplitude = rng.uniform(0, LARGEST_AMPLITUDE, 2) * (rng.random(2) > 0.25)
        blocks += [amplitude] * rng.integers(5, 31)
    return np.array(blocks[:sessions])
