"""The lifecycle of one subject's fit, for every kind of recording."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError, SteerWarning
from steer_pl.inference.descent import descend
from steer_pl.inference.estimate import BREAKDOWNS, DIVERGED, Estimate
from steer_pl.inference.factor import Motif, Pattern
from steer_pl.inference.objective import Move, Objective
from steer_pl.inference.problem import Problem
from steer_pl.inference.start import observation_of, scaffold_for, start
from steer_pl.inference.timelines import in_order
from steer_pl.inference.trajectory import Trajectory, TrajectoryPrior
from steer_pl.model.encoders import Embeddings
from steer_pl.model.observations.rig import Drift
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.steer import Steer

CPU = torch.device("cpu")
EVALUATIONS = 15  # of the objective, in a round
_STOPPED = "A round of the fit became unstable and was taken back, so the fit ended early. Check its scores."
_ABSURD = 10  # an objective per value. Predicting nothing at all gives about 1 for traces, and 6 for spikes
_CONVERGED = 0.1  # how far a round moves the change of the weights, relative to its size


@contextmanager
def linear_algebra() -> Iterator[None]:
    """NumPy's threads would wait for work on the cores that PyTorch needs, and its matrices here are small."""
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    except BREAKDOWNS as error:
        raise SteerError(DIVERGED) from error


@dataclass
class Fit:
    """It reads the sessions in `order` and no others. The likelihood of traces is evaluated on `device`."""

    estimate: Estimate
    source: WindowSource
    order: Sessions
    seed: int
    loss: float = np.nan  # the objective after the last round, per recorded value
    converged: bool = False
    _before: tuple[Estimate, torch.Tensor] | None = None  # the estimate and its change, while a round lasts

    @classmethod
    def start(
        cls, given: ModelSettings | Steer, source: WindowSource, sessions: Sessions, seed: int, device: Any = CPU
    ) -> "Fit":
        """From settings, or from a model whose settings and scaling are to be kept."""
        scaffold = given if isinstance(given, Steer) else scaffold_for(given, source, sessions, seed)
        order, problem = (
            in_order(source.description, sessions),
            Problem.of(scaffold.settings, source.description, sessions),
        )
        with linear_algebra():
            estimate = start(scaffold, source, order, problem, device)
        estimate.put_in_order()
        return cls(estimate, source, order, seed)

    @linear_algebra()
    def begin_round(self) -> Objective:
        self._before = replace(self.estimate, observation=copy.copy(self.estimate.observation)), self._change()
        return self.estimate.begin_round()

    @linear_algebra()
    def end_round(self, objective: Objective, move: Move) -> None:
        """A round after which the filter is unstable is taken back, and is the last."""
        assert self._before is not None
        (earlier, before), self._before, values = self._before, None, self.estimate.observation.values
        loss = np.nan
        with suppress(*BREAKDOWNS), np.errstate(all="ignore"):
            divergence = self.estimate.end_round(objective, move)
            loss = (self.estimate.deviance() + divergence) / max(values, 1)
        if not loss < _ABSURD:
            self.estimate, loss = earlier, earlier.deviance() / max(values, 1)
        if not (values and loss < _ABSURD):
            raise SteerError(DIVERGED)
        if self.estimate is earlier:
            warnings.warn(_STOPPED, SteerWarning, stacklevel=1)
        self.estimate.put_in_order()
        after = self._change()
        self.loss, self.converged = loss, bool(torch.dist(before, after) <= _CONVERGED * after.norm())

    def rounds(self, count: int) -> "Fit":
        """Without a Trainer, as the controls and an update need it."""
        for _ in range(count):
            if not self.converged:
                objective = self.begin_round()
                self.end_round(objective, descend(objective, objective.size, EVALUATIONS))
        return self

    @torch.no_grad()
    @linear_algebra()
    def on(self, sessions: Sessions, scales: Embeddings, drift: Drift | None) -> "Fit":
        """A fit to other sessions that starts from this one. The scales and the drift are guesses, for all sessions."""
        old, description = self.estimate, self.source.description
        order, problem = (
            in_order(description, sessions),
            Problem.of(old.observation.problem.settings, description, sessions),
        )
        law = old.law if len(problem.laws) == len(old.observation.problem.laws) else 0
        motifs = [
            Motif(motif.post, motif.pre, Trajectory.through(problem.timeline(law), guess).improved())
            for motif, guess in zip(old.motifs, scales[order].double().numpy().T, strict=False)
        ]
        drift = torch.zeros(0) if drift is None else drift[order]
        estimate = Estimate(old.observation.on(self.source, order, problem, motifs, drift), motifs, law)
        estimate.update()
        estimate.put_in_order()
        return Fit(estimate, self.source, order, self.seed)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values only, so that a checkpoint never needs unpickling."""
        observation = self.estimate.observation
        motifs = [
            (one.post, one.pre, one.trajectory.prior, one.trajectory.precision, one.trajectory.information, one.gain)
            for one in self.estimate.motifs
        ]
        return {
            "blueprint": observation.scaffold.blueprint.to_dict(),
            "scaffold": dict(observation.scaffold.state_dict()),
            "observation": {name: _plain(value) for name, value in observation.state().items()},
            "motifs": _plain(motifs),
            "progress": _plain((self.order, self.seed, self.estimate.law, self.loss, self.converged)),
        }

    @classmethod
    @torch.no_grad()
    def restored(cls, state: dict[str, Any], source: WindowSource, device: Any = CPU, **settings: Any) -> "Fit":
        """`source` may have gained sessions since. `settings` take the place of the fit's own."""
        blueprint = Blueprint.from_dict(state["blueprint"])
        with torch.random.fork_rng(devices=[]):
            scaffold = Steer(blueprint)
        scaffold.load_state_dict(state["scaffold"])
        scaffold.settings = replace(scaffold.settings, **settings)
        order, seed, law, loss, converged = _arrays(state["progress"])
        problem = Problem.of(scaffold.settings, source.description, order)
        motifs = [
            Motif(Pattern(*post), Pattern(*pre), Trajectory(problem.timeline(law), TrajectoryPrior(*prior), *own), gain)
            for post, pre, prior, *own, gain in _arrays(state["motifs"])
        ]
        parts = {name: _arrays(value) for name, value in state["observation"].items()}
        observation = observation_of(scaffold).restored(parts, scaffold, source, order, problem, motifs, device)
        return cls(Estimate(observation, motifs, law), source, order, seed, loss, converged)

    @torch.no_grad()
    def _change(self) -> torch.Tensor:
        weights = self.estimate.observation.weights(self.estimate.motifs)
        return weights - weights.mean(0) * self.estimate.observation.problem.plastic


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding them takes longer than a small round."""
    return ThreadpoolController()


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": torch.from_numpy(value.copy())}
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return value.item() if isinstance(value, np.generic) else value


def _arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return value["array"].numpy()
    return [_arrays(part) for part in value] if isinstance(value, list) else value
