"""One subject's traces, with W₀, the fast model, the noise, and the drift of each channel's gain and baseline."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.stretches import Stretches
from steer_pl.data.windows import WindowSource
from steer_pl.inference.factor import Means, Motif
from steer_pl.inference.motifs import COST_OF_A_MOTIF
from steer_pl.inference.observation import NoImprovement, Observation, Update
from steer_pl.inference.problem import Problem
from steer_pl.inference.relevance import Matrix, Relevances
from steer_pl.inference.traces.drift import Coefficients, DriftPosterior, DriftPrior
from steer_pl.inference.traces.factor import KroneckerFactor
from steer_pl.inference.traces.likelihood import TraceLikelihood
from steer_pl.inference.traces.priors import trace_priors
from steer_pl.inference.traces.settling import settle
from steer_pl.kernels.filtering import Filter, Samples
from steer_pl.model.interference import KINDS, Interference
from steer_pl.model.interference.response import STRONG_EVIDENCE
from steer_pl.model.observations.link import Extent
from steer_pl.model.observations.network import Factored, Network
from steer_pl.model.observations.noise import Noise, estimate_noise
from steer_pl.model.observations.parameters import OWN_SPREAD, Layout, Parameters
from steer_pl.model.observations.rig import Drift, Usual
from steer_pl.model.observations.trace_factor import Quadratic, quadratic
from steer_pl.model.reading import read_stretches
from steer_pl.model.steer import Steer

_DAMPINGS, _SHARES = (1, 4, 16, 256), (1, 0.3, 0.1, 0)
_SLOWEST_POLE = 0.9
_IMITATED = 2  # drift can imitate most of a motif, but a motif less than half of a drift
_DRIFT_TURNS, _DRIFT_SHARES = 5, (1, 0.5, 0.2, 0.05)


@dataclass
class TraceObservation(Observation):
    scaffold: Steer
    problem: Problem
    recorded: Stretches
    data: Stretches  # the same without what the rig added, and with each sample's weight
    layout: Layout
    parameters: Parameters
    own_variance: Float[Tensor, "parameters"]  # of the prior on the units' own parts
    feedback: Float[Tensor, "axes axes"]
    baseline: Float[np.ndarray, "units features"]  # W₀ and the input weights, times each unit's step
    noise: Noise
    drift: Coefficients
    drift_prior: DriftPrior
    usual: Usual
    interference: Float[Tensor, "sessions kinds"]  # its sizes
    drift_cost: float = 0.0  # in log evidence, as is the next
    interference_cost: float = 0.0
    baseline_relevances: Relevances | None = None

    @classmethod
    def blank(cls, scaffold: Steer, problem: Problem, data: Stretches, layout: Layout) -> "TraceObservation":
        """No connections, and no drift."""
        count, (units, axes) = len(layout.names), layout.axes.shape
        return cls(
            scaffold,
            problem,
            data,
            data,
            layout,
            torch.zeros(count, 1 + units),
            torch.full([count], OWN_SPREAD**2),
            torch.zeros(axes, axes),
            np.zeros((units, units + data.inputs.shape[1])),
            Noise(torch.eye(units), torch.ones(data.sessions)),
            torch.zeros(0, 2, units),
            DriftPrior.vague(units),
            Usual.none(units),
            torch.zeros(data.sessions, len(KINDS)),
        )

    def step(self, motifs: list[Motif], update: Update | None) -> tuple[KroneckerFactor, list[Motif]]:
        """A motif can imitate drift, and would then keep it from being found. So a clear drift goes first."""
        before = self.baseline, self.baseline_relevances
        for turn in range(_DRIFT_TURNS):
            local = self.quadratic(motifs)
            factor, moved = self._step_weights(local, motifs, update)
            if turn + 1 == _DRIFT_TURNS or not (len(self.drift) and update):
                break
            drift, after = (
                self.drift_posterior(local.drift_score, local.drift),
                (self.baseline, self.baseline_relevances),
            )
            gain = drift.improvement - drift.divergence + self.drift_cost
            self.baseline, self.baseline_relevances = before
            rivals = [motif.gain for motif in moved if motif.is_new]
            explained = sum(rivals) + COST_OF_A_MOTIF * len(rivals)  # a faint motif's gain hides what it explains
            needed = max(_IMITATED * sum(rivals), explained, STRONG_EVIDENCE)
            if gain < needed or not self._step_drift(drift, local.loss, motifs):
                self.baseline, self.baseline_relevances = after
                break
        return factor, moved

    def factor(self, local: Quadratic, problem: Problem) -> KroneckerFactor:
        network = self.network
        zero = self.layout.extent.zero - network.origin
        above_zero = -(zero if network.rate_form else network.curve(zero)).double().numpy()
        step = np.inf if self.scaffold.latent else float(network.step.mean())
        stimuli, remembers = self.scaffold.blueprint.stimuli, self.layout.link.remembers
        priors = trace_priors(local, problem, stimuli, step, above_zero, remembers)
        return KroneckerFactor(local, priors, self.baseline, self.baseline_relevances, problem.settings.shared_weights)

    def drift_posterior(self, score: Drift, curvature: Matrix) -> DriftPosterior:
        walk = self.problem.walk
        score = torch.tensordot(torch.from_numpy(walk.modes.T).float(), score, 1)
        return DriftPosterior.of(self.drift_prior, self.drift, score, curvature, walk, self.drift_patterns)

    def _step_drift(self, found: DriftPosterior, loss: float, motifs: list[Motif]) -> bool:
        """As far as lowers the loss."""
        wanted, weights = found.at(torch.from_numpy(found.found.coordinates)), self.factored(self.means(motifs))
        for share in _DRIFT_SHARES:
            drift = torch.lerp(self.drift, wanted, share)
            after = float(
                self.noise.loss(self.network.filter(weights, self.session_drift(drift), self.data), self.data)
            )
            if loss - after > share * found.improvement / 2 > 0:
                self.drift, self.drift_prior, self.drift_cost = drift, found.prior, found.divergence
                return True
        return False

    def _step_weights(
        self, local: Quadratic, motifs: list[Motif], update: Update | None
    ) -> tuple[KroneckerFactor, list[Motif]]:
        """Where the factor misled, W₀ goes only a part of the way, and the step is made again on a weaker score."""
        network, before, relevances = self.network, self.baseline, self.baseline_relevances
        weights, drift = self.weights(motifs), self.session_drift()
        for damping in _DAMPINGS:
            self.baseline, self.baseline_relevances = before, relevances
            factor = self.factor(local._replace(score=local.score / damping), self.problem)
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
        raise NoImprovement

    def likelihood(self, factor: KroneckerFactor, motifs: list[Motif]) -> TraceLikelihood:
        return TraceLikelihood(self, factor, self.means(motifs))

    def deviance(self, motifs: list[Motif]) -> float:
        data, noise = self.data, self.noise
        spread = torch.logdet(noise.precision.double()) / len(noise.precision) + noise.trust.double().log()
        scored = data.scored_by_unit if len(data.weights) == 1 else data.predicted
        weighting = (data.weights.clamp(min=1e-9).log() * scored).sum(dtype=torch.float64)
        volume = float(data.scored_by_session.double() @ spread / 2 + weighting)
        return float(noise.loss(self.filter(motifs), data)) - volume + self.interference_cost

    def reweight(self, motifs: list[Motif]) -> None:
        self.measure_noise(motifs, settled=bool(motifs))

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
        data = stretches_of(self.scaffold, source, order, self.data.device)
        other = replace(self, problem=problem, recorded=data, data=data, drift=own)
        other.meet(motifs)
        return other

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
            "drift_prior": DriftPrior(*state["drift_prior"]),
            "usual": Usual(*state["usual"]),
        }
        observation = cls(scaffold, problem, data := stretches_of(scaffold, source, order, device), data, **parts)
        observation.read_rig(motifs)
        return observation

    @property
    def network(self) -> Network:
        return self.layout.network(self.parameters, self.feedback)

    @property
    def drift_patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """Each channel's recorded zero, and the strongest pattern of the noise."""
        shared = torch.linalg.eigh(self.noise.precision.double())[1][:, 0]
        return self.layout.extent.zero.double().numpy(), shared.numpy()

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

    def read_rig(self, motifs: list[Motif], settled: bool = True) -> Samples:
        """Take what the rig added out of the data, and weight the samples. Returns the errors.

        Without a stimulus, a change shows only in what the channels share. So the motifs must have had their turn.
        """
        network, weights, drift = self.network, self.factored(self.means(motifs)), self.session_drift()
        if self.scaffold.latent:
            return network.filter(weights, drift, self.data).record(self.data)[0]
        found = Interference(self.recorded, network, weights, drift, self.layout.link, self.scaffold.blueprint.stimuli)
        shared = (settled and not self.problem.is_trial) or found.stimuli > 0
        errors = found.remove(self.layout.extent.zero, self.scaffold.ones(), shared)
        self.data, self.usual = found.data, found.usual
        self.interference, self.interference_cost = found.sizes, found.cost
        return errors if settled else found.errors

    def measure_noise(self, motifs: list[Motif], settled: bool = True) -> None:
        """Until the motifs have had their turn and the fit has `settled`, slow errors may be theirs to explain."""
        errors = self.read_rig(motifs, settled)
        if self.scaffold.latent:  # its errors lie in the few directions of the lift
            precision = torch.eye(errors.shape[1]) / errors.square().mean().clamp(min=1e-12)
            self.noise = self.noise._replace(precision=precision)
        else:
            pole = min(_SLOWEST_POLE, 1 - float(self.network.step.mean())) * settled
            self.noise = estimate_noise(errors, self.data, self.noise.trust, pole, self.scaffold.blueprint.stimuli)

    def meet(self, motifs: list[Motif]) -> None:
        """Measure the noise of a new set of sessions."""
        self.noise = Noise(self.noise.precision, torch.ones(self.data.sessions))
        for _ in range(2):  # the first finds the sessions that would spoil the covariance
            self.measure_noise(motifs)


def stretches_of(scaffold: Steer, source: WindowSource, order: Sessions, device: torch.device) -> Stretches:
    data = read_stretches(scaffold, source, order, scaffold.settings.most_samples // len(order))
    return replace(data.with_all_channels(), device=device)
