"""The LightningModule of the default model. A batch is one subject's sessions, and an epoch is one round for each."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from statistics import mode
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from lightning import LightningModule
from torch import Tensor
from tqdm import tqdm

from steer_pl.data.dataset import SessionData
from steer_pl.errors import naming
from steer_pl.finishing.export import export
from steer_pl.inference.descent import WhitenedLBFGS
from steer_pl.inference.fit import EVALUATIONS, Fit
from steer_pl.inference.objective import Objective
from steer_pl.model.settings import ModelSettings
from steer_pl.runs.scoring import validation_scores
from steer_pl.runs.stored import cohort_metrics
from steer_pl.training.batches import Epoch


class SteerModule(LightningModule):
    """The model and how it is trained."""

    data: SessionData

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings, self.seed, self.quiet = ModelSettings(**settings), 0, False
        self.subjects: dict[str, SessionData] = {}  # this process's share
        self.fits: dict[str, Fit] = {}
        self.stored: dict[str, dict[str, Any]] = {}  # each subject's state in the checkpoint that is resumed
        self.scores: dict[str, dict[str, float]] = {}  # of validation, since each subject's last round
        self.optimiser = WhitenedLBFGS(EVALUATIONS)
        self.objective: Objective | None = None

    def setup(self, stage: str) -> None:
        """Each of this process's subjects gets its closed-form start, unless it has a fit already.

        One session hardly tells the forms of the fast model apart, and a forecast by the others' rule depends on it.
        So such a subject takes their commonest form."""
        if self.fits:
            return
        names = self.data.source.description.subject_names[self.trainer.global_rank :: self.trainer.world_size]
        self.subjects = {name: self.data.of_subject(name) for name in names}
        new = [name for name, data in self.subjects.items() if data.source.recordings.sessions == 1]
        fits = self._started([name for name in names if name not in new], self.settings)
        forms = sorted(form for form in self.gathered({name: fit.form for name, fit in fits.items()}).values() if form)
        fits |= self._started(new, replace(self.settings, form=mode(forms)) if forms else self.settings)
        self.fits = {name: fits[name] for name in names}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimiser

    def train_dataloader(self) -> Epoch:
        """All processes take the same number of steps, so one with a subject fewer ends on an empty batch."""
        counts = self.gathered({self.trainer.global_rank: len(self.fits)})
        batches: list[Any] = [*self.fits.items(), *[("", None)] * max(counts.values())]
        return Epoch(batches.__getitem__, max(counts.values()))

    def val_dataloader(self) -> Epoch:
        return Epoch(lambda _: [name for name, data in self.subjects.items() if data.split.validation.size], 1)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """A subject's sessions went to the Trainer's device when its fit began."""
        return batch

    def on_train_batch_start(self, batch: tuple[str, Fit | None], batch_index: int) -> None:
        """The closed-form half of a round. A subject that has converged is passed over."""
        name, fit = batch
        with self.about(name):
            self.objective = None if fit is None or fit.converged else fit.begin_round()
        self.optimiser.restart(self.objective.size if self.objective else 0)

    def training_step(self, batch: tuple[str, Fit | None], batch_index: int) -> Float[Tensor, ""]:
        """The objective of the batch's sessions. L-BFGS calls this at each point that it tries."""
        move = self.optimiser.move
        return self.objective(move) if self.objective and move.numel() else move.sum()  # DDP lets no step be skipped

    def optimizer_step(self, epoch: int, batch_index: int, optimizer: Any, closure: Any = None) -> None:
        optimizer.step(closure) if self.optimiser.move.numel() else closure()

    def on_train_batch_end(self, outputs: Any, batch: tuple[str, Fit | None], batch_index: int) -> None:
        name, fit = batch
        if fit and self.objective:
            with self.about(name):
                fit.end_round(self.objective, self.optimiser.move.detach())
            self.scores.pop(name, None)
        self.objective = None

    def on_train_epoch_end(self) -> None:
        losses = self.gathered({name: fit.loss for name, fit in self.fits.items()})
        self.log("train/loss", float(np.mean(list(losses.values()))), prog_bar=True, rank_zero_only=True)

    def validation_step(self, names: list[str], batch_index: int) -> None:
        """The model has just been fitted to these sessions too."""
        for name in (name for name in names if name not in self.scores):
            (model, _, embeddings, drift), data = export(self.fits[name]), self.subjects[name]
            self.scores[name] = validation_scores(model, data.source, data.split.validation, embeddings, drift)
        if scores := self.gathered(self.scores):
            self.log_dict(cohort_metrics(list(scores.values())), batch_size=1, rank_zero_only=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["subjects"] = self.gathered({name: fit.state() for name, fit in self.fits.items()})

    def gathered(self, own: dict[Any, Any]) -> dict[Any, Any]:
        """Every process's entries. All of them have to ask."""
        parts = [own] * self.trainer.world_size
        if len(parts) > 1:
            torch.distributed.all_gather_object(parts, own)
        return {key: value for part in parts for key, value in part.items()}

    @contextmanager
    def about(self, name: str) -> Iterator[None]:
        with naming(f"Subject {name}") if name else nullcontext():
            yield

    def _started(self, names: list[str], settings: ModelSettings) -> dict[str, Fit]:
        fits, device = {}, self.trainer.strategy.root_device
        for name in tqdm(names, "Starting", disable=self.quiet or not self.trainer.is_global_zero, leave=False):
            with self.about(name):
                data = self.subjects[name]
                if self.stored:
                    fits[name] = Fit.restored(self.stored[name], data.source, device)
                else:
                    fits[name] = Fit.start(_suited(settings, data), data.source, data.split.seen, self.seed, device)
        return fits


def _suited(settings: ModelSettings, data: SessionData) -> ModelSettings:
    """A law that no held-out session could test is not fitted, and a single session shows no change."""
    if data.split.test.size:
        return settings
    lawless = replace(settings, law="none", staged=False)
    return lawless if data.source.recordings.sessions > 1 else replace(lawless, encoder="none")
