"""The lifecycle of one subject's fit, for every kind of recording."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError
from steer_pl.inference.descent import descend
from steer_pl.inference.estimate import BREAKDOWNS, Estimate
from steer_pl.inference.factor import Motif, Pattern
from steer_pl.inference.objective import Move, Objective
from steer_pl.inference.problem import Problem
from steer_pl.inference.start import observation_of, scaffold_for, start
from steer_pl.inference.timelines import in_order
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.inference.trajectory import Trajectory, TrajectoryPrior
from steer_pl.model.encoders import Embeddings
from steer_pl.model.observations.rig import Drift
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.steer import Steer

CPU = torch.device("cpu")
EVALUATIONS = 15  # of the objective, in a round

# A round is the last if it moves the change of the weights by less than this share of it, and gains less than this
# share of the change's log evidence, plus so much in all and for each value.
_CONVERGED, _NEGLIGIBLE, _PER_VALUE = 0.1, 10, 1e-4
_UNFIT = (
    "The model cannot be fitted to these values. Look at them with steer-pl inspect --plot, or set --model.observation."
)


@contextmanager
def linear_algebra() -> Iterator[None]:
    """NumPy's threads would wait for work on the cores that PyTorch needs, and its matrices here are small."""
    try:
        with _thread_pools().limit(limits=1, user_api="blas"):
            yield
    except BREAKDOWNS as error:
        raise SteerError(_UNFIT) from error


@dataclass
class Fit:
    """It reads the sessions in `order` and no others. The likelihood of traces is evaluated on `device`."""

    estimate: Estimate
    source: WindowSource
    order: Sessions
    seed: int
    loss: float = np.nan  # the objective after the last round, per recorded value
    converged: bool = False
    _before: torch.Tensor | None = None  # the change of the weights, when a round began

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

    @property
    def form(self) -> Literal["voltage", "rate"] | None:
        """That which the start chose for traces."""
        own = self.estimate.observation
        return ("rate" if own.layout.rate_form else "voltage") if isinstance(own, TraceObservation) else None

    @linear_algebra()
    def begin_round(self) -> Objective | None:
        """None if no step could be made, which ends the fit."""
        self._before = self._change()
        if (objective := self.estimate.begin_round()) is None:
            self._judge_round()
        return objective

    @linear_algebra()
    def end_round(self, objective: Objective, move: Move) -> None:
        self.estimate.end_round(objective, move)
        self._judge_round()

    def rounds(self, count: int) -> "Fit":
        """Without a Trainer, as the controls and an update need it."""
        for _ in range(count):
            if not self.converged and (objective := self.begin_round()):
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
            "progress": _plain(
                (self.order, self.seed, self.estimate.law, self.estimate.divergence, self.loss, self.converged)
            ),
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
        order, seed, law, divergence, *progress = _arrays(state["progress"])
        problem = Problem.of(scaffold.settings, source.description, order)
        motifs = [
            Motif(Pattern(*post), Pattern(*pre), Trajectory(problem.timeline(law), TrajectoryPrior(*prior), *own), gain)
            for post, pre, prior, *own, gain in _arrays(state["motifs"])
        ]
        parts = {name: _arrays(value) for name, value in state["observation"].items()}
        observation = observation_of(scaffold).restored(parts, scaffold, source, order, problem, motifs, device)
        return cls(Estimate(observation, motifs, law, divergence), source, order, seed, *progress)

    def _judge_round(self) -> None:
        estimate, values = self.estimate, max(self.estimate.observation.values, 1)
        assert self._before is not None
        estimate.put_in_order()
        after, found = self._change(), sum(max(motif.gain, 0) for motif in estimate.motifs)
        still = torch.dist(self._before, after) <= _CONVERGED * after.norm()
        self.loss = (estimate.deviance() + np.nan_to_num(estimate.divergence, posinf=0)) / values
        self.converged = bool(still and estimate.improvement <= _CONVERGED * found + _NEGLIGIBLE + _PER_VALUE * values)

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
