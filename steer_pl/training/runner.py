"""A whole fit: claim a run directory, train or resume, finish, score and save."""

import copy
import logging
import math
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from steer_pl._files import write_json
from steer_pl.data.dataset import SessionData
from steer_pl.data.recordings import Recordings
from steer_pl.data.split import Sessions
from steer_pl.datasets import Recorded
from steer_pl.errors import SteerError, abridge
from steer_pl.inference.history import infer, track
from steer_pl.inference.slow_fit import finish
from steer_pl.inference.starting import start_model
from steer_pl.readers.npz import read_npz, write_npz
from steer_pl.report.overview import change_picture, course_picture
from steer_pl.report.pictures import run_pictures
from steer_pl.runs import directory as run_directory
from steer_pl.runs.directory import StoredRun
from steer_pl.runs.example import rollout_example
from steer_pl.runs.finishing import finished
from steer_pl.runs.fitted import Fitted
from steer_pl.training.batches import Batches
from steer_pl.training.callbacks import (
    KeepBest,
    LogResults,
    Patience,
    Progress,
    SafeCheckpointIO,
    SaveLast,
    save_pictures,
)
from steer_pl.training.config import FitConfig
from steer_pl.training.machine import alone, checked_accelerator, is_distributed, resumable_when_stopped
from steer_pl.training.module import SteerModule
from steer_pl.training.tracking import tracked

# How the processes that Lightning launches learn of a directory that the first one chose.
_RUN_DIR_VARIABLE = "STEER_PL_DDP_RUN_DIR"
_REFIT_ROUNDS, _REFIT_SHARE = 1 / 2, 1 / 3  # of the steps that the generative model had, and that Adam had


def run_fit(
    cli: FitConfig, notes: list[str], records: dict[str, Any] | None = None, scores_only: bool = False
) -> Path | None:
    """The finished run directory, or None in all but the first of several processes.

    `notes` gains lines to show. `records` are further JSON files for the directory, by name.
    With `scores_only`, nothing is drawn, and the model that was scored is also the final one.
    """
    began, module, data, config = time.perf_counter(), cli.model, cli.datamodule, cli.resolved()
    if not is_distributed(config["trainer"]):  # Lightning took a rank from the scheduler's variables
        rank_zero_only.rank = 0  # type: ignore[attr-defined]
    first = rank_zero_only.rank == 0  # type: ignore[attr-defined]
    accelerator = checked_accelerator(config["trainer"]["accelerator"])
    chosen = config["run_dir"] or (None if first else os.environ.get(_RUN_DIR_VARIABLE))
    if chosen is None and not first:
        raise SteerError("Processes that a scheduler launches cannot agree on a new folder. Give --run_dir.")
    if chosen and first:
        run_directory.check_available(Path(chosen))
    if chosen:
        own = Path(chosen) / run_directory.OWN_RECORDINGS
        if isinstance(data, Recorded) and data.path is None and data.in_memory is None and own.is_file():
            data.in_memory = read_npz(own, data.cache_dir)[0]
    recordings = _checked_recordings(data)
    config["data"]["init_args"]["stimulus_lag"] = data.source.stimulus_lag
    if data.stimulus_lag is None and not data.source.stimulus_lag:
        notes.append("A response shows in the same row as its stimulus, so data.stimulus_lag is 0.")
    if isinstance(data, Recorded):
        notes += [f"Read: {abridge(data.found.layouts, 3)}."] * bool(data.found.layouts)
        notes += [f"Not read: {'; '.join(data.found.passed_over[:8])}."] * bool(data.found.passed_over)
    module.seed, module.quiet = config["seed_everything"], config["trainer"]["enable_progress_bar"] is False
    benchmark = type(data).__name__
    run_dir = Path(chosen) if chosen else run_directory.new_directory(benchmark.lower())
    os.environ[_RUN_DIR_VARIABLE] = config["run_dir"] = str(run_dir.absolute())
    best, checkpoint = KeepBest(), run_dir / run_directory.LAST_CHECKPOINT
    stored = run_directory.load_tensors(checkpoint) if checkpoint.exists() else None
    # A fit that began in format 1 goes on with the model that it had.
    generative = stored["blueprint"].get("generative", False) if stored else module.settings.generative

    with ExitStack() as stack:
        stack.enter_context(quiet_lightning())
        stack.enter_context(resumable_when_stopped(run_dir))
        trainer = _build_trainer(cli, [best, SaveLast(run_dir)], generative, accelerator)
        if first:
            stack.enter_context(run_directory.claimed(run_dir, config, recordings._fingerprint))
            if isinstance(data, Recorded) and data.in_memory is not None:
                write_npz(run_dir / run_directory.OWN_RECORDINGS, data.in_memory)
            for name, record in (records or {}).items():
                write_json(run_dir / name, record)
            labels = {"benchmark": benchmark, "simulated": recordings._description.simulated}
            wandb_logger = stack.enter_context(tracked(cli.tracking, run_dir, config | labels, notes))
            trainer.loggers = [CSVLogger(run_dir, "logs"), *([wandb_logger] if wandb_logger else [])]
        if stored:
            module.resume_from(stored, data)
            notes.append("Resumed from the last checkpoint.")
        trainer.fit(module, Batches(data), ckpt_path=checkpoint if stored else None)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        if not first:
            return None

        fitted = _finished(module, data, data.split.seen)
        example = rollout_example(fitted, data.source)
        metrics: dict[str, Any] = evaluate(fitted, data, "validate")
        logging_results = LogResults(run_dir, {} if scores_only else run_pictures(fitted, example), trainer.global_step)
        metrics |= evaluate(fitted, data, "test", logger=trainer.loggers, callbacks=[logging_results])
        final, estimate = (fitted, None) if scores_only else _refitted(module, data, fitted, trainer)
        if final.model.settings.dynamics == "steer" and not scores_only:
            pictures = {"course": course_picture(final).figure, "change": change_picture(final).figure}
            save_pictures(pictures, run_dir, trainer.loggers)
        metrics |= {
            "fit/best_epoch": best.epoch,
            "fit/parameters": _parameter_count(fitted),
            "fit/seconds": time.perf_counter() - began,
            "latent": fitted.model.latent,
            "simulated": fitted.description.simulated,
        }
        run = StoredRun(run_dir, final, fitted, config, metrics, recordings._fingerprint, example, estimate)
        run_directory.save_run(run)
    return run_dir


