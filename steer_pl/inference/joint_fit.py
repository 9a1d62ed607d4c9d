"""A fit of the generative model to some of the sessions: its start, its rounds, and its state for a checkpoint."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError
from steer_pl.inference.beginning import begin
from steer_pl.inference.course import Course
from steer_pl.inference.estimate import BREAKDOWNS, DIVERGED, Estimate, Problem, slow_walk
from steer_pl.inference.export import Exported, export
from steer_pl.inference.history import History
from steer_pl.inference.joint import improve
from steer_pl.inference.knobs import Layout
from steer_pl.inference.likelihood import Noise, read_stretches
from steer_pl.inference.motif_posterior import Motif
from steer_pl.inference.plain_state import from_plain, motifs_from, motifs_to, to_plain
from steer_pl.inference.timelines import candidates, in_order
from steer_pl.model.steer import Steer

_EVALUATIONS = 15
_ABSURD = 10  # an objective per value. Predicting nothing at all gives about 1
CONVERGED = 0.1  # how far a round moves the change of the weights, relative to its size


@contextmanager
def linear_algebra() -> Iterator[None]:
    """NumPy's threads would wait for work on the cores that PyTorch needs, and its matrices here are small."""
    try:
        with threadpool_limits(1, "blas"):
            yield
    except BREAKDOWNS as error:
        raise SteerError(DIVERGED) from error


class JointFit:
    """Reads `sessions` and no others. `scaffold` gives the settings, the scaling and the state."""

    estimate: Estimate
    _exported: Exported | None = None

    def __init__(self, scaffold: Steer, source: WindowSource, sessions: Sessions, seed: int) -> None:
        self.scaffold, self.source, self.seed = scaffold, source, seed
        self.order, stimuli = in_order(source.description, sessions), scaffold.blueprint.stimuli
        samples_each = scaffold.settings.most_samples // len(sessions)
        data = read_stretches(scaffold, source, self.order, samples_each).with_all_channels()
        laws = candidates(source.description, sessions)
        at_rest = stimuli and not scaffold.settings.centre and not scaffold.latent
        silence = scaffold.standardiser.read_stimulus(torch.zeros(stimuli)) if at_rest else None
        self.problem = Problem(scaffold.settings, stimuli, data, laws, slow_walk(laws[0].timeline), silence)

    def start(self, observations: list[str]) -> dict[str, float]:
        """Minus the log evidence for each of the `observations`."""
        with linear_algebra():
            self.estimate, costs = begin(self.scaffold, self.problem, observations)
        self.estimate.put_in_order()
        return costs

    def round(self) -> float:
        """The objective afterwards, per recorded value. Once a round has changed little, the others do nothing."""
        estimate, problem = self.estimate, self.problem
        if not estimate.converged:
            before, self._exported = estimate.weights().whole(), None
            with linear_algebra():
                complexity = improve(problem, estimate, _EVALUATIONS, problem.plastic)
            estimate.put_in_order()
            values = float(problem.data.scored_by_unit.sum())
            estimate.objective = (estimate.deviance(problem) + complexity) / max(values, 1)
            if not (values and estimate.objective < _ABSURD):
                raise SteerError(DIVERGED)
            old, new = (weights - weights.mean(0) * problem.plastic for weights in (before, estimate.weights().whole()))
            estimate.converged = bool(torch.dist(old, new) < CONVERGED * new.norm())
        return estimate.objective

    def export(self) -> Exported:
        if self._exported is None:
            with linear_algebra():
                known = self.source.description
                self._exported = export(self.scaffold, self.problem, self.estimate, known, self.order, self.seed)
        return self._exported

    @torch.no_grad()
    def on(self, sessions: Sessions, history: History) -> "JointFit":
        """A fit to other sessions that starts from this one. `history` is what this one's model made of them."""
        other = JointFit(self.scaffold, self.source, sessions, self.seed)
        problem, old, known = other.problem, self.estimate, history.pooled.double().numpy()
        law = old.law if len(problem.laws) == len(self.problem.laws) else 0
        courses = (Course.through(problem.timeline(law), values).improved() for values in known[other.order].T)
        motifs = [Motif(motif.post, motif.pre, course) for motif, course in zip(old.motifs, courses, strict=False)]
        drift = old.drift
        if len(drift) and history.drift is not None:
            drift = torch.tensordot(torch.from_numpy(problem.walk[1].T).float(), history.drift.pooled[other.order], 1)
        other.estimate = replace(old, motifs=motifs, drift=drift, law=law)
        with linear_algebra():
            other.estimate.meet(problem)
        other.estimate.put_in_order()
        return other

    def state(self) -> dict[str, Any]:
        return to_plain(vars(self.estimate) | {"motifs": motifs_to(self.estimate.motifs)})

    def restore(self, state: dict[str, Any]) -> None:
        parts = from_plain(state)
        motifs = motifs_from(parts["motifs"], self.problem.timeline(parts["law"]))
        parts |= {"layout": Layout(*parts["layout"]), "noise": Noise(*parts["noise"]), "motifs": motifs}
        self.estimate, self._exported = Estimate(**parts), None
        self.estimate.reweight(self.problem)
