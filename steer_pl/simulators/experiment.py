"""Any circuit learning by any rule, over sessions of stimulation.

Between sessions, with D = [W, W_in] less its initial value:   D ← D + η rule - D (1 + ‖D‖₂⁴) / τ_slow
The quartic is a soft bound on learning, and no recurrent weight changes its sign.
"""

import copy

import numpy as np
from jaxtyping import Float

from steer_pl.data.truth import GroundTruth
from steer_pl.simulators.observation import Simulation, cell_names
from steer_pl.simulators.rate_circuit import Form, RateCircuit
from steer_pl.simulators.rules import RULES, Experience

TRIALS, TRIAL_SAMPLES, PULSE_SAMPLES = 8, 50, 10
AMPLITUDES = (0.2, 1.5)
_SETTLED_CHANGE = 0.6  # spectral norm that a typical protocol, kept up, would lead to
_THRESHOLD_RATE = 0.2
_SPONTANEOUS_NOISE_GAIN = 3.0

Protocol = Float[np.ndarray, "sessions stimuli"]
Weights = Float[np.ndarray, "sessions units units+stimuli"]


class Experiment:
    """Keeps its state, so each `run` continues where the last one ended.

    With `spontaneous`, each session records ongoing activity, and the stimulation follows unrecorded.
    `size` multiplies the rate of learning. `units` and `stimuli` are drawn unless they are given.
    """

    def __init__(
        self,
        form: Form,
        rule: str,
        seed: int,
        spontaneous: bool = False,
        size: float = 1.0,
        units: int | None = None,
        stimuli: int | None = None,
    ) -> None:
        self.rng = np.random.default_rng([seed, list(RULES).index(rule)])
        self.circuit = RateCircuit.draw(form, self.rng, units, stimuli)
        self.rule, self.spontaneous = RULES[rule], spontaneous
        self.slow_tau, self.initial = self.rng.uniform(5, 25), self.weights
        stimuli = self.circuit.input_weights.shape[1]
        rates = self.circuit.output(self._stimulate(np.full(stimuli, np.mean(AMPLITUDES)))[0])
        self.usual_rate, self.recent_power = rates.mean((0, 1)), np.square(rates).mean((0, 1))
        self.rate = size * _SETTLED_CHANGE / (self._strongest_push(stimuli) * self.slow_tau)

    @property
    def weights(self) -> Float[np.ndarray, "units units+stimuli"]:
        return np.hstack([self.circuit.weights, self.circuit.input_weights])

    def blocks(self, sessions: int) -> Protocol:
        """Amplitudes that hold for 2 to 8 sessions."""
        amplitudes = self.rng.uniform(*AMPLITUDES, (sessions, self.circuit.input_weights.shape[1]))
        return np.repeat(amplitudes, self.rng.integers(2, 9, sessions), 0)[:sessions]

    def extremes(self, sessions: int) -> Protocol:
        """Each amplitude at one end of its range for half of the sessions, and then at the other."""
        strong = self.rng.random(self.circuit.input_weights.shape[1]) < 0.5
        return np.where(strong ^ (np.arange(sessions) < sessions / 2)[:, None], *AMPLITUDES)

    def run(self, protocol: Protocol, step_at: int | None = None) -> tuple[Simulation, Weights]:
        """The recordings, and [W, W_in] during each session. Before session `step_at`, W jumps for good."""
        recorded, stimuli, weights = [], [], []
        for session, amplitudes in enumerate(protocol):
            if session == step_at:
                self._jump()
            weights.append(self.weights)
            self.last_recorded = self.weights
            activity, stimulus = self._stimulate(amplitudes)
            stimuli.append(stimulus)
            if self.spontaneous:
                silence = np.zeros((1, TRIALS * TRIAL_SAMPLES, len(amplitudes)))
                recorded.append(self.circuit.respond(silence, self.rng, _SPONTANEOUS_NOISE_GAIN))
            else:
                recorded.append(activity)
            learned = self.weights - self.initial
            forgotten = learned * (1 + np.linalg.norm(learned, 2) ** 4) / self.slow_tau
            self._assign(self.weights + self.rate * self._direction(activity, stimulus) - forgotten)
            power = np.square(self.circuit.output(activity)).mean((0, 1))
            self.recent_power += _THRESHOLD_RATE * (power - self.recent_power)
        excitatory, truth = self.circuit.excitatory, np.array(weights, np.float32)
        simulation = Simulation(
            np.array(recorded, np.float32),
            cell_names(excitatory.sum(), (~excitatory).sum()),
            GroundTruth(truth[..., : len(excitatory)]),
            None if self.spontaneous else np.array(stimuli, np.float32),
            protocol,
            [f"amplitude_{index + 1}" for index in range(protocol.shape[1])],
        )
        return simulation, truth

    def replayed(self, protocol: Protocol) -> Weights:
        """[W, W_in] after each session, were the protocol run next. The experiment itself is left as it is."""
        other = copy.deepcopy(self)
        return np.concatenate([other.run(np.asarray(protocol))[1][1:], other.weights[None]])

    def _strongest_push(self, stimuli: int) -> float:
        """The rule's typical size, before or after learning. Set by the first alone, Hebbian rules run away."""
        sizes = []
        for _ in range(2):
            pushes = [self._direction(*self._stimulate(row)) for row in self.rng.uniform(*AMPLITUDES, (12, stimuli))]
            sizes.append(np.mean([np.linalg.norm(push, 2) for push in pushes]))
            self._assign(self.initial + _SETTLED_CHANGE * np.mean(pushes, 0) / sizes[-1])
        self._assign(self.initial)
        return float(max(sizes))

    def _stimulate(self, amplitudes: Float[np.ndarray, "stimuli"]) -> tuple[np.ndarray, np.ndarray]:
        pulses = self.rng.random((TRIALS, TRIAL_SAMPLES // PULSE_SAMPLES, len(amplitudes))) < 0.5
        stimulus = np.repeat(pulses, PULSE_SAMPLES, 1) * amplitudes
        return self.circuit.respond(stimulus, self.rng), stimulus

    def _direction(self, activity: np.ndarray, stimulus: np.ndarray) -> Float[np.ndarray, "units units+stimuli"]:
        seen = Experience(self.circuit.output(activity), stimulus, self.usual_rate, self.recent_power)
        return self.rule(self.circuit, seen)

    def _assign(self, weights: Float[np.ndarray, "units units+stimuli"]) -> None:
        sign = np.where(self.circuit.excitatory, 1, -1)
        self.circuit.weights = sign * np.maximum(sign * weights[:, : len(sign)], 0)
        self.circuit.input_weights = weights[:, len(sign) :]

    def _jump(self) -> None:
        """The units that the first input drives come to excite a random third of the circuit."""
        units = len(self.initial)
        pre = np.maximum(self.circuit.input_weights[:, 0], 0) * self.circuit.excitatory
        change = np.outer(self.rng.permutation(units) < units / 3, pre)
        step = np.zeros_like(self.initial)
        step[:, :units] = _SETTLED_CHANGE / 2 * change / np.linalg.norm(change)
        self.initial = self.initial + step
        self._assign(self.weights + step)
