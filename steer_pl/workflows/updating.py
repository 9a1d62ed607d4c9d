"""`steer-pl update`: a new run from an old one and further sessions."""

import inspect
import time
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from steer_pl._files import write_json
from steer_pl.analysis.additions import grown, in_old_terms, named_alike, score_forecast
from steer_pl.analysis.revision import Revision, label, revision
from steer_pl.analysis.update import with_new_sessions
from steer_pl.data.dataset import SessionData
from steer_pl.data.digests import session_digests
from steer_pl.data.joining import joined
from steer_pl.data.recordings import Recordings
from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.datasets import Recorded
from steer_pl.errors import SteerError, abridge, kept_warnings, naming
from steer_pl.finishing.set_aside import taken_for_the_rigs
from steer_pl.inference.fit import Fit
from steer_pl.readers.assemble import read_recordings
from steer_pl.readers.npz import write_npz
from steer_pl.readers.settings import Reading
from steer_pl.rules.cohort import find_rules
from steer_pl.runs import directory
from steer_pl.runs.directory import OWN_RECORDINGS, UPDATES
from steer_pl.runs.finishing import finished
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.scoring import score_stage
from steer_pl.runs.stored import Circuit, StoredRun, cohort_metrics
from steer_pl.training.config import FitConfig, as_flags
from steer_pl.workflows.circuits import completed, with_links
from steer_pl.workflows.reopen import as_it_was_read, reopen_data, settings_to_refit
from steer_pl.workflows.runner import run_fit

_ROUNDS = 2
_STALE = 0.6  # once this share of the sessions is held out, the scored model says too little of the final one


class _Growth(NamedTuple):
    """One model's new sessions, and that model once it has read them."""

    added: Recordings
    tracked: Fitted


