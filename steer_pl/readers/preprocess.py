"""From a file's contents to clips on one grid: bin, choose channels, filter, resample and cut."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pandas as pd
from jaxtyping import Float

from steer_pl.data.events import checked_events
from steer_pl.data.spikes import BIN_SECONDS, MOST_BINS, Train, counted
from steer_pl.errors import SteerError, SteerWarning, abridge, suggest
from steer_pl.readers.clips import MOST_CHANNELS, Clip, Contents, Span, matching, natural_key, rows_of
from steer_pl.readers.events import artefacts, bridged
from steer_pl.readers.settings import Reading

_FEWEST_SPIKES_PER_BIN = 1e-3
_SPIKES_TO_JUDGE = 50
_NOTCH_QUALITY = 30
_MOST_HARMONICS = 10


def prepare(contents: Contents, reading: Reading, spans: list[Span]) -> list[Clip]:
    """The clips within each of `spans`."""
    events, blank = contents.events, reading.blank_seconds
    if contents.spikes:
        trains = {name: contents.spikes[name] for name in sorted(contents.spikes, key=natural_key)}
        trains = {
            name: np.sort(times[~np.isnan(times)]) / contents.clock(reading.spike_clock)
            for name, times in trains.items()
        }
        if not (reading.spike_clock or contents.in_seconds):
            _check_seconds(trains)
        if events is not None and blank:
            trains = {name: times[~artefacts(times, events, blank)] for name, times in trains.items()}
        spans = [part for span in spans for part in _between_pauses(span, contents.pauses, trains)]
        clips = [_with_stimulus(clip, contents, reading) for s in spans for clip in _binned(trains, events, reading, s)]
        clips = [replace(_masked(c, contents, whole_bins=True), by_electrode=contents.by_electrode) for c in clips]
        if (
            reading.bin_seconds or contents.drives or contents.steps
        ):  # the point process knows pulses, and no other stimulus
            return clips
        if contents.triggers:
            events = pd.concat([events, _as_events(contents.triggers, contents.clock(reading.spike_clock))])
        return [replace(clip, trains=trains, events=events) for clip in clips]
    clips = []
    for clip in contents.clips:
        if reading.sample_rate:
            clip = clip.at_rate(reading.sample_rate)
        clip = replace(_masked(_with_stimulus(clip, contents, reading), contents), events=events)
        clip = _filtered(bridged(clip, events, blank) if events is not None and blank else clip, reading)
        clips += [part for span in spans for part in _within(clip, span, reading)]
    return clips


def _between_pauses(span: Span, pauses: list[Span], trains: dict[str, Train]) -> Iterator[Span]:
    """A pause of the continuous channels in which spikes went on being recorded is none for them."""
    start, stop = span
    every = np.sort(np.concatenate(list(trains.values()))) if pauses else np.zeros(0)
    for begin, end in sorted(pauses):
        silent = np.searchsorted(every, begin + BIN_SECONDS) >= np.searchsorted(every, end - BIN_SECONDS)
        if silent and end > begin + 1e-6 and not (end <= start or begin >= stop):
            if not begin <= start:
                yield start, begin
            start = end
    if not start >= stop:
        yield start, stop


def _check_seconds(trains: dict[str, Train]) -> None:
    """In milliseconds or samples, even the busiest unit would seem to fire very seldom, and never twice in a second."""
    busiest = max(trains.values(), key=len)
    if len(busiest) >= _SPIKES_TO_JUDGE and (rate := len(busiest) / max(np.ptp(busiest), 1e-9)) < (
        0.3 if np.diff(busiest).min() > 0.9 else 0.05
    ):
        raise SteerError(
            f"if its spike times are seconds, its busiest unit fires only once in {1 / rate:.3g} s. Give their ticks "
            "per second as --data.read.spike_clock: 1000 for milliseconds, or 1 if they are seconds."
        )


def _masked(clip: Clip, contents: Contents, whole_bins: bool = False) -> Clip:
    """What was not observed, or is marked invalid, is missing and not zero."""
    if contents.invalid is None and not contents.observed:
        return clip
    samples, edges = np.array(clip.samples, np.float32), np.arange(len(clip.samples) + 1) / (clip.rate or 1)
    first, last = clip.start + edges[:-1] + 1e-9, clip.start + (edges[1:] - 1e-9 if whole_bins else edges[:-1] + 1e-9)
    for start, stop in [] if contents.invalid is None else contents.invalid:
        samples[np.searchsorted(last, start) : np.searchsorted(first, stop)] = np.nan
    for column, name in zip(samples.T, clip.names, strict=True):
        seen = np.full(len(column), not len(contents.observed.get(name, [])))
        for start, stop in contents.observed.get(name, []):
            seen[np.searchsorted(first, start) : np.searchsorted(last, stop)] = True
        column[~seen] = np.nan
    return replace(clip, samples=samples)


def _as_events(triggers: dict[str, Train], clock: float) -> pd.DataFrame:
    pulses = [(time / clock, site) for site, times in triggers.items() for time in np.unique(times[~np.isnan(times)])]
    return checked_events(pd.DataFrame(pulses, columns=["time", "site"]))


def _binned(trains: dict[str, Train], events: pd.DataFrame | None, reading: Reading, span: Span) -> Iterator[Clip]:
    """A trial in which no unit fired was not recorded, and is left out."""
    width, spikes = reading.bin_seconds or BIN_SECONDS, sum(map(len, trains.values()))
    if not spikes:
        return
    ends = np.concatenate([*trains.values(), [] if events is None else events["time"]])
    first = (0 if reading.trial_period else ends.min() // width * width) if math.isnan(span[0]) else span[0]
    last = (np.floor(ends.max() / width + 1e-6) + 1) * width if math.isnan(span[1]) else span[1]
    if (bins := (last - first) / width) <= 0:
        return
    if not bins <= MOST_BINS or spikes < _FEWEST_SPIKES_PER_BIN * bins:
        raise SteerError(
            f"its {spikes} spikes run over {last - first:.4g} seconds, or {bins:.3g} bins. If the times count "
            "samples, give their rate as --data.read.spike_clock; else widen --data.read.bin_seconds."
        )
    for start, stop in _trials(first, last, reading):
        counts = counted(list(trains.values()), start, width, int((min(stop, span[1]) - start) / width + 1e-6))
        if counts.any():
            yield Clip(counts, list(trains), 1 / width, start, events=events)


def _trials(first: float, last: float, reading: Reading) -> list[Span]:
    if not reading.trial_period:
        return [(first, last)]
    starts = np.arange(first, last, reading.trial_period)
    return [(start, start + (reading.trial_length or reading.trial_period)) for start in starts]


def _with_stimulus(clip: Clip, contents: Contents, reading: Reading) -> Clip:
    """Keep the chosen channels, and bring every source of stimulus onto the clip's samples."""
    if len(set(clip.names)) < len(clip.names):
        repeated = next(name for name in clip.names if clip.names.count(name) > 1)
        raise SteerError(f"more than one channel is named {repeated!r}. Give each its own name.")
    columns = {} if clip.stimulus is None else dict(zip(clip.stimulus_names, clip.stimulus.T, strict=True))
    driving = [] if columns else matching(clip.names, reading.stimulus or "stim*")
    columns |= {name: clip.samples[:, clip.names.index(name)] for name in driving}
    edges = (
        clip.start + np.arange(len(clip.samples) + 1) / (clip.rate or 1)
        if contents.triggers or contents.drives or contents.steps
        else np.zeros(0)
    )
    for name, times in contents.triggers.items():
        columns[name] = np.histogram(times / contents.clock(reading.spike_clock), edges)[0]
    for name, (times, values) in contents.steps.items():
        knots = np.append(times, max(times[-1], edges[-1]))
        total = np.append(0, np.cumsum(np.nan_to_num(values) * np.diff(knots)))
        columns[name] = np.diff(np.interp(edges, knots, total)) * (clip.rate or 1)
    for drive in contents.drives:
        # The mean over each sample's interval, from the running sum; outside the drive there is no stimulus.
        own = drive.start + np.arange(len(drive.samples) + 1) / (drive.rate or 1)
        for name, values in zip(drive.names, drive.samples.T, strict=True):
            total = np.append(0, np.cumsum(np.nan_to_num(values), dtype=float)) / (drive.rate or 1)
            columns[name] = columns.get(name, 0) + np.diff(np.interp(edges, own, total)) * (clip.rate or 1)
    if reading.stimulus and not columns and contents.events is None and not contents.lines:
        raise SteerError(
            f"no variable or channel matches data.read.stimulus {reading.stimulus}. It has: {abridge(clip.names)}."
        )
    names = [
        name
        for name in (matching(clip.names, reading.channels) if reading.channels else clip.names)
        if name not in driving
    ]
    if not names:
        raise SteerError(
            f"no channel of activity matches {reading.channels}. {suggest(str(reading.channels), clip.names)}"
        )
    if len(names) > MOST_CHANNELS:
        raise SteerError(
            f"it has {len(names)} channels; the limit is {MOST_CHANNELS}. "
            "Check --data.read.axes, or set --data.read.channels."
        )
    samples = clip.samples if names == clip.names else clip.samples[:, [clip.names.index(name) for name in names]]
    stimulus = np.column_stack(list(columns.values())) if columns else None
    if stimulus is not None and not reading.earlier_rules:
        stimulus = np.where(np.isnan(stimulus), 0, stimulus)  # people leave a stimulus blank while it is off
    return replace(clip, samples=samples, names=names, stimulus=stimulus, stimulus_names=list(columns))


