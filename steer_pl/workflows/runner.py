"""A whole fit: claim a run directory, train or resume, finish, score and save."""

import os
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning import Trainer
from lightning.pytorch.loggers import CSVLogger, WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from steer_pl._files import write_json
from steer_pl.analysis.rule import rule_of, rules_of
from steer_pl.data.dataset import SessionData
from steer_pl.data.recordings import Recordings
from steer_pl.data.split import ONE_SESSION, too_few_to_score
from steer_pl.datasets import Recorded
from steer_pl.errors import SteerError, SteerWarning, abridge, kept_warnings
from steer_pl.model.settings import ModelSettings
from steer_pl.readers.npz import read_npz, write_npz
from steer_pl.report.rule import save_rule_pictures
from steer_pl.runs import directory as run_directory
from steer_pl.runs.stored import StoredRun, cohort_metrics
from steer_pl.training.config import FitConfig
from steer_pl.training.machine import checked_accelerator, is_distributed, resumable_when_stopped
from steer_pl.training.tracking import tracked
from steer_pl.training.trainer import build_trainer, quiet_lightning
from steer_pl.workflows.circuits import Job, completed, fit_shared_model, fit_subjects, with_links

# How the processes that Lightning launches learn of a directory that the first one chose.
_RUN_DIR_VARIABLE = "STEER_PL_DDP_RUN_DIR"


def run_fit(
    cli: FitConfig,
    notes: list[str],
    records: dict[str, Any] | None = None,
    scores_only: bool = False,
    said: Sequence[str] = (),
) -> Path | None:
    """The finished run directory, or None in all but the first of several processes.

    `notes` gains lines to show. `records` are further JSON files for the directory, by name.
    With `scores_only`, nothing is drawn, and the model that was scored is also the final one.
    `said` are the warnings that reading gave, if the recordings have been read already.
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
    with kept_warnings() as reading_warnings:
        recordings, module.data = _checked_recordings(data, module.settings), data
    for subject, found in data.screened.notes.items():
        for note in found:
            warnings.warn(f"Subject {subject}: " * bool(subject) + note, SteerWarning, stacklevel=1)
    config["data"]["init_args"]["stimulus_lag"] = data.source.stimulus_lag
    if data.stimulus_lag is None and not data.source.stimulus_lag:
        notes.append("A response shows in the same row as its stimulus, so data.stimulus_lag is 0.")
    if isinstance(data, Recorded):
        notes += [f"Read: {abridge(data.found.layouts, 3)}."] * bool(data.found.layouts)
        notes += [f"Not read: {'; '.join(data.found.passed_over[:8])}."] * bool(data.found.passed_over)
    if count := len(recordings._description.stimulations):
        notes.append(f"Stimulations between the recordings: {count}.")
    module.seed, module.quiet = config["seed_everything"], config["trainer"]["enable_progress_bar"] is False
    benchmark = type(data).__name__
    run_dir = Path(chosen) if chosen else run_directory.new_directory(benchmark.lower())
    os.environ[_RUN_DIR_VARIABLE] = config["run_dir"] = str(run_dir.absolute())

    with ExitStack() as stack:
        stack.enter_context(quiet_lightning())
        stack.enter_context(resumable_when_stopped(run_dir))
        trainer = build_trainer(cli, run_dir, accelerator)
        if first:
            stack.enter_context(run_directory.claimed(run_dir, config, recordings._fingerprint))
            if isinstance(data, Recorded) and data.in_memory is not None:
                write_npz(run_dir / run_directory.OWN_RECORDINGS, data.in_memory)
            for name, record in (records or {}).items():
                write_json(run_dir / name, record)
            labels = {"benchmark": benchmark, "simulated": recordings._description.simulated}
            wandb_logger = stack.enter_context(tracked(cli.tracking, run_dir, config | labels, notes))
            trainer.loggers = [CSVLogger(run_dir, "logs"), *([wandb_logger] if wandb_logger else [])]
        if stored := run_directory.last_checkpoint(run_dir):
            notes.append("Resumed from the last checkpoint.")
        if (device := trainer.strategy.root_device).type != "cpu":
            notes.append(f"Training runs on {device}. The closed-form steps and the scoring run on the CPU.")
        job = Job(trainer, module, run_dir, stored, scores_only)
        circuits, epoch, states, findings = (fit_subjects if module.settings.generative else fit_shared_model)(job)
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        if not first:
            return None
        metrics = cohort_metrics([circuit.metrics for circuit in circuits]) | {"fit/best_epoch": epoch}
        whole = recordings._description, config, metrics, recordings._fingerprint, data.source.horizon
        run = StoredRun(
            run_dir,
            completed(circuits, data),
            *whole,
            run_directory.FORMAT_VERSION,
            None,
            [*dict.fromkeys([*said, *reading_warnings])],
            findings,
        )
        if not scores_only:
            save_rule_pictures(run)
        _log_results(run, trainer)
        metrics["fit/seconds"] = time.perf_counter() - began
        run_directory.save_run(with_links(run), states)
    return run_dir


def _log_results(run: StoredRun, trainer: Trainer) -> None:
    """The held-out scores go to every logger. W&B gets the pictures too, with one for each subject under a key."""
    for logger in trainer.loggers:
        logger.log_metrics({k: v for k, v in run.metrics.items() if k.startswith("test/")}, trainer.global_step)
        logger.save()
        if isinstance(logger, WandbLogger):
            logger.experiment.config.update({"chosen": run.circuits[0].fitted.model.blueprint.to_dict()})
            if run.findings:
                _log_rules(run, logger)
            pictures = sorted((run.path / "figures").rglob("*.png"))
            for name in dict.fromkeys(picture.stem for picture in pictures):
                logger.log_image(f"figures/{name}", [str(picture) for picture in pictures if picture.stem == name])


def _log_rules(run: StoredRun, logger: WandbLogger) -> None:
    rule = rule_of(run)
    summary = {"rule/supported": float(rule.supported), "rule/sentences": " ".join(rule.sentences)}
    summary |= {f"rule/probability/{row.rule}": row.probability for row in rule.candidates.itertuples()}
    summary |= {f"rule/term/{row.term}": row.estimate for row in rule.terms.itertuples()}
    logger.experiment.summary.update(summary)
    by_group = pd.concat(own.terms.assign(group=own.group or "all") for own in rules_of(run))
    logger.log_table("rule/terms_by_group", dataframe=by_group)


def _checked_recordings(data: SessionData, settings: ModelSettings) -> Recordings:
    """Read and check the data before any folder is made."""
    recordings = data.contents[0]
    known = recordings._description
    try:
        if max(map(len, known.series)) < 2:
            raise SteerError(ONE_SESSION)
        if not (data.split.test.size or settings.generative):
            raise SteerError(
                f"Too few sessions for a baseline or a published architecture: {too_few_to_score(known)}. Use the "
                "default model, or with 4 set --data.test_fraction 0.25."
            )
        data.source  # noqa: B018 - it validates on first use
    except SteerError as error:
        path = getattr(data, "path", None)
        raise SteerError(f"{path}: {error}" if path else str(error)) from error
    if len(known.series) > 1 and not (settings.generative or settings.state == "mlp"):
        warnings.warn(
            "This model is one for all subjects, and takes channels of one name for the same cell. If the subjects "
            "have different cells, fit each alone, or use the default model.",
            SteerWarning,
            stacklevel=1,
        )
    return recordings
