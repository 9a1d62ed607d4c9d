"""Spike times, kept beside their counts so that the point process can read them to the millisecond."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from steer_pl.data.events import ROUNDING
from steer_pl.errors import SteerError

TICK = 1e-3  # seconds
BIN_SECONDS = 0.05  # of the counts, unless the user gives another width
TICKS_PER_ROW = round(BIN_SECONDS / TICK)
MOST_BINS = 20_000_000

Train = Float[np.ndarray, "spikes"]  # seconds, in order


class Spikes(NamedTuple):
    """In order of time. Ticks run on through all sessions, as the rows of the counts do."""

    ticks: Int[np.ndarray, "spikes"]
    channels: Int[np.ndarray, "spikes"]
    blank: int = 0  # ticks after each pulse in which no spike could be seen

    @classmethod
    def joined(cls, parts: Sequence["Spikes"], blank: int) -> "Spikes":
        return cls(np.concatenate([part.ticks for part in parts]), np.concatenate([p.channels for p in parts]), blank)

    @classmethod
    def of(cls, trains: dict[int, Train], start: float, first_row: int, rows: int) -> "Spikes":
        """The spikes of each channel in `rows` bins from `start` on."""
        ticks = [binned(train, start, TICK, rows * TICKS_PER_ROW) for train in trains.values()]
        every = np.concatenate(ticks) + first_row * TICKS_PER_ROW
        order = every.argsort(kind="stable")
        return cls(every[order], np.repeat(list(trains), list(map(len, ticks))).astype(np.int32)[order])

    def reordered(self, channels: list[int]) -> "Spikes":
        return self._replace(channels=np.argsort(channels).astype(np.int32)[self.channels])


def gathered_spikes(
    sessions: Any, seconds: Any
) -> tuple[list[str], Float[np.ndarray, "rows units"], list[int], Spikes]:
    """The units' names, their counts end to end, each session's rows, and the times. An absent unit is missing."""
    try:
        lengths = np.ceil(np.broadcast_to(np.array(seconds, float), len(sessions)) / BIN_SECONDS - ROUNDING)
        trains = [{str(unit): np.sort(np.array(times, float)) for unit, times in one.items()} for one in sessions]
    except (TypeError, ValueError, AttributeError) as error:
        raise SteerError(
            "Give spikes as a list with a mapping from unit to times for each session, and seconds as one number or "
            "one for each session."
        ) from error
    if not trains or not all(trains) or not ((lengths > 0) & (lengths <= MOST_BINS)).all():
        raise SteerError(f"Every session needs a unit, and a length of 0 to {MOST_BINS * BIN_SECONDS:g} seconds.")
    names, rows = list(dict.fromkeys(unit for one in trains for unit in one)), lengths.astype(int).tolist()
    counts, parts, first = np.full((sum(rows), len(names)), np.nan, np.float32), [], 0
    for session, (one, length) in enumerate(zip(trains, rows, strict=True), 1):
        for unit, times in one.items():
            if times.ndim != 1 or not ((times >= 0) & (times <= length * BIN_SECONDS)).all():
                raise SteerError(
                    f"Unit {unit} has times outside the {length * BIN_SECONDS:g} s of session {session}. Give a list "
                    "of seconds from the session's start."
                )
        columns = [names.index(unit) for unit in one]
        counts[first : first + length, columns] = counted(list(one.values()), 0, BIN_SECONDS, length)
        parts.append(Spikes.of(dict(zip(columns, one.values(), strict=True)), 0, first, length))
        first += length
    return names, counts, rows, Spikes.joined(parts, 0)


def binned(train: Train, start: float, width: float, bins: int) -> Int[np.ndarray, "spikes"]:
    """The bin of each spike that lies in one."""
    first, stop = np.searchsorted(train, [start - width, start + (bins + 1) * width])
    indexes = np.floor((train[first:stop] - start) / width + ROUNDING * TICK / width).astype(np.int64)
    return indexes[(indexes >= 0) & (indexes < bins)]


def counted(trains: Sequence[Train], start: float, width: float, bins: int) -> Float[np.ndarray, "bins channels"]:
    counts = [np.bincount(binned(train, start, width, bins), minlength=bins) for train in trains]
    return np.stack(counts, 1, dtype=np.float32)
