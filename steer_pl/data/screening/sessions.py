"""One session's samples, with the robust statistics that screening needs."""

import warnings
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from steer_pl.data.recordings import Recordings

Values = Float[np.ndarray, "time channels"]
PerChannel = Float[np.ndarray, "channels"]

_MOST_ROWS = 1000  # from which a session's statistics come
_AT_THE_FLOOR = 0.25  # a trace with noise is seldom at its least value, and events mostly are


class Session:
    def __init__(self, recordings: Recordings, index: int) -> None:
        self.recordings, self.index, self.name = recordings, index, recordings._description.session_names[index]
        trials = recordings._trials[slice(*np.searchsorted(recordings._trials[:, 0], [index, index + 1]))]
        self.rows = slice(trials[0, 1], trials[-1, 2])
        self.factors: PerChannel = np.ones(recordings.channels, np.float32)
        count = self.rows.stop - self.rows.start
        self.some: Int[np.ndarray, "some"] = np.random.default_rng(0).permutation(count)[:_MOST_ROWS]

    def values(self, rows: np.ndarray | slice = slice(None)) -> Values:
        """A copy, in the usual unit."""
        return self.recordings._samples[self.rows][rows].astype(np.float32) * self.factors

    def holds(self, times: Float[np.ndarray, "times"]) -> Bool[np.ndarray, "times"]:
        """They are in rows of the whole recordings."""
        return (times >= self.rows.start) & (times < self.rows.stop)

    def convert(self, factors: PerChannel) -> None:
        self.factors = factors.astype(np.float32)

    @property
    def stimulus(self) -> Float[np.ndarray, "time stimuli"]:
        return np.nan_to_num(self.recordings._stimulus[self.rows].astype(np.float32))

    @cached_property
    def middle_and_spread(self) -> tuple[PerChannel, PerChannel]:
        """The spread of a normal distribution with the same 5th and 95th percentiles."""
        low, middle, high = quantiles(self.values(self.some), 0.05, 0.5, 0.95)
        return middle, (high - low) / 3.3


def quantiles(values: Values, *shares: float) -> Float[np.ndarray, "shares channels"]:
    """Of each column's values that are not NaN. NumPy's own takes the columns one by one."""
    if not len(values):
        return np.full((len(shares), values.shape[1]), np.nan)
    last = (np.count_nonzero(~np.isnan(values), 0) - 1).clip(0)
    return np.take_along_axis(np.sort(values, 0), np.floor(np.outer(shares, last)).astype(int), 0)


def are_events(sessions: list[Session]) -> bool:
    """Counts, or sizes of events, for which an isolated large value is nothing unusual."""
    values = np.concatenate([one.values(one.some) for one in sessions[:: 1 + len(sessions) // 10]])
    with warnings.catch_warnings(action="ignore"):  # of channels that are missing throughout
        at_floor = (values == np.nanmin(values, 0)) & (np.nanmax(values, 0) > np.nanmin(values, 0))
    present = values[~np.isnan(values)]
    counts = present.min(initial=1) == 0 and np.array_equal(present, present.round())
    return bool(counts or at_floor.sum() > _AT_THE_FLOOR * len(present) or (present == 0).mean() > 0.5)
