"""What a run keeps of one group's rule."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

ACTIVITY_EDGES = np.linspace(-2, 4, 25)  # in spreads of the activity
LAG_EDGES = np.arange(-102.5, 103, 5)  # in ticks


class Setting(NamedTuple):
    """What a subject's recordings were like, or the mean over several."""

    gram: Float[np.ndarray, "terms terms"]  # the mean inner products of the terms' pushes
    seen: Float[np.ndarray, "..."]  # the share of the pairs in each bin of (post, pre), or of the lag
    # The share of senders that inhibit, an excitatory synapse's weight, and a cell's mean and mean squared activity.
    # Then the share of that mean which each group of stimuli gives.
    typical: Float[np.ndarray, "7"]


class Finding(NamedTuple):
    group: str | None  # None for the whole run
    subjects: list[str]
    spiking: bool
    log_evidence: float  # over no rule
    log_evidence_of_difference: float | None  # from the other groups, or for the whole run between any
    probabilities: dict[str, float]  # of each candidate, given that there is a rule
    draws: Float[np.ndarray, "draws terms"]  # of the coefficients, given that too
    inclusion: Float[np.ndarray, "terms"]
    lifetimes: Float[np.ndarray, "lifetimes"]  # their probabilities, for a typical subject
    units: Float[np.ndarray, "8"]
    seen: Float[np.ndarray, "..."]
    typical: Float[np.ndarray, "7"]
