"""Finding a finished run's data again. Only this package's datasets are built from a stored config."""

from pathlib import Path
from typing import Any

from steer_pl.data.dataset import SessionData
from steer_pl.datasets import DATASETS
from steer_pl.errors import SteerError
from steer_pl.presets import flattened
from steer_pl.readers.settings import Reading
from steer_pl.runs.directory import OWN_RECORDINGS, is_finished, load_run
from steer_pl.runs.scoring import score_stage
from steer_pl.runs.stored import StoredRun, cohort_metrics
from steer_pl.training.config import FitConfig, as_flags
from steer_pl.workflows.runner import run_fit


def data_settings(run: StoredRun, path: str | Path | None = None) -> tuple[str, dict[str, Any]]:
    """The dataset's name and arguments. `path` says where the recordings are now, if they have moved."""
    section = run.config["data"]
    package, _, name = str(section["class_path"]).rpartition(".")
    if not package.startswith("steer_pl.") or name not in DATASETS:
        raise SteerError(f"{run.path / 'config.yaml'} names {section['class_path']}, which is not a steer-pl dataset.")
    arguments = dict(section["init_args"])
    if path is not None and Path(path) != run.path / OWN_RECORDINGS:
        if "path" not in arguments:
            raise SteerError(f"{run.path} was fitted to a simulator, which needs no file. Leave --data.path out.")
        arguments["path"] = str(path)
        table = arguments.get("read", {}).get("protocol")
        if table and not Path(table).exists():  # it has moved with them
            moved = [folder / Path(table).name for folder in (Path(path), Path(path).parent)]
            arguments["read"] = arguments["read"] | {"protocol": str(next(filter(Path.exists, moved), moved[-1]))}
    elif run.optional_file(OWN_RECORDINGS):
        arguments |= {"path": str(run.path / OWN_RECORDINGS), "read": {}}
    if arguments.get("read"):
        arguments["read"] = as_it_was_read(arguments["read"])
    if not Path(arguments["cache_dir"]).is_dir():
        arguments["cache_dir"] = "data"
    if arguments.get("path") and not Path(arguments["path"]).exists():
        raise SteerError(f"This needs the run's recordings, which are not at {arguments['path']}. Give --data.path.")
    return name, arguments


def as_it_was_read(settings: dict[str, Any]) -> dict[str, Any]:
    """A stored config lists every setting of its release, so those that it lacks tell which release that was."""
    if "events" not in settings:  # format 1 passed events and dates over
        settings = settings | {"events": [], "file_dates": False}
    return {"earlier_rules": True} | settings


def reopen_data(run: StoredRun, path: str | Path | None = None) -> SessionData:
    name, arguments = data_settings(run, path)
    if "read" in arguments:
        arguments["read"] = Reading(**arguments["read"])
    data = DATASETS[name](**arguments)
    if data.contents[0]._fingerprint != run.fingerprint:
        place = arguments.get("path") or f"The simulation cached in {arguments['cache_dir']}"
        raise SteerError(
            f"{place} differs from the data that {run.path} was fitted to. Give the original as --data.path."
        )
    data.horizon = run.horizon
    if len(run.circuits) == 1 and not run.view:
        data.split = run.fitted.split  # an update adds its sessions to those held out
    return data


def scores_again(run: StoredRun, path: str | Path | None, stage: str) -> dict[str, Any]:
    """On the sessions that `validate` or `test` the run."""
    if not any(circuit.scored for circuit in run.circuits):
        raise SteerError(f"{run.path} has no held-out sessions: {run.metrics['not_scored']}.")
    data = reopen_data(run, path)
    return cohort_metrics([score_stage(one.scored, one.data(data), stage) for one in run.circuits if one.scored])


def settings_to_refit(run: StoredRun) -> dict[str, Any]:
    """The rest of a stored trainer section could name any class, so it is left behind."""
    kept = ("max_epochs", "max_steps", "gradient_clip_val", "enable_progress_bar")
    trainer = {key: run.config["trainer"][key] for key in kept}
    return flattened(
        {"trainer": trainer} | {key: run.config[key] for key in ("model", "tracking", "seed_everything", "label")}
    )


def refit_shuffled(run: StoredRun, path: str | Path | None, run_dir: Path) -> dict[str, Any]:
    """The scores of the same model trained on the sessions in random order. A finished fit is reused."""
    if not is_finished(run_dir):
        name, arguments = data_settings(run, path)
        settings = settings_to_refit(run) | {
            "data": {"class_path": f"steer_pl.datasets.{name}", "init_args": arguments | {"shuffle_seed": 0}},
            "label": f"{run.config['label']}, shuffled",
            "run_dir": run_dir,
        }
        run_fit(FitConfig(as_flags(settings)), [])
    return load_run(run_dir).metrics
