"""The one validated container for recordings.

Samples are kept end to end in one (samples, channels) array, which may be memory-mapped. A table of
segments says which rows are contiguous in time: trials and gaps both end a segment. NaN marks a
missing value.
"""

import copy
import hashlib
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from steer_pl.data.columns import out_of_order, widened
from steer_pl.data.description import Description
from steer_pl.data.events import as_stimulus, derived_protocol, flat_events, is_derived, new_sites
from steer_pl.data.flat import (
    LAYOUT,
    Flat,
    Samples,
    Segments,
    as_numbers,
    cut_at_gaps,
    flatten,
    flatten_alike,
    segments_of,
)
from steer_pl.data.frames import by_name
from steer_pl.data.spikes import BIN_SECONDS, gathered_spikes
from steer_pl.data.stimulations import DAYS, checked_stimulations, in_days
from steer_pl.errors import SteerError, SteerWarning, abridge

_VALUES_PER_PASS = 1 << 22
_LARGEST_VALUE = 1e30


class Recordings:
    """One circuit, or several subjects' circuits, recorded over ordered sessions.

    Args:
        activity: (sessions, time, channels), (sessions, trials, time, channels), or a list of
            sessions of any length, each (time, channels) or a list of such trials. NaN is missing.
        stimulus: laid out like `activity`. `stimulus[t]` drives the step from `t` to `t + 1`.
        events: a table of pulses for each session, or a list of them with one for each trial. It has `time`, in
            seconds from the first sample, `site`, and optionally `duration` and `amplitude`. It needs `sample_rate`.
        protocol: (sessions, features). Defaults to each session's mean stimulus, and to features of its events.
        mask: laid out like `activity`; False marks a missing value.
        times: when each session took place, as dates or as numbers in `time_unit`. Defaults to even spacing.
        stimulations: a DataFrame of those that were not recorded, with `time`, a column for each feature of the
            protocol, and `subject` if there are several.
        subjects: each session's subject. Sessions of one subject are in order. Each subject has cells of its own, and
            may have another number of them.
        channel_names: a list, or a mapping from each subject to its own.
        subject_channels: the order of each subject's channels, where it is not that of `channel_names`.
        groups: each session's experimental group.
        conditions: each session's condition, where a subject gets several in turn.
        outcomes: behaviour, as a DataFrame or a mapping with a number for each session. NaN is not measured.
        sample_rate: in Hz.
        units: of the activity, for labelling only.
        simulated: labels every output as simulated.
    """

    def __init__(
        self,
        activity: Any,
        stimulus: Any = None,
        *,
        events: Any = None,
        protocol: Any = None,
        mask: Any = None,
        times: Any = None,
        subjects: Sequence[Any] | None = None,
        groups: Sequence[Any] | None = None,
        session_names: Sequence[Any] | None = None,
        channel_names: Sequence[Any] | Mapping[Any, Sequence[Any]] | None = None,
        stimulus_names: Sequence[Any] | None = None,
        protocol_names: Sequence[Any] | None = None,
        sample_rate: float | None = None,
        units: str = "",
        simulated: bool = False,
        time_unit: str = "",
        stimulations: Any = None,
        subject_channels: Mapping[str, list[str]] | None = None,
        conditions: Sequence[Any] | None = None,
        outcomes: Any = None,
    ) -> None:
        activity, channel_names, own_channels = widened(activity, channel_names, subjects, "activity", np.nan)
        if mask is not None:
            mask = widened(mask, own_channels or channel_names, subjects, "mask", 0).values
        stimulus, all_sites, own_sites = widened(stimulus, stimulus_names, subjects, "stimulus", 0)
        stimulus_names = all_sites if own_sites else stimulus_names
        times, stimulations, dated = in_days(times, stimulations)
        if protocol_names is not None or all(isinstance(name, str) for name in getattr(protocol, "columns", [0])):
            protocol, protocol_names = by_name(protocol, protocol_names, "protocol")
        samples, segments = flatten(activity, "activity")
        if samples.size == 0:
            raise SteerError(f"activity is empty. Give {LAYOUT}.")
        if mask is not None:
            observed = flatten_alike(mask, "mask", segments)
            if observed.shape[1] != samples.shape[1]:
                raise SteerError("mask and activity differ in their number of channels. Lay them out alike.")
            samples = np.where(observed != 0, samples, np.float32(np.nan))
        self._samples: Samples = samples
        self._stimulus: Samples = (
            np.empty((len(samples), 0), np.float32)
            if stimulus is None
            else flatten_alike(stimulus, "stimulus", segments)
        )
        sessions = int(segments[-1, 0]) + 1
        self._trials: Segments = segments
        self._timed, self._protocol_given = times is not None, protocol is not None
        self._segments, mean_stimulus = self._scan(sessions)
        if sample_rate is not None and not 0 < sample_rate < np.inf:
            raise SteerError(f"sample_rate is {sample_rate}. Give a positive rate in Hz.")

        stimulus_names = _names(stimulus_names, "stimulus_names", "stimulus", self._stimulus.shape[1])
        self._spikes = activity.spikes if isinstance(activity, Flat) else None
        self._events = None if events is None else flat_events(events, segments, sample_rate)
        self._features = pd.DataFrame(mean_stimulus, columns=stimulus_names)  # all that a protocol could be made of
        usual_protocol = stimulus_names
        if self._events is not None and (sites := new_sites(self._events, stimulus_names)):
            derived, worth = derived_protocol(self._events, sites, segments, sample_rate or 1)
            self._stimulus = np.hstack([self._stimulus, self._stimulus_of(self._events, sites)])
            self._features = pd.concat([self._features, derived], axis=1)
            stimulus_names, usual_protocol = stimulus_names + sites, stimulus_names + worth
        if protocol_names is None and protocol is None:
            protocol_names = usual_protocol
        protocol = self._features[usual_protocol] if protocol is None else protocol
        protocol = _per_session(protocol, "protocol", sessions)
        protocol_names = _names(protocol_names, "protocol_names", "protocol", protocol.shape[1])
        subjects = _labels(subjects, "subjects", [""] * sessions)
        stimulations = checked_stimulations(stimulations, subjects, self._timed)
        # A feature that only the stimulations have is zero in the sessions.
        protocol_names = list(dict.fromkeys([*protocol_names, *(name for s in stimulations for name in s.protocol)]))
        protocol = np.pad(protocol, ((0, 0), (0, len(protocol_names) - protocol.shape[1])))
        channel_names = _names(channel_names, "channel_names", "channel", samples.shape[1])
        self._description = Description(
            session_names=_labels(session_names, "session_names", range(1, sessions + 1)),
            subjects=subjects,
            groups=_labels(groups, "groups", [""] * sessions),
            times=np.zeros(sessions) if times is None else _per_session(times, "times", sessions)[:, 0].copy(),
            protocol=protocol,
            channel_names=channel_names,
            stimulus_names=stimulus_names,
            protocol_names=protocol_names,
            sample_rate=None if sample_rate is None else float(sample_rate),
            units=str(units),
            simulated=bool(simulated),
            time_unit=DAYS if dated else str(time_unit),
            stimulations=stimulations,
            subject_channels=out_of_order(own_channels or subject_channels or {}, channel_names),
            conditions=[] if conditions is None or not len(conditions) else _labels(conditions, "conditions", subjects),
            outcomes=_outcomes(outcomes, sessions),
        )
        for series in self._description.series:
            if times is None:
                self._description.times[series] = np.arange(1, len(series) + 1)
            backwards = np.flatnonzero(np.diff(self._description.times[series]) <= 0)
            if backwards.size:
                name = self._description.session_names[series[backwards[0] + 1]]
                raise SteerError(
                    f"Session {name} is not later than the one before it. "
                    "Put each subject's sessions in order and give each its own time."
                )

    @classmethod
    def from_spikes(cls, spikes: Sequence[Any], seconds: Any, **labels: Any) -> "Recordings":
        """Spike times, which are modelled as such.

        Args:
            spikes: for each session, a mapping from a unit's name to its spike times, in seconds from the start.
            seconds: how long the sessions last: one number, or one for each.
            labels: any of the keywords of `Recordings` from `events` on, but for those that the spikes settle.
        """
        names, counts, lengths, times = gathered_spikes(spikes, seconds)
        flat = Flat(counts, segments_of(range(len(lengths)), lengths), times)
        own: dict[str, list[str]] = {}
        for subject, units in zip(np.atleast_1d(labels.get("subjects", [])), spikes, strict=False):
            own[str(subject)] = list(dict.fromkeys([*own.get(str(subject), []), *map(str, units)]))
        return cls(
            flat,
            channel_names=names,
            subject_channels=own,
            sample_rate=1 / BIN_SECONDS,
            units="spikes per bin",
            **labels,
        )

    @property
    def sessions(self) -> int:
        return len(self._description.session_names)

    @property
    def channels(self) -> int:
        return self._samples.shape[1]

    @property
    def channel_names(self) -> list[str]:
        return list(self._description.channel_names)

    @property
    def activity(self) -> list[Any]:
        """Each session as (time, channels), or as a list of such trials. NaN is missing, and spikes are counted."""
        return self._by_session(self._samples)

    @property
    def stimulus(self) -> list[Any]:
        """Laid out as `activity`, with a column for each of `stimulus_names`."""
        return self._by_session(self._stimulus)

    @property
    def stimulus_names(self) -> list[str]:
        return list(self._description.stimulus_names)

    @property
    def protocol(self) -> Float[np.ndarray, "sessions features"]:
        return self._description.protocol.copy()

    @property
    def protocol_names(self) -> list[str]:
        return list(self._description.protocol_names)

    @property
    def times(self) -> Float[np.ndarray, "sessions"]:
        """In `time_unit`. Without times, each subject's sessions count from 1."""
        return self._description.times.copy()

    @property
    def time_unit(self) -> str:
        return self._description.time_unit

    @property
    def stimulations(self) -> pd.DataFrame:
        """Those that were not recorded: a row each, with `subject`, `time` and the protocol's features."""
        rows = [{"subject": one.subject, "time": one.time} | one.protocol for one in self._description.stimulations]
        return pd.DataFrame(rows, columns=["subject", "time", *self.protocol_names]).fillna(0)

    @property
    def subjects(self) -> list[str]:
        """One per session, and empty text where none was given. So are `groups`."""
        return list(self._description.subjects)

    @property
    def groups(self) -> list[str]:
        return list(self._description.groups)

    @property
    def conditions(self) -> list[str]:
        return list(self._description.conditions) or [""] * self.sessions

    @property
    def outcomes(self) -> pd.DataFrame:
        """A row for each session, and a column for each measure of behaviour."""
        return pd.DataFrame(self._description.outcomes, range(self.sessions))

    @property
    def session_names(self) -> list[str]:
        return list(self._description.session_names)

    @property
    def sample_rate(self) -> float | None:
        """In Hz."""
        return self._description.sample_rate

    @property
    def stimulus_channels(self) -> int:
        return self._stimulus.shape[1]

    def subject(self, name: Any) -> "Recordings":
        """That subject's sessions, with the channels in which it has any value."""
        from steer_pl.data.subjects import subject_recordings

        return subject_recordings(self, str(name))

    def __repr__(self) -> str:
        kind, subjects = ", simulated" if self._description.simulated else "", len(self._description.subject_names)
        cells = f"{subjects} subjects" if subjects > 1 else f"{self.channels} channels"
        return f"Recordings({self.sessions} sessions, {cells}, {self.stimulus_channels} stimulus channels{kind})"

    def _by_session(self, values: Samples) -> list[Any]:
        samples, sessions = values.view(), [[] for _ in range(self.sessions)]  # type: ignore[var-annotated]
        samples.flags.writeable = False
        for session, first, stop in self._trials:
            sessions[session].append(samples[first:stop])
        return [trials if len(trials) > 1 else trials[0] for trials in sessions]

    @cached_property
    def _fingerprint(self) -> str:
        """Equal for equal numbers, whichever file or type they came from."""
        digest = hashlib.sha256(self._segments.tobytes())
        description = self._description
        for table in (description.protocol, description.times, description.subject_index):
            digest.update(table.astype(np.float32).tobytes())
        for rows in self._passes():
            for values in (self._samples[rows], self._stimulus[rows]):
                digest.update(np.ascontiguousarray(values, np.float32).data)
        if self._spikes is not None:
            digest.update(self._spikes.ticks.astype(np.int64).data)
        for subject, time, protocol in description.stimulations:
            dose = [protocol.get(name, 0) for name in description.protocol_names]
            digest.update(np.array([description.subject_names.index(subject), time, *dose], np.float32).tobytes())
        return digest.hexdigest()

    def _shuffled(self, seed: int) -> "Recordings":
        """Each subject's sessions, with their protocols, dealt at random into the same time slots."""
        order = self._description.shuffled_order(np.random.default_rng(seed))

        def dealt(segments: Segments) -> Segments:
            segments = np.column_stack([order.argsort()[segments[:, 0]], segments[:, 1:]])
            return segments[segments[:, 0].argsort(kind="stable")]

        shuffled = copy.copy(self)
        vars(shuffled).pop("_fingerprint", None)
        shuffled._segments, shuffled._trials = dealt(self._segments), dealt(self._trials)
        shuffled._description = replace(self._description, protocol=self._description.protocol[order])
        return shuffled

    def _reordered(self, channels: list[int], stimuli: list[int], features: list[int]) -> "Recordings":
        """The same numbers with their columns in another order. Other names are left for the caller to set."""
        reordered = copy.copy(self)
        reordered._samples, reordered._stimulus = self._samples[:, channels], self._stimulus[:, stimuli]
        known = self._description
        sites = [known.stimulus_names[index] for index in stimuli]  # events name theirs
        reordered._description = replace(known, protocol=known.protocol[:, features], stimulus_names=sites)
        reordered._spikes = self._spikes and self._spikes.reordered(channels)
        return reordered

    def _with_sites(self, sites: list[str], features: list[str]) -> "Recordings":
        """With zeros for the sites that no event names, and with these features of the events as its protocol."""
        known, other = self._description, copy.copy(self)
        unused = [site for site in sites if site not in known.stimulus_names]
        other._stimulus = np.pad(self._stimulus, ((0, 0), (0, len(unused))))
        other._description = replace(known, stimulus_names=known.stimulus_names + unused)
        if not self._protocol_given and all(name in self._features or is_derived(name, sites) for name in features):
            protocol, other._protocol_given = self._features.reindex(columns=features, fill_value=0), True
            other._description = replace(other._description, protocol=protocol.to_numpy(float), protocol_names=features)
            if unknown := [name for name in known.protocol_names if name not in features and name.startswith("pairs_")]:
                warnings.warn(f"The run's law knows nothing of {abridge(unknown)}, and ignores it.", SteerWarning, 5)
        return other

    def _stimulus_of(self, events: pd.DataFrame, sites: list[str]) -> Samples:
        """A row of the stimulus drives the next sample. A pulse shows in the count of its own bin, so it moves up."""
        stimulus, first = (
            as_stimulus(events, sites, len(self._samples)),
            np.nan_to_num(self._samples[next(self._passes())]),
        )
        if first.min() == 0 and np.array_equal(first, first.round()):
            stimulus[self._trials[:, 1].clip(max=len(stimulus) - 1)] = 0
            return np.roll(stimulus, -1, 0)
        return stimulus

    def _passes(self) -> Iterator[slice]:
        step = max(1, _VALUES_PER_PASS // (self.channels + self.stimulus_channels))
        return (slice(start, start + step) for start in range(0, len(self._samples), step))

    def _scan(self, sessions: int) -> tuple[Segments, Float[np.ndarray, "sessions stimuli"]]:
        """Refuse infinities, cut segments at gaps and average the stimulus, in bounded memory."""
        usable = np.empty(len(self._samples), bool)
        (total, size), count = np.zeros((2, sessions, self.stimulus_channels)), np.zeros(sessions)
        for rows in self._passes():
            activity, stimulus = self._samples[rows], self._stimulus[rows]
            positions = np.arange(rows.start, rows.start + len(activity))
            session = self._trials[np.searchsorted(self._trials[:, 2], positions, side="right"), 0]
            for name, values in (("activity", activity), ("stimulus", stimulus)):
                unbounded = np.abs(values) > np.float32(_LARGEST_VALUE)
                if unbounded.any():
                    row, channel = np.argwhere(unbounded)[0]
                    raise SteerError(
                        f"{name} has an infinite value, or one beyond {_LARGEST_VALUE:g}, in session "
                        f"{session[row] + 1}, channel {channel + 1}. Replace it with NaN to mark it missing."
                    )
            known = ~np.isnan(stimulus).any(1)
            usable[rows] = known & ~np.isnan(activity).all(1)
            count += np.bincount(session[known], minlength=sessions)
            for channel, column in enumerate(stimulus[known].T):
                total[:, channel] += np.bincount(session[known], column, sessions)
                size[:, channel] += np.bincount(session[known], np.abs(column, dtype=float), sessions)
        total[np.abs(total) <= 1e-6 * size] = 0  # what a balanced stimulus leaves is rounding, not a protocol
        return cut_at_gaps(self._trials, usable), total / count.clip(1)[:, None]


def _per_session(values: Any, name: str, sessions: int) -> Float[np.ndarray, "sessions features"]:
    table = as_numbers(values, name).astype(float)
    if table.ndim not in (1, 2) or len(table) != sessions:
        raise SteerError(f"{name} has shape {table.shape}. Give it a row for each of {sessions} sessions.")
    if not np.isfinite(table).all():
        session = np.argwhere(~np.isfinite(table))[0, 0] + 1
        raise SteerError(f"{name} is missing or infinite for session {session}. Fill it in.")
    return table[:, None] if table.ndim == 1 else table


def _outcomes(given: Any, sessions: int) -> dict[str, list[float]]:
    if not isinstance(given, Mapping | pd.DataFrame | None):
        raise SteerError("outcomes has no names. Give a DataFrame, or a mapping from each name to its values.")
    outcomes = {}
    for name, values in {}.items() if given is None else given.items():
        numbers = pd.to_numeric(pd.Series(np.ravel(values)), errors="coerce").astype(float)
        if (
            len(numbers) != sessions
            or np.isinf(numbers).any()
            or numbers.isna().sum() > pd.isna(np.ravel(values)).sum()
        ):
            raise SteerError(f"The outcome {name!r} needs a number, or NaN, for each of {sessions} sessions.")
        outcomes[str(name)] = numbers.tolist()
    return outcomes


def _labels(given: Sequence[Any] | None, name: str, default: Sequence[Any]) -> list[str]:
    if given is not None and len(given) != len(default):
        raise SteerError(f"{name} has {len(given)} entries. Give {len(default)}.")
    return [str(label) for label in (default if given is None else given)]


def _names(given: Sequence[Any] | None, name: str, prefix: str, count: int) -> list[str]:
    names = _labels(given, name, [f"{prefix}_{index + 1}" for index in range(count)])
    repeated = [label for label, uses in Counter(names).items() if uses > 1]
    if repeated:
        raise SteerError(f"{name} has {repeated[0]!r} more than once. Make the names distinct.")
    return names
