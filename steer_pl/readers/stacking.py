"""Every session's clips, end to end as Recordings, with channels matched by name."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from steer_pl.data.events import FlatEvents, in_rows, with_one_spelling
from steer_pl.data.flat import Flat, Segments, segments_of
from steer_pl.data.recordings import Recordings
from steer_pl.data.spikes import TICK, Spikes
from steer_pl.data.stimulations import Stimulation
from steer_pl.errors import SteerError, SteerWarning, abridge
from steer_pl.readers.clips import MOST_CHANNELS, Clip, allocate, channel_key, numbered
from steer_pl.readers.protocols import read_recorded_protocol
from steer_pl.readers.sessions import Session
from steer_pl.readers.settings import Reading

_ROWS_PER_COPY = 1 << 16


@dataclass
class Stack:
    clips: list[Clip]
    sessions: list[Session]
    stimulations: Sequence[Stimulation]
    time_unit: str
    protocols: list[np.ndarray | None]  # as each file holds it
    reading: Reading
    cache_dir: Path

    def recordings(self, units: str, simulated: bool) -> Recordings:
        clips, sessions, rate = self.clips, self.sessions, self._rate()
        segments = segments_of([clip.session for clip in clips], [len(clip.samples) for clip in clips])
        samples, names = self._joined([(clip.samples, clip.names) for clip in clips], "channel", np.nan)
        self._fill_silent_electrodes(samples, names, segments)
        stimuli = [
            (clip.samples[:, :0] if clip.stimulus is None else clip.stimulus, clip.stimulus_names) for clip in clips
        ]
        stimulus, stimulus_names = self._joined(stimuli, "stimulus", 0)
        channels = self._subject_channels(names)
        return Recordings(
            Flat(samples, segments, self._spikes(segments, names)),
            Flat(stimulus, segments),
            events=None if (events := self._events(segments)) is None else FlatEvents(events),
            session_names=[session.name for session in sessions],
            subjects=[session.subject for session in sessions],
            groups=[session.group for session in sessions],
            conditions=[one.condition for one in sessions] * any(one.condition for one in sessions),
            outcomes=pd.DataFrame([session.outcomes for session in sessions]),
            channel_names=names,
            stimulus_names=stimulus_names,
            sample_rate=rate,
            units=units,
            simulated=simulated or any(one.simulated for one in sessions),
            stimulations=self.stimulations,
            subject_channels=channels if len(channels) > 1 else {},
            **{"time_unit": self.time_unit} | self._protocol_and_times(),
        )

    def _rate(self) -> float | None:
        if not (rates := [clip.rate for clip in self.clips if clip.rate]):
            return None
        if max(rates) > 1.01 * min(rates):
            raise SteerError(
                f"its rates run from {min(rates):g} to {max(rates):g} Hz. Set --data.read.resample to one rate."
            )
        if lacking := {
            self.sessions[clip.session].name: 0 for clip in self.clips if not clip.rate and len(clip.samples) > 1
        }:
            self.reading.ask(
                f"the sessions {abridge(lacking, 4)} have no clock, and the others are at {rates[0]:g} Hz. Give them a "
                "column of times or, if all have that rate, set --data.read.sample_rate."
            )
        return float(np.median(rates))

    def _fill_silent_electrodes(self, samples: np.ndarray, names: list[str], segments: Segments) -> None:
        """An array's list of spikes has no entry for an electrode that was recorded and did not fire."""
        owned, column = self._subject_channels(names), {channel_key(name): k for k, name in enumerate(names)}
        for clip, (_, first, stop) in zip(self.clips, segments.tolist(), strict=True):
            if clip.by_electrode:
                silent = {*map(channel_key, owned[self.sessions[clip.session].subject])} - {
                    *map(channel_key, clip.names)
                }
                recorded = ~np.isnan(clip.samples).all(1)
                samples[first:stop, [column[key] for key in silent]] = np.where(recorded, 0, np.nan)[:, None]

    def _subject_channels(self, names: list[str]) -> dict[str, list[str]]:
        spelling, own = {channel_key(name): name for name in names}, {}  # type: ignore[var-annotated]
        for clip in self.clips:
            spelled = (spelling[channel_key(name)] for name in clip.names)
            own.setdefault(self.sessions[clip.session].subject, {}).update(dict.fromkeys(spelled))
        return {subject: list(channels) for subject, channels in own.items()}

    def _events(self, segments: Segments) -> pd.DataFrame | None:
        parts = [
            in_rows(clip.events, clip.start, clip.rate or 1, first, stop - first)
            for clip, (_, first, stop) in zip(self.clips, segments.tolist(), strict=True)
            if clip.events is not None
        ]
        if self.reading.blank_seconds and not parts:
            raise SteerError("data.read.blank_seconds needs events, and there are none. Give them, or unset it.")
        if not parts:
            return None
        events = pd.concat(parts, ignore_index=True)
        return events if self.reading.earlier_rules else with_one_spelling(events)

    def _spikes(self, segments: Segments, names: list[str]) -> Spikes | None:
        column, parts = {channel_key(name): index for index, name in enumerate(names)}, []
        for clip, (_, first, stop) in zip(self.clips, segments.tolist(), strict=True):
            if clip.trains is None:
                return None
            trains = {column[channel_key(name)]: clip.trains[name] for name in clip.names}
            parts.append(Spikes.of(trains, clip.start, first, stop - first))
        return Spikes.joined(parts, math.ceil((self.reading.blank_seconds or 0) / TICK - 1e-6))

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
            if (
                kind == "channel"
                and not clip.by_electrode
                and not {*map(channel_key, own)} & {*map(channel_key, earlier)}
            ):
                raise SteerError(f"{about}. Channels are matched by name, so name them alike.")
            if kind == "stimulus" and bool(own) != bool(earlier):
                warnings.warn("Some sessions have no stimulus; it is taken as zero there.", SteerWarning, stacklevel=1)
                return

    def _protocol_and_times(self) -> dict[str, Any]:
        sessions, stored = self.sessions, self.protocols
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
        if stored and all(one is not None and one.shape == stored[0].shape for one in stored):  # type: ignore[union-attr]
            return {"protocol": np.concatenate(stored), "times": times}  # type: ignore[arg-type]
        return {"times": times}
