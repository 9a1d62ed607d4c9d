"""Acquisition files hold streams of many kinds. Only the activity, the stimulus and the triggers are loaded."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from steer_pl.errors import SteerError, abridge, suggest
from steer_pl.readers.activity import activity_among, listed, not_activity
from steer_pl.readers.clips import MOST_VALUES, Clip, Contents, matching, side_by_side
from steer_pl.readers.pulses import lines_in
from steer_pl.readers.settings import Reading


class Stream(NamedTuple):
    """Channels that share a clock."""

    name: str
    channels: list[str]
    units: list[str]
    rate: float
    stretches: list[tuple[float, int]]  # the time at which each starts, and its number of samples
    read: Callable[[int, list[int]], np.ndarray]  # some channels of one stretch, as (time, channels)
    role: Literal["activity", "triggers", "no activity"] = "activity"

    def clips(self, names: Sequence[str]) -> list[Clip]:
        if not (columns := [index for index, name in enumerate(self.channels) if name in names]):
            return []
        own = [self.channels[index] for index in columns]
        return [Clip(self.read(k, columns), own, self.rate, start) for k, (start, n) in enumerate(self.stretches) if n]


def with_streams(contents: Contents, streams: list[Stream], reading: Reading) -> Contents:
    """`contents` has the file's spikes, events and date. The result has either its spikes or its samples."""
    repeated = Counter(name for stream in streams for name in {*stream.channels} if stream.role == "activity")
    rates = Counter((name, stream.rate) for stream in streams for name in {*stream.channels})
    streams = [
        one._replace(channels=[f"{one.name} {name}" if rates[name, one.rate] > 1 else name for name in one.channels])
        for one in streams
    ]
    units = {name: unit for stream in streams for name, unit in zip(stream.channels, stream.units, strict=True)}
    others = not_activity(list(units), units)
    others |= {
        name: one.role for one in streams for name in one.channels if one.role != "activity" and not repeated[name]
    }
    driving = matching(units, reading.stimulus or "stim*")
    by_spikes = reading.signal == "spikes" or (
        not reading.signal and contents.spikes and units.keys() <= {*others, *driving}
    )
    chosen = {} if by_spikes or not units else _activity(streams, others, driving, reading)
    names = {name for own in chosen.values() for name in own}
    triggers = [name for name, role in others.items() if role == "triggers" and name not in (*names, *driving)]
    lines = [line for stream in streams for line in lines_in(_loaded([(stream, triggers)]), triggers)]
    left = {name: others.get(name, "other channels") for name in units if name not in (*names, *driving)}
    left = {name: why for name, why in left.items() if name not in {line.source for line in lines}}
    contents = replace(
        contents,
        lines=contents.lines + lines,
        drives=_loaded([(stream, driving) for stream in streams]),
        units=contents.units | units,
        passed_over=contents.passed_over + listed(left),
        in_seconds=True,
    )
    if not chosen:
        if not any(map(len, contents.spikes.values())):
            raise SteerError("it has no spikes to read. Unset --data.read.signal, or leave the file out.")
        pauses = [
            (a + n / one.rate, b)
            for one in streams[:1]
            for (a, n), (b, _) in zip(one.stretches, one.stretches[1:], strict=False)
        ]
        return replace(contents, pauses=contents.pauses + pauses, layout=f"{contents.layout}: spike times")
    spikes = sum(map(len, contents.spikes.values()))
    return replace(
        contents,
        clips=side_by_side(_loaded([(streams[index], own) for index, own in chosen.items()])),
        spikes={},
        cells={},
        by_electrode=False,
        layout=f"{contents.layout}: {len(names)} of {len(units)} continuous channels",
        passed_over=contents.passed_over
        + [f"its {spikes} spikes, which --data.read.signal spikes reads"] * bool(spikes),
    )


def _activity(
    streams: list[Stream], others: dict[str, str], driving: list[str], reading: Reading
) -> dict[int, list[str]]:
    """By stream. Of several rates, the one with most channels is taken, and then the slowest: the field potentials."""
    named = matching([stream.name for stream in streams], reading.activity or "*")
    if not named:
        raise SteerError(
            f"it has no stream {reading.activity!r}. {suggest(str(reading.activity), [s.name for s in streams])}"
        )
    offered = [name for stream in streams if stream.name in named for name in stream.channels if name not in driving]
    if not (wanted := activity_among(offered, {} if set(offered) <= others.keys() else others, reading)):
        raise SteerError(
            f"no channel of activity matches {reading.channels}. {suggest(str(reading.channels), offered)}"
        )
    own = {k: [name for name in one.channels if name in wanted] for k, one in enumerate(streams) if one.name in named}
    sizes: Counter[float] = Counter()
    for index, names in own.items():
        sizes[float(f"{streams[index].rate:.4g}")] += len(names)
    rate = max(sizes, key=lambda rate: (sizes[rate], -rate))
    chosen = {k: names for k, names in own.items() if names and float(f"{streams[k].rate:.4g}") == rate}
    if reading.channels and (lost := set(wanted).difference(*chosen.values())):
        raise SteerError(
            f"{abridge(sorted(lost))} differ in rate from the rest. Choose one rate's with --data.read.channels."
        )
    for names in chosen.values():
        if repeats := [name for name, count in Counter(names).items() if count > 1]:
            raise SteerError(f"more than one channel is named {repeats[0]!r}. Choose others with --data.read.channels.")
    return chosen


def _loaded(parts: list[tuple[Stream, list[str]]]) -> list[Clip]:
    if sum(len({*one.channels} & {*names}) * sum(n for _, n in one.stretches) for one, names in parts) > MOST_VALUES:
        raise SteerError(f"it has more than {MOST_VALUES:,} values. Choose fewer with --data.read.channels.")
    return [clip for stream, names in parts for clip in stream.clips(names)]
