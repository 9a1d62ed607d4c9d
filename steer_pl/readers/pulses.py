"""Pulses from what rigs store: edges, digital words and sampled triggers. And which of a file's events to use."""

import re
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from steer_pl.data.events import MOST_SITES
from steer_pl.errors import SteerError, abridge, suggest
from steer_pl.readers.clips import Clip, Line, matching
from steer_pl.readers.columns import words
from steer_pl.readers.settings import Reading, names_a_table

_STIMULATION = re.compile(r"\w*stim\w*|pulses?|laser|opto\w*|light|led|shock|tms|dbs|stg|ttl|trig(ger)?s?|evt")
_SOMETHING_ELSE = re.compile(
    r"cam(era)?|video|frames?|sync|clock|tick|licks?|pokes?|lever|reward|wheel|encoder|off|offset|end|stop|artef?i?f?acts?"
)


def line_of(
    source: str, kind: Literal["wire", "notes"], time: Any, site: Any = None, duration: Any = 0.0, amplitude: Any = 1.0
) -> Line:
    """Where the events have no labels, the line is their site."""
    events = pd.DataFrame({"time": np.asarray(time, float), "site": source if site is None else site})
    events = events.assign(site=[" ".join(str(label).split()) or source for label in events["site"]])
    return Line(source, events.assign(duration=duration, amplitude=amplitude).drop_duplicates(), kind)


def between_edges(
    times: Float[np.ndarray, "edges"], high: Bool[np.ndarray, "edges"]
) -> tuple[Int[np.ndarray, "pulses"], Float[np.ndarray, "pulses"]]:
    """Which of a line's edges, in order, begin a pulse, and how long each lasts. Without an end it is an instant."""
    rising = np.flatnonzero(high)
    ends = np.append(~high[1:], False)[rising]
    return rising, np.where(ends, np.append(times[1:], 0)[rising] - times[rising], 0.0)


def from_edges(source: str, times: np.ndarray, sites: np.ndarray, high: np.ndarray) -> Line:
    durations = np.zeros(len(times))
    for own in (np.flatnonzero(sites == site) for site in np.unique(sites)):
        rising, lengths = between_edges(times[own], high[own])
        durations[own[rising]] = lengths
    return line_of(source, "wire", times[high], sites[high], durations[high])


def from_words(source: str, times: np.ndarray, values: Int[np.ndarray, "changes"], before: int = 0) -> Line:
    """Each bit of a digital port is a line, counted from 0."""
    values = np.asarray(values, np.int64) & 0xFFFF
    changes, bits = np.nonzero((values ^ np.append(before, values[:-1]))[:, None] >> np.arange(16) & 1)
    sites = np.array([f"{source} {bit}" for bit in range(16)])[bits]
    return from_edges(source, times[changes], sites, values[changes] >> bits & 1 == 1)


def lines_in(clips: list[Clip], names: Iterable[str]) -> list[Line]:
    """Of sampled triggers that have two levels, or rest at zero between codes. A noisy one gives no line."""
    lines = []
    for name in names:
        own = [(clip, clip.samples[:, clip.names.index(name)]) for clip in clips if name in clip.names and clip.rate]
        every = np.nan_to_num(np.concatenate([np.zeros(0), *(values for _, values in own)]))
        levels, counts = np.unique(every, return_counts=True)
        if not 0 < len(levels) <= MOST_SITES:
            continue
        rest, parts = levels[counts.argmax() if len(levels) > 2 else np.abs(levels).argmin()], []
        coded = np.abs((levels - rest) - (levels - rest).round()).max() < 0.05
        if len(levels) > 2 and not (coded and 2 * counts.max() > len(every)):
            continue
        for clip, values in own:
            values = np.nan_to_num(values) - rest
            changes = np.flatnonzero(np.diff(values, prepend=0, append=0))
            first, stop = (edges[values[changes[:-1]] != 0] for edges in (changes[:-1], changes[1:]))
            sites = [f"{name} {code:.0f}".removesuffix(" 1") for code in values[first]] if coded else None
            rate = clip.rate or 1
            parts.append(line_of(name, "wire", clip.start + first / rate, sites, (stop - first) / rate).events)
        lines.append(Line(name, pd.concat(parts), "wire"))
    return lines


def chosen_lines(lines: list[Line], reading: Reading, otherwise_stimulated: bool) -> tuple[list[Line], list[str]]:
    """Those that the settings name or, without a setting, those that could be a stimulation. The rest are listed.

    A digital input is used unless its name speaks against it: a needless stimulus does less harm than a missing one.
    """
    named = None if names_a_table(reading.events) else reading.events
    patterns = [
        one for given in (named, reading.stimulus) for one in ([given] if isinstance(given, str) else given or [])
    ]
    chosen, left = [], []
    for line in lines:
        sites = list(line.events["site"].unique())
        if patterns:
            used = matching(sites, patterns) or sites * bool(matching([line.source], patterns))
        else:
            used = [site for site in sites if _is_a_stimulation(line, site, otherwise_stimulated)]
        used = [] if reading.events == [] else used
        chosen += [line._replace(events=line.events[line.events["site"].isin(used)])] * bool(used)
        left += [site for site in sites if site not in used]
    if named and not chosen and not matching([line.source for line in lines], named):
        known = [*dict.fromkeys([*(line.source for line in lines), *left])]
        if any(line.is_typed for line in lines) or not lines:  # a rig's line may be silent for a session
            raise SteerError(f"no events match data.read.events {named}. {suggest(str(named), known)}")
    return chosen, [f"the events {abridge(dict.fromkeys(left))} (--data.read.events chooses them)"] * bool(left)


def _is_a_stimulation(line: Line, site: str, otherwise_stimulated: bool) -> bool:
    about = words(f"{line.source} {site}")
    if line.kind == "pulses":
        return True
    if otherwise_stimulated or any(map(_SOMETHING_ELSE.fullmatch, about)):
        return False
    return line.kind == "wire" or any(map(_STIMULATION.fullmatch, about))
