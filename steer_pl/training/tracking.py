"""Weights & Biases: online with a login, offline without one, and never a prompt or a hang."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch.loggers import WandbLogger

from steer_pl.errors import command_line
from steer_pl.runs.stored import StoredRun

_PROJECT = "steer-pl"
_PATIENCE_SECONDS = 20
_UPLOAD_SECONDS = 120


@dataclass(frozen=True)
class Tracking:
    """Where runs are logged, beside the CSV logs in the run directory.

    Args:
        mode: `auto` follows WANDB_MODE if it is set; else it goes online if you are logged in.
        project: The W&B project. Null: WANDB_PROJECT, or else steer-pl.
        entity: The W&B user or team. Null: your default.
        group: Runs of one group are shown together.
    """

    mode: Literal["auto", "offline", "disabled"] = "auto"
    project: str | None = None
    entity: str | None = None
    group: str | None = None


@contextmanager
def tracked(
    tracking: Tracking, run_dir: Path, config: dict[str, Any], notes: list[str], resumed: str | None = None
) -> Iterator[WandbLogger | None]:
    """Open a W&B run and always close it, or a second fit in this process would log into it."""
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
        return wandb.init(
            dir=run_dir.absolute(),  # W&B's service keeps the working folder that it started in
            mode="online" if online else "offline",
            id=resumed,
            resume="allow" if resumed and online else None,
            name=os.environ.get("WANDB_NAME") or run_dir.name,
            project=tracking.project or (None if "WANDB_PROJECT" in os.environ else _PROJECT),
            entity=tracking.entity,
            group=tracking.group,
            tags=[*filter(None, os.environ.get("WANDB_TAGS", "").split(",")), *["simulated"] * config["simulated"]],
            config=config,
            settings=settings,
            reinit="create_new",
        )

    try:
        run = start(mode not in ("offline", "dryrun") and bool(wandb.login(prompt=False, verify=False)))
    except wandb.Error as error:
        notes.append(f"W&B could not go online ({error}).")
        run = start(online=False)
    if run.offline:
        sync = command_line("sync", Path(run.dir).parent, program="wandb")
        notes.append(f"W&B logged offline. To upload: wandb login && {sync}")
    else:
        notes.append(f"W&B: {run.url}")
    exit_code = 1
    try:
        yield WandbLogger(experiment=run)
        exit_code = 0
    finally:
        run.finish(exit_code)


def log_later(run: StoredRun, values: dict[str, float], picture: Path) -> None:
    """Add to the W&B run of a finished fit, if it had one. Offline, this is a second folder with the same id."""
    for log in sorted(run.path.glob("wandb/*run-*/run-*.wandb"))[-1:]:
        labels = {"simulated": run.metrics["simulated"]}
        with tracked(Tracking(**run.config["tracking"]), run.path, labels, [], log.stem.removeprefix("run-")) as logger:
            if logger:
                logger.log_metrics(values)
                logger.log_image(f"figures/{picture.stem}", [str(picture)])
