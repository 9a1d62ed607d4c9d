"""What can be seen to be the rig's without any model. It is mended, or marked missing, before anything is fitted.

units.py    sessions that were saved in another unit
values.py   wild and clipped values
lost.py     channels that have lost their cell
swaps.py    two cells that have each other's names
pulses.py   pulses whose saved times lag, that pass for spikes, or that blind the amplifier

What is usual comes from the sessions that a fit may see, or from earlier ones. `model.interference` does the rest.
"""

import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from steer_pl.data.recordings import Recordings
from steer_pl.data.screening.lost import lost_channels
from steer_pl.data.screening.pulses import blinded, false_spikes, pulse_lags
from steer_pl.data.screening.sessions import Session, are_events
from steer_pl.data.screening.swaps import Identities
from steer_pl.data.screening.units import powers_of_ten
from steer_pl.data.screening.values import Limits, clipped
from steer_pl.data.spikes import TICKS_PER_ROW
from steer_pl.data.split import Sessions
from steer_pl.errors import abridge


class Screened(NamedTuple):
    recordings: Recordings
    notes: dict[str, list[str]]  # by subject


def screened(recordings: Recordings, seen: Sessions) -> Screened:
    """The samples are copied only if one of them changes."""
    known, result, notes = recordings._description, copy.copy(recordings), {}
    for subject, series in zip(known.subject_names, known.series, strict=True):
        sessions = [Session(recordings, int(index)) for index in series]
        usual = [one for one in sessions if one.index in seen] or sessions
        if recordings._spikes is not None:
            steps = (partial(_with_blind_pulses, usual), _with_pulses_moved, _without_false_spikes)
            notes[subject] = [
                note for step in steps * (recordings._events is not None) for note in step(result, sessions)
            ]
            continue
        found = _Findings(recordings)
        for session, values in found.mended(sessions, usual):
            if result._samples is recordings._samples:
                result._samples = np.array(recordings._samples, np.float32)
            result._samples[session.rows] = values
        notes[subject] = found.sentences()
    return Screened(result if any(notes.values()) else recordings, notes)


def some_sessions(names: list[str]) -> str:
    return f"session{'s' * (len(names) > 1)} {abridge(names)}"


def _with_blind_pulses(usual: list[Session], recordings: Recordings, sessions: list[Session]) -> list[str]:
    """The spikes that were missed still acted on other units, so all of the answer to those pulses is left out."""
    events = recordings._events
    assert events is not None
    found = [one for one, own in zip(sessions, blinded(recordings, sessions, usual), strict=True) if own]
    for session in found:
        own = session.holds(events["time"].to_numpy())
        recordings._events = events = events.assign(blinding=own | events.get("blinding", False))
    where = some_sessions([one.name for one in found])
    sentence = f"No unit fires just after a pulse in {where}, as if the amplifier were blind."
    return [f"{sentence} The answers to those pulses were left out."] * bool(found)


def _with_pulses_moved(recordings: Recordings, sessions: list[Session]) -> list[str]:
    assert recordings._events is not None
    lags, times = pulse_lags(recordings, sessions), recordings._events["time"].to_numpy()
    moved = times.copy()
    for session, lag in zip(sessions, lags, strict=True):
        start, stop = session.rows.start, session.rows.stop
        own = session.holds(times)
        moved[own] = (times[own] + lag / TICKS_PER_ROW).clip(start, np.nextafter(stop, start))
    recordings._events = recordings._events.assign(time=moved)
    where = some_sessions([one.name for one, lag in zip(sessions, lags, strict=True) if lag])
    sentence = f"The pulses were moved by up to {np.abs(lags).max()} ms in {where}, where their trigger seems to lag."
    return [sentence] * bool(lags.any())


def _without_false_spikes(recordings: Recordings, sessions: list[Session]) -> list[str]:
    spikes = recordings._spikes
    assert spikes is not None
    found = false_spikes(recordings, sessions)
    if not len(false := np.unique(np.concatenate(found))):
        return []
    recordings._spikes = spikes._replace(
        ticks=np.delete(spikes.ticks, false), channels=np.delete(spikes.channels, false)
    )
    where = some_sessions([one.name for one, own in zip(sessions, found, strict=True) if len(own)])
    return [
        f"Set aside as artefacts, since they fall in the same millisecond as a pulse: {len(false):,} spikes ({where})."
    ]


class _Findings:
    """Of one subject. Each kind lists where it was found."""

    def __init__(self, recordings: Recordings) -> None:
        self.recordings, self.channels = recordings, np.array(recordings.channel_names)
        self.units: dict[str, list[str]] = {}
        self.swaps: dict[str, list[str]] = {}
        self.set_aside = {kind: np.zeros((recordings.sessions, recordings.channels), int) for kind in _SET_ASIDE}

    def mended(self, sessions: list[Session], usual: list[Session]) -> list[tuple[Session, np.ndarray]]:
        events, changed = are_events(usual), []
        identities = Identities(self.recordings.channels, self.recordings.stimulus_channels)
        if not events:
            for session, powers in zip(sessions, powers_of_ten(sessions, usual), strict=True):
                session.convert(10.0**-powers)
                for power in np.unique(powers[powers != 0]):
                    some = "" if np.ptp(powers) == 0 else f" in {abridge(self.channels[powers == power])}"
                    self.units.setdefault(f"about {10.0**power:g} times the usual size{some}", []).append(session.name)
        limits = Limits.of(usual, events)
        lost = np.zeros((len(sessions), len(self.channels)), bool) if events else lost_channels(sessions, usual)
        for session, own in zip(sessions, lost, strict=True):
            values = session.values()
            masks = {"wild": limits.wild(session, values), "clipped": clipped(values) & (not events)}
            masks["lost"] = own & ~np.isnan(values)
            for kind, mask in masks.items():
                values[mask], self.set_aside[kind][session.index] = np.nan, mask.sum(0)
            pairs = [] if events else identities.restore(values, session.stimulus)
            for pair in pairs:
                self.swaps.setdefault(" and ".join(self.channels[sorted(pair)]), []).append(session.name)
            if pairs or (session.factors != 1).any() or any(mask.any() for mask in masks.values()):
                changed.append((session, values))
        return changed

    def sentences(self) -> list[str]:
        names = np.array(self.recordings.session_names)
        found = [
            f"The values of {some_sessions(own)} are {size}, as in another unit. They were converted to the usual one."
            for size, own in self.units.items()
        ]
        found += [
            f"In {some_sessions(own)}, {pair} behave as each other did before. Their names were swapped back."
            for pair, own in self.swaps.items()
        ]
        for kind, counts in self.set_aside.items():
            if total := counts.sum():
                where = f"{some_sessions(list(names[counts.any(1)]))}; {abridge(self.channels[counts.any(0)])}"
                found.append(f"Set aside as {_SET_ASIDE[kind]}: {total:,} value{'s' * bool(total > 1)} ({where}).")
        return found


_SET_ASIDE = {"wild": "far from all others", "clipped": "clipped", "lost": "noise alone, as when a cell is lost"}
