"""Windows of H + 1 contiguous samples, gathered by index. All training and scoring reads these."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.tiling import Tiling

MOST_TILES = 512
_LONGEST_STRETCH = 512  # what the fused filter keeps in cache
_VALUES_PER_CHUNK = 1 << 20


class Windows(NamedTuple):
    """In recorded units. Missing values, and windows that only pad a short session, are NaN."""

    activity: Float[Tensor, "sessions windows horizon+1 channels"]
    stimulus: Float[Tensor, "sessions windows horizon stimuli"]
    subject: Int[Tensor, "sessions"]

    def to(self, device: torch.device) -> "Windows":
        return Windows(*(tensor.to(device) for tensor in self))


class WindowSource(Tiling):
    def at(self, sessions: Sessions, positions: Float[np.ndarray, "sessions windows"]) -> Windows:
        """Windows at any offset, where a position in [0, 1) runs over all that a session has."""
        low = self._offsets_before[self._first_segment[sessions], None]
        high = self._offsets_before[self._first_segment[sessions + 1], None]
        drawn = low + (positions * (high - low)).astype(int)
        segment = np.searchsorted(self._offsets_before, drawn, side="right") - 1
        return self._gather(sessions, self._start[segment] + drawn - self._offsets_before[segment])

    def tiles(self, sessions: Sessions, most: int = MOST_TILES) -> Windows:
        """Disjoint windows that cover each session, or `most` of them spread evenly over a longer one."""
        available = self._tiles[sessions, None]
        taken = np.minimum(available, most)
        slot = np.arange(taken.max())
        tile = self._tiles_before[self._first_segment[sessions], None]
        tile = tile + np.minimum(slot, taken - 1) * available // taken
        segment = np.searchsorted(self._tiles_before, tile, side="right") - 1
        starts = self._start[segment] + (tile - self._tiles_before[segment]) * (self.horizon + 1)
        windows = self._gather(sessions, starts)
        windows.activity[torch.from_numpy(slot >= taken)] = torch.nan
        return windows

    def chunks(self, sessions: Sessions, most: int = MOST_TILES) -> Iterator[tuple[Sessions, Windows]]:
        """The sessions' tiles, a bounded number at a time."""
        width = max(self.recordings.channels + self.recordings.stimulus_channels, 32)
        values = min(most, self._tiles[sessions].max()) * (self.horizon + 1) * width
        step = max(1, _VALUES_PER_CHUNK // values)
        for start in range(0, len(sessions), step):
            part = sessions[start : start + step]
            yield part, self.tiles(part, most)

    def stretches(self, session: int, samples: int) -> list[Int[np.ndarray, "rows"]]:
        """The rows of a session's unbroken stretches, or of evenly spread ones that hold about `samples`."""
        own = slice(*self._first_segment[session : session + 2])
        longest = max(self.horizon + 1, min(_LONGEST_STRETCH, samples))
        pieces = [
            piece
            for start, length in zip(self._start[own], self._length[own], strict=True)
            if length > 1
            for piece in np.array_split(np.arange(start, start + length), -(-length // longest))
        ]
        count = min(len(pieces), max(1, round(samples * len(pieces) / sum(map(len, pieces)))))
        return [pieces[index * len(pieces) // count] for index in range(count)]

    def rows(
        self, rows: Int[np.ndarray, "rows"]
    ) -> tuple[Float[Tensor, "rows channels"], Float[Tensor, "rows stimuli"]]:
        """Samples, and the stimulus that drives the step into each."""
        parts = self.recordings._samples[rows], self.recordings._stimulus[(rows - self.stimulus_lag).clip(0)]
        activity, stimulus = (torch.from_numpy(part.astype(np.float32, copy=False)) for part in parts)
        return activity, stimulus

    def _gather(self, sessions: Sessions, starts: Int[np.ndarray, "sessions windows"]) -> Windows:
        rows = starts[..., None] + np.arange(self.horizon + 1)
        activity = self.recordings._samples[rows]
        stimulus = self.recordings._stimulus[rows[..., 1:] - self.stimulus_lag]
        return Windows(
            torch.from_numpy(activity.astype(np.float32, copy=False)),
            torch.from_numpy(stimulus.astype(np.float32, copy=False)),
            torch.from_numpy(self.subject_index[sessions]),
        )
