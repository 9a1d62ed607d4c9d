"""A whole fit: claim a run directory, train or resume, finish, score and save."""

import logging
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from steer_pl.data.module import SessionData
from steer_pl.data.recordings import Recordings
from steer_pl.datasets import Recorded
from steer_pl.errors import SteerError
from steer_pl.inference.history import infer, track
from steer_pl.inference.slow_fit import finish
from steer_pl.model.settings import Blueprint
from steer_pl.model.steer import Steer
from steer_pl.readers.npz import read_npz, write_npz
from steer_pl.runs import directory as run_directory
from steer_pl.runs.directory import StoredRun
from steer_pl.runs.example import rollout_example
from steer_pl.runs.fitted import Fitted
from steer_pl.training.callbacks import KeepBest, LogResults, Progress, SafeCheckpointIO, SaveLast
from steer_pl.training.config import FitConfig
from steer_pl.training.module import SteerModule
from steer_pl.training.tracking import tracked

# How the processes that Lightning launches learn of a directory that the first one chose.
_RUN_DIR_VARIABLE = "STEER_PL_DDP_RUN_DIR"


def run_fit(cli: FitConfig, notes: list[str]) -> Path | None:
    """The finished run directory, or None in all but the first of several processes. `notes` gains lines to show."""
    began, module, data, config = time.perf_counter(), cli.model, cli.datamodule, cli.resolved()
    first = rank_zero_only.rank == 0  # type: ignore[attr-defined]
    chosen = config["run_dir"] or (None if first else os.environ.get(_RUN_DIR_VARIABLE))
    if chosen is None and not first:
        raise SteerError("Processes that a scheduler launches cannot agree on a new folder. Give --run_dir.")
    if chosen and first:
        run_directory.check_available(Path(chosen))
        own = Path(chosen) / run_directory.OWN_RECORDINGS
        if isinstance(data, Recorded) and data.path is None and data.in_memory is None and own.is_file():
            data.in_memory = read_npz(own, data.cache_dir)[0]
    recordings = _checked_recordings(data)
    module.seed, module.quiet = config["seed_everything"], config["trainer"]["enable_progress_bar"] is False
    benchmark = type(data).__name__
    run_dir = Path(chosen) if chosen else run_directory.new_directory(benchmark.lower())
    os.environ[_RUN_DIR_VARIABLE] = config["run_dir"] = str(run_dir.absolute())
    best = KeepBest()

    with ExitStack() as stack:
        stack.enter_context(quiet_lightning())
        trainer = _build_trainer(cli, [best, SaveLast(run_dir)])
        if first:
            stack.enter_context(run_directory.claimed(run_dir, config, recordings._fingerprint))
            if isinstance(data, Recorded) and data.in_memory is not None:
                write_npz(run_dir / run_directory.OWN_RECORDINGS, data.in_memory)
            labels = {"benchmark": benchmark, "simulated": recordings._description.simulated}
            wandb_logger = stack.enter_context(tracked(cli.tracking, run_dir, config | labels, notes))
            trainer.loggers = [CSVLogger(run_dir, "logs"), *([wandb_logger] if wandb_logger else [])]
        checkpoint = run_dir / run_directory.LAST_CHECKPOINT
        resuming = checkpoint.exists()
        if resuming:
            module.model = Steer(Blueprint.from_dict(run_directory.load_tensors(checkpoint)["blueprint"]))
            notes.append("Resumed from the last checkpoint.")
        trainer.fit(module, data, ckpt_path=checkpoint if resuming else None)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        if not first:
            return None

        module.fitted = fitted = _finished(module.model.cpu(), data, module.seed)
        example = rollout_example(fitted, data.source)
        metrics: dict[str, Any] = evaluate(fitted, data, "validate")
        metrics |= evaluate(
            fitted,
            data,
            "test",
            logger=trainer.loggers,
            callbacks=[LogResults(run_dir, example, trainer.global_step)],
        )
        metrics |= {
            "fit/best_epoch": best.epoch,
            "fit/parameters": _parameter_count(fitted),
            "fit/seconds": time.perf_counter() - began,
            "latent": fitted.model.latent,
            "simulated": fitted.description.simulated,
        }
        run_directory.save_run(StoredRun(run_dir, fitted, config, metrics, recordings._fingerprint, example))
    return run_dir


def evaluate(fitted: Fitted, data: SessionData, stage: str, **trainer_options: Any) -> dict[str, float]:
    """Run Lightning's `validate` or `test` loop on a finished model, in this process alone."""
    module = SteerModule(**asdict(fitted.model.settings))
    module.model, module.fitted = fitted.model, fitted
    options: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", devices=1, inference_mode=False, **options | trainer_options)
        getattr(trainer, stage)(module, datamodule=data, verbose=False)
    return module.scores


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Lightning's tips and notices say nothing that a user of this application can act on."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _checked_recordings(data: SessionData) -> Recordings:
    """Read and check the data before any folder is made."""
    recordings = data.contents[0]
    try:
        data.split, data.source  # noqa: B018 - both validate on first use
    except SteerError as error:
        path = getattr(data, "path", None)
        raise SteerError(f"{path}: {error}" if path else str(error)) from error
    return recordings


def _build_trainer(cli: FitConfig, callbacks: list[Any]) -> Trainer:
    given = cli.config_init["trainer"]
    if given["max_epochs"] == -1 and given["max_steps"] == -1:
        raise SteerError("The learning rate's schedule needs an end. Give --trainer.max_epochs.")
    strategy = given["strategy"]
    if strategy == "ddp" or (strategy == "auto" and isinstance(given["devices"], int) and given["devices"] > 1):
        strategy = DDPStrategy(find_unused_parameters=True)  # a model's parts differ in what they use
    elif isinstance(strategy, str) and any(word in strategy for word in ("spawn", "fork", "notebook")):
        raise SteerError(f"trainer.strategy {strategy} is not supported. Use ddp.")
    callbacks = [*_listed(given["callbacks"]), *callbacks, *([] if cli.model.quiet else [Progress()])]
    plugins = [*_listed(given["plugins"]), SafeCheckpointIO()]
    try:
        return cli.instantiate_trainer(
            callbacks=callbacks, plugins=plugins, strategy=strategy, logger=False, enable_checkpointing=True
        )
    except (MisconfigurationException, ValueError) as error:
        raise SteerError(f"The trainer's settings do not work here: {error}") from error


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


@torch.no_grad()
def _finished(model: Steer, data: SessionData, seed: int) -> Fitted:
    source, split = data.source, data.split
    calibration = finish(model.eval(), source, split.seen, seed)
    # The model is final here; only now are held-out sessions read.
    inferred = infer(model, source, torch.arange(source.recordings.sessions).numpy())
    history = track(model.law, source.description, split.seen, *inferred, calibration)
    return Fitted(model, source.description, split, calibration, history)


def _parameter_count(fitted: Fitted) -> int:
    """Numbers that are shared by all sessions."""
    return sum(parameter.numel() for parameter in fitted.model.parameters() if parameter.requires_grad)
