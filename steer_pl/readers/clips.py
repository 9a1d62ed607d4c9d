"""What every format is read into: stretches of named channels, or spike times."""

import fnmatch
import math
import re
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Real

from steer_pl._files import writable_cache
from steer_pl.errors import SteerError
from steer_pl.readers import npz
from steer_pl.readers.tables import folded

MOST_CHANNELS, MOST_VALUES = 4096, 1 << 29

Span = tuple[float, float]  # seconds on the file's clock; NaN leaves an end open


@dataclass(frozen=True)
class Clip:
    """Samples without a gap. `start` is in seconds, on the file's clock."""

    samples: Real[np.ndarray, "time channels"]
    names: list[str]
    rate: float | None = None
    start: float = 0.0
    stimulus: Real[np.ndarray, "time stimuli"] | None = None
    stimulus_names: list[str] = field(default_factory=list)
    session: int = 0  # among those of its file
    # Of the whole file, in seconds on its clock.
    trains: dict[str, Float[np.ndarray, "spikes"]] | None = None
    events: pd.DataFrame | None = None


@dataclass
class Contents:
    clips: list[Clip] = field(default_factory=list)
    spikes: dict[str, Float[np.ndarray, "spikes"]] = field(default_factory=dict)
    triggers: dict[str, Float[np.ndarray, "events"]] = field(default_factory=dict)  # named by data.read.stimulus
    events: pd.DataFrame | None = None
    drives: list[Clip] = field(default_factory=list)  # stimulus signals, each on its own clock
    layout: str = ""  # what was understood, in words
    units: str = ""
    protocol: Float[np.ndarray, "sessions features"] | None = None
    simulated: bool = False
    passed_over: list[str] = field(default_factory=list)  # what was not read, and why
    trials: list[tuple[int, dict[str, np.ndarray]]] = field(default_factory=list)  # a session, and its spikes
    sessions: list[tuple[str, str]] = field(default_factory=list)  # the subject and name of each, if the file says
    steps: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # times, and the stimulus from each
    observed: dict[str, Float[np.ndarray, "intervals 2"]] = field(default_factory=dict)  # when each unit was
    invalid: Float[np.ndarray, "intervals 2"] | None = None
    day: float = math.nan  # when it was recorded
    numbering: frozenset[str] | None = None  # all that a tool numbered for this file alone
    in_seconds: bool = False  # whether the format settles the clock of the spikes

    def clock(self, given: float | None) -> float:
        return 1 if self.in_seconds else given or 1


def natural_key(name: object) -> list[Any]:
    """day2 comes before day10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(name).casefold()))]


def channel_key(name: str) -> str:
    """FP01 is FP001 and fp1: exports differ in their digits and letter case."""
    return re.sub(r"(?<![\d.])0+(?=\d)", "", folded(name))


def matching(names: Iterable[str], patterns: str | list[str] | None) -> list[str]:
    """The names that equal a pattern or, failing that, match it whatever the letter case."""
    names, found = list(names), []
    for pattern in [patterns] if isinstance(patterns, str) else patterns or []:
        exact = [pattern] if pattern in names else []
        found += exact or [name for name in names if fnmatch.fnmatchcase(name.casefold(), pattern.casefold())]
    return list(dict.fromkeys(found))


def numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}_{index + 1}" for index in range(count)]


def trains_by(owners: np.ndarray, times: np.ndarray, prefix: str) -> dict[str, Float[np.ndarray, "spikes"]]:
    """Spikes whose owner is NaN belong to no one."""
    return {f"{prefix}_{owner:.12g}": own.to_numpy() for owner, own in pd.Series(times).groupby(owners)}


def side_by_side(clips: list[Clip]) -> list[Clip]:
    """Join the channels of clips that start together. A channel that ends early is missing from there on."""
    rates = sorted({float(f"{clip.rate:.6g}") for clip in clips if clip.rate})
    if len(rates) > 1:
        kinds = "; ".join(
            f"{next(c for c in clips if c.rate and np.isclose(c.rate, r)).names[0]} at {r:g} Hz" for r in rates
        )
        raise SteerError(f"its channels differ in rate ({kinds}). Choose those of one rate with --data.read.channels.")
    groups: dict[int, list[Clip]] = {}
    for clip in sorted(clips, key=lambda clip: round(clip.start * (clip.rate or 1))):
        groups.setdefault(round(clip.start * (clip.rate or 1)), []).append(clip)
    joined = []
    for group in groups.values():
        names = [name for clip in group for name in clip.names]
        samples, column = (
            np.full((max(len(clip.samples) for clip in group), len(names)), np.nan, np.float32),
            0,
        )
        for clip in group:
            samples[: len(clip.samples), column : column + len(clip.names)] = clip.samples
            column += len(clip.names)
        joined.append(Clip(samples, names, group[0].rate, group[0].start))
    return joined


def cut_by_times(
    samples: Real[np.ndarray, "time channels"], names: list[str], times: Float[np.ndarray, "time"]
) -> list[Clip]:
    """A clip for each stretch of evenly spaced times. A jump is a gap, and a step back a new trial."""
    steps = np.diff(times)
    if not np.isfinite(times).all() or not (steps > 0).any() or (steps == 0).mean() > 0.1:
        raise SteerError("its times are missing or do not rise. Give every sample its own time, or remove them.")
    typical = np.median(steps[steps > 0])
    even = (steps >= 0) & (steps < 1.6 * typical)
    rate, edges = float(f"{1 / steps[even].mean():.6g}"), [0, *(np.flatnonzero(~even) + 1), len(times)]
    return [Clip(samples[a:b], names, rate, float(times[a])) for a, b in zip(edges, edges[1:], strict=False)]


def allocate(shape: tuple[int, ...], cache_dir: Path) -> Float[np.ndarray, "..."]:
    """An empty array, which if large is backed by a file that goes when the array does."""
    size = 4 * math.prod(shape)
    if size <= npz.MAPPED_ABOVE_BYTES:
        return np.empty(shape, np.float32)
    (cache_dir := writable_cache(cache_dir)).mkdir(parents=True, exist_ok=True)
    if size > shutil.disk_usage(cache_dir).free:
        raise SteerError(f"it unpacks to {size / 1e9:.1f} GB, more than is free in {cache_dir}. Set --data.cache_dir.")
    with tempfile.TemporaryFile(dir=cache_dir) as backing:
        return np.memmap(backing, np.float32, "w+", shape=shape)
