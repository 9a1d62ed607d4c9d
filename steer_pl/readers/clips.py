"""What every format is read into: stretches of named channels, or spike times."""

import fnmatch
import math
import re
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Real

from steer_pl._files import writable_cache
from steer_pl.data.names import folded
from steer_pl.errors import SteerError
from steer_pl.readers import npz

MOST_CHANNELS, MOST_VALUES = 4096, 1 << 29

_PAUSE_SECONDS = 1.0  # put between takes whose clocks each start anew

Span = tuple[float, float]  # seconds on the file's clock; NaN leaves an end open


@dataclass(frozen=True)
class Clip:
    """Samples without a gap. `start` is on the file's clock: in seconds, or in samples where there is no rate."""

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
    by_electrode: bool = False

    @property
    def stop(self) -> float:
        return self.start + len(self.samples) / (self.rate or 1)

    def at_rate(self, rate: float) -> "Clip":
        return replace(self, rate=rate, start=self.start * (self.rate or 1) / rate)


class Line(NamedTuple):
    """Events as a file holds them, which may or may not be a stimulation."""

    source: str
    events: pd.DataFrame  # with a column `site`, and others as in a table of pulses
    # A digital input, or words on the rig's clock. Or a table that a person added: of anything, or plainly of pulses.
    kind: Literal["wire", "notes", "table", "pulses"]

    @property
    def is_typed(self) -> bool:
        return self.kind in ("table", "pulses")


class Cell(NamedTuple):
    """What a file says of a sorted unit or a segmented ROI, by which it could be known again."""

    number: int
    electrode: str = ""
    plane: str = ""
    place: tuple[float, ...] = ()
    marks: tuple[tuple[str, str], ...] = ()  # other columns that name it, and what they hold


@dataclass
class Contents:
    """What a reader hands over. It converts nothing and joins nothing, since that is done once for all formats."""

    clips: list[Clip] = field(default_factory=list)
    spikes: dict[str, Float[np.ndarray, "spikes"]] = field(default_factory=dict)
    trials: list[tuple[int, dict[str, np.ndarray]]] = field(default_factory=list)  # a session, and its spikes
    in_seconds: bool = False  # whether the format settles the clock of the spikes
    units: dict[str, str] = field(default_factory=dict)  # of channels and stimuli, by name

    lines: list[Line] = field(default_factory=list)
    triggers: dict[str, Float[np.ndarray, "events"]] = field(default_factory=dict)  # named by data.read.stimulus
    drives: list[Clip] = field(default_factory=list)  # stimulus signals, each on its own clock
    steps: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # times, and the stimulus from each
    events: pd.DataFrame | None = None  # those that were chosen

    observed: dict[str, Float[np.ndarray, "intervals 2"]] = field(default_factory=dict)  # when each unit was
    invalid: Float[np.ndarray, "intervals 2"] | None = None
    pauses: list[Span] = field(default_factory=list)  # in which no spike could be recorded

    cells: dict[str, Cell] | None = None  # in the file's order, rejected ones too. None: as far as the names tell
    numbered_anew: bool = False  # whether a tool numbered them for this file alone
    by_electrode: bool = False  # whether the spikes are an array's, which lists no silent electrode
    rejected: dict[str, str] = field(default_factory=dict)  # channels that the file disowns, and why
    curations: list[tuple[dict[str, Cell], dict[str, str]]] = field(default_factory=list)  # both, for each session

    sessions: list[tuple[str, str]] = field(default_factory=list)  # the subject and name of each, if the file says
    days: list[float] = field(default_factory=list)  # when each was recorded, in days since 1970
    protocol: Float[np.ndarray, "sessions features"] | None = None
    simulated: bool = False
    layout: str = ""  # what was understood, in words
    passed_over: list[str] = field(default_factory=list)  # what was not read, and why

    @property
    def names(self) -> list[str]:
        parts = (self.spikes, *(trains for _, trains in self.trials), *(clip.names for clip in self.clips))
        return list(dict.fromkeys(name for part in parts for name in part))

    def clock(self, given: float | None) -> float:
        return 1 if self.in_seconds else given or 1

    def by_session(self) -> list["Contents"]:
        count = 1 + max([0, *(clip.session for clip in self.clips), *(session for session, _ in self.trials)])
        parts = [replace(self, clips=[], trials=[], days=self.days[k : k + 1]) for k in range(count)]
        for part, curation in zip(parts, self.curations, strict=False):
            part.cells, part.rejected = curation
        for clip in self.clips:
            parts[clip.session].clips.append(clip)
        for trial in self.trials:
            parts[trial[0]].trials.append(trial)
        return parts

    def renamed(self, names: dict[str, str]) -> "Contents":
        """With these channels alone. Those that get one name are one: spikes are merged, and traces averaged."""

        def merged(by_name: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {new: np.concatenate([by_name[old] for old in own]) for new, own in _sources(by_name, names).items()}

        def averaged(clip: Clip) -> Clip:
            column, sources = {name: i for i, name in enumerate(clip.names)}, _sources(clip.names, names)
            samples = clip.samples[:, [column[own[0]] for own in sources.values()]]
            for index, own in enumerate(sources.values()):
                if len(own) > 1:
                    samples = samples.astype(np.float32, copy=False)
                    samples[:, index] = clip.samples[:, [column[old] for old in own]].mean(1)
            return replace(clip, samples=samples, names=list(sources))

        return replace(
            self,
            clips=[*map(averaged, self.clips)],
            spikes=merged(self.spikes),
            trials=[(session, merged(trains)) for session, trains in self.trials],
            observed=merged(self.observed),
            units=self.units | {names[old]: unit for old, unit in self.units.items() if old in names},
        )


def _sources(held: Iterable[str], names: dict[str, str]) -> dict[str, list[str]]:
    sources: dict[str, list[str]] = {}
    for old in (old for old in held if old in names):
        sources.setdefault(names[old], []).append(old)
    return sources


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
        found += exact or [name for name in names if fnmatch.fnmatchcase(folded(name), folded(pattern))]
    return list(dict.fromkeys(found))


def numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}_{index + 1}" for index in range(count)]


