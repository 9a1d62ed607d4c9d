"""The state of a fit, and the round that improves it.

A round first moves each factor to its posterior on a quadratic approximation of the likelihood, which also sets the
priors' strengths and the number of motifs. Then L-BFGS moves everything at once on the exact likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.inference.course import Timeline
from steer_pl.inference.fitted_law import likeliest_law
from steer_pl.inference.knobs import NAMES, OWN_SPREAD, Knobs, Layout
from steer_pl.inference.likelihood import Factored, Network, Noise, estimate_noise
from steer_pl.inference.motif_posterior import Fixed, Motif, Priors, Sweep
from steer_pl.inference.quadratic import quadratic
from steer_pl.inference.relevance import Weights
from steer_pl.inference.timelines import Candidate, lawless, prior_timeline
from steer_pl.inference.weighting import growth_with_rate, likeliest_growth, relative_rates, squared_slopes, weighted
from steer_pl.kernels.filtering import Filter, Samples
from steer_pl.model.observation import Drift
from steer_pl.model.settings import ModelSettings

Walk = tuple[Float[np.ndarray, "courses"], Float[np.ndarray, "sessions courses"]]  # variances, and courses

BREAKDOWNS = (np.linalg.LinAlgError, torch.linalg.LinAlgError)  # what a matrix that is no longer finite gives
DIVERGED = "The fit diverged. Look for artefacts with steer-pl inspect --plot, or set --model.observation."

_NEW_MOTIFS, MOST_MOTIFS = 2, 16
_DRIFT_COURSES = 48
_DAMPINGS, _SHARES = (1, 4, 16, 256), (1, 0.3, 0.1, 0)
_SLOWEST_POLE = 0.9
_PROBES = 200


@dataclass
class Problem:
    """The sessions that a fit sees, in a timeline's order."""

    settings: ModelSettings
    stimuli: int
    data: Stretches
    laws: list[Candidate]
    walk: Walk  # of the drift
    silence: Float[Tensor, "inputs"] | None  # the inputs without a stimulus, if the origin is to be the rest there
    fixed: Fixed = None
    noise_is_known: bool = False  # so that the evidence for two hypotheses differs by nothing else

    @property
    def latent(self) -> bool:
        """A lifted state is a function of the recording. It has no instrument, and so no filter and no drift."""
        return self.settings.state != "recording"

    @property
    def drifting(self) -> bool:
        return self.plastic and not self.latent

    @property
    def plastic(self) -> bool:
        return self.settings.encoder != "none"

    def timeline(self, law: int) -> Timeline:
        return prior_timeline(self.laws[law], self.settings)

    def sample(self, samples: int) -> "Problem":
        """Evenly spread sessions, without a law."""
        sessions, whole = self.data.spread_sessions(samples), self.laws[0].timeline
        first = np.diff(whole.first.cumsum()[sessions], prepend=0) > 0
        timeline = lawless(Timeline(first, np.ones(len(sessions)), whole.terms[sessions], whole.shapes))
        laws = [self.laws[0]._replace(timeline=timeline)]
        return replace(
            self, data=self.data.of_sessions(sessions).with_all_channels(), laws=laws, walk=slow_walk(timeline)
        )

    @property
    def drift_spread(self) -> float:
        """The variance across sessions of a walk with unit steps."""
        return float(self.walk[0].sum() / (self.data.sessions - 1))

    def drift(self, coefficients: Float[Tensor, "courses 2 units"]) -> Drift:
        return torch.tensordot(torch.from_numpy(self.walk[1][:, : len(coefficients)]).float(), coefficients, 1)


