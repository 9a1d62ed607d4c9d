"""The terms of a local rule for spikes: the pairs of spikes at each lag, and the two cells' rates.

A term changes a synapse in proportion to its size, so a pair of cells that has none stays as it is.
"""

import numpy as np
from jaxtyping import Float, Int

from steer_pl._compiling import cached_njit
from steer_pl.data.spikes import TICK
from steer_pl.rules.terms import inhibitory

DECAYS = np.array([4.0, 12.0, 30.0, 75.0])  # in ticks. Each side of the window is a sum of such exponentials
CAUSAL, REVERSED = (
    tuple(f"{order}, within {tau:g} ms" for tau in DECAYS) for order in ("pre before post", "post before pre")
)
RATES = ("constant", "post rate", "pre rate", "post rate × pre rate")
TERMS = (*CAUSAL, *REVERSED, *RATES)
TERMS += tuple(map(inhibitory, TERMS))


def window_terms(lags: Float[np.ndarray, "lags"]) -> Float[np.ndarray, "lags 2*decays"]:
    """What one pair adds to each of `CAUSAL` and `REVERSED`. A lag is post's tick less pre's."""
    fading = np.exp(-np.abs(lags[:, None]) / DECAYS)
    return np.hstack([fading * (lags[:, None] > 0), fading * (lags[:, None] < 0)])


def pair_pushes(
    ticks: Int[np.ndarray, "spikes"], units: Int[np.ndarray, "spikes"], count: int, seconds: float
) -> Float[np.ndarray, "terms/2 units units"]:
    """Of one session, [post, pre], for any kind of sender. The pairs are those beyond what the rates would give."""
    causal, rates = _weighted_pairs(ticks, units, count, DECAYS), np.bincount(units, minlength=count) / seconds
    causal -= (seconds * TICK / np.expm1(1 / DECAYS))[:, None, None] * np.outer(rates, rates)
    by_rate = np.broadcast_arrays(1.0, rates[:, None], rates, np.outer(rates, rates))
    return np.concatenate([causal, causal.swapaxes(1, 2), seconds * np.array(by_rate)])


@cached_njit(nogil=True)
def _weighted_pairs(ticks: np.ndarray, units: np.ndarray, count: int, decays: np.ndarray) -> np.ndarray:
    """Spikes of one tick have no order, so they join the traces only once it is over."""
    sums, traces, first = np.zeros((len(decays), count, count)), np.zeros((len(decays), count)), 0
    for spike in range(len(ticks)):
        if ticks[spike] > ticks[first]:
            for index, decay in enumerate(decays):
                for earlier in range(first, spike):
                    traces[index, units[earlier]] += 1
                traces[index] *= np.exp((ticks[first] - ticks[spike]) / decay)
            first = spike
        for index in range(len(decays)):
            sums[index, units[spike]] += traces[index]
    return sums