def trains_by(owners: np.ndarray, times: np.ndarray, prefix: str) -> dict[str, Float[np.ndarray, "spikes"]]:
    """Spikes whose owner is NaN belong to no one."""
    return {f"{prefix}_{owner:.12g}": own.to_numpy() for owner, own in pd.Series(times).groupby(owners)}


def rows_of(clip: Clip, first: int, stop: int) -> Clip:
    stimulus = None if clip.stimulus is None else clip.stimulus[first:stop]
    return replace(
        clip, samples=clip.samples[first:stop], stimulus=stimulus, start=clip.start + first / (clip.rate or 1)
    )


def side_by_side(clips: list[Clip]) -> list[Clip]:
    """Join the channels of clips that overlap in time. A channel is missing wherever it was not recorded."""
    rates = sorted({float(f"{clip.rate:.6g}") for clip in clips if clip.rate})
    if len(rates) > 1:
        kinds = "; ".join(
            f"{next(c for c in clips if c.rate and np.isclose(c.rate, r)).names[0]} at {r:g} Hz" for r in rates
        )
        raise SteerError(f"its channels differ in rate ({kinds}). Choose those of one rate with --data.read.channels.")
    rate, end = rates[0] if rates else 1, -math.inf
    groups: list[list[Clip]] = []
    for clip in sorted(clips, key=lambda clip: clip.start):
        if clip.start > end - 0.5 / rate:
            groups.append([])
        groups[-1].append(clip)
        end = max(end, clip.stop)
    order, joined = dict.fromkeys(name for clip in clips for name in clip.names), []
    for group in groups:
        held = {name for clip in group for name in clip.names}
        column = {name: index for index, name in enumerate(name for name in order if name in held)}
        rows = [int((clip.start - group[0].start) * rate + 0.1) for clip in group]  # one converter takes them in turn
        length = max(row + len(clip.samples) for row, clip in zip(rows, group, strict=True))
        samples = np.full((length, len(column)), np.nan, np.float32)
        for row, clip in zip(rows, group, strict=True):
            samples[row : row + len(clip.samples), [column[name] for name in clip.names]] = clip.samples
        joined.append(Clip(samples, list(column), group[0].rate, group[0].start))
    return joined


def cut_by_times(
    samples: Real[np.ndarray, "time channels"],
    names: list[str],
    times: Float[np.ndarray, "time"],
    counter: Real[np.ndarray, "time"] | None = None,
) -> list[Clip]:
    """A clip for each stretch of evenly spaced times. A jump is a gap, and a step back a new trial.

    So is a jump of the frames' `counter`, since a program may have made up even times.
    """
    steps = np.diff(times)
    if not np.isfinite(times).all() or not (steps > 0).any() or (steps == 0).mean() > 0.1:
        raise SteerError("its times are missing or do not rise. Give every sample its own time, or remove them.")
    even = (steps >= 0) & (steps < 1.6 * np.median(steps[steps > 0]))
    rate, breaks = float(f"{1 / steps[even].mean():.6g}"), ~even if counter is None else ~even | _skips(counter)
    edges = [0, *(np.flatnonzero(breaks) + 1), len(times)]
    return [Clip(samples[a:b], names, rate, float(times[a])) for a, b in pairwise(edges)]


def cut_by_counter(
    samples: Real[np.ndarray, "time channels"], names: list[str], counter: Real[np.ndarray, "time"], rate: float | None
) -> list[Clip]:
    """A clip for each stretch in which no number is skipped. The clock starts at the first sample."""
    edges = [0, *(np.flatnonzero(_skips(counter)) + 1), len(counter)]
    per_sample = max(np.median(np.diff(counter)), 1) if len(edges) > 2 else 1
    starts = [max(float(counter[a]) - float(counter[0]), 0) / per_sample / (rate or 1) for a in edges[:-1]]
    return [Clip(samples[a:b], names, rate, start) for (a, b), start in zip(pairwise(edges), starts, strict=True)]


def is_a_counter(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 1 and not (values % 1).any() and np.median(steps) > 0 and _skips(values).mean() < 0.5


def _skips(counter: np.ndarray) -> np.ndarray:
    steps = np.diff(counter)
    return steps != (np.median(steps) if len(steps) else 1)


def pieces_joined(
    starts: Float[np.ndarray, "pieces"], lengths: Real[np.ndarray, "pieces"], rate: float
) -> list[tuple[int, int, float]]:
    """Of records that each say when they began: the first sample, the stop and the time of each stretch."""
    rows = np.append(0, np.cumsum(lengths))
    edges = [0, *(np.flatnonzero(np.abs(np.diff(starts) * rate - lengths[:-1]) > 0.5) + 1), len(starts)]
    return [(int(rows[a]), int(rows[b]), float(starts[a])) for a, b in pairwise(edges) if rows[b] > rows[a]]


def shifts_apart(takes: Sequence[Span]) -> list[float]:
    """What to add to each take's times, so that none begins before the last has ended."""
    shifts: list[float] = []
    end = -np.inf
    for start, stop in takes:
        shift = shifts[-1] if shifts else 0.0
        shifts.append(shift if start + shift > end - 1e-6 else end + _PAUSE_SECONDS - start)
        end = stop + shifts[-1]
    return shifts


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