def update_run(run: StoredRun, path: Path, run_dir: Path, flags: list[str], notes: list[str]) -> dict[str, Any]:
    """Returns this update's record. `flags` may change how `path` is read."""
    directory.check_available(run_dir)
    began, old, arguments = time.perf_counter(), run.description, run.config["data"]["init_args"]
    horizon, lag = run.horizon, arguments["stimulus_lag"]
    history = directory.update_history(run) or {"read": arguments.get("read") or {}}
    reading = _reading(history["read"] and as_it_was_read(history["read"]), flags)
    with kept_warnings() as said:
        given = read_recordings(path, reading, Path(arguments["cache_dir"])).recordings
    with naming(path):
        given = named_alike(given, old)
        if any(one.fitted.model.spiking for one in run.circuits) and given._spikes is None:
            raise SteerError("it has no spike times, which this run models. Leave data.read.bin_seconds unset.")
        found = revision(old, _digests(run), given._description, session_digests(given), given._timed)
        whole_list = _lists_all(found, listed := history.get("listed", len(old.times)))
        recordings, added = (given, found.added) if whole_list else _appended(run, found, given)
        relabelled = _relabelled(found) if whole_list else []
        if not (
            len(added) or relabelled or (whole_list and (found.changed or recordings._fingerprint != run.fingerprint))
        ):
            raise SteerError(f"it has no session that {run.path} lacks, and corrects none. Add the new ones.")
    record: dict[str, Any] = {
        "sessions": [label(recordings._description, place) for place in added],
        "dropped": [label(old, place) for place in found.unlisted if whole_list],
        "changed": found.changes + relabelled,
        "unlisted": len(found.unlisted) * (not whole_list),
    }
    growths, scores, cause = {}, [], _cause_in_old_sessions(found) if whole_list else ""
    for index, circuit in enumerate([] if cause else run.circuits):
        if (own := in_old_terms(recordings, added, circuit.fitted.description)) is not None:
            growths[index] = _Growth(own, tracked := with_new_sessions(circuit.fitted, own, horizon, lag))
            if circuit.scored:
                scores.append(score_forecast(circuit.fitted, tracked, WindowSource(own, horizon, lag)))
    record |= pd.DataFrame(scores).mean().to_dict()
    kept = {name: arguments[name] for name in inspect.signature(SessionData).parameters} | {"horizon": horizon}
    data = {"class_path": "steer_pl.datasets.Recorded", "init_args": kept}
    config = FitConfig(as_flags(settings_to_refit(run) | {"data": data, "run_dir": run_dir}))
    assert isinstance(config.datamodule, Recorded)
    config.datamodule.in_memory, states = recordings, directory.warm_starts(run)
    cause = cause or _cause_for_fresh_fit(run, recordings, growths, states)
    history = {
        "read": asdict(reading),
        "listed": recordings.sessions if whole_list else listed,
        "updates": [*history.get("updates", []), record | {"fitted_afresh": cause}],
    }
    if cause:
        notes.append(f"All sessions were fitted afresh, since {cause}.")
        run_fit(config, notes, {UPDATES: history}, said=run.reading_warnings + said)
        return record
    with directory.claimed(run_dir, config.resolved(), recordings._fingerprint):
        write_npz(run_dir / OWN_RECORDINGS, recordings)
        write_json(run_dir / UPDATES, history)
        circuits, fits = list(run.circuits), dict[str, Fit]()
        for index, growth in growths.items():
            (name,) = circuits[index].subjects
            circuits[index], fits[name] = _refitted(circuits[index], growth, config.datamodule, states[name])
            states[name] = fits[name].state()
        for circuit in circuits:  # the rule is everyone's, so new sessions of one subject bear on all
            if (name := circuit.subjects[0]) not in fits:
                fits[name] = Fit.restored(states[name], circuit.data(config.datamodule).source)
        rules = find_rules(config.model.settings, fits)
        circuits = [replace(one, fitted=replace(one.fitted, **rules.of(one.subjects[0]))) for one in circuits]
        metrics = run.metrics | cohort_metrics([one.metrics for one in circuits])
        metrics["fit/seconds"] = time.perf_counter() - began
        whole: dict[str, Any] = {"description": recordings._description, "fingerprint": recordings._fingerprint}
        whole["reading_warnings"], circuits = (
            list(dict.fromkeys(run.reading_warnings + said)),
            completed(circuits, config.datamodule),
        )
        updated = replace(run, path=run_dir, circuits=circuits, metrics=metrics, findings=rules.findings, **whole)
        directory.save_run(with_links(updated), states)
    return record


def _reading(stored: dict[str, Any], flags: list[str]) -> Reading:
    for flag in (flag for flag in flags if flag.startswith("--") and not flag.startswith("--data.read.")):
        raise SteerError(f"update keeps the run's settings, so {flag} has no place. Give only --data.read.* settings.")
    data = FitConfig(
        [*as_flags({f"data.read.{name}": value for name, value in stored.items() if value is not None}), *flags]
    ).datamodule
    assert isinstance(data, Recorded)
    return data.reading


def _digests(run: StoredRun) -> list[str]:
    """Formats 1 and 2 kept none, but their recordings may still be at hand."""
    digests = np.full(len(run.description.times), "", object)
    if run.format_version < 3:
        with suppress(SteerError):
            digests[:] = session_digests(reopen_data(run).contents[0])
    for circuit in (circuit for circuit in run.circuits if circuit.digests):
        digests[circuit.places(run.description)] = circuit.digests
    return digests.tolist()


def _lists_all(found: Revision, listed: int) -> bool:
    """A list is the whole experiment if it has most of the `listed` first sessions, which the last whole list had.

    Otherwise it only adds sessions, though it may begin with the latest old ones.
    """
    known = np.isin(np.arange(len(found.old.times)), list(found.known.values()))
    if known[:listed].mean() > 1 / 2:
        return True
    remedy = f"To drop or correct sessions, list most of the run's {listed}, or use steer-pl fit."
    if found.changed:
        raise SteerError(f"the run has other versions of {abridge(found.changes)}. {remedy}")
    if any((np.diff(known[series[series < listed]].astype(int)) < 0).any() for series in found.old.series):
        raise SteerError(
            f"it has {known.sum()} of the run's sessions, so it is not clear whether the others are to go. To add "
            f"sessions, list only the new ones. {remedy}"
        )
    return False


