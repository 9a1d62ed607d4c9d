"""Plasticity rules from the literature, and three for which the model has no name.

A rule turns one session's firing rates r and stimulus u into a direction of change for [W, W_in].
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from steer_pl.simulators.rate_circuit import RateCircuit

Change = Float[np.ndarray, "units units+stimuli"]

_TIMING_WINDOW = 3  # samples


class Experience(NamedTuple):
    rates: Float[np.ndarray, "trials time units"]
    stimulus: Float[np.ndarray, "trials time stimuli"]
    usual_rate: Float[np.ndarray, "units"]  # under a middling protocol, before any learning
    recent_power: Float[np.ndarray, "units"]  # r², averaged over the last few sessions


def _mean_outer(post: np.ndarray, pre: np.ndarray) -> Float[np.ndarray, "post pre"]:
    return np.tensordot(post, pre, ((0, 1), (0, 1))) / (post.shape[0] * post.shape[1])


def _recurrent(circuit: RateCircuit, change: Float[np.ndarray, "units units"]) -> Change:
    return np.hstack([change, np.zeros_like(circuit.input_weights)])


def bcm(circuit: RateCircuit, seen: Experience) -> Change:
    """⟨r_i (r_i - θ_i) r_j⟩, with a threshold that slides with r_i² (Bienenstock, Cooper and Munro 1982)."""
    return _recurrent(circuit, _mean_outer(seen.rates * (seen.rates - seen.recent_power), seen.rates))


def oja(circuit: RateCircuit, seen: Experience) -> Change:
    """⟨r_i r_j⟩ - ⟨r_i²⟩ W_ij (Oja 1982)."""
    hebbian = _mean_outer(seen.rates, seen.rates)
    return _recurrent(circuit, hebbian - hebbian.diagonal()[:, None] * circuit.weights)


def covariance(circuit: RateCircuit, seen: Experience) -> Change:
    """The covariance of r_i and r_j (Sejnowski 1977)."""
    centred = seen.rates - seen.rates.mean((0, 1))
    return _recurrent(circuit, _mean_outer(centred, centred))


def scaling(circuit: RateCircuit, seen: Experience) -> Change:
    """A unit multiplies its excitatory synapses to regain its usual rate (Turrigiano et al. 1998)."""
    shortfall = seen.usual_rate - seen.rates.mean((0, 1))
    return _recurrent(circuit, shortfall[:, None] * circuit.weights * circuit.excitatory)


def inhibitory(circuit: RateCircuit, seen: Experience) -> Change:
    """Inhibition grows by ⟨(r_i - usual rate) r_j⟩ (Vogels et al. 2011)."""
    return _recurrent(circuit, -_mean_outer(seen.rates - seen.usual_rate, seen.rates) * ~circuit.excitatory)


def input_hebbian(circuit: RateCircuit, seen: Experience) -> Change:
    """⟨r_i u_j⟩ on the input weights alone."""
    return np.hstack([np.zeros_like(circuit.weights), _mean_outer(seen.rates, seen.stimulus)])


def timing(circuit: RateCircuit, seen: Experience) -> Change:
    """Pre before post strengthens, and the reverse weakens by less: a rate version of STDP."""
    causal = _mean_outer(seen.rates[:, _TIMING_WINDOW:], seen.rates[:, :-_TIMING_WINDOW])
    return _recurrent(circuit, causal - 0.8 * causal.T)


def heterosynaptic(circuit: RateCircuit, seen: Experience) -> Change:
    """Hebbian growth of excitatory synapses that keeps each unit's total constant (Miller and MacKay 1994)."""
    hebbian = _mean_outer(seen.rates, seen.rates)
    return _recurrent(circuit, (hebbian - hebbian[:, circuit.excitatory].mean(1, keepdims=True)) * circuit.excitatory)


def thresholds(circuit: RateCircuit, seen: Experience) -> Change:
    """An active sender's synapse weakens above one sharp threshold of r_i, and strengthens above another (after Artola,
    Bröcher and Singer 1990)."""
    post = 1.5 * (seen.rates > 2 * _level(seen)) - 0.5 * (seen.rates > _level(seen) / 2)
    return _recurrent(circuit, _mean_outer(post, seen.rates > _level(seen)))


def overdriven(circuit: RateCircuit, seen: Experience) -> Change:
    """Hebbian for a moderate r_j, and reversed for a high one. It is from no paper."""
    return _recurrent(circuit, _mean_outer(seen.rates, np.sin(2 * seen.rates / _level(seen))))


def mismatch(circuit: RateCircuit, seen: Experience) -> Change:
    """A synapse weakens by how far r_i and r_j lie apart. It is from no paper."""
    return _recurrent(circuit, -np.abs(seen.rates[..., None] - seen.rates[..., None, :]).mean((0, 1)))


def _level(seen: Experience) -> float:
    return float(np.sqrt(np.square(seen.usual_rate).mean()))


_TEXTBOOK = (bcm, oja, covariance, scaling, inhibitory, input_hebbian, timing, heterosynaptic)
RULES: dict[str, Callable[[RateCircuit, Experience], Change]] = {
    rule.__name__: rule for rule in (*_TEXTBOOK, thresholds, overdriven, mismatch)
}