def _filtered(clip: Clip, reading: Reading) -> Clip:
    """Zero-phase. Missing values are bridged for the filter's sake, and are missing again afterwards."""
    if not (reading.band or reading.notch or reading.resample):
        return clip
    from scipy import signal  # slow to import

    rate = _rate(clip, "filtering and resampling")
    ratio = Fraction((reading.resample or rate) / rate).limit_denominator(2000)
    if not 0 < ratio <= 100:
        raise SteerError(
            f"data.read.resample is too far from its rate of {rate:g} Hz. Stay within 1/2000 to 100 times it."
        )
    sections, length = _sections(rate, reading), math.ceil(len(clip.samples) * ratio)
    samples = np.full((length, len(clip.names)), np.nan, np.float32)
    for channel, column in enumerate(clip.samples.T):
        if np.isinf(column).any():
            raise SteerError(f"{clip.names[channel]} has an infinite value. Replace it with NaN to mark it missing.")
        known = np.flatnonzero(~np.isnan(column))
        if len(known) > 1:
            values = (
                np.interp(np.arange(len(column)), known, column[known])
                if len(known) < len(column)
                else column.astype(float)
            )
            if len(sections):
                values = signal.sosfiltfilt(sections, values, padlen=min(len(values) - 1, round(rate)))
            values = signal.resample_poly(values, ratio.numerator, ratio.denominator, padtype="line")
            samples[:, channel] = np.where(_averaged(np.isnan(column), ratio, length) > 1e-9, np.nan, values)
    stimulus = (
        None if clip.stimulus is None else np.column_stack([_averaged(u, ratio, length) for u in clip.stimulus.T])
    )
    return replace(clip, samples=samples, stimulus=stimulus, rate=rate * float(ratio))


