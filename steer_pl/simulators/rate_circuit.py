"""Excitatory and inhibitory rate circuits of random size and speed, integrated finer than they are sampled.

voltage   τ_i ḣ = -h + W tanh(h) + W_in u + noise
rate      τ_i ḣ = -h + sigmoid(4 (W (h - rest) + W_in u + bias)) + noise

Both curves have unit slope at their steepest, so W is in the units that a fit reports.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

Form = Literal["voltage", "rate"]

_SUBSTEPS = 2
_SETTLING_SAMPLES = 25
_RESTING_RATE = 0.25


@dataclass
class RateCircuit:
    form: Form
    weights: Float[np.ndarray, "units units"]
    input_weights: Float[np.ndarray, "units stimuli"]
    excitatory: Bool[np.ndarray, "units"]
    tau: Float[np.ndarray, "units"]
    noise: float
    shared_noise: Float[np.ndarray, "units sources"]

    @classmethod
    def draw(
        cls, form: Form, rng: np.random.Generator, units: int | None = None, stimuli: int | None = None
    ) -> "RateCircuit":
        """By default 16 to 40 units and 2 or 3 inputs. Time constants lie within 15% of one of 3 to 10 samples."""
        units, stimuli = units or int(rng.integers(16, 41)), stimuli or int(rng.integers(2, 4))
        excitatory = np.arange(units) < round(0.75 * units)
        weights = rng.gamma(3, 1 / 3, (units, units)) * 0.35 / units**0.5
        balance = weights[:, excitatory].sum(1) / weights[:, ~excitatory].sum(1)
        weights[:, ~excitatory] *= -balance[:, None]
        reached = rng.random((units, stimuli)) < 0.5
        size = 0.8 if form == "voltage" else 0.5
        input_weights = size * rng.gamma(4, 1 / 4, reached.shape) * np.where(reached, 1, -0.2)
        tau = rng.uniform(3, 10) * rng.uniform(0.85, 1.15, units)
        noise = size * rng.uniform(0.04, 0.08)
        return cls(form, weights, input_weights, excitatory, tau, noise, 0.5 * rng.standard_normal((units, 3)))

    def output(self, activity: Float[np.ndarray, "*batch units"]) -> Float[np.ndarray, "*batch units"]:
        """What synapses see: the firing rate above its resting value."""
        return np.tanh(activity) if self.form == "voltage" else activity - _RESTING_RATE

    def respond(
        self, stimulus: Float[np.ndarray, "trials time stimuli"], rng: np.random.Generator, noise_gain: float = 1.0
    ) -> Float[np.ndarray, "trials time units"]:
        """Each trial starts from noisy rest. `stimulus[t]` drives the step from sample t to t + 1."""
        drive = np.pad(stimulus, ((0, 0), (_SETTLING_SAMPLES, 0), (0, 0))).swapaxes(0, 1) @ self.input_weights.T
        step, rest = 1 / (_SUBSTEPS * self.tau), 0.0 if self.form == "voltage" else _RESTING_RATE
        shape = (len(drive), _SUBSTEPS, len(stimulus))
        kicks = rng.standard_normal((*shape, len(step))) + rng.standard_normal((*shape, 3)) @ self.shared_noise.T
        kicks *= noise_gain * self.noise * np.sqrt(2 * step)
        bias = np.log(_RESTING_RATE / (1 - _RESTING_RATE)) / 4
        state, activity = np.full(drive.shape[1:], rest), np.empty_like(drive)
        for time, current in enumerate(drive):
            activity[time] = state
            for kick in kicks[time]:
                target = self.output(state) @ self.weights.T + current
                if self.form == "rate":
                    target = (1 + np.tanh(2 * (target + bias))) / 2
                state = state + step * (target - state) + kick
        return activity[_SETTLING_SAMPLES:].swapaxes(0, 1)
