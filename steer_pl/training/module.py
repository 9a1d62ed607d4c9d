"""The one LightningModule, for the paper's model, its extensions and the baselines."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from lightning import LightningModule
from torch import Tensor
from tqdm import tqdm

from steer_pl.data.module import Batch, SessionData
from steer_pl.data.split import Sessions
from steer_pl.errors import SteerError
from steer_pl.inference.history import approaches, forecast_along, infer, longest_lead
from steer_pl.inference.losses import losses
from steer_pl.inference.starting import start_model
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.steer import Steer
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.scoring import explained_variances, score_held_out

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

    @property
    def data(self) -> SessionData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def setup(self, stage: str) -> None:
        """Sizes come from the data, so the model is built here. One process starts it; DDP copies it to the rest."""
        if not hasattr(self, "model"):
            if self.trainer.is_global_zero:
                with tqdm(desc="Starting", unit=" trial fits", disable=self.quiet or None, leave=False) as bar:
                    self.model = start_model(self.settings, self.data.source, self.data.split, self.seed, bar.update)
            blueprint = self.trainer.strategy.broadcast(
                self.model.blueprint.to_dict() if self.trainer.is_global_zero else {}
            )
            if not self.trainer.is_global_zero:
                self.model = Steer(Blueprint.from_dict(blueprint))
        self.data.chain_length, self.data.batch_seed = max(1, self.settings.forecast_sessions) + 1, self.seed

    def on_train_start(self) -> None:
        self.drive: Float[Tensor, "sessions drive"] = self.model.law.recorded_drive(self.data.source.description)

    @property
    def progress(self) -> float:
        return self.global_step / max(1, self.trainer.estimated_stepping_batches)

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
        steps = max(1, self.trainer.estimated_stepping_batches)

        def rate(step: int) -> float:
            done = step / steps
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
        model, source = self.model if self.device.type == "cpu" else self._cpu_copy(), self.data.source
        paths = approaches(source.description, sessions, longest_lead(source.description, sessions))[
            -_VALIDATION_SESSIONS:
        ]
        forecast = infer(model, source, np.unique(paths[:, 0]), _VALIDATION_TILES)[0]
        forecast[paths[:, -1]] = forecast_along(
            model.law, forecast, model.law.recorded_drive(source.description), paths
        )
        scores = explained_variances(
            model, source, paths[:, -1], {"forecast": forecast}, _VALIDATION_TILES, recorded_units=False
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
