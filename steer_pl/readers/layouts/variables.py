"""Finding the recording among a file's variables."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge, suggest
from steer_pl.readers.clips import (
    Clip,
    Contents,
    Line,
    cut_by_counter,
    cut_by_times,
    matching,
    natural_key,
    numbered,
    rows_of,
    side_by_side,
)
from steer_pl.readers.columns import seconds_per_unit
from steer_pl.readers.layouts.spike_variables import spike_variables
from steer_pl.readers.layouts.suite2p import Plane, suite2p_contents
from steer_pl.readers.pulses import line_of
from steer_pl.readers.settings import AXES, Reading
from steer_pl.readers.trees import Tree, beside, is_vector

_RATES = (
    "sample_rate",
    "sampling_rate",
    "samplerate",
    "samplingrate",
    "fs",
    "srate",
    "sfreq",
    "fsample",
    "rate",
)
_NAMES = ("channel_names", "channels", "labels", "label", "ch_names")
_NOT_ACTIVITY = ("stimulus", "protocol", "mask", "time", "times", "t", "timestamps", "waveforms", "waveform")
_CLOCKS = ("time", "times", "t", "timestamps", "time_s", "time_ms")
_COUNTERS = ("frame", "frames", "frame_number", "frame_numbers", "frame_counter", "sample_numbers")
_SPIKES = re.compile(
    r"(^|/)(spikes/times|spike_?times|spike_?trains?)(/\d+)?$|(^|/)(spikes|units)/\d+$|^(SPK|sig)_?\d+[a-z]$", re.I
)
_CLEARLY_LONGER = 3
_SMALLEST_RECORDING = 16


def read_variables(tree: Tree, reading: Reading, one_session: bool, by_convention: bool) -> Contents:
    """`by_convention`: the format is one whose axes come in the documented order."""
    arrays = sorted((name for name, value in tree.items() if not isinstance(value, str)), key=natural_key)
    stimulus = _named(arrays, reading.stimulus) if reading.stimulus else _named(arrays, "stimulus")
    chosen = _named(arrays, reading.activity or "activity")
    if reading.activity and not chosen:
        raise SteerError(f"there is no variable {reading.activity!r}. {suggest(reading.activity, arrays)}")
    if "iscell" in tree and (trace := reading.activity or "F") in tree:  # suite2p's Fall.mat
        rate = float(np.asarray(tree["ops/fs"]).item()) if "ops/fs" in tree else None
        neuropil = np.asarray(tree["Fneu"]) if "Fneu" in tree else None
        centres = [np.asarray(tree[name], float) for name in arrays if re.fullmatch(r"stat/\d+/med", name)]
        plane = Plane(np.asarray(tree[trace]), np.asarray(tree["iscell"]), neuropil, centres)
        return suite2p_contents({"": plane}, trace, rate, reading)
    pool = chosen or [name for name in arrays if name not in stimulus]
    fragmented = [name for name in pool if f"{name}_ts_step" in tree]
    spikes = [name for name in pool if _SPIKES.search(name) and is_vector(tree[name])]
    if not reading.signal and any(
        _falls_often(tree[name]) for name in spikes if re.search(r"(spikes|units)/\d+$", name, re.I)
    ):
        spikes = []  # traces, under such a name
    if reading.signal == "spikes" and chosen:
        spikes = [name for name in chosen if is_vector(tree[name])]
    events = {name: np.asarray(tree[name], float).ravel() for name in stimulus if is_vector(tree[name])}
    if fragmented and reading.signal != "spikes":
        driving = [name for name in stimulus if f"{name}_ts_step" in tree]
        names = matching(fragmented, reading.channels) or [n for n in fragmented if n.startswith("FP")] or fragmented
        clips = side_by_side([clip for name in [*names, *driving] for clip in _fragments(tree, name)])
        events = {name: times for name, times in events.items() if name not in driving}
        layout, lines = f"NeuroExplorer channels {abridge(names, 3)}", _plexon_lines(tree, arrays, events)
        return Contents(clips, triggers=events, lines=lines, layout=layout, units=dict.fromkeys(names, "mV"))
    if spikes and reading.signal != "continuous":
        contents = spike_variables(tree, spikes, reading)
        return replace(contents, triggers=events, lines=_plexon_lines(tree, arrays, events))
    if reading.signal == "spikes":
        raise SteerError(
            "no spike times were found. Name their variables, a vector per unit, with --data.read.activity."
        )
    chosen = chosen or _only_candidate(tree, pool)
    return _continuous(tree, chosen, stimulus, reading, one_session, by_convention)


def _named(arrays: list[str], patterns: str | list[str]) -> list[str]:
    """By full path, by its end, or as the cells of what is named. MATLAB's a{2}.b is a/2/b."""
    found = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        path = re.sub(r"[{(]|[})]?\.", "/", pattern).rstrip("})").strip("/")
        cells = [name for name in arrays if re.fullmatch(rf"(.*/)?{re.escape(path)}/\d+", name, re.I)]
        found += matching(arrays, pattern) or matching(arrays, path) or matching(arrays, f"*/{path}") or cells
    return found


