"""`steer-pl update`: a new run from an old one and further sessions."""

import inspect
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from steer_pl._files import read_json, write_json
from steer_pl.analysis.additions import grown, in_old_terms, named_alike, old_sessions_in, score_forecast
from steer_pl.analysis.update import with_new_sessions
from steer_pl.data.dataset import SessionData
from steer_pl.data.joining import joined
from steer_pl.data.recordings import Recordings
from steer_pl.data.truth import GroundTruth
from steer_pl.data.windows import WindowSource
from steer_pl.datasets import Recorded
from steer_pl.errors import SteerError, naming
from steer_pl.inference.starting import resumed_fit, scaffold_of
from steer_pl.readers.assemble import read_recordings
from steer_pl.readers.npz import write_npz
from steer_pl.readers.settings import Reading
from steer_pl.runs import directory
from steer_pl.runs.directory import OWN_RECORDINGS, UPDATES, StoredRun
from steer_pl.runs.finishing import finished
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.scoring import score_held_out
from steer_pl.training.config import FitConfig, as_flags
from steer_pl.training.reopen import reopen_data, settings_to_refit
from steer_pl.training.runner import run_fit

_ROUNDS = 2
_STALE = 0.6  # once this share of the sessions is held out, the scored model says too little of the final one


def update_run(run: StoredRun, path: Path, run_dir: Path, flags: list[str], notes: list[str]) -> dict[str, Any]:
    """Returns this update's record. `flags` may change how `path` is read."""
    directory.check_available(run_dir)
    began, old, arguments = time.perf_counter(), run.fitted.description, run.config["data"]["init_args"]
    horizon, lag = run.metrics["test/horizon"], arguments["stimulus_lag"]
    history = read_json(run.path / UPDATES) if (run.path / UPDATES).exists() else {"read": arguments.get("read") or {}}
    reading = _reading(history["read"], flags)
    given = read_recordings(path, reading, Path(arguments["cache_dir"])).recordings
    with naming(path):
        recordings = _all_sessions(run, named_alike(given, old), horizon, lag)
    whole, added = recordings._description, in_old_terms(recordings, old)
    record: dict[str, Any] = {"sessions": whole.session_names[len(old.times) :]}
    if added is not None:
        tracked = with_new_sessions(run.fitted, added, horizon, lag)
        record |= score_forecast(run.fitted, tracked, WindowSource(added, horizon, lag))
    kept = {name: arguments[name] for name in inspect.signature(SessionData).parameters} | {"horizon": horizon}
    data = {"class_path": "steer_pl.datasets.Recorded", "init_args": kept}
    config = FitConfig(as_flags(settings_to_refit(run) | {"data": data, "run_dir": run_dir}))
    assert isinstance(config.datamodule, Recorded)
    config.datamodule.in_memory = recordings
    cause = _cause_for_fresh_fit(run, recordings)
    history = {"read": asdict(reading), "updates": [*history.get("updates", []), record | {"fitted_afresh": cause}]}
    if cause:
        notes.append(f"All sessions were fitted afresh, since {cause}.")
        run_fit(config, notes, {UPDATES: history})
        return record
    assert added is not None
    with directory.claimed(run_dir, config.resolved(), recordings._fingerprint):
        write_npz(run_dir / OWN_RECORDINGS, recordings)
        write_json(run_dir / UPDATES, history)
        new = _refitted(run, tracked, added, config.datamodule.source)
        metrics = new.metrics | {"fit/seconds": time.perf_counter() - began}
        directory.save_run(replace(new, path=run_dir, metrics=metrics, fingerprint=recordings._fingerprint))
    return record


def _reading(stored: dict[str, Any], flags: list[str]) -> Reading:
    for flag in (flag for flag in flags if flag.startswith("--") and not flag.startswith("--data.read.")):
        raise SteerError(f"update keeps the run's settings, so {flag} has no place. Give only --data.read.* settings.")
    data = FitConfig(
        [*as_flags({f"data.read.{name}": value for name, value in stored.items() if value is not None}), *flags]
    ).datamodule
    assert isinstance(data, Recorded)
    return data.reading


def _all_sessions(run: StoredRun, given: Recordings, horizon: int, lag: int) -> Recordings:
    old, everything = run.fitted.description, np.arange(given.sessions)
    if run.fitted.model.spiking and given._spikes is None:
        raise SteerError("it has no spike times, which this run models. Leave data.read.bin_seconds unset.")
    if (places := old_sessions_in(given, run, horizon, lag)) is None:
        earlier = reopen_data(run).contents[0], np.arange(len(old.times))
        return joined([earlier, (given, everything)], grown(old, given, everything, whole=False))
    if not len(added := np.setdiff1d(everything, places)):
        raise SteerError(f"it has no session that {run.path} lacks. Add the new ones.")
    return joined([(given, places), (given, added)], grown(old, given, added, whole=True))


def _cause_for_fresh_fit(run: StoredRun, recordings: Recordings) -> str:
    old, new = run.fitted.description, recordings._description
    kinds = {"channel": "channels", "stimulus": "stimuli", "protocol": "protocol features", "subject": "subjects"}
    for kind, name in kinds.items():
        if getattr(old, f"{kind}_names") != getattr(new, f"{kind}_names"):
            return f"there are new {name}"
    if run.estimate is None or run.fitted.model.settings.encoder == "none":
        return "the old run has no state to go on from"
    if len(run.scored.split.seen) < (1 - _STALE) * recordings.sessions:
        return "the sessions have grown by half since the last full fit"
    return ""


def _refitted(run: StoredRun, tracked: Fitted, added: Recordings, source: WindowSource) -> StoredRun:
    """The new sessions join the held-out ones of the scored model, which stays as it is."""
    assert run.estimate is not None
    known, everything = len(run.fitted.scales), np.arange(source.recordings.sessions)
    split = replace(run.scored.split, test=np.append(run.scored.split.test, everything[known:]))
    scored = replace(with_new_sessions(run.scored, added, source.horizon, source.stimulus_lag), split=split)
    earlier = resumed_fit(
        scaffold_of(run.fitted.model, run.config["model"]), source, everything[:known], run.config["seed_everything"]
    )
    earlier.restore(run.estimate)
    fit = earlier.on(everything, tracked.history)
    for _ in range(_ROUNDS):
        fit.round()
    metrics = {name: value for name, value in run.metrics.items() if not name.startswith("test/")}
    metrics |= {f"test/{name}": value for name, value in sorted(score_held_out(scored, source, GroundTruth()).items())}
    return replace(
        run, fitted=finished(fit, source, split, everything), scored=scored, metrics=metrics, estimate=fit.state()
    )
