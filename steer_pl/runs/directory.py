"""The run directory: claiming one, writing it, and reading it back without unpickling. docs/format.md describes it."""

import io
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import torch
import yaml
from filelock import FileLock, Timeout

from steer_pl import __version__
from steer_pl._files import atomic, read_json, to_json, write_json, write_text
from steer_pl.data.description import Description
from steer_pl.errors import SteerError, command_line
from steer_pl.presets import flattened
from steer_pl.runs.arrays import Arrays, circuit_from, circuit_parts, finding_from, finding_parts, prefixed, under
from steer_pl.runs.migrations import migrated
from steer_pl.runs.stored import StoredRun, cohort_metrics

FORMAT_VERSION = 3
LAST_CHECKPOINT, BEST_CHECKPOINT = "checkpoints/last.ckpt", "checkpoints/best.ckpt"
WEIGHTS = "checkpoints/model.pt"
# The estimator's own state. It only saves time, so it is passed over once the estimator has changed.
WARM_START, _ESTIMATOR = "checkpoints/warm_start.pt", 2
OWN_RECORDINGS, UPDATES = "recordings.npz", "updates.json"
_LOCK = ".lock"
# A config that has been cut short may still be valid YAML.
_LAST_SETTINGS = {"label", "tracking.group", "data.class_path"}


def figures_folder(run_dir: Path, subjects: list[str], subject: str) -> Path:
    """Subjects go by their number, since a name may not suit a folder."""
    return run_dir / "figures" / (f"subject_{subjects.index(subject) + 1}" if len(subjects) > 1 else "")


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
            # Another release's state of training is of no use to this one, so that fit begins again.
            if (version := _read_header(path)["format_version"]) < FORMAT_VERSION and (path / LAST_CHECKPOINT).exists():
                (path / LAST_CHECKPOINT).replace((path / LAST_CHECKPOINT).with_stem(f"last_format_{version}"))
        write_json(path / "run.json", {"format_version": FORMAT_VERSION, "fingerprint": fingerprint})
        if not (path / "config.yaml").exists():
            write_text(path / "config.yaml", yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
        yield
    finally:
        lock.release()


def last_checkpoint(path: Path) -> dict[str, Any]:
    """Without one that can be read, the fit begins again."""
    with suppress(SteerError):
        return load_tensors(path / LAST_CHECKPOINT)
    return {}


def save_run(run: StoredRun, states: dict[str, Any]) -> None:
    """`states` are each subject's `Fit.state`. The scores come last, since they mark a finished run."""
    files = [name for name in (OWN_RECORDINGS, UPDATES) if (run.path / name).exists()]
    header, arrays = _parts(replace(run, files=files))
    with atomic(run.path / WEIGHTS) as scratch:
        torch.save(arrays, scratch)
    if states:
        with atomic(run.path / WARM_START) as scratch:
            torch.save({"estimator": _ESTIMATOR, "fingerprint": run.fingerprint, "subjects": states}, scratch)
    write_json(run.path / "run.json", header | {"format_version": FORMAT_VERSION, "steer_pl_version": __version__})
    write_json(run.path / "metrics.json", run.metrics)


def load_run(path: Path) -> StoredRun:
    header = _read_header(path)
    if "circuits" in header:
        metrics = _metrics(path, header)
    elif is_finished(path):
        metrics = read_json(path / "metrics.json")
    else:
        resume = command_line("fit", "--config", path / "config.yaml", "--run_dir", path)
        raise SteerError(f"The fit in {path} did not finish, or has lost its metrics.json. Resume it: {resume}")
    arrays, config = load_tensors(path / WEIGHTS), read_config(path)
    try:
        if header["format_version"] < FORMAT_VERSION:
            header, arrays = migrated(header, arrays, metrics)
        return _run_from(path, header, arrays, config, metrics)
    except (LookupError, TypeError, ValueError, RuntimeError, AttributeError, ArithmeticError) as error:
        raise SteerError(
            f"{path / 'run.json'} and {WEIGHTS} do not belong together ({error!r}). Restore them."
        ) from error


def _metrics(path: Path, header: dict[str, Any]) -> dict[str, Any]:
    """But for the fit's duration, metrics.json can be made again from the subjects' own scores."""
    with suppress(SteerError):
        return read_json(path / "metrics.json")
    try:
        metrics = cohort_metrics([own["metrics"] for own in header["circuits"]])
    except (LookupError, TypeError) as error:
        raise SteerError(f"{path / 'metrics.json'} and run.json are damaged. Restore them from a copy.") from error
    with suppress(OSError):
        write_json(path / "metrics.json", metrics)
    return json.loads(to_json(metrics))


def update_history(run: StoredRun) -> dict[str, Any]:
    return read_json(path) if (path := run.optional_file(UPDATES)) else {}


def warm_starts(run: StoredRun) -> dict[str, Any]:
    """Each subject's `Fit.state`, if the run has them. Otherwise, whatever needs a fit makes a fresh one."""
    with suppress(SteerError, KeyError, TypeError):
        stored = load_tensors(run.path / WARM_START)
        if (stored["estimator"], stored["fingerprint"]) == (_ESTIMATOR, run.fingerprint):
            return stored["subjects"]
    return {}


def to_bytes(run: StoredRun) -> bytes:
    """As the run now is, with any sessions that it has gained in memory. Only tensors and plain values are in it."""
    torch.save([str(run.path.absolute()), *_parts(run), run.config, run.metrics, run.view], stream := io.BytesIO())
    return stream.getvalue()


def from_bytes(content: bytes) -> StoredRun:
    path, *parts = torch.load(io.BytesIO(content), weights_only=True)
    return _run_from(Path(path), *parts)


def _parts(run: StoredRun) -> tuple[dict[str, Any], Arrays]:
    parts = [circuit_parts(circuit) for circuit in run.circuits]
    plain = ("format_version", "fingerprint", "horizon", "reading_warnings", "files", "links")
    header = {name: getattr(run, name) for name in plain}
    header |= {"description": run.description.to_dict(), "circuits": [own for own, _ in parts]}
    rules = [finding_parts(finding) for finding in run.findings]
    owners = [*enumerate(parts), *((f"rule_{index}", one) for index, one in enumerate(rules))]
    arrays = {name: value for owner, (_, own) in owners for name, value in prefixed(owner, own).items()}
    return header | {"rules": [own for own, _ in rules]}, arrays


def _run_from(
    path: Path,
    header: dict[str, Any],
    arrays: Arrays,
    config: dict[str, Any],
    metrics: dict[str, Any],
    view: Any = None,
) -> StoredRun:
    circuits = [circuit_from(own, under(index, arrays)) for index, own in enumerate(header["circuits"])]
    if not circuits:
        raise ValueError("there is no model")
    labels = header["fingerprint"], int(header["horizon"]), header["format_version"], view
    said = [*map(str, header["reading_warnings"])]
    findings = [finding_from(own, under(f"rule_{index}", arrays)) for index, own in enumerate(header["rules"])]
    description, listed = Description.from_dict(header["description"]), (list(header["files"]), list(header["links"]))
    return StoredRun(path, circuits, description, config, metrics, *labels, said, findings, *listed)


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
    if not isinstance(config, dict) or not flattened(config).keys() >= _LAST_SETTINGS:
        raise SteerError(f"{path / 'config.yaml'} is missing, cut short or not plain YAML. Restore it from a copy.")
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