def _plexon_lines(tree: Tree, arrays: list[str], named: dict[str, np.ndarray]) -> list[Line]:
    """NeuroExplorer exports a vector of times for each digital input."""
    inputs = (name for name in arrays if re.fullmatch(r"(EVT|Event)\d+", name) and name not in named)
    return [line_of(name, "wire", np.ravel(tree[name])) for name in inputs]


def _falls_often(values: np.ndarray) -> bool:
    steps = np.diff(np.asarray(values, float).ravel())
    return bool((steps < 0).sum() > 0.1 * len(steps))


def _only_candidate(tree: Tree, pool: list[str]) -> list[str]:
    """The one variable, or one family of cells, that could be the activity."""
    large = [name for name in pool if np.prod(tree[name].shape) >= _SMALLEST_RECORDING]
    large = [name for name in large if re.sub(r"(/\d+)+$", "", name).rpartition("/")[2].lower() not in _NOT_ACTIVITY]
    families: dict[str, list[str]] = {}
    for name in [name for name in large if not is_vector(tree[name])] or large:
        families.setdefault(re.sub(r"(?<=/)\d+(?=/|$)", "*", name), []).append(name)
    if len(families) != 1:
        found = abridge(f"{family} {tree[names[0]].shape}" for family, names in families.items())
        cause = (
            f"more than one variable could be the activity: {found}" if families else "no variable looks like activity"
        )
        raise SteerError(f"{cause}. Name it with --data.read.activity.")
    return next(iter(families.values()))


def _fragments(tree: Tree, name: str) -> list[Clip]:
    samples, step = np.asarray(tree[name]).ravel(), np.asarray(tree[f"{name}_ts_step"], float).ravel()
    starts = np.asarray(tree.get(f"{name}_ts", 0.0), float).ravel()
    edges = np.append(np.asarray(tree.get(f"{name}_ind", 1)).ravel().astype(int) - 1, len(samples))
    if step.size != 1 or not step[0] > 0 or len(starts) != len(edges) - 1 or edges[0] or (np.diff(edges) < 0).any():
        raise SteerError(f"{name}_ts, {name}_ind and {name}_ts_step do not describe {name}. Export it again.")
    return [Clip(samples[a:b, None], [name], 1 / step[0], t) for a, b, t in zip(edges, edges[1:], starts, strict=False)]


def _continuous(
    tree: Tree,
    chosen: list[str],
    stimulus: list[str],
    reading: Reading,
    one_session: bool,
    by_convention: bool,
) -> Contents:
    rate = next((float(np.asarray(v).item()) for v in beside(tree, chosen[0], _RATES) if np.prod(v.shape) == 1), None)
    labels = _labels(tree, _NAMES)
    if all(is_vector(tree[name]) for name in chosen) and not reading.axes:
        clips = side_by_side([Clip(np.asarray(tree[n]).reshape(-1, 1), [n.rpartition("/")[2]], rate) for n in chosen])
        blocks, axes = [clips[0].samples[None, None]], ["time"]
        labels = clips[0].names if len(chosen) > 1 and len(set(clips[0].names)) == len(chosen) else labels
    else:
        conventional = by_convention or chosen[0].rpartition("/")[2] == "activity"
        axes = _axes(
            chosen,
            [tree[name].shape for name in chosen],
            reading,
            one_session or len(chosen) > 1,
            conventional,
        )
        blocks = [_arranged(np.asarray(tree[name]), axes) for name in chosen]
    driving = _stimulus_blocks(tree, stimulus, axes, blocks)
    stimulus_labels = _labels(tree, ("stimulus_names",))
    # In lfp{session}{trial}, the outer cell is the session.
    cells = [tuple(re.findall(r"(?<=/)\d+(?=/|$)", name)) for name in chosen]
    varying = [level for level in zip(*cells, strict=False) if len(set(level)) > 1]
    outer = pd.factorize(np.array(varying[0]))[0].tolist() if len(varying) > 1 else range(len(blocks))
    timing = {name: value for name, value in tree.items() if name.rpartition("/")[2].lower() in (*_CLOCKS, *_COUNTERS)}
    clips = []
    for index, block in enumerate(blocks):
        found = {name: beside(timing, chosen[index], (name,)) for name in (*_CLOCKS, *_COUNTERS)}
        clocks = {name: own[0] for name, own in found.items() if own and not reading.earlier_rules}
        names = labels if len(labels) == block.shape[-1] else numbered("channel", block.shape[-1])
        for session, trial in np.ndindex(block.shape[:2]):
            clip = Clip(
                block[session, trial], names, rate, session=0 if one_session else outer[index] * len(block) + session
            )
            if driving:
                count = driving[index].shape[-1]
                own = stimulus_labels if len(stimulus_labels) == count else numbered("stimulus", count)
                clip = replace(clip, stimulus=driving[index][session, trial], stimulus_names=own)
            clips += _cut(clip, clocks)
    protocol = next(map(np.asarray, beside(tree, chosen[0], ("protocol",))), None)
    if protocol is not None:
        sessions = clips[-1].session + 1
        protocol = protocol.reshape(sessions, -1) if is_vector(protocol) and protocol.size % sessions == 0 else protocol
    simulated = any(np.asarray(value).all() for value in beside(tree, chosen[0], ("simulated",)))
    names, given = clips[0].names, _labels(tree, ("units", "unit"))
    units = dict(zip(names, given * len(names) if len(given) == 1 else given, strict=False))
    layout = f"{abridge(chosen, 2)} as ({', '.join(axes)})"
    return Contents(clips, layout=layout, units=units, protocol=protocol, simulated=simulated)


