"""The LightningModule of the published architectures and the baselines, which Adam trains on H-step rollouts."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from lightning import LightningModule
from torch import Tensor
from torch.optim import lr_scheduler

from steer_pl.data.dataset import SessionData
from steer_pl.data.split import Sessions
from steer_pl.errors import SteerError
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.steer import Steer
from steer_pl.paper.losses import losses
from steer_pl.paper.start import start_model
from steer_pl.runs.scoring import validation_scores
from steer_pl.training.batches import Batch, Batches

# What the stock callbacks monitor.
CANDIDATE_LOSS, RATE_SHARE = "candidate_loss", "learning_rate_share"
LEAST_RATE_SHARE = 0.1  # so that the fourth halving ends the fit
# In validation loss. A closed-form start is given up for no less: Adam's noise moves W where validation cannot see.
_CLEAR_GAIN = 0.005
_FAST_STAGE = 0.7
_WARM_UP_STEPS, _SLOW_WARM_UP = 20, 0.6
_FORCING = (0.2, 0.02)


class PaperModule(LightningModule):
    model: Steer

    def __init__(self, settings: ModelSettings, seed: int, head_start: float = 0.0) -> None:
        """`head_start` is the share of Adam's schedule that a refit skips."""
        super().__init__()
        self.settings, self.seed, self.head_start = settings, seed, head_start
        self.plateau: lr_scheduler.ReduceLROnPlateau | None = None
        self.stored: dict[str, Any] = {}
        self.start: tuple[float, dict[str, Tensor]] | None = None  # the loss that training has to beat, and its weights

    @property
    def batches(self) -> Batches:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def data(self) -> SessionData:
        return self.batches.data

    def setup(self, stage: str) -> None:
        """Sizes come from the data, so the model is built here, unless a checkpoint or an earlier fit gave one."""
        self.batches.chain_length, self.batches.seed = max(1, self.settings.forecast_sessions) + 1, self.seed
        if self.stored:
            self.model, self.start = Steer(Blueprint.from_dict(self.stored["blueprint"])), self.stored["start"]
        elif not hasattr(self, "model"):
            if first := self.trainer.is_global_zero:  # DDP copies its weights to the other processes
                self.model = start_model(self.settings, self.data.source, self.data.split, self.seed)
            blueprint = self.trainer.strategy.broadcast(self.model.blueprint.to_dict() if first else {})
            if not first:
                self.model = Steer(Blueprint.from_dict(blueprint))

    def on_train_start(self) -> None:
        self.drive: Float[Tensor, "sessions drive"] = self.model.law.recorded_drive(self.data.source.description)
        if self.settings.start == "closed_form" and not (self.start or self.head_start):
            loss = self._validation_scores(self.data.split.validation)["val/loss"]
            self.start = loss * (1 - _CLEAR_GAIN), {k: v.cpu().clone() for k, v in self.state_dict().items()}
        if self.plateau and self.stored:
            self.plateau.load_state_dict(self.stored["plateau"])
            self.trainer.should_stop |= (
                float(self.plateau.get_last_lr()[0]) < LEAST_RATE_SHARE * self.settings.learning_rate
            )

    @property
    def progress(self) -> float:
        return self._progress_at(self.global_step)

    def _progress_at(self, step: int) -> float:
        return self.head_start + (1 - self.head_start) * step / max(1, self.trainer.estimated_stepping_batches)

    @property
    def stage(self) -> str:
        if not self.settings.staged:
            return "joint"
        return "fast" if self.progress < _FAST_STAGE else "slow"

    def training_step(self, batch: Batch, batch_index: int) -> Float[Tensor, ""]:
        torch.manual_seed(self.seed * 1_000_003 + self.global_step)  # so that a resumed fit draws the same noise
        forcing = _FORCING[0] * (_FORCING[1] / _FORCING[0]) ** self.progress
        with torch.nn.utils.parametrize.cached():
            terms = losses(self.model, *batch, self.drive, self.stage == "joint", forcing)
        slow = self.settings.lambda_slow * terms.slow + self.settings.lambda_smooth * terms.smooth
        if self.settings.start == "random":  # at full weight from the first step, it is met by a constant z
            slow = slow * min(1, self.progress / _SLOW_WARM_UP) ** 3
        total = terms.fast + terms.structure + slow * (self.stage != "fast")
        if not total < 1e8:
            raise SteerError(
                f"The loss diverged ({total.item():.3g} at step {self.global_step}). Lower --model.learning_rate "
                f"from {self.settings.learning_rate:g}, or --data.horizon, and fit into a new run directory."
            )
        if (self.global_step + 1) % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            logged = {f"train/loss_{name}": term for name, term in terms._asdict().items()}
            self.log_dict(logged | {"train/loss": total}, sync_dist=True)
        return total

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.stage != "joint":
            for name, parameter in self.model.named_parameters():
                if name.startswith("law.") != (self.stage == "slow"):
                    parameter.grad = None

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(
            [p for p in self.parameters() if p.requires_grad], self.settings.learning_rate, fused=True
        )

        def rate(step: int) -> float:
            done = self._progress_at(step)
            if self.settings.staged:
                done = done / _FAST_STAGE if done < _FAST_STAGE else (done - _FAST_STAGE) / (1 - _FAST_STAGE)
            return min(1, (step + 1) / _WARM_UP_STEPS) * (1 + math.cos(math.pi * done)) / 2

        schedule: lr_scheduler.LRScheduler
        if (patience := self.settings.patience) and not self.head_start:
            # Lightning would step it after the epoch's checkpoint, and a resumed fit would miss that step.
            self.plateau = lr_scheduler.ReduceLROnPlateau(optimiser, "min", 0.5, patience - 1, _CLEAR_GAIN, eps=0)
            schedule = lr_scheduler.LinearLR(optimiser, 1 / _WARM_UP_STEPS, total_iters=_WARM_UP_STEPS - 1)
        else:
            schedule = lr_scheduler.LambdaLR(optimiser, rate)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    def validation_step(self, sessions: Sessions, batch_index: int) -> None:
        scores = self._validation_scores(sessions)
        self.log_dict(scores, batch_size=1, rank_zero_only=True)
        monitored = {CANDIDATE_LOSS: np.inf if self.stage == "fast" else scores["val/loss"]}
        if self.plateau and not self.trainer.sanity_checking:
            self.plateau.step(scores["val/loss"])
            warm = min(1, (self.global_step + 1) / _WARM_UP_STEPS) * self.settings.learning_rate
            monitored[RATE_SHARE] = float(self.plateau.get_last_lr()[0]) / warm
        self.log_dict(monitored, batch_size=1, logger=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["blueprint"], checkpoint["start"] = self.model.blueprint.to_dict(), self.start
        checkpoint["plateau"] = self.plateau and self.plateau.state_dict()

    def _validation_scores(self, sessions: Sessions) -> dict[str, float]:
        """On the CPU. Every process computes the same numbers."""
        model = self.model
        if self.device.type != "cpu":
            model = Steer(self.model.blueprint)
            model.load_state_dict(self.model.state_dict())
        return validation_scores(model, self.data.source, sessions)