@dataclass
class Estimate:
    layout: Layout
    knobs: Knobs
    feedback: Float[Tensor, "axes axes"]
    shared: Float[np.ndarray, "units features"]
    noise: Noise
    drift: Float[Tensor, "courses 2 units"]
    drift_variance: Float[np.ndarray, "2"] = field(default_factory=lambda: np.zeros(2))
    roughness: float = 0.0  # the share of the drift's variance that does not last from one session to the next
    own_variance: Float[Tensor, "knobs"] = field(default_factory=lambda: torch.full([len(NAMES)], OWN_SPREAD**2))
    shared_weights: Weights | None = None
    motifs: list[Motif] = field(default_factory=list)
    law: int = 0
    objective: float = np.nan
    converged: bool = False
    growth: float = 0.0  # see `weighting`

    @classmethod
    def blank(cls, problem: Problem, layout: Layout) -> "Estimate":
        """No connections, and no change."""
        data, units = problem.data, len(layout.origin)
        noise = Noise(torch.eye(units), torch.ones(data.sessions))
        shared = np.zeros((units, units + data.inputs.shape[1]))
        return cls(
            layout,
            torch.zeros(len(NAMES), 1 + units),
            torch.zeros(2 * layout.axes.shape[1:]),
            shared,
            noise,
            torch.zeros(0, 2, units),
        )

    @property
    def network(self) -> Network:
        return self.layout.network(self.knobs, self.feedback)

    def factors(self) -> tuple[Tensor, Tensor, Tensor]:
        """The means of a, b and z, with a row for each motif."""
        sizes = (*self.shared.shape, len(self.noise.trust))
        rows = [(motif.post.mean, motif.pre.mean, motif.course.mean) for motif in self.motifs]
        post, pre, courses = (
            torch.tensor(np.reshape([row[part] for row in rows], (len(rows), size)), dtype=torch.float32)
            for part, size in enumerate(sizes)
        )
        return post, pre, courses

    def weights(self) -> Factored:
        shared = torch.from_numpy(self.shared).float()
        return self.completed(step_weights(shared, self.network.resting, *self.factors()))

    def completed(self, weights: Factored) -> Factored:
        """With whatever changes beside the motifs. Only a null hypothesis has anything to add."""
        return weights

    def filter(self, problem: Problem) -> Filter:
        return self.network.filter(self.weights(), problem.drift(self.drift), problem.data)

    def errors(self, problem: Problem) -> Samples:
        return self.filter(problem).record(problem.data)[0]

    def reweight(self, problem: Problem) -> Samples:
        """Give the samples the weights that go with what is predicted for them. Returns the errors."""
        model = self.filter(problem)
        errors, states = model.record(problem.data)
        if self.layout.observation == "counts":
            relative = relative_rates(problem.data, errors, self.layout.zero)
            self.growth = growth_with_rate(problem.data, errors, relative, self.layout.zero)
        elif model.rate_form and not problem.latent:
            relative = squared_slopes(model, problem.data, errors, states)
            self.growth = likeliest_growth(problem.data, errors, relative)
        else:
            return errors
        problem.data = weighted(problem.data, relative, self.growth)
        return errors

    def measure_noise(self, problem: Problem, slow: bool = True) -> None:
        errors = self.reweight(problem)
        pole = min(_SLOWEST_POLE, 1 - float(self.network.step.mean())) * slow
        if problem.latent:  # its errors lie in the few directions of the lift
            self.noise = self.noise._replace(
                precision=torch.eye(errors.shape[1]) / errors.square().mean().clamp(min=1e-12)
            )
        else:
            self.noise = estimate_noise(errors, problem.data, self.noise.trust, pole, problem.stimuli)

    def meet(self, problem: Problem) -> None:
        """Adapt to a new set of sessions, whose courses and drift have been guessed."""
        self.noise, self.converged = Noise(self.noise.precision, torch.ones(problem.data.sessions)), False
        for _ in range(2):  # the first finds the sessions that would spoil the covariance
            self.measure_noise(problem)
        self.sweep(problem, problem.plastic)

    def probes(self, problem: Problem) -> tuple[Samples, Float[Tensor, "samples inputs"]]:
        """A sample of what the nonlinearity acts on, measured from the origin, and the inputs to the step after."""
        sessions, network = problem.data.spread_sessions(_PROBES * 10), self.network
        data, weights = problem.data.of_sessions(sessions), self.weights().of_sessions(sessions)
        rows = slice(None, None, 1 + len(data.activity) // _PROBES)
        states = network.filter(weights, problem.drift(self.drift)[sessions], data).record(data)[1]
        inputs = data.inputs.roll(-1, 0)[rows]
        if not network.rate_form:
            return states[rows] / network.gain + network.centre - network.origin, inputs
        return (network.features(states, data)[rows] @ weights.mean()[0].T - network.resting) / network.step, inputs

    def deviance(self, problem: Problem) -> float:
        """Minus the log likelihood, up to a constant."""
        data, noise = problem.data, self.noise
        spread = torch.logdet(noise.precision.double()) / len(noise.precision) + noise.trust.double().log()
        scored = data.scored_by_unit if len(data.weights) == 1 else data.predicted
        weighting = (data.weights.clamp(min=1e-9).log() * scored).sum(dtype=torch.float64)
        return float(noise.loss(self.filter(problem), data) - data.scored_by_session.double() @ spread / 2 - weighting)

    def sweep(self, problem: Problem, with_motifs: bool = True) -> Sweep:
        """Where the approximation misled, Θ₀ goes only a part of the way, and then the sweep is made again with
        weaker pulls."""
        settings, network, data = problem.settings, self.network, problem.data
        before, weights, drift = dict(vars(self)), self.weights().whole(), problem.drift(self.drift)
        local = quadratic(network, weights, drift, data, self.noise)
        zero = self.layout.zero - network.origin
        above_zero = -(zero if network.rate_form else network.curve(zero)).double().numpy()
        step = np.inf if problem.latent else float(network.step.mean())
        priors = Priors.of(local, settings, problem.stimuli, step, above_zero, problem.fixed)
        for damping in _DAMPINGS:
            vars(self).update(before)
            sweep = Sweep(local._replace(pulls=local.pulls / damping), priors, settings)
            self._update_shared(sweep)
            if with_motifs:
                self._update_motifs(sweep, problem)
                self._update_shared(sweep)
            whole = self.shared - before["shared"]
            for share in _SHARES:
                self.shared = before["shared"] + share * whole
                moved = self.weights()
                loss = float(self.noise.loss(network.filter(moved, drift, data), data))
                # Beyond twice the expected curvature, a Newton step does harm.
                if loss < local.loss or local.steeper(moved.whole() - weights, loss) < 2:
                    return sweep
        return sweep

    def put_in_order(self) -> None:
        """The motif that changes the weights most comes first."""
        step = self.network.step.numpy()
        self.motifs = sorted((motif.upright() for motif in self.motifs), key=lambda motif: -motif.size(step))

    def _update_shared(self, sweep: Sweep) -> None:
        shared = sweep.shared(self.shared, self.shared_weights)
        self.shared, self.shared_weights = sweep.axes @ shared.mean, shared.weights

    def _update_motifs(self, sweep: Sweep, problem: Problem) -> None:
        if self.motifs and len(problem.timeline(self.law).shapes):
            self.law = likeliest_law(problem.laws, [motif.course for motif in self.motifs])
        timeline, rank = problem.timeline(self.law), problem.settings.rank
        self.motifs = grown_motifs(sweep, self.motifs, timeline, problem.walk, rank, lambda: self._update_shared(sweep))


class MotifUpdates(Protocol):
    def shift(self, motif: Motif, sign: int) -> None: ...

    def updated(self, motif: Motif, iterations: int) -> Motif: ...

    def proposed(self, timeline: Timeline, smoother: Float[np.ndarray, "courses sessions"]) -> Motif: ...


def grown_motifs(
    sweep: MotifUpdates,
    motifs: list[Motif],
    timeline: Timeline,
    walk: Walk,
    rank: int | None,
    before_proposing: Callable[[], None] = lambda: None,
) -> list[Motif]:
    """Update each motif, drop those that do not raise the evidence, and add a few that do."""
    kept = []
    for old in motifs:
        sweep.shift(old, -1)
        motif = sweep.updated(replace(old, course=old.course.on(timeline)), 2)
        if rank or motif.gain > 0:
            sweep.shift(motif, 1)
            kept.append(motif)
    variances, courses = walk
    # Slow courses are tried first, since noise hides them least. Then any course.
    smoothers = [(courses * (variances / variances[0]) ** 0.25).T, courses.T]
    # The number grows slowly, so that the drift and the knobs explain what they can before more motifs do.
    most = rank or min(MOST_MOTIFS, len(motifs) + _NEW_MOTIFS)
    while len(kept) < most and smoothers:
        before_proposing()
        motif = sweep.proposed(timeline, smoothers[0])
        if rank or motif.gain > 0:
            sweep.shift(motif, 1)
            kept.append(motif)
        else:
            smoothers.pop(0)
    if not kept:  # a model has at least one motif, and this one has all but vanished
        sweep.shift(motif, 1)
    return kept or [motif]


def step_weights(
    shared: Float[Tensor, "units features"],
    resting: Float[Tensor, "units"],
    post: Float[Tensor, "rank units"],
    pre: Float[Tensor, "rank features"],
    courses: Float[Tensor, "rank sessions"],
) -> Factored:
    shared = torch.cat([shared[:, :-1], shared[:, -1:] + resting[:, None]], 1)
    return Factored(torch.cat([shared[None], post[:, :, None] * pre[:, None]]), courses.T)


def slow_walk(timeline: Timeline) -> Walk:
    """The slowest components of a centred random walk, in which each subject starts afresh."""
    subject = timeline.first.cumsum()
    steps = np.where(timeline.first, len(subject) / subject[-1], timeline.intervals)
    elapsed = steps.cumsum() - (steps.cumsum() - steps)[timeline.first][subject - 1]
    covariance = np.minimum(elapsed, elapsed[:, None]) * (subject == subject[:, None])
    covariance -= covariance.mean(0)
    variances, courses = np.linalg.eigh(covariance - covariance.mean(1, keepdims=True))
    count = min(_DRIFT_COURSES, len(subject) - 1)
    return variances[: -count - 1 : -1].clip(1e-9), courses[:, : -count - 1 : -1].copy()
