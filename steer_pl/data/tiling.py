"""Where windows of H + 1 samples fit in the recordings, and the horizon H that they allow."""

import numpy as np
from jaxtyping import Int

from steer_pl.data.recordings import Recordings
from steer_pl.data.split import Sessions
from steer_pl.errors import SteerError

DEFAULT_HORIZON = 20


class Tiling:
    """Windows never cross a trial's end or a gap.

    `stimulus_lag` counts the rows from a stimulus to the first sample that it affects. Without a
    `horizon`, the `seen` sessions choose it.
    """

    def __init__(
        self,
        recordings: Recordings,
        horizon: int | None = None,
        stimulus_lag: int = 1,
        seen: Sessions | slice = slice(None),
    ) -> None:
        if stimulus_lag < 0 or (horizon is not None and horizon < 1):
            raise SteerError("Give a data.horizon of at least 1 and a data.stimulus_lag of at least 0.")
        self.recordings, self.stimulus_lag = recordings, stimulus_lag
        self.description = recordings._description
        self.subject_index = self.description.subject_index
        owner, start, stop = recordings._segments.T
        self._start = start + max(0, stimulus_lag - 1)
        self._length = (stop - self._start).clip(0)
        self._first_segment = np.searchsorted(owner, np.arange(recordings.sessions + 1))
        self.horizon = horizon or self._longest_horizon(seen)
        self._tiles_before = running_total(self._length // (self.horizon + 1))
        self._offsets_before = running_total((self._length - self.horizon).clip(0))
        tiles = self._tile_counts(self.horizon)
        if tiles.min() < 2:
            short = int(tiles.argmin())
            samples = self._length[owner == short]
            remedy = "Lower --data.horizon" if self.horizon > 1 else "Record for longer"
            raise SteerError(
                f"Session {self.description.session_names[short]} is too short for a horizon of "
                f"{self.horizon}: scoring needs two stretches of {self.horizon + 1} samples, and it has "
                f"{samples.sum()} samples in {len(samples)} stretches. {remedy}, or leave the session out."
            )
        self._tiles = tiles

    def _tile_counts(self, horizon: int) -> Int[np.ndarray, "sessions"]:
        return np.diff(running_total(self._length // (horizon + 1))[self._first_segment])

    def _longest_horizon(self, seen: Sessions | slice) -> int:
        fitting = (h for h in range(DEFAULT_HORIZON, 1, -1) if self._tile_counts(h)[seen].min() >= 2)
        return next(fitting, 1)


def running_total(counts: Int[np.ndarray, "parts"]) -> Int[np.ndarray, "parts+1"]:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