def _appended(run: StoredRun, found: Revision, given: Recordings) -> tuple[Recordings, Sessions]:
    """The run's recordings and then the new sessions, and the places of those."""
    if not len(found.added):
        return given, found.added
    count = len(found.old.times)
    parts = [(reopen_data(run).contents[0], np.arange(count)), (given, found.added)]
    return joined(parts, grown(found, given)), count + np.arange(len(found.added))


def _relabelled(found: Revision) -> list[str]:
    """Conditions and behaviour play no part in a fit, so a change in them needs no new one."""
    before, after = (
        pd.DataFrame(one.outcomes, range(len(one.times))).assign(**{"": one.conditions or ""}).iloc[list(places)]
        for one, places in ((found.old, found.known.values()), (found.new, found.known))
    )
    before, after = before.set_axis(after.index).align(after)
    differs = (before.ne(after) & (before.notna() | after.notna())).any(axis=1)
    return [f"{label(found.new, place)} (condition or behaviour)" for place in differs.index[differs]]


def _cause_in_old_sessions(found: Revision) -> str:
    if found.changed or len(found.unlisted):
        return "old sessions were changed or dropped"
    for series in found.new.series:
        places = [found.known.get(place, np.inf) for place in series]
        if places != sorted(places):
            return "the order of the sessions has changed"
    if not np.allclose(found.new.times[list(found.known)], found.old.times[list(found.known.values())], 0, 1e-6):
        return "the old sessions have other times"
    return ""


def _cause_for_fresh_fit(
    run: StoredRun, recordings: Recordings, growths: dict[int, _Growth], states: dict[str, Any]
) -> str:
    old, new = run.description, recordings._description
    kinds = {"channel": "channels", "stimulus": "stimuli", "protocol": "protocol features", "subject": "subjects"}
    for kind, name in kinds.items():
        if getattr(old, f"{kind}_names") != getattr(new, f"{kind}_names"):
            return f"there are new {name}, or others are gone"
    if not states:
        return "the old run has no state to go on from"
    for index, circuit in enumerate(run.circuits):
        own, known = recordings.subject(circuit.subjects[0]), circuit.fitted.description
        expected = growths[index].tracked.description if index in growths else known
        if own._description.stimulations != expected.stimulations:
            return "the stimulations between the old sessions have changed"
        if not set(own.channel_names) <= set(known.channel_names):
            return "there are new channels"
        if index in growths and (circuit.scored is None or circuit.fitted.model.settings.encoder == "none"):
            return "the old run had too few sessions, or no motifs, to go on from"
        if index in growths and len(circuit.fitted.split.seen) < (1 - _STALE) * own.sessions:
            return "the sessions have grown by half since the last full fit"
    return ""


def _refitted(old: Circuit, growth: _Growth, whole: SessionData, state: dict[str, Any]) -> tuple[Circuit, Fit]:
    """The new sessions join the held-out ones of the scored model, which stays as it is."""
    assert old.scored is not None
    data = old.data(whole)
    source, everything = data.source, np.arange(data.source.recordings.sessions)
    split = replace(old.scored.split, test=np.append(old.scored.split.test, everything[len(old.fitted.scales) :]))
    scored = replace(with_new_sessions(old.scored, growth.added, source.horizon, source.stimulus_lag), split=split)
    fit = Fit.restored(state, source).on(everything, *growth.tracked.history.guess).rounds(_ROUNDS)
    metrics = {name: value for name, value in old.metrics.items() if not name.startswith("test/")}
    metrics |= score_stage(scored, data, "test")
    return Circuit(finished(fit, split), scored, metrics, old.example, taken_for_the_rigs(fit)), fit
