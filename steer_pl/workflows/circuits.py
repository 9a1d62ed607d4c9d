"""From a Trainer to finished circuits: train, score on the held-out sessions, refit on all of them, and draw."""

import copy
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from steer_pl.analysis.measures import Measured, measured
from steer_pl.analysis.outcomes import links
from steer_pl.data.dataset import SessionData
from steer_pl.data.digests import session_digests
from steer_pl.data.split import Sessions, too_few_to_score
from steer_pl.finishing.set_aside import taken_for_the_rigs
from steer_pl.inference.fit import Fit
from steer_pl.model.steer import Steer
from steer_pl.paper.finishing import finish
from steer_pl.paper.start import start_model
from steer_pl.paper.tracking import infer, track
from steer_pl.report.drawing import save_figure
from steer_pl.report.overview import change_picture, course_picture
from steer_pl.report.pictures import run_pictures
from steer_pl.rules.cohort import find_rules
from steer_pl.rules.finding import Finding
from steer_pl.runs.arrays import circuit_from, circuit_parts
from steer_pl.runs.directory import BEST_CHECKPOINT, LAST_CHECKPOINT, figures_folder, load_tensors
from steer_pl.runs.example import rollout_example
from steer_pl.runs.finishing import finished
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.scoring import score_stage
from steer_pl.runs.stored import Circuit, StoredRun, corrected_for_their_number
from steer_pl.training.batches import Batches
from steer_pl.training.module import SteerModule
from steer_pl.training.paper_module import CANDIDATE_LOSS, PaperModule
from steer_pl.training.trainer import refit_trainer

_REFIT_ROUNDS, _REFIT_SHARE = 1 / 2, 1 / 3  # of the rounds that the default model had, and of the steps that Adam had


@dataclass
class Job:
    """With `scores_only`, nothing is drawn, and the model that was scored is also the final one."""

    trainer: Trainer
    module: SteerModule
    run_dir: Path
    stored: dict[str, Any]  # the checkpoint that is resumed, if any
    scores_only: bool

    @property
    def checkpoint(self) -> Path | None:
        return self.run_dir / LAST_CHECKPOINT if self.stored else None

    def scored(self, fitted: Fitted, data: SessionData, folder: Path) -> Circuit:
        """Of a model that has seen all but the held-out sessions, or all of them if there are none."""
        model, held_out = fitted.model, bool(data.split.test.size)
        metrics: dict[str, Any] = {"not_scored": too_few_to_score(fitted.description)}
        if held_out:
            metrics = score_stage(fitted, data, "validate") | score_stage(fitted, data, "test")
        metrics["fit/parameters"] = sum(one.numel() for one in model.parameters() if one.requires_grad)
        metrics |= {"latent": model.latent, "simulated": fitted.description.simulated}
        circuit = Circuit(fitted, fitted if held_out else None, metrics, rollout_example(fitted, data.source))
        self._draw(lambda: run_pictures(fitted, circuit.example), folder)
        return circuit

    def draw_final(self, fitted: Fitted, folder: Path) -> None:
        if fitted.model.settings.dynamics == "steer":
            self._draw(
                lambda: {"course": course_picture(fitted).figure, "change": change_picture(fitted).figure}, folder
            )

    def _draw(self, pictures: Callable[[], dict[str, Any]], folder: Path) -> None:
        for name, figure in {} if self.scores_only else pictures().items():
            save_figure(figure, folder / f"{name}.png")


class Outcome(NamedTuple):
    circuits: list[Circuit]
    epoch: int  # the number of rounds, or the best of Adam's
    states: dict[str, Any] = {}
    findings: list[Finding] = []