def evaluate(fitted: Fitted, data: SessionData, stage: str, **trainer_options: Any) -> dict[str, float]:
    """Run Lightning's `validate` or `test` loop on a finished model, in this process alone."""
    module = SteerModule(**asdict(fitted.model.settings))
    module.model, module.fitted = fitted.model, fitted
    options: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with quiet_lightning():
        trainer = Trainer(accelerator="cpu", inference_mode=False, **alone() | options | trainer_options)
        getattr(trainer, stage)(module, datamodule=Batches(data), verbose=False)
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


def _build_trainer(cli: FitConfig, callbacks: list[Any], generative: bool, accelerator: Any) -> Trainer:
    given = cli.config_init["trainer"]
    if given["max_epochs"] == -1 and given["max_steps"] == -1:
        raise SteerError("The learning rate's schedule needs an end. Give --trainer.max_epochs.")
    strategy = given["strategy"]
    if strategy == "ddp" or (strategy == "auto" and is_distributed(given)):
        strategy = DDPStrategy(
            find_unused_parameters=True, broadcast_buffers=not generative
        )  # a model's parts differ in what they use
    elif isinstance(strategy, str) and any(word in strategy for word in ("spawn", "fork", "notebook")):
        raise SteerError(f"trainer.strategy {strategy} is not supported. Use ddp.")
    callbacks = [*_listed(given["callbacks"]), *callbacks, *([] if cli.model.quiet else [Progress()])]
    if cli.model.settings.patience and not generative:
        callbacks.append(Patience(cli.model.settings.patience))
    plugins = [*_listed(given["plugins"]), SafeCheckpointIO()]
    own: dict[str, Any] = {"accelerator": accelerator}
    if not is_distributed(given):
        plugins += alone()["plugins"]
        own["devices"] = 1 if given["devices"] == "auto" else given["devices"]
    if generative:  # its rounds have no gradient to clip or accumulate, and run on the CPU
        own |= {"gradient_clip_val": None, "accumulate_grad_batches": 1, "accelerator": "cpu", "log_every_n_steps": 1}
    try:
        return cli.instantiate_trainer(
            callbacks=callbacks, plugins=plugins, strategy=strategy, logger=False, enable_checkpointing=True, **own
        )
    except (MisconfigurationException, ValueError) as error:
        raise SteerError(f"The trainer's settings do not work here: {error}") from error


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


@torch.no_grad()
def _finished(module: SteerModule, data: SessionData, seen: Sessions) -> Fitted:
    source, description = data.source, data.source.description
    if module.joint_fit is not None:
        return finished(module.joint_fit, source, data.split, seen)
    model = module.model.cpu()
    calibration = finish(model.eval(), source, seen, module.seed)
    history = track(model.law, description, seen, *infer(model, source, np.arange(len(description.times))), calibration)
    return Fitted(model, description, data.split, calibration, history)


def _refitted(
    first: SteerModule, data: SessionData, scored: Fitted, trainer: Trainer
) -> tuple[Fitted, dict[str, Any] | None]:
    """Train on from the scored model, now on every session, and in this process alone."""
    module, everything = SteerModule(**asdict(first.settings)), np.arange(data.source.recordings.sessions)
    module.seed, module.head_start, module.model = first.seed, 1 - _REFIT_SHARE, copy.deepcopy(scored.model).train()
    steps = math.ceil(trainer.global_step * _REFIT_SHARE)
    if first.joint_fit is not None:
        module.joint_fit = first.joint_fit.on(everything, scored.history)
        steps = math.ceil(trainer.global_step * _REFIT_ROUNDS)
    elif first.settings.start == "ridge_cp":  # with the ridge and the rank that validation chose
        module.model = start_model(
            scored.model.settings, data.source, replace(data.split, train=everything), first.seed
        )
    if steps:
        options: dict[str, Any] = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
        Trainer(
            accelerator=trainer.accelerator,
            max_steps=steps,
            limit_val_batches=0,
            gradient_clip_val=trainer.gradient_clip_val,
            enable_progress_bar=not first.quiet,
            callbacks=[] if first.quiet else [Progress("Refitting on all sessions")],
            **alone() | options,
        ).fit(module, Batches(data, everything))
    return _finished(module, data, everything), module.joint_fit.state() if module.joint_fit else None


def _parameter_count(fitted: Fitted) -> int:
    """Numbers that are shared by all sessions."""
    return sum(parameter.numel() for parameter in fitted.model.parameters() if parameter.requires_grad)
