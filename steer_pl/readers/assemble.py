"""From a file, a folder or a manifest to Recordings. Whatever the format, each file goes through the same steps."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from steer_pl.data.recordings import Recordings
from steer_pl.data.stimulations import DAYS, Stimulation
from steer_pl.data.truth import GroundTruth
from steer_pl.errors import SteerError, SteerWarning, abridge, naming
from steer_pl.readers import npz
from steer_pl.readers.activity import without_others
from steer_pl.readers.clips import Clip, Contents, Span, allocate
from steer_pl.readers.dates import are_apart, order_by, session_days
from steer_pl.readers.events import events_beside, with_events
from steer_pl.readers.folder import sessions_in_folder
from steer_pl.readers.formats import read_file
from steer_pl.readers.identity import Numbering, cells_of, check_identities, names_of_unit_files, pooled_by_electrode
from steer_pl.readers.manifest import is_manifest, read_manifest
from steer_pl.readers.preprocess import cut_into_sessions, prepare
from steer_pl.readers.sessions import WHOLE, Schedule, Session
from steer_pl.readers.settings import Reading, names_a_table
from steer_pl.readers.stacking import Stack
from steer_pl.readers.text import stem_of
from steer_pl.readers.unit_maps import UnitMap
from steer_pl.readers.units import CommonUnits

_OUR_LAYOUT = "activity as (sessions, [trials,] time, channels)"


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
        self.passed_over: dict[str, None] = {}
        self.units = CommonUnits()
        self.maps: dict[str, UnitMap] = {}  # by subject, as are the numberings
        self.numberings: dict[str, list[Numbering]] = {}
        self.spikes = self.held_bytes = 0
        self.spare: np.ndarray = np.zeros(0)  # the unused end of the last file that was opened for spilling

    def add_file(self, path: Path) -> None:
        contents = self._read(path, one_session=False, mapped=bool(self.reading.unit_map))
        parts, events = contents.by_session(), self.reading.events
        tables = [Path(events)] if names_a_table(events) else self._events_beside(path) * (len(parts) == 1)
        if tables and len(parts) > 1:
            raise SteerError("it has several sessions, and one table of events cannot time them. Use a manifest.")
        self.sessions = [Session(name, subject) for subject, name in contents.sessions]
        self.sessions = self.sessions or [Session(str(index + 1)) for index in range(len(parts))]
        places = self._date(np.array(contents.days or [np.nan] * len(parts)))
        self._open_maps()
        for index, place in enumerate(places):
            clips = self._prepared(parts[place], self.sessions[index], WHOLE, tables)
            self.clips += [replace(clip, session=index) for clip in clips]
        if self.reading.session_samples:
            if len({session.subject for session in self.sessions}) > 1:
                raise SteerError(
                    "it holds several subjects, across which data.read.session_samples would cut. Unset it."
                )
            self.clips, self.time_unit = cut_into_sessions(self.clips, self.reading.session_samples), ""
            self.sessions = [Session(str(index + 1)) for index in range(len({clip.session for clip in self.clips}))]
        if not self.clips:
            raise SteerError(
                "it holds no samples, or fewer than data.read.session_samples. Check the file and the settings."
            )

    def add_recordings(self, recordings: Recordings) -> None:
        known = recordings._description
        self.stimulations, self.time_unit = known.stimulations, known.time_unit
        features = known.protocol_names if recordings._protocol_given else []
        labels = zip(known.session_names, known.subjects, known.groups, known.times, known.protocol, strict=True)
        self.sessions = [
            Session(name, subject, group, time, dict(zip(features, row, strict=False)))
            for name, subject, group, time, row in labels
        ]
        for index, session in enumerate(self.sessions):
            session.condition = recordings.conditions[index]
            session.outcomes = {name: values[index] for name, values in known.outcomes.items()}
        self.labels, units = [Contents(layout=_OUR_LAYOUT, simulated=known.simulated)], known.units
        for session, a, b in recordings._trials.tolist():
            samples, stimulus = recordings._samples[a:b], recordings._stimulus[a:b]
            clip = Clip(samples, known.channel_names, known.sample_rate, 0, stimulus, known.stimulus_names, session)
            contents = Contents([clip], units=dict.fromkeys(known.channel_names, units))
            self.clips += self._clips(contents, self.sessions[session], WHOLE, [])

    def add_sessions(self, schedule: Schedule) -> None:
        self.sessions, self.stimulations, self.time_unit = schedule
        if self.reading.session_samples:
            raise SteerError(
                "data.read.session_samples cuts a single file. Here each file or row is a session; unset it."
            )
        if names_a_table(self.reading.events):
            raise SteerError("data.read.events times a single file. Name each session's table in a manifest instead.")
        self._open_maps()
        if any(one.tracking for one in self.maps.values()):  # a tracker knows the sessions by their order alone
            self._date(np.array([self._day_of(session) for session in self.sessions]))
            self._open_maps()
        days, file_names = np.full(len(self.sessions), np.nan), names_of_unit_files(self.sessions)
        for index, session in enumerate(self.sessions):
            clips, units = [], {}
            for file, spans in session.files.items():
                with naming(file):
                    contents = self._read(file, one_session=True, mapped=session.subject in self.maps)
                    if list(contents.spikes) == [stem_of(file)]:
                        units[file] = contents
                    else:
                        tables = session.events.get(file) or self._events_beside(file)
                        clips += self._prepared(contents.by_session()[0], session, spans, tables)
                    days[index] = np.fmin.reduce([days[index], *contents.days])
            with naming(f"session {session.name}"):
                if units:
                    tables = [table for file in units for table in session.events.get(file, [])]
                    population, spans = _as_one_population(units, session, file_names)
                    clips += self._prepared(population, session, spans, tables)
                if not clips:
                    raise SteerError(
                        "it has no samples between its start and stop. Give them in seconds, on the file's clock."
                    )
            self.clips += [self._spilled(replace(clip, session=index)) for clip in clips]
        places = np.argsort(self._date(days)).tolist()
        self.clips = sorted((replace(c, session=places[c.session]) for c in self.clips), key=lambda clip: clip.session)

    def found(self) -> Found:
        for numberings in self.numberings.values():
            check_identities(numberings)
        protocols, labels = [label.protocol for label in self.labels], self.labels
        stack = Stack(
            self.clips, self.sessions, self.stimulations, self.time_unit, protocols, self.reading, self.cache_dir
        )
        return Found(
            stack.recordings(
                "spikes per bin" if self.spikes else self.units.label, any(one.simulated for one in labels)
            ),
            layouts=list(dict.fromkeys(label.layout for label in labels)),
            spikes=self.spikes or None,
            passed_over=list(self.passed_over),
        )

    def _read(self, path: Path, one_session: bool, mapped: bool) -> Contents:
        """Where units get new names, `channels` is meant for those."""
        reading = replace(self.reading, channels=None) if mapped and not self.reading.earlier_rules else self.reading
        contents = read_file(path, reading, self.cache_dir, one_session)
        self.labels.append(Contents(layout=contents.layout, protocol=contents.protocol, simulated=contents.simulated))
        return contents

    def _day_of(self, session: Session) -> float:
        file = next(iter(session.files))
        with naming(file):
            return min(read_file(file, replace(self.reading, channels=None), self.cache_dir, True).days, default=np.nan)

    def _date(self, headers: np.ndarray) -> list[int]:
        """Order and time the sessions by their dates, where nothing else does. Gives the place that each one had."""
        sessions, reading = self.sessions, self.reading
        if not reading.file_dates or len(sessions) < 2 or not np.isnan(sessions[0].time):
            return list(range(len(sessions)))
        if reading.earlier_rules:
            days = headers if are_apart(headers, sessions) else None
        else:
            days = session_days(sessions, headers, reading.day_first)
        if days is None:
            return list(range(len(sessions)))
        order, self.time_unit = order_by(days, sessions), DAYS
        self.sessions = [replace(sessions[index], time=float(days[index] - days.min())) for index in order]
        return order

    def _open_maps(self) -> None:
        paths = {one.subject: one.unit_map for one in self.sessions if one.unit_map}
        if self.reading.unit_map:
            paths = {one.subject: Path(self.reading.unit_map) for one in self.sessions} | paths
        for path in dict.fromkeys(paths.values()):
            sessions = [one for one in self.sessions if paths.get(one.subject) == path]
            unit_map = UnitMap(path, sessions, self.reading, self.cache_dir)
            self.maps |= dict.fromkeys((one.subject for one in sessions), unit_map)

    def _events_beside(self, path: Path) -> list[Path]:
        return [] if self.reading.events == [] or self.reading.earlier_rules else events_beside(path)

    def _prepared(self, contents: Contents, session: Session, spans: list[Span], tables: Sequence[Path]) -> list[Clip]:
        """`tables` of events take the place of any in the file itself."""
        reading = self.reading
        if session.subject in self.maps:
            contents = self.maps[session.subject].applied(contents, session)
        if not reading.earlier_rules:
            contents = without_others(contents, reading)
            if reading.pool_by_electrode:
                contents = pooled_by_electrode(contents)
            elif not reading.sorted_together:
                numbering = Numbering(session.name, list(cells_of(contents).values()), contents.numbered_anew)
                self.numberings.setdefault(session.subject, []).append(numbering)
        if len(contents.trials) > 1 and tables:
            raise SteerError("its trials each have a clock, and one table of events cannot time them. Split the file.")
        # A unit that fires in a session was recorded in all its trials.
        silent = dict.fromkeys(contents.names, np.zeros(0))
        trials = [replace(contents, spikes=silent | trains, trials=[]) for _, trains in contents.trials] or [contents]
        return [clip for trial in trials for clip in self._clips(trial, session, spans, tables)]

    def _clips(self, contents: Contents, session: Session, spans: list[Span], tables: Sequence[Path]) -> list[Clip]:
        contents = with_events(contents, tables, self.reading, spans)
        self.passed_over |= dict.fromkeys(contents.passed_over)
        clips = prepare(contents, self.reading, spans)
        if contents.spikes:
            self.spikes += sum(int(np.nansum(clip.samples, dtype=float)) for clip in clips)
        if self.reading.earlier_rules:
            return clips
        return [self.units.converted(clip, contents.units, session.subject) for clip in clips]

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


def _as_one_population(
    units: dict[Path, Contents], session: Session, file_names: dict[Path, str]
) -> tuple[Contents, list[Span]]:
    """Files of one unit each."""
    names = [file_names[file] for file in units]
    spans = [session.files[file] for file in units]
    if len(set(names)) < len(names) or any(not np.array_equal(one, spans[0], equal_nan=True) for one in spans):
        raise SteerError("its files of spike times need names of their own, and all the same starts and stops.")
    spikes = {name: contents.spikes[stem_of(file)] for name, (file, contents) in zip(names, units.items(), strict=True)}
    return Contents(spikes=spikes, layout="spike times, a file per unit"), spans[0]