def fit_subjects(job: Job) -> Outcome:
    """The default model."""
    module, trainer, names = job.module, job.trainer, job.module.data.source.description.subject_names
    module.stored = job.stored.get("subjects", {})
    trainer.fit(module, ckpt_path=job.checkpoint)
    folders = {name: figures_folder(job.run_dir, names, name) for name in module.fits}
    circuits, refit = {}, SteerModule(**asdict(module.settings))
    rules = find_rules(module.settings, module.fits, module.gathered)
    for name, fit in module.fits.items():
        with module.about(name):
            data = module.subjects[name]
            scored = replace(finished(fit, data.split), **rules.of(name))
            circuits[name] = job.scored(scored, data, folders[name])
            if data.split.test.size and not job.scores_only:
                refit.fits[name] = fit.on(_everything(data), *scored.history.guess)
    if refit.fits:
        refit_trainer(trainer, max_epochs=math.ceil(trainer.current_epoch * _REFIT_ROUNDS)).fit(refit)
    fits: dict[str, Fit] = module.fits | refit.fits
    if module.gathered(dict.fromkeys(refit.fits)):
        rules = find_rules(module.settings, fits, module.gathered)
    for name, circuit in circuits.items():
        with module.about(name):
            if name in refit.fits:
                circuit.fitted = finished(fits[name], circuit.fitted.split)
            circuit.fitted = replace(circuit.fitted, **rules.of(name))
            circuit.set_aside = taken_for_the_rigs(fits[name])
            job.draw_final(circuit.fitted, folders[name])
    states = {} if job.scores_only else {name: fit.state() for name, fit in fits.items()}
    every = module.gathered({name: circuit_parts(circuit) for name, circuit in circuits.items()})
    return Outcome(
        [circuit_from(*every[name]) for name in names], trainer.current_epoch, module.gathered(states), rules.findings
    )


def completed(circuits: list[Circuit], data: SessionData) -> list[Circuit]:
    """With what only the whole run knows: the digests, what screening found, and how many subjects were tested."""
    digests = session_digests(data.contents[0])
    for circuit in circuits:
        circuit.digests = [digests[place] for place in circuit.places(data.contents[0]._description)]
        own = Measured(circuit.fitted, circuit.fitted.description, circuit.example.get("probe"))
        if own.has_unfitted:
            circuit.example = circuit.example | {"unfitted": own.unfitted_responses(circuit.data(data).source)}
        notes = (note for name in circuit.subjects for note in data.screened.notes[name])
        circuit.set_aside = list(dict.fromkeys([*notes, *circuit.set_aside]))
    return corrected_for_their_number(circuits)


def with_links(run: StoredRun) -> StoredRun:
    """They are kept, since one subject's part of the run forecasts behaviour by what all subjects showed."""
    return replace(run, links=links([measured(run, name) for name in run.subjects]) if run.description.outcomes else [])


def fit_shared_model(job: Job) -> Outcome:
    """A published architecture or a baseline, which all subjects share."""
    trainer, data, settings, seed = job.trainer, job.module.data, job.module.settings, job.module.seed
    module = PaperModule(settings, seed)
    module.stored = job.stored
    trainer.fit(module, Batches(data), ckpt_path=job.checkpoint)
    if not trainer.is_global_zero:
        return Outcome([], 0)
    epoch, folder = _keep_best(module, trainer, job.run_dir), job.run_dir / "figures"
    circuit = job.scored(_finished(module.model, data, data.split.seen, seed), data, folder)
    if not job.scores_only:
        refit, everything = PaperModule(settings, seed, head_start=1 - _REFIT_SHARE), _everything(data)
        refit.model = copy.deepcopy(module.model).train()
        if settings.start == "ridge_cp":  # with the ridge and the rank that validation chose
            refit.model = start_model(module.model.settings, data.source, replace(data.split, train=everything), seed)
        if steps := math.ceil(trainer.global_step * _REFIT_SHARE):
            refit_trainer(trainer, max_steps=steps).fit(refit, Batches(data, everything))
        circuit.fitted = replace(_finished(refit.model, data, everything, seed), refitted_on=len(everything))
    job.draw_final(circuit.fitted, folder)
    return Outcome([circuit], epoch)


def _keep_best(module: PaperModule, trainer: Trainer, run_dir: Path) -> int:
    """The weights with the least validation loss, which may be those of the closed-form start."""
    savers = (one for one in trainer.checkpoint_callbacks if isinstance(one, ModelCheckpoint))
    least = next(one for one in savers if one.monitor == CANDIDATE_LOSS).best_model_score
    if least is not None and least < (module.start[0] if module.start else np.inf):
        best = load_tensors(run_dir / BEST_CHECKPOINT)
        module.load_state_dict(best["state_dict"])
        return best["epoch"] + 1
    if module.start:
        module.load_state_dict(module.start[1])
    return 0


@torch.no_grad()
def _finished(model: Steer, data: SessionData, seen: Sessions, seed: int) -> Fitted:
    source, model = data.source, model.cpu().eval()
    calibration = finish(model, source, seen, seed)
    history = track(model.law, source.description, seen, *infer(model, source, _everything(data)), calibration)
    return Fitted(model, source.description, data.split, calibration, history)


def _everything(data: SessionData) -> Sessions:
    return np.arange(data.source.recordings.sessions)
