"""The one LightningModule, for the paper's model, its extensions and the baselines."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from lightning import LightningModule
from torch import Tensor

from steer_pl.data.dataset import SessionData
from steer_pl.data.split import Sessions
from steer_pl.errors import SteerError
from steer_pl.inference.history import approaches, infer, longest_lead
from steer_pl.inference.losses import losses
from steer_pl.inference.starting import Fit, resumed_fit, start_generative, start_model
from steer_pl.model.encoders import Embeddings
from steer_pl.model.observation import Drift
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.standardise import Standardised
from steer_pl.model.steer import Prediction, Steer
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.scoring import carried_along, explained_variances, score_held_out
from steer_pl.training.batches import Batch, Batches
from steer_pl.training.rounds import Rounds

_FAST_STAGE = 0.7
_SLOW_WARM_UP = 0.6
_FORCING = (0.2, 0.02)
_VALIDATION_SESSIONS, _VALIDATION_TILES = 96, 48


class SteerModule(LightningModule):
    """The model and how it is trained."""

    model: Steer
    fitted: Fitted
    scores: dict[str, float]

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = ModelSettings(**settings)
        self.seed, self.quiet = 0, False
        self.joint_fit: Fit | None = None
        self.head_start = 0.0  # the share of Adam's schedule that a refit skips
        self.halvings = 0  # of the learning rate, under `patience`

    @property
    def batches(self) -> Batches:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    @property
    def data(self) -> SessionData:
        return self.batches.data

    def setup(self, stage: str) -> None:
        """Sizes come from the data, so the model is built here, unless a checkpoint or an earlier fit gave one."""
        if not hasattr(self, "model"):
            self._start()
        self.automatic_optimization = self.joint_fit is None
        self.batches.chain_length, self.batches.seed = max(1, self.settings.forecast_sessions) + 1, self.seed
        self.batches.whole = self.joint_fit is not None

    def _start(self) -> None:
        source, split = self.data.source, self.data.split
        if self.settings.generative:  # every process makes the same fit, since a round cannot be shared out
            self.joint_fit = start_generative(self.settings, source, split.seen, self.seed)
            self.model = self.joint_fit.scaffold
            return
        if self.trainer.is_global_zero:  # DDP copies its weights to the other processes
            self.model = start_model(self.settings, source, split, self.seed)
        blueprint = self.trainer.strategy.broadcast(
            self.model.blueprint.to_dict() if self.trainer.is_global_zero else {}
        )
        if not self.trainer.is_global_zero:
            self.model = Steer(Blueprint.from_dict(blueprint))

    def resume_from(self, checkpoint: dict[str, Any], data: SessionData) -> None:
        self.model = Steer(Blueprint.from_dict(checkpoint["blueprint"]))
        if self.model.blueprint.generative:  # the optimiser's state brings the rest
            self.model.load_state_dict(
                {name.removeprefix("model."): value for name, value in checkpoint["state_dict"].items()}
            )
            self.joint_fit = resumed_fit(self.model, data.source, data.split.seen, self.seed)

    def on_train_start(self) -> None:
        self.drive: Float[Tensor, "sessions drive"] = self.model.law.recorded_drive(self.data.source.description)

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

    def training_step(self, batch: Batch, batch_index: int) -> Float[Tensor, ""] | None:
        if self.joint_fit is not None:
            loss = self.optimizers().step()  # type: ignore[union-attr]
            self.log("train/loss", loss, batch_size=1, on_step=False, on_epoch=True, rank_zero_only=True)
            return None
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
        if self.joint_fit is not None:
            return Rounds(self.joint_fit)
        optimiser = torch.optim.Adam(
            [p for p in self.parameters() if p.requires_grad], self.settings.learning_rate, fused=True
        )

        def rate(step: int) -> float:
            if self.settings.patience and not self.head_start:
                return min(1, (step + 1) / 20) / 2**self.halvings
            done = self._progress_at(step)
            if self.settings.staged:
                done = done / _FAST_STAGE if done < _FAST_STAGE else (done - _FAST_STAGE) / (1 - _FAST_STAGE)
            return min(1, (step + 1) / 20) * (1 + math.cos(math.pi * done)) / 2

        return [optimiser], [{"scheduler": torch.optim.lr_scheduler.LambdaLR(optimiser, rate), "interval": "step"}]

    def validation_step(self, sessions: Sessions, batch_index: int) -> None:
        self.scores = self.validation_scores(sessions)
        self.log_dict(self.scores, batch_size=1, rank_zero_only=True)

    def test_step(self, sessions: Sessions, batch_index: int) -> None:
        scores = score_held_out(self.fitted, self.data.source, self.data.contents[1])
        self.scores = {f"test/{name}": value for name, value in sorted(scores.items())}

    @torch.no_grad()
    def validation_scores(self, sessions: Sessions) -> dict[str, float]:
        """On a bounded sample, and on the CPU. Every process computes the same numbers."""
        source, description = self.data.source, self.data.source.description
        paths = approaches(description, sessions, longest_lead(description, sessions))[-_VALIDATION_SESSIONS:]
        inferred: Callable[[Sessions, Standardised], Prediction] | None
        drift: Drift | None
        fixed: dict[str, tuple[Embeddings, Drift | None]]
        if self.joint_fit is not None:  # it has just been fitted to these sessions too
            model, _, embeddings, drift = self.joint_fit.export()
            fixed, inferred = {"inferred": (embeddings, drift)}, None
        elif self.model.blueprint.generative:
            model, embeddings, drift = (
                self.model,
                self.fitted.history.causal,
                self.fitted.drift(np.arange(len(description.times))),
            )
            fixed, inferred = {}, self.fitted.cross_predict
        else:
            model = self.model if self.device.type == "cpu" else self._cpu_copy()
            embeddings, drift = infer(model, source, np.unique(paths[:, 0]), _VALIDATION_TILES)[0], None
            fixed, inferred = {}, lambda _, data: model.cross_predict(data)
        fixed["forecast"] = carried_along(model, description, embeddings, drift, paths)
        scores = explained_variances(
            model, source, paths[:, -1], fixed, inferred, _VALIDATION_TILES, recorded_units=False
        )
        # A polynomial law is refitted after training, so only a learned one has a say in the best epoch.
        judged = ("inferred", "forecast") if self.settings.law == "rnn" else ("inferred",)
        scores["loss"] = 1 - float(np.mean([scores[f"ev_{name}"] for name in judged]))
        return {f"val/{name}": value for name, value in scores.items()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["blueprint"] = self.model.blueprint.to_dict()

    def _cpu_copy(self) -> Steer:
        model = Steer(self.model.blueprint)
        model.load_state_dict(self.model.state_dict())
        return model
