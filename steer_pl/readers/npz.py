"""The project's own file format: an .npz of recordings, with a simulator's truth if there is one."""

import hashlib
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from steer_pl._files import atomic, writable_cache
from steer_pl.data.events import COLUMNS, checked_events
from steer_pl.data.flat import Flat, segments_of
from steer_pl.data.recordings import Recordings
from steer_pl.data.spikes import TICKS_PER_ROW, Spikes
from steer_pl.data.stimulations import Stimulation
from steer_pl.data.truth import GroundTruth
from steer_pl.errors import SteerError, abridge

MAPPED_ABOVE_BYTES = 1 << 28
_LABELS = ("subjects", "groups", "session_names", "channel_names", "stimulus_names", "protocol_names", "conditions")
_SCALARS = ("sample_rate", "units", "simulated", "time_unit")
_EVENTS = dict(zip(COLUMNS, ("event_row", "event_site", "event_rows", "event_amplitude"), strict=True))


class NpzFile:
    """Arrays by name. Large ones are unpacked once into `cache_dir` and mapped from there."""

    def __init__(self, path: Path, cache_dir: Path) -> None:
        self.path, self.cache_dir = path, cache_dir
        try:
            with zipfile.ZipFile(path) as archive:
                self.members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        except zipfile.BadZipFile as error:
            raise SteerError("not a whole .npz archive. Copy it again, or save it with numpy.savez.") from error

    def get(self, name: str) -> Any:
        if name not in self.members:
            return None
        try:
            with zipfile.ZipFile(self.path) as archive, archive.open(self.members[name]) as stream:
                if self.members[name].file_size <= MAPPED_ABOVE_BYTES:
                    return np.lib.format.read_array(stream, allow_pickle=False)
                return np.load(self._unpacked(self.members[name], stream), mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
            if "allow_pickle" in str(error) or "Python objects" in str(error):
                raise SteerError(
                    f"{name!r} holds pickled objects, which are never loaded. Save plain arrays: pad short "
                    "sessions with NaN, or save a file per session."
                ) from error
            raise SteerError(f"{name!r} cannot be read ({error}). Copy or save the file again.") from error

    def _unpacked(self, member: zipfile.ZipInfo, stream: Any) -> Path:
        identity = f"{self.path.resolve()} {member.filename} {member.CRC} {member.file_size}"
        cached = writable_cache(self.cache_dir) / "mapped" / f"{hashlib.sha256(identity.encode()).hexdigest()[:16]}.npy"
        if not cached.exists():
            cached.parent.mkdir(parents=True, exist_ok=True)
            if member.file_size > shutil.disk_usage(cached.parent).free:
                size = f"{member.file_size / 1e9:.1f} GB"
                raise SteerError(f"it unpacks to {size}, more than is free in {self.cache_dir}. Set --data.cache_dir.")
            with atomic(cached, cache=True) as scratch, scratch.open("wb") as target:
                shutil.copyfileobj(stream, target, 1 << 24)
        return cached


def read_npz(path: Path, cache_dir: Path) -> tuple[Recordings, GroundTruth]:
    file = NpzFile(path, cache_dir)
    activity, stimulus, mask = (file.get(name) for name in ("activity", "stimulus", "mask"))
    if activity is None:
        raise SteerError(f"there is no 'activity' array, only: {abridge(file.members)}. Save it under that name.")
    lengths, owners = file.get("trial_lengths"), file.get("trial_sessions")
    if lengths is not None:
        valid = owners is not None and owners.shape == lengths.shape and lengths.ndim == 1 and lengths.size > 0
        if not valid or (lengths < 0).any() or owners[0] or not np.isin(np.diff(owners), (0, 1)).all():
            raise SteerError("trial_sessions must number each trial of trial_lengths by its session, from 0.")
        if any(x is not None and (x.ndim != 2 or len(x) != lengths.sum()) for x in (activity, stimulus, mask)):
            raise SteerError(f"trial_lengths needs arrays of ({lengths.sum()} samples, channels).")
        segments = segments_of(owners, lengths)
        activity, stimulus, mask = (None if x is None else Flat(x, segments) for x in (activity, stimulus, mask))
    named = {name: file.get(name) for name in (*_LABELS, *_SCALARS) if name in file.members}
    for name, value in named.items():
        if name in _SCALARS and value.size != 1:
            raise SteerError(f"{name} has shape {value.shape}. Give one value.")
        named[name] = value.item() if name in _SCALARS else value.astype(str).ravel().tolist()
    named["stimulations"] = _read_stimulations(file, named.get("protocol_names", []))
    named["subject_channels"] = _read_subject_channels(file)
    named["outcomes"] = {name[8:]: file.get(name) for name in file.members if name.startswith("outcome_")}
    recordings = Recordings(
        activity, stimulus, mask=mask, protocol=file.get("protocol"), times=file.get("times"), **named
    )
    recordings._events, recordings._spikes = _read_events(file, recordings), _read_spikes(file, recordings)
    return recordings, _read_truth(file, recordings)


def _read_stimulations(file: NpzFile, features: list[str]) -> list[Stimulation]:
    subjects, times, protocol = (file.get(f"stimulation_{part}") for part in ("subjects", "times", "protocol"))
    if times is None:
        return []
    subjects = np.full(times.shape, "") if subjects is None else subjects
    shapes = [getattr(part, "shape", None) for part in (subjects, times, protocol)]
    if shapes != [(times.size,), (times.size,), (times.size, len(features))] or {
        times.dtype.kind,
        protocol.dtype.kind,
    } - set("biuf"):
        raise SteerError(
            "stimulation_protocol needs a row for each of stimulation_times, and a number for each of protocol_names."
        )
    rows = zip(subjects.astype(str).tolist(), times.tolist(), protocol.astype(float).tolist(), strict=True)
    return [Stimulation(subject, time, dict(zip(features, dose, strict=True))) for subject, time, dose in rows]


def _read_subject_channels(file: NpzFile) -> dict[str, list[str]]:
    pairs, names = file.get("subject_channels"), {}  # type: ignore[var-annotated]
    if pairs is not None and pairs.shape[1:] != (2,):
        raise SteerError("subject_channels must have a row of subject and channel for each cell. Save it again.")
    for subject, channel in [] if pairs is None else pairs.astype(str).tolist():
        names.setdefault(subject, []).append(channel)
    return names


def _read_events(file: NpzFile, recordings: Recordings) -> pd.DataFrame | None:
    """The stimulus and the protocol that they gave are stored beside them."""
    if "event_row" not in file.members:
        return None
    events = checked_events({name: file.get(key) for name, key in _EVENTS.items()})
    known = events["site"].isin(recordings._description.stimulus_names)
    if not (known & events["time"].between(0, len(recordings._samples))).all():
        raise SteerError("its events do not go with its stimulus. Save it again.")
    return events


def _read_spikes(file: NpzFile, recordings: Recordings) -> Spikes | None:
    if "spike_ticks" not in file.members:
        return None
    spikes = Spikes(np.asarray(file.get("spike_ticks")), np.asarray(file.get("spike_channels")))
    limits = len(recordings._samples) * TICKS_PER_ROW, recordings.channels
    # The kernel trusts these indexes.
    valid = all(
        part.shape == (spikes.ticks.size,) and part.dtype.kind == "i" and ((part >= 0) & (part < limit)).all()
        for part, limit in zip((spikes.ticks, spikes.channels), limits, strict=True)
    )
    if not valid or (np.diff(spikes.ticks) < 0).any():
        raise SteerError("its spike_ticks and spike_channels do not go with its activity. Save it again.")
    return spikes._replace(blank=int(file.get("spike_blank") or 0))


def _read_truth(file: NpzFile, recordings: Recordings) -> GroundTruth:
    connectivity, parameters, names = (
        file.get(f"true_{key}") for key in ("connectivity", "parameters", "parameter_names")
    )
    expected = (recordings.sessions, recordings.channels, recordings.channels)
    if connectivity is not None and connectivity.shape != expected:
        raise SteerError(f"true_connectivity has shape {connectivity.shape}. Give {expected}.")
    if parameters is None:
        return GroundTruth(connectivity)
    if parameters.ndim != 2 or len(parameters) != recordings.sessions:
        raise SteerError(f"true_parameters has shape {parameters.shape}. Give a row per session.")
    if names is None or names.shape != parameters.shape[1:]:
        names = np.arange(1, parameters.shape[1] + 1)
    return GroundTruth(connectivity, parameters, names.astype(str).tolist())


def write_npz(path: Path, recordings: Recordings, truth: GroundTruth | None = None, cache: bool = False) -> None:
    """In the plain layout if all trials are alike, else end to end with `trial_lengths`."""
    description, (owners, starts, stops) = recordings._description, recordings._trials.T
    arrays: dict[str, Any] = {"activity": recordings._samples}
    if recordings.stimulus_channels:
        arrays["stimulus"] = recordings._stimulus
    lengths, trials = stops - starts, np.bincount(owners)
    if np.ptp(lengths) == 0 and np.ptp(trials) == 0:
        shape = (recordings.sessions, *([trials[0]] if trials[0] > 1 else []), lengths[0], -1)
        arrays = {name: values.reshape(shape) for name, values in arrays.items()}
    else:
        arrays |= {"trial_lengths": lengths, "trial_sessions": owners}
    arrays |= {name: getattr(description, name) for name in ("protocol", "times", *_LABELS, *_SCALARS)}
    arrays |= {f"true_{name}": value for name, value in vars(truth or GroundTruth()).items()}
    arrays |= {f"outcome_{name}": values for name, values in description.outcomes.items()}
    given = recordings.stimulations
    arrays["stimulation_subjects"] = [one.subject for one in description.stimulations]
    arrays["stimulation_times"] = [one.time for one in description.stimulations]
    arrays["stimulation_protocol"] = given.iloc[:, 2:].to_numpy(float)
    arrays["subject_channels"] = [[name, one] for name, own in description.subject_channels.items() for one in own]
    if recordings._events is not None:
        arrays |= {key: np.array(recordings._events[name].tolist()) for name, key in _EVENTS.items()}
    if recordings._spikes is not None:
        arrays |= {f"spike_{name}": value for name, value in recordings._spikes._asdict().items()}
    with atomic(path, cache) as scratch, scratch.open("wb") as stream:
        np.savez(stream, **{name: value for name, value in arrays.items() if value is not None and np.size(value)})
