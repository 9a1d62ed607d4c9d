"""The run directory: its layout, claiming one, and reading one back without unpickling.

run.json                 format version and, once finished, all that describes the model and data
config.yaml              the resolved config
checkpoints/last.ckpt    training state, for resuming
checkpoints/model.pt     the final and the scored model's weights, and each session's state
metrics.json             written last, so it marks a finished run
"""

import io
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from filelock import FileLock, Timeout
from torch import Tensor

from steer_pl import __version__
from steer_pl._files import atomic, read_json, write_json, write_text
from steer_pl.data.description import Description
from steer_pl.data.split import Split
from steer_pl.errors import SteerError, command_line
from steer_pl.inference.history import Calibration, History
from steer_pl.model.settings import Blueprint
from steer_pl.model.steer import Steer
from steer_pl.presets import flattened
from steer_pl.runs.fitted import Fitted

FORMAT_VERSION = 2
LAST_CHECKPOINT = "checkpoints/last.ckpt"
WEIGHTS = "checkpoints/model.pt"
OWN_RECORDINGS = "recordings.npz"
EVIDENCE, UPDATES = "evidence.json", "updates.json"
_LOCK = ".lock"
_HIGHEST_DEGREE = 10  # of a law; no fit has gone beyond 3


@dataclass
class StoredRun:
    path: Path
    fitted: Fitted  # to all sessions: what the user gets
    scored: Fitted  # without the held-out sessions: what scores and controls judge
    config: dict[str, Any]
    metrics: dict[str, Any]
    fingerprint: str
    example: dict[str, Tensor]  # one held-out session's rollouts, so that pictures need no data
    estimate: dict[str, Any] | None = None  # the generative fit's last state, from which it can go on

    def evidence(self) -> dict[str, Any] | None:
        """The controls' verdicts, if they have been run."""
        return read_json(self.path / EVIDENCE) if (self.path / EVIDENCE).exists() else None


