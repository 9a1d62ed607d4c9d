"""A file, a folder or a manifest to Recordings, with channels matched by name across sessions."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from steer_pl.data.events import FlatEvents, in_rows
from steer_pl.data.flat import Flat, Segments, segments_of
from steer_pl.data.recordings import Recordings
from steer_pl.data.spikes import TICK, Spikes
from steer_pl.data.stimulations import DAYS, Stimulation
from steer_pl.data.truth import GroundTruth
from steer_pl.errors import SteerError, SteerWarning, abridge, naming
from steer_pl.readers import npz
from steer_pl.readers.clips import MOST_CHANNELS, Clip, Contents, Span, allocate, channel_key, numbered
from steer_pl.readers.events import on_the_clock, read_events
from steer_pl.readers.formats import read_file
from steer_pl.readers.identity import Identities, names_of_unit_files
from steer_pl.readers.manifest import Schedule, Session, is_manifest, read_manifest, sessions_in_folder
from steer_pl.readers.preprocess import cut_into_sessions, prepare
from steer_pl.readers.protocols import read_recorded_protocol
from steer_pl.readers.settings import Reading, names_a_table

_ROWS_PER_COPY = 1 << 16
_OUR_LAYOUT = "activity as (sessions, [trials,] time, channels)"
_WHOLE: list[Span] = [(np.nan, np.nan)]


@dataclass
class Found:
    recordings: Recordings
    truth: GroundTruth = field(default_factory=GroundTruth)
    layouts: list[str] = field(default_factory=list)
    spikes: int | None = None
    passed_over: list[str] = field(default_factory=list)


def read_recordings(path: Path, reading: Reading, cache_dir: Path) -> Found:
    with naming(path):
        if not path.exists():
            raise SteerError("there is no such file or folder. Check the path.")
        gathering = _Gathering(reading, cache_dir)
        if _is_laid_out_as_ours(path, reading, cache_dir):
            recordings, truth = npz.read_npz(path, cache_dir)
            if reading.changes_nothing and not (reading.bin_seconds and recordings._spikes):
                return Found(recordings, truth, [_OUR_LAYOUT])
            if recordings._spikes is not None:
                warnings.warn("With these data.read settings, only its counts are read.", SteerWarning, stacklevel=1)
            gathering.add_recordings(recordings)
            return replace(gathering.found(), truth=replace(truth, connectivity=None) if reading.channels else truth)
        if path.is_dir():
            gathering.add_sessions(sessions_in_folder(path, reading))
        elif is_manifest(path):
            gathering.add_sessions(read_manifest(path, reading))
        else:
            gathering.add_file(path)
        return gathering.found()


def _is_laid_out_as_ours(path: Path, reading: Reading, cache_dir: Path) -> bool:
    members = npz.NpzFile(path, cache_dir).members if path.suffix.lower() == ".npz" else {}
    rearranged = [name for name in ("activity", "stimulus", "axes", "session_samples") if getattr(reading, name)]
    lost = sorted({"mask", "times", "subjects", "trial_lengths"} & members.keys())
    if "activity" in members and rearranged and lost:
        raise SteerError(f"with data.read.{rearranged[0]}, its {abridge(lost)} would be ignored. Unset that.")
    return "activity" in members and not rearranged


class _Gathering:
    def __init__(self, reading: Reading, cache_dir: Path) -> None:
        self.reading, self.cache_dir = reading, cache_dir
        self.sessions: list[Session] = []
        self.stimulations: Sequence[Stimulation] = ()
        self.time_unit = ""
        self.clips: list[Clip] = []
        self.labels: list[Contents] = []  # what each file said beside its samples
        self.spikes = self.held_bytes = 0
        self.spare: np.ndarray = np.zeros(0)  # the unused end of the last file that was opened for spilling

    def add_file(self, path: Path) -> None:
        contents = read_file(path, self.reading, self.cache_dir, one_session=False)
        tables = [Path(self.reading.events)] if names_a_table(self.reading.events) else []
        if tables and any([*(clip.session for clip in contents.clips), *(session for session, _ in contents.trials)]):
            raise SteerError("it has several sessions, and one table of events cannot time them. Use a manifest.")
        self.clips = self._prepared(contents, _WHOLE, tables)
        if self.reading.session_samples:
            self.clips = cut_into_sessions(self.clips, self.reading.session_samples)
        if not self.clips:
            raise SteerError(
                "it holds no samples, or fewer than data.read.session_samples. Check the file and the settings."
            )
        self.sessions = [Session(str(index + 1)) for index in range(self.clips[-1].session + 1)]
        if contents.sessions and not self.reading.session_samples:
            self.sessions = [Session(name, subject) for subject, name in contents.sessions]
        elif len({subject for subject, _ in contents.sessions}) > 1:
            raise SteerError("it holds several subjects, across which data.read.session_samples would cut. Unset it.")

    def add_recordings(self, recordings: Recordings) -> None:
        known = recordings._description
        clips = [
            Clip(
                recordings._samples[a:b],
                known.channel_names,
                known.sample_rate,
                0,
                recordings._stimulus[a:b],
                known.stimulus_names,
                session,
            )
            for session, a, b in recordings._trials.tolist()
        ]
        contents = Contents(clips, layout=_OUR_LAYOUT, units=known.units, simulated=known.simulated)
        self.clips = self._prepared(contents, _WHOLE)
        self.stimulations, self.time_unit = known.stimulations, known.time_unit
        features = known.protocol_names if recordings._protocol_given else []
        labels = zip(known.session_names, known.subjects, known.groups, known.times, known.protocol, strict=True)
        self.sessions = [
            Session(name, subject, group, time, dict(zip(features, row, strict=False)))
            for name, subject, group, time, row in labels
        ]

    def add_sessions(self, schedule: Schedule) -> None:
        sessions, self.stimulations, self.time_unit = schedule
        if self.reading.session_samples:
            raise SteerError(
                "data.read.session_samples cuts a single file. Here each file or row is a session; unset it."
            )
        if names_a_table(self.reading.events):
            raise SteerError("data.read.events times a single file. Name each session's table in a manifest instead.")
        self.sessions, identities, file_names = (
            sessions,
            Identities(self.reading, sessions),
            names_of_unit_files(sessions),
        )
        days = np.full(len(sessions), np.nan)
        for index, session in enumerate(sessions):
            clips, units = [], {}
            for file, spans in session.files.items():
                with naming(file):
                    contents = read_file(file, self.reading, self.cache_dir, one_session=True)
                    if list(contents.spikes) == [file.stem]:
                        units[file] = contents
                    else:
                        clips += self._prepared(
                            identities.settled(contents, session), spans, session.events.get(file, [])
                        )
                    days[index] = np.fmin(days[index], contents.day)
            with naming(f"session {session.name}"):
                if units:
                    tables = [table for file in units for table in session.events.get(file, [])]
                    population, spans = _as_one_population(units, session, file_names)
                    clips += self._prepared(identities.settled(population, session), spans, tables)
                if not clips:
                    raise SteerError(
                        "it has no samples between its start and stop. Give them in seconds, on the file's clock."
                    )
            self.clips += [self._spilled(replace(clip, session=index)) for clip in clips]
        if self.reading.file_dates and len(sessions) > 1 and np.isnan(sessions[0].time) and not np.isnan(days).any():
            self._date(days)

    def _date(self, days: np.ndarray) -> None:
        """Order and time the sessions by the dates in their files, unless those are only when the files were made."""
        subjects = pd.factorize(np.array([session.subject for session in self.sessions]))[0]
        order, place = np.lexsort([days, subjects]), np.lexsort([days, subjects]).argsort().tolist()
        if (np.diff(days[order])[np.diff(subjects[order]) == 0] < 1 / (24 * 60)).any():
            return
        if place != sorted(place):
            names = abridge(self.sessions[index].name for index in order)
            message = f"The dates in the files put the sessions in the order {names}."
            warnings.warn(f"{message} If that is wrong, set --data.read.file_dates false.", SteerWarning, stacklevel=1)
        self.time_unit = DAYS
        self.sessions = [replace(self.sessions[index], time=float(days[index] - days.min())) for index in order]
        self.clips = sorted((replace(c, session=place[c.session]) for c in self.clips), key=lambda clip: clip.session)

    def found(self) -> Found:
        clips, sessions = self.clips, self.sessions
        rates = [clip.rate for clip in clips if clip.rate]
        if rates and max(rates) > 1.01 * min(rates):
            raise SteerError(
                f"its rates run from {min(rates):g} to {max(rates):g} Hz. Set --data.read.resample to one rate."
            )
        segments = segments_of([clip.session for clip in clips], [len(clip.samples) for clip in clips])
        samples, names = self._joined([(clip.samples, clip.names) for clip in clips], "channel", np.nan)
        stimuli = [
            (clip.samples[:, :0] if clip.stimulus is None else clip.stimulus, clip.stimulus_names) for clip in clips
        ]
        stimulus, stimulus_names = self._joined(stimuli, "stimulus", 0)
        recordings = Recordings(
            Flat(samples, segments, self._spikes(segments, names)),
            Flat(stimulus, segments),
            events=None if (events := self._events(segments)) is None else FlatEvents(events),
            session_names=[session.name for session in sessions],
            subjects=[session.subject for session in sessions],
            groups=[session.group for session in sessions],
            channel_names=names,
            stimulus_names=stimulus_names,
            sample_rate=float(np.median(rates)) if rates else None,
            units="spikes per bin" if self.spikes else self.labels[0].units,
            simulated=any(one.simulated for one in sessions) or any(one.simulated for one in self.labels),
            stimulations=self.stimulations,
            subject_channels=self._subject_channels(names),
            **{"time_unit": self.time_unit} | self._protocol_and_times(),
        )
        return Found(
            recordings,
            layouts=list(dict.fromkeys(label.layout for label in self.labels)),
            spikes=self.spikes or None,
            passed_over=list(dict.fromkeys(note for label in self.labels for note in label.passed_over)),
        )

    def _subject_channels(self, names: list[str]) -> dict[str, list[str]]:
        spelling, own = {channel_key(name): name for name in names}, {}  # type: ignore[var-annotated]
        for clip in self.clips:
            spelled = (spelling[channel_key(name)] for name in clip.names)
            own.setdefault(self.sessions[clip.session].subject, {}).update(dict.fromkeys(spelled))
        return {subject: list(channels) for subject, channels in own.items() if len(own) > 1}

    def _events(self, segments: Segments) -> pd.DataFrame | None:
        parts = [
            in_rows(clip.events, clip.start, clip.rate or 1, first, stop - first)
            for clip, (_, first, stop) in zip(self.clips, segments.tolist(), strict=True)
            if clip.events is not None
        ]
        if self.reading.blank_seconds and not parts:
            raise SteerError("data.read.blank_seconds needs events, and there are none. Give them, or unset it.")
        return pd.concat(parts, ignore_index=True) if parts else None

    def _spikes(self, segments: Segments, names: list[str]) -> Spikes | None:
        column, parts = {channel_key(name): index for index, name in enumerate(names)}, []
        for clip, (_, first, stop) in zip(self.clips, segments.tolist(), strict=True):
            if clip.trains is None:
                return None
            trains = {column[channel_key(name)]: clip.trains[name] for name in clip.names}
            parts.append(Spikes.of(trains, clip.start, first, stop - first))
        return Spikes.joined(parts, math.ceil((self.reading.blank_seconds or 0) / TICK - 1e-6))

    def _prepared(self, contents: Contents, spans: list[Span], tables: Sequence[Path] = ()) -> list[Clip]:
        """`tables` of events take the place of any in the file itself."""
        if contents.trials:
            if tables:
                raise SteerError(
                    "its trials each have a clock, and one table of events cannot time them. Split the file."
                )
            # A unit that fires in a session was recorded in all its trials.
            units: dict[int, dict[str, np.ndarray]] = {}
            for session, trains in contents.trials:
                units.setdefault(session, {}).update(dict.fromkeys(trains, np.zeros(0)))
            return [
                replace(clip, session=session)
                for session, trains in contents.trials
                for clip in self._prepared(replace(contents, spikes=units[session] | trains, trials=[]), spans)
            ]
        events = []
        for table in dict.fromkeys(tables):
            given = read_events(table, self.reading)
            with naming(table):
                events.append(on_the_clock(given, contents, self.reading, spans))
        if contents.events is not None and not events:
            events = [on_the_clock(contents.events, contents, self.reading, spans)]
        contents = replace(contents, events=pd.concat(events) if events else None)
        self.labels.append(
            Contents(
                layout=contents.layout,
                units=contents.units,
                protocol=contents.protocol,
                simulated=contents.simulated,
                passed_over=contents.passed_over,
            )
        )
        clips = prepare(contents, self.reading, spans)
        if contents.spikes:
            self.spikes += sum(int(np.nansum(clip.samples, dtype=float)) for clip in clips)
        return clips

    def _spilled(self, clip: Clip) -> Clip:
        """Past a limit, samples wait on disk until all channels are known."""
        self.held_bytes += clip.samples.nbytes
        if self.held_bytes <= npz.MAPPED_ABOVE_BYTES:
            return replace(clip, samples=np.array(clip.samples, np.float32))
        if len(self.spare) < clip.samples.size:
            self.spare = allocate((max(clip.samples.size, npz.MAPPED_ABOVE_BYTES // 4 + 1),), self.cache_dir)
        stored, self.spare = (
            self.spare[: clip.samples.size].reshape(clip.samples.shape),
            self.spare[clip.samples.size :],
        )
        stored[:] = clip.samples
        return replace(clip, samples=stored)

    def _joined(
        self, parts: list[tuple[np.ndarray, list[str]]], kind: str, absent: float
    ) -> tuple[np.ndarray, list[str]]:
        spellings: dict[str, str] = {}
        for _, own in parts:
            if len({channel_key(name) for name in own}) < len(own):
                raise SteerError(
                    f"two {kind} names differ only in letter case or leading zeros: {abridge(own)}. Rename one."
                )
            spellings |= {channel_key(name): name for name in own if channel_key(name) not in spellings}
        if len(spellings) > MOST_CHANNELS:
            raise SteerError(f"its sessions name {len(spellings)} {kind}s in all. Name each alike in every session.")
        column = {key: index for index, key in enumerate(spellings)}
        self._check_matching([own for _, own in parts], kind)
        joined, row = allocate((sum(len(values) for values, _ in parts), len(column)), self.cache_dir), 0
        for values, own in parts:
            for start in range(0, len(values), _ROWS_PER_COPY):
                block = values[start : start + _ROWS_PER_COPY]
                joined[row : row + len(block)] = absent
                joined[row : row + len(block), [column[channel_key(name)] for name in own]] = block
                row += len(block)
        return joined, list(spellings.values())

    def _check_matching(self, names: list[list[str]], kind: str) -> None:
        first: dict[str, tuple[str, list[str]]] = {}
        for clip, own in zip(self.clips, names, strict=True):
            session = self.sessions[clip.session]
            name, earlier = first.setdefault(session.subject, (session.name, own))
            about = f"session {session.name} has {abridge(own, 4)}, and session {name} has {abridge(earlier, 4)}"
            if (
                own
                and earlier
                and len(own) != len(earlier)
                and all(one == numbered(kind, len(one)) for one in (own, earlier))
            ):
                raise SteerError(
                    f"{about}. Without names they cannot be matched. Name them, fill the missing with NaN, or give a "
                    "table of session, unit and name as --data.read.unit_map."
                )
            if kind == "channel" and not {*map(channel_key, own)} & {*map(channel_key, earlier)}:
                raise SteerError(f"{about}. Channels are matched by name, so name them alike.")
            if kind == "stimulus" and bool(own) != bool(earlier):
                warnings.warn("Some sessions have no stimulus; it is taken as zero there.", SteerWarning, stacklevel=1)
                return

    def _protocol_and_times(self) -> dict[str, Any]:
        sessions, stored = self.sessions, [label.protocol for label in self.labels]
        times = None if np.isnan(sessions[0].time) else [session.time for session in sessions]
        if self.reading.protocol:
            subjects, names = [one.subject for one in sessions], [one.name for one in sessions]
            protocol = read_recorded_protocol(Path(self.reading.protocol), subjects, names, self.reading.dialect)
            return {
                "protocol": protocol.values,
                "protocol_names": protocol.names,
                "times": times or protocol.times,
                "time_unit": self.time_unit if times else protocol.time_unit,
            }
        if sessions[0].protocol:
            values = [list(session.protocol.values()) for session in sessions]
            return {"protocol": values, "protocol_names": list(sessions[0].protocol), "times": times}
        if all(one is not None and one.shape == stored[0].shape for one in stored):  # type: ignore[union-attr]
            return {"protocol": np.concatenate(stored), "times": times}  # type: ignore[arg-type]
        return {"times": times}


def _as_one_population(
    units: dict[Path, Contents], session: Session, file_names: dict[Path, str]
) -> tuple[Contents, list[Span]]:
    """Files of one unit each."""
    names = [file_names[file] for file in units]
    spans = [session.files[file] for file in units]
    if len(set(names)) < len(names) or any(not np.array_equal(one, spans[0], equal_nan=True) for one in spans):
        raise SteerError("its files of spike times need names of their own, and all the same starts and stops.")
    spikes = {name: contents.spikes[file.stem] for name, (file, contents) in zip(names, units.items(), strict=True)}
    return Contents(spikes=spikes, layout="spike times, a file per unit"), spans[0]