def _cut(clip: Clip, clocks: dict[str, np.ndarray]) -> list[Clip]:
    """At the gaps that a clock or a counter of frames beside the activity shows."""
    for name, found in clocks.items():
        if is_vector(found) and np.prod(found.shape) == len(clip.samples) > 2:
            ticks = np.asarray(found, float).ravel()
            if name in _COUNTERS or (np.median(np.diff(ticks)) == 1 and name != "time_ms"):
                parts = cut_by_counter(clip.samples, clip.names, ticks, clip.rate)
            else:
                parts = cut_by_times(clip.samples, clip.names, ticks * seconds_per_unit(name))
                parts = [part.at_rate(clip.rate) if clip.rate else part for part in parts]
            rows = np.cumsum([0, *(len(part.samples) for part in parts)])
            return [
                replace(rows_of(clip, a, b), rate=one.rate, start=one.start)
                for a, b, one in zip(rows, rows[1:], parts, strict=False)
            ]
    return [clip]


def _labels(tree: Tree, keys: tuple[str, ...]) -> list[str]:
    for key in keys:
        pattern = re.compile(rf"(^|/){key}(/\d+)?$", re.I)
        labels = [value for name, value in tree.items() if isinstance(value, str) and pattern.search(name)]
        if labels:
            return labels
    return []


def _axes(
    names: list[str], shapes: list[tuple[int, ...]], reading: Reading, one_session: bool, conventional: bool
) -> list[str]:
    shape, given = shapes[0], reading.axis_names
    about = f"{names[0]} has shape {shape}"
    if len({len(one) for one in shapes}) > 1 or len(shape) > len(AXES):
        raise SteerError(
            f"{about}, which is not that of a recording or of the others. Name one with --data.read.activity."
        )
    if given:
        if len(given) != len(shape):
            raise SteerError(f"{about}, but data.read.axes names {len(given)} axes. Name each of them.")
        return given
    if len(shape) == 2:
        rows, columns = np.max(shapes, 0)
        if max(rows, columns) >= _CLEARLY_LONGER * min(rows, columns):
            return ["time", "channels"] if rows > columns else ["channels", "time"]
        raise SteerError(
            f"{about}, so either axis could be time. Set --data.read.axes to time,channels or channels,time."
        )
    outer = ["sessions", "trials"] if len(shape) == 4 else ["trials" if one_session else "sessions"]
    if conventional and shape[-1] <= shape[-2]:
        return [*outer, "time", "channels"]
    raise SteerError(
        f"{about}, and its axes are unclear. Name them in order: --data.read.axes {','.join(outer)},time,channels."
    )


def _arranged(values: np.ndarray, axes: list[str]) -> np.ndarray:
    """As (sessions, trials, time, channels)."""
    full = [*axes, *(axis for axis in AXES if axis not in axes)]
    return values.reshape(values.shape + (1,) * (len(AXES) - values.ndim)).transpose([full.index(a) for a in AXES])


def _stimulus_blocks(tree: Tree, names: list[str], axes: list[str], blocks: list[np.ndarray]) -> list[np.ndarray]:
    """One for each block of activity. Where there is one block, several variables lie side by side."""
    if not names:
        return []
    if len(blocks) not in (1, len(names)):
        raise SteerError(
            f"there are {len(blocks)} arrays of activity but {len(names)} of stimulus. Change --data.read.stimulus."
        )
    arranged = []
    for index, name in enumerate(names):
        values, block = np.asarray(tree[name]), blocks[index % len(blocks)]
        orders = [
            axes,
            [axis for axis in axes if axis != "channels"],
            ["time", "channels"],
            ["channels", "time"],
        ]
        options = (_arranged(values, order) for order in orders if len(order) == values.ndim)
        fitting = next((option for option in options if option.shape[:3] == block.shape[:3]), None)
        if fitting is None:
            raise SteerError(
                f"{name} has shape {values.shape}, unlike the activity. "
                "Give both the same sessions, trials and samples."
            )
        arranged.append(fitting)
    return arranged if len(arranged) == len(blocks) else [np.concatenate(arranged, -1)]