def _averaged(values: np.ndarray, ratio: Fraction, length: int) -> Float[np.ndarray, "length"]:
    """The mean over each new sample's interval, which keeps a pulse's dose and does not ring."""
    edges, ticks = np.minimum(np.arange(length + 1) / float(ratio), len(values)), np.arange(len(values) + 1)
    mean, missing = (
        np.diff(np.interp(edges, ticks, np.append(0, np.cumsum(part, dtype=float)))) / np.diff(edges)
        for part in (np.nan_to_num(values), np.isnan(values))
    )
    return np.where(missing > 1e-9, np.nan, mean)


def _sections(rate: float, reading: Reading) -> Float[np.ndarray, "sections 6"]:
    from scipy import signal

    sections = [np.zeros((0, 6))]
    for name, frequency in (("band", reading.band and reading.band[1]), ("notch", reading.notch)):
        if frequency and frequency >= rate / 2:
            raise SteerError(
                f"data.read.{name} reaches {frequency:g} Hz, but its rate is {rate:g} Hz. Stay below half of that."
            )
    if reading.band:
        low, high = reading.band
        sections.append(
            signal.butter(4, [low, high] if low else high, "bandpass" if low else "lowpass", fs=rate, output="sos")
        )
    if reading.notch:
        for harmonic in np.arange(reading.notch, rate / 2, reading.notch)[:_MOST_HARMONICS]:
            sections.append(signal.tf2sos(*signal.iirnotch(harmonic, _NOTCH_QUALITY, rate)))
    return np.concatenate(sections)


def _within(clip: Clip, span: Span, reading: Reading) -> Iterator[Clip]:
    if np.isnan(span).all() and not reading.trial_period:
        yield clip
        return
    rate = _rate(clip, "cutting by seconds")
    first = (min(0, clip.start) if reading.trial_period else clip.start) if math.isnan(span[0]) else span[0]
    last = min(clip.stop, span[1])
    for start, stop in _trials(first, last, reading):
        a, b = (max(0, math.ceil((time - clip.start) * rate - 1e-6)) for time in (start, min(stop, last)))
        if b > a:
            yield rows_of(clip, a, b)


def cut_into_sessions(clips: list[Clip], samples: int) -> list[Clip]:
    """Sessions of `samples` each, counted on through gaps and trials."""
    parts, done = [], 0
    for clip in clips:
        edges = np.unique([0, *range(-done % samples, len(clip.samples), samples), len(clip.samples)])
        parts += [
            replace(rows_of(clip, a, b), session=(done + a) // samples) for a, b in zip(edges, edges[1:], strict=False)
        ]
        done += len(clip.samples)
    if done % samples:
        warnings.warn(
            f"The last {done % samples} samples do not fill a session and are left out.",
            SteerWarning,
            stacklevel=1,
        )
    return [part for part in parts if part.session < done // samples]


def _rate(clip: Clip, purpose: str) -> float:
    if not clip.rate:
        raise SteerError(
            f"{purpose} needs the sampling rate, which the file does not give. Set --data.read.sample_rate."
        )
    return clip.rate
