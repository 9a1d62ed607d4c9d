"""From users' arrays and lists to samples that lie end to end, with a table of the segments that are contiguous."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int, Real

from steer_pl.data.columns import has_trials
from steer_pl.data.spikes import Spikes
from steer_pl.errors import SteerError

LAYOUT = "(sessions, time, channels), (sessions, trials, time, channels) or a list of sessions"

Samples = Real[np.ndarray, "samples channels"]
Segments = Int[np.ndarray, "segments 3"]  # session, first row, row after the last


class Flat:
    """Samples that are already end to end, so that a memory map is not copied."""

    def __init__(self, samples: Samples, segments: Segments, spikes: Spikes | None = None) -> None:
        self.samples, self.segments, self.spikes = samples, segments, spikes


def segments_of(sessions: Sequence[int], lengths: Sequence[int]) -> Segments:
    stops = np.cumsum(lengths)
    return np.column_stack([sessions, stops - lengths, stops]).astype(np.int64)


def flatten(values: Any, name: str) -> tuple[Samples, Segments]:
    if isinstance(values, Flat):
        return as_numbers(values.samples, name), values.segments
    if not isinstance(values, list | tuple):
        array = as_numbers(values, name)
        if array.ndim not in (3, 4) or 0 in array.shape[:-1]:
            raise SteerError(f"{name} has shape {array.shape}. Give {LAYOUT}.")
        trials = array.shape[1] if array.ndim == 4 else 1
        owners = np.repeat(np.arange(len(array)), trials).tolist()
        flat = array.reshape(len(owners) * array.shape[-2], array.shape[-1])
        return flat, segments_of(owners, [array.shape[-2]] * len(owners))
    pieces = [(index, trial) for index, session in enumerate(values) for trial in _trials(session, name)]
    if not pieces:
        raise SteerError(f"{name} has no sessions. Give {LAYOUT}.")
    width = pieces[0][1].shape[1]
    for index, trial in pieces:
        if trial.shape[1] != width:
            raise SteerError(
                f"{name} has {trial.shape[1]} channels in session {index + 1} but {width} in session 1. "
                "Give a subject's sessions the same channels, with NaN for those that are missing."
            )
    segments = segments_of([index for index, _ in pieces], [len(trial) for _, trial in pieces])
    return np.concatenate([trial for _, trial in pieces]), segments


def _trials(session: Any, name: str) -> list[np.ndarray]:
    trials = [as_numbers(trial, name) for trial in (session if has_trials(session) else [session])]
    for trial in trials:
        if trial.ndim != 2:
            raise SteerError(f"A session of {name} has shape {trial.shape}. Give (time, channels).")
    return trials


def flatten_alike(values: Any, name: str, segments: Segments) -> Samples:
    samples, own = flatten(values, name)
    if not np.array_equal(own, segments):
        raise SteerError(
            f"{name} has {_extent(own)} but activity has {_extent(segments)}. "
            "Give both the same sessions, trials and lengths."
        )
    return samples


def _extent(segments: Segments) -> str:
    return f"{segments[-1, 0] + 1} sessions, {len(segments)} trials and {segments[-1, 2]} samples"


def as_numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise SteerError(f"{name} is not a rectangular array of numbers ({error}).") from error
    if array.dtype.kind not in "biuf":
        raise SteerError(f"{name} holds {array.dtype} values. Convert it to real numbers.")
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float32), np.nan)
    return array


def cut_at_gaps(segments: Segments, usable: Bool[np.ndarray, "samples"]) -> Segments:
    pieces = []
    for session, start, stop in segments:
        edges = start + np.flatnonzero(np.diff(usable[start:stop], prepend=False, append=False))
        pieces.append(np.column_stack([np.full(len(edges) // 2, session), edges[::2], edges[1::2]]))
    return np.concatenate(pieces).astype(np.int64)
