"""New sessions' states, inferred with the model as it is."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from steer_pl.analysis.revision import label, merely_numbered, revision
from steer_pl.data.description import Description
from steer_pl.data.digests import session_digests
from steer_pl.data.joining import joined
from steer_pl.data.recordings import Recordings
from steer_pl.data.screening import screened
from steer_pl.data.screening.sessions import Session
from steer_pl.data.subjects import subject_recordings
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError, SteerWarning, abridge, naming, suggest
from steer_pl.finishing.tracking import track_sessions
from steer_pl.model.encoders import Evidence
from steer_pl.model.steer import Steer
from steer_pl.paper.tracking import infer, track
from steer_pl.readers.clips import numbered as numbered_names
from steer_pl.readers.units import factor
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.stored import Circuit, StoredRun

_OTHER_UNIT = 2.5  # in powers of ten. A circuit that has fallen silent is not so much smaller


def extended(run: StoredRun, recordings: Recordings) -> StoredRun:
    """Each new session goes to its subject's model."""
    recordings, given = in_unit_of(recordings, run.description), recordings._description.subject_names
    if len(run.circuits) == 1:
        return replace(run, circuits=[_with_those_it_lacks(run, run.circuit, recordings)])
    if not any(given):
        raise SteerError(
            f"The new sessions do not say whose they are. Give their subjects: {abridge(run.subjects, 30)}."
        )
    circuits = dict(zip(run.subjects, run.circuits, strict=True))
    for name in given:
        old, own = run.of_subject(name).fitted, recordings.subject(name)
        if set(own.channel_names) < set(old.description.channel_names) <= set(recordings.channel_names):
            own = subject_recordings(recordings, name, old.description)  # a cell is missing throughout
        with naming(f"Subject {name}"):
            circuits[name] = _with_those_it_lacks(run, circuits[name], own)
    return replace(run, circuits=list(circuits.values()))


def in_unit_of(recordings: Recordings, old: Description) -> Recordings:
    if (times := factor(recordings._description.units, old.units)) == 1:
        return recordings
    converted = copy.copy(recordings)
    vars(converted).pop("_fingerprint", None)
    converted._samples = recordings._samples * np.float32(times)
    converted._description = replace(recordings._description, units=old.units)
    return converted


def _with_those_it_lacks(run: StoredRun, circuit: Circuit, recordings: Recordings) -> Circuit:
    old = circuit.fitted.description
    if circuit.fitted.model.spiking and recordings._spikes is None:
        raise SteerError("This run models spike times. Give them by steer_pl.read or Recordings.from_spikes.")
    recordings = _like(recordings, old)
    new, timed = recordings._description, recordings._timed
    old_digests, digests = circuit.digests or [""] * len(old.times), session_digests(recordings)
    found = revision(old, old_digests, new, digests, timed)
    if found.changed:
        raise SteerError(
            f"The run has other versions of {abridge(found.changes)}. To correct sessions, give them all to fit or to "
            "steer-pl update."
        )
    if found.known:
        repeated = abridge(label(new, place) for place in found.known)
        warnings.warn(f"The run has {repeated} already, so they are passed over.", SteerWarning, stacklevel=4)
        if not len(found.added):
            return circuit
        recordings = joined([(recordings, found.added)], found.only_added())
        recordings._timed, recordings._protocol_given = timed, True
    fitted = with_new_sessions(circuit.fitted, recordings, run.horizon, run.config["data"]["init_args"]["stimulus_lag"])
    return replace(circuit, fitted=fitted, digests=old_digests + [digests[place] for place in found.added])


@torch.no_grad()
def with_new_sessions(fitted: Fitted, recordings: Recordings, horizon: int, stimulus_lag: int) -> Fitted:
    old, model = fitted.description, fitted.model
    source = WindowSource(_screened(recordings, model), horizon, stimulus_lag)
    description = continued(old, recordings._description, recordings._timed)
    source.subject_index = description.subject_index[len(old.times) :]
    if model.blueprint.generative:
        history = track_sessions(model, fitted.calibration, description, source, fitted.history, fitted.seen)
        return replace(fitted, description=description, history=history)
    alone, evidence = infer(model, source, np.arange(recordings.sessions))
    if evidence is not None and fitted.history.evidence is not None:
        evidence = Evidence(*(torch.cat(pair) for pair in zip(fitted.history.evidence, evidence, strict=True)))
    alone = torch.cat([fitted.history.alone, alone])
    first_added = 1 + max(part.max(initial=0) for part in vars(fitted.split).values())
    history = track(model.law, description, fitted.seen, alone, evidence, fitted.calibration, first_added)
    return replace(fitted, description=description, history=history)


def _screened(recordings: Recordings, model: Steer) -> Recordings:
    """They can only be compared with each other, so a unit that all of them have is checked against the model's."""
    mended, notes = screened(recordings, np.arange(recordings.sessions))
    for note in (note for own in notes.values() for note in own):
        warnings.warn(note, SteerWarning, stacklevel=1)
    spreads = np.array([Session(mended, index).middle_and_spread[1] for index in range(mended.sessions)])
    ratios = spreads / model.standardiser.scale.numpy()
    if not model.spiking and (ratios > 0).any() and abs(np.log10(ratio := np.median(ratios[ratios > 0]))) > _OTHER_UNIT:
        raise SteerError(f"The new sessions are about {ratio:.0e} times the size of the run's. Give them in its unit.")
    return mended