def new_directory(name: str, parent: Path = Path("checkpoints")) -> Path:
    parent.mkdir(parents=True, exist_ok=True)
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in count(1):
        path = parent / (stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            path.mkdir()
        except FileExistsError:
            continue
        break
    return path


def is_finished(path: Path) -> bool:
    return (path / "metrics.json").is_file()


def finished_runs(path: Path) -> list[Path]:
    """The finished runs in a sweep's folder, or else `path` itself."""
    inside = [] if (path / "run.json").exists() else sorted(one.parent for one in path.glob("*/metrics.json"))
    return inside or [path]


def check_available(path: Path) -> None:
    """Refuse a finished run, and anything that is neither empty nor an unfinished run."""
    if is_finished(path):
        raise SteerError(f"{path} already holds a finished run, which is never overwritten. Choose another --run_dir.")
    if not path.exists() or (path / "run.json").is_file():
        return
    if not path.is_dir() or any(entry.name != _LOCK and ".partial." not in entry.name for entry in path.iterdir()):
        raise SteerError(f"{path} already holds other files. Choose a new or empty --run_dir.")


@contextmanager
def claimed(path: Path, config: dict[str, Any], fingerprint: str) -> Iterator[None]:
    """Hold `path` for one fit. An unfinished run is taken over only for the same config and data."""
    check_available(path)
    path.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path / _LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise SteerError(f"Another fit is writing to {path}. Wait for it, or choose another --run_dir.") from None
    try:
        check_available(path)
        if (path / "config.yaml").exists():
            _check_same_fit(path, config, fingerprint)
        else:
            write_json(path / "run.json", {"format_version": FORMAT_VERSION, "fingerprint": fingerprint})
            write_text(path / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        yield
    finally:
        lock.release()


def save_run(run: StoredRun) -> None:
    fitted = run.fitted
    with atomic(run.path / WEIGHTS) as scratch:
        others = {"scored": _tensors(run.scored), "example": run.example, "estimate": run.estimate}
        torch.save(_tensors(fitted) | others, scratch)
    header = {
        "format_version": FORMAT_VERSION,
        "steer_pl_version": __version__,
        "fingerprint": run.fingerprint,
        "scored_blueprint": run.scored.model.blueprint.to_dict(),
        "refitted": fitted is not run.scored,
    }
    write_json(run.path / "run.json", header | _header(fitted))
    write_json(run.path / "metrics.json", run.metrics)


def load_run(path: Path) -> StoredRun:
    header = _read_header(path)
    if not is_finished(path):
        resume = command_line("fit", "--config", path / "config.yaml", "--run_dir", path)
        raise SteerError(f"The fit in {path} did not finish. Resume it: {resume}")
    tensors = load_tensors(path / WEIGHTS)
    try:
        scored = fitted = _fitted(header, header["blueprint"], tensors)
        if header["format_version"] > 1:  # format 1 has one model, the scored one
            scored = _fitted(header, header["scored_blueprint"], tensors["scored"])
            fitted.refitted_on = len(fitted.description.times) if header.get("refitted", True) else 0
        config, metrics = read_config(path), read_json(path / "metrics.json")
        extras = tensors["example"], tensors.get("estimate")
        return StoredRun(path, fitted, scored, config, metrics, header["fingerprint"], *extras)
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError, ArithmeticError) as error:
        raise SteerError(
            f"{path / 'run.json'} and {WEIGHTS} do not belong together ({error!r}). Restore them."
        ) from error


def to_bytes(run: StoredRun) -> bytes:
    """As the run now is, with any sessions that it has gained in memory. Only tensors and plain values are in it."""
    models = [_header(one) | _tensors(one) | {"refitted_on": one.refitted_on} for one in (run.fitted, run.scored)]
    torch.save(
        [str(run.path.absolute()), models, run.config, run.metrics, run.fingerprint, run.example, run.estimate],
        stream := io.BytesIO(),
    )
    return stream.getvalue()


def from_bytes(content: bytes) -> StoredRun:
    path, models, *rest = torch.load(io.BytesIO(content), weights_only=True)
    fitted, scored = (replace(_fitted(one, one["blueprint"], one), refitted_on=one["refitted_on"]) for one in models)
    return StoredRun(Path(path), fitted, scored, *rest)


def _header(fitted: Fitted) -> dict[str, Any]:
    return {
        "blueprint": fitted.model.blueprint.to_dict(),
        "split": {name: sessions.tolist() for name, sessions in vars(fitted.split).items()},
        "description": fitted.description.to_dict(),
    }


def _tensors(fitted: Fitted) -> dict[str, Any]:
    return {
        "weights": dict(fitted.model.state_dict()),
        "history": fitted.history.to_dict(),
        "calibration": fitted.calibration.to_dict(),
    }


def _fitted(header: dict[str, Any], blueprint: dict[str, Any], tensors: dict[str, Any]) -> Fitted:
    sizes = Blueprint.from_dict(blueprint)
    _check_sizes(sizes, tensors["weights"])
    with torch.random.fork_rng(devices=[]):
        model = Steer(sizes)
    model.load_state_dict(tensors["weights"])
    fitted = Fitted(
        model.eval().requires_grad_(False),
        Description.from_dict(header["description"]),
        Split(**{name: np.array(sessions, int) for name, sessions in header["split"].items()}),
        Calibration.from_dict(tensors["calibration"]),
        History.from_dict(tensors["history"]),
    )
    own = fitted.description
    described = len(own.times), len(own.channel_names), len(own.stimulus_names), len(own.protocol_names)
    if described != (len(fitted.history.pooled), sizes.channels, sizes.stimuli, sizes.protocol_features):
        raise ValueError("the model and the description differ in size")
    if not all(np.isin(sessions, np.arange(len(own.times))).all() for sessions in vars(fitted.split).values()):
        raise ValueError("the split names sessions that there are not")
    return fitted


def _check_sizes(blueprint: Blueprint, weights: dict[str, Tensor]) -> None:
    """A damaged number could ask for a model that takes hours to build, only to find that the weights do not fit it."""
    longest, shape = max(size for one in weights.values() for size in (1, *one.shape)), blueprint.law_shape
    sizes = [blueprint.channels, blueprint.stimuli, blueprint.protocol_features, blueprint.sources, blueprint.pools]
    if blueprint.settings.dynamics == "steer":
        sizes.append(blueprint.settings.rank or 1)
    if max(sizes) > longest or max(shape.degree, shape.coupling_degree) > _HIGHEST_DEGREE:
        raise ValueError("the model is larger than its weights")


def load_tensors(path: Path) -> dict[str, Any]:
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can raise nearly anything
        raise SteerError(
            f"{path} is missing or damaged, or holds objects other than tensors, which are never loaded. "
            "Restore it from a copy, or fit again."
        ) from error


def read_config(path: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load((path / "config.yaml").read_text(encoding="utf-8"))
    except (OSError, ValueError, yaml.YAMLError):
        config = None
    if not isinstance(config, dict):
        raise SteerError(f"{path / 'config.yaml'} is missing or is not a plain YAML config. Restore it from a copy.")
    return config


def _read_header(path: Path) -> dict[str, Any]:
    if not (path / "run.json").is_file():
        raise SteerError(f"{path} is not a run directory: it has no run.json. Give the folder that a fit printed.")
    header = read_json(path / "run.json")
    version = header.get("format_version") if isinstance(header, dict) else None
    if version not in range(1, FORMAT_VERSION + 1):
        raise SteerError(
            f"{path} has format version {version}, and this steer-pl reads up to {FORMAT_VERSION}. Upgrade steer-pl."
        )
    return header


def _check_same_fit(path: Path, config: dict[str, Any], fingerprint: str) -> None:
    if _read_header(path).get("fingerprint") != fingerprint:
        raise SteerError(f"{path} holds an unfinished fit to other data. Choose another --run_dir.")
    stored, wanted = flattened(read_config(path)), flattened(config)
    places = (
        "run_dir",
        "tracking.",
        "trainer.enable_progress_bar",
        "data.init_args.path",
        "data.init_args.cache_dir",
    )
    for key in wanted.keys() & stored.keys():
        if stored[key] != wanted[key] and not key.startswith(places):
            raise SteerError(
                f"{path} holds an unfinished fit with {key} = {stored[key]}, not {wanted[key]}. "
                "Resume it with the same settings, or choose another --run_dir."
            )
