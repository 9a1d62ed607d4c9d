"""Finding a finished run's data again. Only this package's DataModules are built from a stored config."""

from pathlib import Path
from typing import Any

from steer_pl.data.module import SessionData
from steer_pl.datasets import DATASETS
from steer_pl.errors import SteerError
from steer_pl.training.run_directory import OWN_RECORDINGS, StoredRun


def data_settings(run: StoredRun, path: str | Path | None = None) -> tuple[str, dict[str, Any]]:
    """The DataModule's name and arguments. `path` says where the recordings are now, if they have moved."""
    section = run.config["data"]
    package, _, name = str(section["class_path"]).rpartition(".")
    if not package.startswith("steer_pl.") or name not in DATASETS:
        raise SteerError(
            f"{run.path / 'config.yaml'} names {section['class_path']}, which is not a steer-pl dataset."
        )
    arguments = dict(section["init_args"])
    if path is not None:
        if "path" not in arguments:
            raise SteerError(
                f"{run.path} was fitted to a simulator, which needs no file. Leave --data.path out."
            )
        arguments["path"] = str(path)
    elif (run.path / OWN_RECORDINGS).is_file():
        arguments["path"] = str(run.path / OWN_RECORDINGS)
    if not Path(arguments["cache_dir"]).is_dir():
        arguments["cache_dir"] = "data"
    if arguments.get("path") and not Path(arguments["path"]).exists():
        raise SteerError(
            f"This needs the run's recordings, which are not at {arguments['path']}. Give --data.path."
        )
    return name, arguments


def reopen_data(run: StoredRun, path: str | Path | None = None) -> SessionData:
    name, arguments = data_settings(run, path)
    data = DATASETS[name](**arguments)
    if data.contents[0]._fingerprint != run.fingerprint:
        place = arguments.get("path") or f"The simulation cached in {arguments['cache_dir']}"
        raise SteerError(
            f"{place} differs from the data that {run.path} was fitted to. Give the original as --data.path."
        )
    return data
