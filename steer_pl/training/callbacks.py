"""Callbacks that keep the best weights, checkpoint atomically, show progress and log pictures."""

import sys
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from matplotlib.figure import Figure
from torch import Tensor, save
from tqdm import tqdm

from steer_pl._files import atomic
from steer_pl.report.drawing import save_figure
from steer_pl.runs.directory import LAST_CHECKPOINT, load_tensors

# A closed-form start is only given up for a clear gain: Adam's noise moves W where validation cannot see.
_GAIN_OVER_START = 0.005
_HALVINGS = 4


class KeepBest(Callback):
    """Ends the fit on the weights with the least validation loss, which may be the starting ones.

    The generative model is left as its last round made it.
    """

    def __init__(self) -> None:
        self.bar, self.epoch = float("inf"), 0
        self.weights: dict[str, Tensor] = {}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if module.joint_fit is None and not self.weights and module.settings.start == "closed_form":
            loss = module.validation_scores(module.data.split.validation)["val/loss"]
            self._keep(module, loss * (1 - _GAIN_OVER_START), 0)

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if module.joint_fit is not None:
            self.epoch = trainer.current_epoch + (not trainer.sanity_checking)
        elif not trainer.sanity_checking and module.stage != "fast" and module.scores["val/loss"] < self.bar:
            self._keep(module, module.scores["val/loss"], trainer.current_epoch + 1)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if self.weights:
            module.model.load_state_dict(self.weights)

    def state_dict(self) -> dict[str, Any]:
        return {"bar": self.bar, "epoch": self.epoch, "weights": self.weights}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.bar, self.epoch, self.weights = state["bar"], state["epoch"], state["weights"]

    def _keep(self, module: Any, bar: float, epoch: int) -> None:
        self.bar, self.epoch = bar, epoch
        self.weights = {name: tensor.cpu().clone() for name, tensor in module.model.state_dict().items()}


class Patience(Callback):
    """Halves the learning rate whenever validation has not improved for some epochs, and in the end stops the fit."""

    def __init__(self, epochs: int) -> None:
        self.epochs, self.state = epochs, {"best": float("inf"), "waited": 0, "halvings": 0}

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        module.halvings = self.state["halvings"]
        trainer.should_stop |= module.halvings >= _HALVINGS

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        state, loss = self.state, module.scores["val/loss"]
        if not trainer.sanity_checking:
            state["waited"] = 0 if loss < state["best"] * (1 - _GAIN_OVER_START) else state["waited"] + 1
            state["best"] = min(loss, state["best"])
            if state["waited"] >= self.epochs:
                state.update(waited=0, halvings=state["halvings"] + 1)
            self.on_train_start(trainer, module)

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.state = state


class SaveLast(Checkpoint):
    def __init__(self, run_dir: Path) -> None:
        self.path = run_dir / LAST_CHECKPOINT

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic(Path(path)) as scratch:
            save(checkpoint, scratch)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return load_tensors(Path(path))


class Progress(ProgressBar):
    """One bar for the whole fit, which redraws rarely when it is going to a log file."""

    def __init__(self, title: str = "Training") -> None:
        super().__init__()
        self.title, self.shown = title, True

    def disable(self) -> None:
        self.shown = False

    def enable(self) -> None:
        self.shown = True

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = tqdm(
            desc=self.title,
            total=trainer.estimated_stepping_batches,
            initial=trainer.global_step,
            disable=not self.shown,
            mininterval=0.2 if sys.stderr.isatty() else 15,
        )

    def on_train_batch_end(self, trainer: Trainer, module: Any, *_: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if not trainer.sanity_checking:
            self.bar.set_postfix_str(f"validation EV {module.scores['val/ev_inferred']:.4f}", refresh=False)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()


class LogResults(Callback):
    """Sends the held-out scores to every logger, and the pictures to the run directory and W&B."""

    def __init__(self, run_dir: Path, pictures: dict[str, Figure], step: int) -> None:
        self.run_dir, self.pictures, self.step = run_dir, pictures, step

    def on_test_end(self, trainer: Trainer, module: Any) -> None:
        save_pictures(self.pictures, self.run_dir, trainer.loggers)
        for logger in trainer.loggers:
            logger.log_metrics(module.scores, self.step)
            if isinstance(logger, WandbLogger):
                logger.experiment.config.update({"chosen": module.model.blueprint.to_dict()})


def save_pictures(figures: dict[str, Figure], run_dir: Path, loggers: list[Any]) -> None:
    for name, figure in figures.items():
        save_figure(figure, file := run_dir / "figures" / f"{name}.png")
        for logger in loggers:
            if isinstance(logger, WandbLogger):
                logger.log_image(f"figures/{name}", [str(file)])
