"""One subject's traces, with W₀, the fast model, the noise, and the drift of each channel's gain and baseline."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.stretches import Stretches
from steer_pl.data.windows import WindowSource
from steer_pl.inference.factor import Means, Motif
from steer_pl.inference.observation import Observation, Update
from steer_pl.inference.problem import Problem
from steer_pl.inference.relevance import Relevances
from steer_pl.inference.traces.factor import KroneckerFactor
from steer_pl.inference.traces.likelihood import TraceLikelihood
from steer_pl.inference.traces.priors import trace_priors
from steer_pl.inference.traces.settling import settle
from steer_pl.kernels.filtering import Filter, Samples
from steer_pl.model.observations.link import Extent
from steer_pl.model.observations.network import Factored, Network
from steer_pl.model.observations.noise import Noise, estimate_noise, weighted
from steer_pl.model.observations.parameters import OWN_SPREAD, Layout, Parameters
from steer_pl.model.observations.rig import Drift
from steer_pl.model.observations.trace_factor import Quadratic, quadratic
from steer_pl.model.reading import read_stretches
from steer_pl.model.steer import Steer

_DAMPINGS, _SHARES = (1, 4, 16, 256), (1, 0.3, 0.1, 0)
_SLOWEST_POLE = 0.9


@dataclass
class TraceObservation(Observation):
    scaffold: Steer
    problem: Problem
    data: Stretches
    layout: Layout
    parameters: Parameters
    own_variance: Float[Tensor, "parameters"]  # of the prior on the units' own parts
    feedback: Float[Tensor, "axes axes"]
    baseline: Float[np.ndarray, "units features"]  # W₀ and the input weights, times each unit's step
    noise: Noise
    drift: Float[Tensor, "modes 2 units"]  # along the problem's walk
    drift_variance: Float[np.ndarray, "2"] = field(default_factory=lambda: np.zeros(2))
    roughness: float = 0.0  # the share of the drift's variance that does not last from one session to the next
    baseline_relevances: Relevances | None = None
    growth: float = 0.0  # see `model.observations.noise`

    @classmethod
    def blank(cls, scaffold: Steer, problem: Problem, data: Stretches, layout: Layout) -> "TraceObservation":
        """No connections, and no drift."""
        count, (units, axes) = len(layout.names), layout.axes.shape
        return cls(
            scaffold,
            problem,
            data,
            layout,
            torch.zeros(count, 1 + units),
            torch.full([count], OWN_SPREAD**2),
            torch.zeros(axes, axes),
            np.zeros((units, units + data.inputs.shape[1])),
            Noise(torch.eye(units), torch.ones(data.sessions)),
            torch.zeros(0, 2, units),
        )

    def step(self, motifs: list[Motif], update: Update | None) -> tuple[KroneckerFactor, list[Motif]]:
        """Where the factor misled, W₀ goes only a part of the way, and the step is made again on a weaker score."""
        network, before, relevances = self.network, self.baseline, self.baseline_relevances
        weights, drift, local = self.weights(motifs), self.session_drift(), self.quadratic(motifs)
        zero = self.layout.extent.zero - network.origin
        above_zero = -(zero if network.rate_form else network.curve(zero)).double().numpy()
        step = np.inf if self.scaffold.latent else float(network.step.mean())
        priors = trace_priors(local, self.problem, self.scaffold.blueprint.stimuli, step, above_zero)
        for damping in _DAMPINGS:
            damped = local._replace(score=local.score / damping)
            factor = KroneckerFactor(damped, priors, before, relevances, self.problem.settings.shared_weights)
            factor.update_baseline()
            if update:
                motifs = update(factor)
                factor.update_baseline()
            self.baseline_relevances = factor.relevances
            for share in _SHARES:
                self.baseline = before + share * (factor.baseline - before)
                moved = self.factored(self.means(motifs))
                loss = float(self.noise.loss(network.filter(moved, drift, self.data), self.data))
                # Beyond twice the expected curvature, a Newton step does harm.
                if loss < local.loss or local.steeper(moved.whole() - weights, loss) < 2:
                    return factor, motifs
        return factor, motifs

    def likelihood(self, factor: KroneckerFactor, motifs: list[Motif]) -> TraceLikelihood:
        return TraceLikelihood(self, factor, self.means(motifs))

    def deviance(self, motifs: list[Motif]) -> float:
        data, noise = self.data, self.noise
        spread = torch.logdet(noise.precision.double()) / len(noise.precision) + noise.trust.double().log()
        scored = data.scored_by_unit if len(data.weights) == 1 else data.predicted
        weighting = (data.weights.clamp(min=1e-9).log() * scored).sum(dtype=torch.float64)
        return float(noise.loss(self.filter(motifs), data) - data.scored_by_session.double() @ spread / 2 - weighting)

    @property
    def values(self) -> float:
        return float(self.data.scored_by_unit.sum())

    def weights(self, motifs: list[Motif]) -> Float[Tensor, "sessions units features"]:
        return self.factored(self.means(motifs)).whole()

    def size(self, motif: Motif) -> float:
        return float(np.linalg.norm(motif.post.mean / self.network.step.numpy()) * np.linalg.norm(motif.pre.mean))

    def settled(self, motifs: list[Motif]) -> list[Motif]:
        return settle(self, motifs)

    def on(
        self, source: WindowSource, order: Sessions, problem: Problem, motifs: list[Motif], drift: Drift
    ) -> "TraceObservation":
        modes = torch.from_numpy(problem.walk.modes.T).float()
        own = torch.tensordot(modes, drift, 1) if len(self.drift) else self.drift
        other = replace(
            self, problem=problem, data=stretches_of(self.scaffold, source, order, self.data.device), drift=own
        )
        other.meet(motifs)
        return other

    def state(self) -> dict[str, Any]:
        return {one.name: getattr(self, one.name) for one in fields(self)[3:]}

    @classmethod
    def restored(
        cls,
        state: dict[str, Any],
        scaffold: Steer,
        source: WindowSource,
        order: Sessions,
        problem: Problem,
        motifs: list[Motif],
        device: torch.device,
    ) -> "TraceObservation":
        layout = Layout(*state["layout"])
        parts: dict[str, Any] = state | {
            "layout": layout._replace(extent=Extent(*layout.extent)),
            "noise": Noise(*state["noise"]),
        }
        observation = cls(scaffold, problem, stretches_of(scaffold, source, order, device), **parts)
        observation.reweight(motifs)
        return observation

    @property
    def network(self) -> Network:
        return self.layout.network(self.parameters, self.feedback)

    @property
    def drift_spread(self) -> float:
        """The variance across sessions of a walk with unit steps."""
        return float(self.problem.walk.variances.sum() / max(1, self.data.sessions - 1))

    def session_drift(self, coefficients: Float[Tensor, "modes 2 units"] | None = None) -> Drift:
        own = self.drift if coefficients is None else coefficients
        return torch.tensordot(torch.from_numpy(self.problem.walk.modes[:, : len(own)]).float(), own, 1)

    def means(self, motifs: list[Motif]) -> Means:
        units, features = self.baseline.shape
        return Means.of(motifs, (units, features, self.data.sessions))

    def factored(self, means: Means, baseline: Tensor | None = None, resting: Tensor | None = None) -> Factored:
        """Each session's step weights. W₀, and the input that keeps the network at rest, default to the present."""
        shared = (torch.from_numpy(self.baseline) if baseline is None else baseline).float()
        bias = shared[:, -1] + (self.network.resting if resting is None else resting)
        post, pre, scales = (part.float() for part in means)
        shared = torch.column_stack([shared[:, :-1], bias])
        return Factored(torch.cat([shared[None], post[:, :, None] * pre[:, None]]), scales.T)

    def filter(self, motifs: list[Motif]) -> Filter:
        return self.network.filter(self.factored(self.means(motifs)), self.session_drift(), self.data)

    def quadratic(self, motifs: list[Motif]) -> Quadratic:
        return quadratic(self.network, self.weights(motifs), self.session_drift(), self.data, self.noise)

    def reweight(self, motifs: list[Motif]) -> Samples:
        """Give the samples the weights that go with what is predicted for them. Returns the errors."""
        model, link, zero = self.filter(motifs), self.layout.link, self.layout.extent.zero
        errors, states = model.record(self.data)
        relative = None if self.scaffold.latent else link.relative_variance(model, self.data, errors, states, zero)
        if relative is not None:
            self.growth = link.growth(self.data, errors, relative, zero)
            self.data = weighted(self.data, relative, self.growth)
        return errors

    def measure_noise(self, motifs: list[Motif], slow: bool = True) -> None:
        errors, pole = self.reweight(motifs), min(_SLOWEST_POLE, 1 - float(self.network.step.mean())) * slow
        if self.scaffold.latent:  # its errors lie in the few directions of the lift
            precision = torch.eye(errors.shape[1]) / errors.square().mean().clamp(min=1e-12)
            self.noise = self.noise._replace(precision=precision)
        else:
            self.noise = estimate_noise(errors, self.data, self.noise.trust, pole, self.scaffold.blueprint.stimuli)

    def meet(self, motifs: list[Motif]) -> None:
        """Measure the noise of a new set of sessions."""
        self.noise = Noise(self.noise.precision, torch.ones(self.data.sessions))
        for _ in range(2):  # the first finds the sessions that would spoil the covariance
            self.measure_noise(motifs)


def stretches_of(scaffold: Steer, source: WindowSource, order: Sessions, device: torch.device) -> Stretches:
    data = read_stretches(scaffold, source, order, scaffold.settings.most_samples // len(order))
    return replace(data.with_all_channels(), device=device)