def _like(recordings: Recordings, old: Description) -> Recordings:
    """With the run's subjects, and its channels, stimuli and features in its order. Unnamed ones go by position."""
    new, orders = recordings._description, []
    if new.sample_rate and old.sample_rate and abs(new.sample_rate / old.sample_rate - 1) > 0.01:
        raise SteerError(f"The new sessions are at {new.sample_rate:g} Hz. Resample them to {old.sample_rate:g} Hz.")
    # A few new sessions need not use every site, or every kind of pair.
    if recordings._events is not None or recordings._spikes is not None:
        recordings = recordings._with_sites(old.stimulus_names, old.protocol_names)
        new = recordings._description
    recordings = with_unrecorded_features(recordings, old)
    new = recordings._description
    if (
        old.protocol_names != new.protocol_names
        and old.protocol_names != old.stimulus_names
        and not recordings._protocol_given
    ):
        raise SteerError(
            f"The run's protocol is not its mean stimulus. Give a protocol: {abridge(old.protocol_names)}."
        )
    for kind in ("channel", "stimulus", "protocol"):
        known, given = getattr(old, f"{kind}_names"), getattr(new, f"{kind}_names")
        unnamed = all(name in (f"{kind}_{i + 1}", f"stimulus_{i + 1}") for i, name in enumerate(given))
        unnamed |= kind == "channel" and known == numbered_names(kind, len(known))
        if sorted(known) == sorted(given):
            orders.append([given.index(name) for name in known])
        elif unnamed and len(known) == len(given):
            orders.append(list(range(len(known))))
        else:
            raise SteerError(
                f"The new sessions have {len(given)} {kind} columns ({abridge(given)}), but the run has "
                f"{len(known)} ({abridge(known)}). Give the same ones, with NaN for a missing channel."
            )
    alike = recordings._reordered(*orders)
    names: dict[str, Any] = {f"{kind}_names": getattr(old, f"{kind}_names") for kind in ("channel", "protocol")}
    alike._description = replace(alike._description, **names)
    if len(old.series) == 1 and not any(new.subjects):
        alike._description = alike._description.all_of(old.subjects[0])
    for subject in set(alike.subjects) - set(old.subjects):
        raise SteerError(f"The run has no subject {subject!r}. {suggest(subject, old.subject_names)}")
    return alike


def with_unrecorded_features(recordings: Recordings, old: Description) -> Recordings:
    """A feature that only the stimulations between sessions had is zero in new sessions that do not name it."""
    new, between = recordings._description, {name for one in old.stimulations for name in one.protocol}
    unused = (name for name, values in zip(old.protocol_names, old.protocol.T, strict=True) if not values.any())
    absent, other = (
        [name for name in unused if name in between and name not in new.protocol_names],
        copy.copy(recordings),
    )
    protocol = np.pad(new.protocol, ((0, 0), (0, len(absent))))
    other._description = replace(new, protocol=protocol, protocol_names=new.protocol_names + absent)
    return other


def continued(old: Description, new: Description, timed: bool) -> Description:
    """The old sessions and then the new. Those that are merely numbered from 1 count on from the old ones."""
    numbered = merely_numbered(new)
    gaps = np.concatenate([np.diff(old.times[series]) for series in old.series])
    interval = np.median(gaps) if gaps.size else 1
    times, names = new.times.copy(), list(new.session_names)
    for subject, own in zip(new.subject_names, new.series, strict=True):
        if subject not in old.subjects:
            continue
        earlier = old.series[old.subject_names.index(subject)]
        last = old.times[earlier[-1]]
        if not timed:
            times[own] = last + interval * np.arange(1, len(own) + 1)
        elif times[own[0]] <= last:
            raise SteerError(
                f"Session {names[own[0]]} has time {times[own[0]]:g}, but the run's last is {last:g}. Give the new "
                "sessions later times. Dates count from a manifest's first, so for steer-pl update list all sessions."
            )
        taken = [int(name) for name in np.array(old.session_names)[earlier] if name.isdecimal()]
        for count, session in enumerate(own if numbered else (), max([len(earlier), *taken]) + 1):
            names[session] = str(count)
    latest = dict(zip(old.subjects, old.groups, strict=True))
    conditions = [*(old.conditions or [""] * len(old.times)), *(new.conditions or [""] * len(times))]
    outcomes = pd.concat([pd.DataFrame(one.outcomes, range(len(one.times))) for one in (old, new)])
    return replace(
        old,
        session_names=old.session_names + names,
        subjects=old.subjects + new.subjects,
        groups=old.groups
        + [group or latest.get(name, "") for name, group in zip(new.subjects, new.groups, strict=True)],
        conditions=conditions * any(conditions),
        outcomes=outcomes.to_dict("list"),
        times=np.concatenate([old.times, times]),
        protocol=np.concatenate([old.protocol, new.protocol]),
        simulated=old.simulated or new.simulated,
        stimulations=sorted(
            [*old.stimulations, *(s for s in new.stimulations if s not in old.stimulations)], key=lambda s: s.time
        ),
        subject_channels=new.subject_channels | old.subject_channels,
    )
