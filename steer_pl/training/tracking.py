"""Weights & Biases: online with a login, offline without one, and never a prompt or a hang."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch.loggers import WandbLogger

from steer_pl._files import read_json, write_json
from steer_pl.errors import SteerError, command_line
from steer_pl.runs.stored import StoredRun

_PROJECT = "steer-pl"
_PATIENCE_SECONDS = 20
_UPLOAD_SECONDS = 120
_STAGING = "WANDB_DATA_DIR"
_PLACE = "wandb/place.json"  # where the fit's own run went


@dataclass(frozen=True)
class Tracking:
    """Where runs are logged, beside the CSV logs in the run directory.

    Args:
        mode: `auto` follows WANDB_MODE if it is set; else it goes online if you are logged in.
        project: The W&B project, or TEAM/PROJECT. Null: WANDB_PROJECT, or else steer-pl.
        entity: The W&B user or team. Null: your default.
        group: Runs of one group are shown together.
    """

    mode: Literal["auto", "offline", "disabled"] = "auto"
    project: str | None = None
    entity: str | None = None
    group: str | None = None

    def __post_init__(self) -> None:
        entity, project = entity_and_project(self.entity, self.project)
        object.__setattr__(self, "entity", entity)
        object.__setattr__(self, "project", project)


def entity_and_project(entity: str | None, project: str | None) -> tuple[str | None, str | None]:
    """W&B's addresses read TEAM/PROJECT, and people type them so."""
    if project is None:
        return entity, None
    team, _, name = project.rpartition("/")
    if not re.fullmatch(r"([^/\\#?%:,]+/)?[^/\\#?%:,]{1,128}", project) or (team and entity not in (None, team)):
        raise SteerError(
            f"The W&B project is {project!r}. Give a name without any of \\ # ? % : , or give TEAM/PROJECT and no "
            "other entity."
        )
    return team or entity, name


@contextmanager
def tracked(
    tracking: Tracking, run_dir: Path, config: dict[str, Any], notes: list[str], fit: dict[str, Any] | None = None
) -> Iterator[WandbLogger | None]:
    """Open a W&B run and always close it, or a second fit in this process would log into it.

    `fit` is the place of a finished fit's run, which is taken up again if both were online. Otherwise a run is made
    beside it, since syncing a second offline run with the same id would erase the first one's curves.
    """
    mode = os.environ.get("WANDB_MODE") if tracking.mode == "auto" else tracking.mode
    if mode == "disabled":
        yield None
        return
    import wandb

    os.environ.setdefault("WANDB_SILENT", "true")

    def start(online: bool) -> "wandb.Run":
        settings = wandb.Settings(
            silent=True,
            console="off",
            init_timeout=_PATIENCE_SECONDS,
            finish_timeout=_UPLOAD_SECONDS,
            disable_git=True,
        )
        resumed = fit["id"] if fit and fit["online"] and online else None
        beside = fit is not None and not resumed
        return wandb.init(
            dir=run_dir.absolute(),  # W&B's service keeps the working folder that it started in
            mode="online" if online else "offline",
            id=secrets.token_hex(4) if beside else resumed,
            resume="allow" if resumed else None,
            name=(os.environ.get("WANDB_NAME") or run_dir.name) + " controls" * beside,
            job_type="controls" if beside else None,
            project=tracking.project or (None if "WANDB_PROJECT" in os.environ else _PROJECT),
            entity=tracking.entity,
            group=tracking.group,
            tags=[*filter(None, os.environ.get("WANDB_TAGS", "").split(",")), *["simulated"] * config["simulated"]],
            config=None if resumed else config,
            settings=settings,
            reinit="create_new",
        )

    def logged_in() -> bool:  # inside a user's own run, W&B will not say
        return not wandb.run.offline if wandb.run else bool(wandb.login(prompt=False, verify=False))

    try:
        run = start(mode not in ("offline", "dryrun") and logged_in())
    except wandb.Error as error:
        notes.append(f"W&B could not go online ({error}).")
        try:
            run = start(online=False)
        except wandb.Error as refusal:
            raise SteerError(f"W&B cannot log ({refusal}). Mend that, or give --tracking.mode disabled.") from refusal
    if fit is None:
        place = {"id": run.id, "online": not run.offline, "project": run.project, "entity": run.entity}
        write_json(run_dir / _PLACE, place | {"group": run.group, "benchmark": config["benchmark"]})
    if run.offline:
        sync = command_line("sync", Path(run.dir).parent, program="wandb")
        notes.append(f"W&B logged offline. To upload: wandb login && {sync}")
    else:
        notes.append(f"W&B: {run.url}")
    exit_code, own_place = 1, _STAGING not in os.environ
    try:
        if own_place:  # a table waits there to be uploaded, and the home folder may not be writable
            os.environ[_STAGING] = str(run_dir.absolute() / "wandb")
        yield WandbLogger(experiment=run)
        exit_code = 0
    finally:
        if own_place:
            del os.environ[_STAGING]
        run.finish(exit_code)


def log_later(run: StoredRun, values: dict[str, float], picture: Path, notes: list[str]) -> None:
    """Add to what W&B has of a finished fit, if it has anything."""
    if not any(run.path.glob("wandb/*run-*")):
        return
    tracking, fit = Tracking(**run.config["tracking"]), dict[str, Any](online=False)
    with suppress(SteerError):  # older runs have only their config
        fit = read_json(run.path / _PLACE)
        tracking = Tracking(tracking.mode, *(fit[name] or None for name in ("project", "entity", "group")))
    labels = {"simulated": run.metrics["simulated"], "benchmark": fit.get("benchmark")}
    with tracked(tracking, run.path, run.config | labels, notes, fit) as logger:
        if logger:
            logger.log_metrics(values)
            logger.log_image(f"figures/{picture.stem}", [str(picture)])
