"""Lightning's Trainer, as a fit needs it."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from steer_pl._files import atomic
from steer_pl.errors import SteerError
from steer_pl.runs.directory import BEST_CHECKPOINT, LAST_CHECKPOINT, load_tensors
from steer_pl.training.config import FitConfig
from steer_pl.training.machine import alone, is_distributed
from steer_pl.training.paper_module import CANDIDATE_LOSS, LEAST_RATE_SHARE, RATE_SHARE

_LONGEST_WAIT = timedelta(days=7)  # one subject may take hours longer than another


class SubjectsDDP(DDPStrategy):
    """Each process fits its own subjects. They share no parameter, so there is no gradient to average."""

    def configure_ddp(self) -> None:
        pass


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(Path(path)) as scratch:
            torch.save(checkpoint, scratch)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return load_tensors(Path(path))


def build_trainer(cli: FitConfig, run_dir: Path, accelerator: Any) -> Trainer:
    given, settings = cli.config_init["trainer"], cli.model.settings
    if given["max_epochs"] == -1 and given["max_steps"] == -1:
        raise SteerError("A fit needs an end. Give --trainer.max_epochs.")
    strategy, own = given["strategy"], {"accelerator": accelerator}
    if isinstance(strategy, str) and any(word in strategy for word in ("spawn", "fork", "notebook")):
        raise SteerError(f"trainer.strategy {strategy} is not supported. Use ddp.")
    plugins, callbacks = [*_listed(given["plugins"]), SafeCheckpointIO()], _listed(given["callbacks"])
    if not is_distributed(given):
        plugins += alone()["plugins"]
        own["devices"] = 1 if given["devices"] == "auto" else given["devices"]
    elif settings.generative:
        strategy = SubjectsDDP(timeout=_LONGEST_WAIT)
    elif strategy in ("ddp", "auto"):
        strategy = DDPStrategy(find_unused_parameters=True)  # a model's parts differ in what they use
    if settings.generative:  # every subject gets every round, and a line search needs the true gradient
        rounds = min(limit for limit in (given["max_epochs"], given["max_steps"], 1000) if limit not in (None, -1))
        own |= {"max_epochs": rounds, "max_steps": -1, "limit_train_batches": 1.0, "log_every_n_steps": 1}
        own |= {"gradient_clip_val": None, "accumulate_grad_batches": 1}
    else:
        if settings.patience:
            callbacks.append(
                EarlyStopping(RATE_SHARE, patience=1 << 30, stopping_threshold=LEAST_RATE_SHARE, strict=False)
            )
        callbacks.append(_checkpoint(run_dir / BEST_CHECKPOINT, monitor=CANDIDATE_LOSS, save_weights_only=True))
    callbacks.append(_checkpoint(run_dir / LAST_CHECKPOINT, save_on_train_epoch_end=True))
    try:
        return cli.instantiate_trainer(
            callbacks=callbacks, plugins=plugins, strategy=strategy, logger=False, enable_checkpointing=True, **own
        )
    except (MisconfigurationException, ValueError) as error:
        raise SteerError(f"The trainer's settings do not work here: {error}") from error


def refit_trainer(first: Trainer, **length: Any) -> Trainer:
    """For the refit on all sessions, in this process alone and on its device."""
    device = first.strategy.root_device
    place = alone()
    if device.index is not None:
        place["devices"] = [device.index]
    return Trainer(
        accelerator=device.type,
        limit_val_batches=0,
        gradient_clip_val=first.gradient_clip_val,
        enable_progress_bar=first.progress_bar_callback is not None and first.is_global_zero,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        **place | length,
    )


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


def _checkpoint(path: Path, **options: Any) -> Callback:
    return ModelCheckpoint(path.parent, path.stem, enable_version_counter=False, **options)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [] if value is None else [value]
