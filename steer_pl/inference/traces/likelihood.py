"""The traces' term in the objective: the errors of the filter's rollouts. W₀, the fast model and the drift move."""

from itertools import combinations_with_replacement
from typing import TYPE_CHECKING, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.factor import Means, Motif
from steer_pl.inference.objective import GaussianBlock
from steer_pl.inference.observation import Likelihood
from steer_pl.inference.traces.compensation import Compensation
from steer_pl.inference.traces.factor import KroneckerFactor
from steer_pl.inference.traces.settling import probes
from steer_pl.kernels.filtering import Samples
from steer_pl.model.interference.response import STRONG_EVIDENCE
from steer_pl.model.observations.network import NUDGE, Network
from steer_pl.model.observations.parameters import GAIN, OWN_SPREAD, TILT, Parameters
from steer_pl.model.observations.rig import Drift

if TYPE_CHECKING:
    from steer_pl.inference.traces.observation import TraceObservation

_PROBE_SAMPLES = 8_000
_FEEDBACK_SPREAD = 0.2  # a filter that feeds back much more of an error than this soon rings
CURVE_SPREAD = 0.15  # of the units' own nonlinearities. Left to the evidence, they take up every flaw of the model
_INEXACT = 0.01  # of curvatures from finite differences


class CorrelatedBlock(GaussianBlock):
    """The parameters of one unit, and the common ones, move together. `spread` has a triangular root for each."""

    def at(self, move: Tensor) -> Tensor:
        return self.start + (self.spread @ move.T[..., None])[..., 0].T

    def divergence(self, move: Tensor) -> float:
        spread = self.spread.diagonal(0, 1, 2)
        return float(self.penalty(move) - spread[spread > 0].log().sum())


class _Point(NamedTuple):
    parameters: Parameters
    feedback: Float[Tensor, "axes axes"]
    drift: Float[Tensor, "modes 2 units"]
    baseline: Float[Tensor, "units features"]
    network: Network


class TraceLikelihood(Likelihood):
    """Making one also moves the variances of the observation's priors a step up the evidence."""

    blocks: list[GaussianBlock]

    def __init__(self, own: "TraceObservation", factor: KroneckerFactor, means: Means) -> None:
        self.own, self.compensation = own, Compensation(own.network, *probes(own, means), factor)
        in_parameters, in_feedback = self._curvatures(means)
        self.scale = self._parameter_scale(in_parameters.diagonal(0, 1, 2).T)
        scale, free = self.scale.T.double(), own.layout.free.T
        precision = in_parameters.nan_to_num(0, 0, 0) * scale[:, None] * scale[..., None] + torch.eye(len(self.scale))
        roots = torch.linalg.cholesky(torch.linalg.inv(precision)) * free[:, None] * free[..., None]
        feedback_spread = (1 + in_feedback * _FEEDBACK_SPREAD**2).rsqrt()
        self.drift = own.drift_posterior(self._drift_score(means), factor.drift_curvature) if len(own.drift) else None
        if self.drift and self.drift.found.log_evidence < self.drift.prior.cost + STRONG_EVIDENCE:
            self.drift = None  # or it would take up a weak motif little by little
        self.axes, self.basis = torch.from_numpy(factor.axes), torch.from_numpy(factor.posterior.basis)
        found = factor.posterior
        self.blocks = [
            CorrelatedBlock((own.parameters / self.scale).double(), roots),
            GaussianBlock(own.feedback.double() / _FEEDBACK_SPREAD, feedback_spread.double()),
            self.drift.block if self.drift else GaussianBlock(*torch.zeros(2, 0).double()),
            GaussianBlock.of(found._replace(coordinates=found.locate(factor.dual.T @ own.baseline))),
        ]
        # The descent begins at the present weights, also where the step refused to go to W₀'s posterior mean.
        self.ruled_out = torch.from_numpy(own.baseline) - self.axes @ (self.blocks[-1].start @ self.basis.T)
        self._latest: tuple[Tensor, _Point] | None = None

    def rescaled(self, moves: list[Tensor], means: Means) -> Means:
        rows, columns = self.compensation.factors(self._at(moves).network)
        return Means(means.post * rows, means.pre * columns, means.scales)

    def loss(self, moves: list[Tensor], means: Means) -> Float[Tensor, ""]:
        own, (_, _, drift, baseline, network) = self.own, self._at(moves)
        model = network.filter(own.factored(means, baseline, network.resting), own.session_drift(drift), own.data)
        return own.noise.loss(model, own.data) + self.compensation.cost(network)

    def accept(self, moves: list[Tensor], motifs: list[Motif]) -> float:
        own = self.own
        own.parameters, own.feedback, own.drift, baseline, network = self._at(moves)
        own.baseline = baseline.numpy()
        divergences = [block.divergence(move) for block, move in zip(self.blocks, moves, strict=True)]
        own.drift_prior, own.drift_cost = self.drift.prior if self.drift else own.drift_prior, divergences[2]
        return sum(divergences) + float(self.compensation.cost(network))

    def _at(self, moves: list[Tensor]) -> _Point:
        """An evaluation asks twice."""
        if self._latest is None or self._latest[0] is not moves[0]:
            parameters, feedback, drift, baseline = (b.at(move) for b, move in zip(self.blocks, moves, strict=True))
            parameters, feedback = (parameters * self.scale).float(), feedback.float() * _FEEDBACK_SPREAD
            drift = self.drift.at(drift) if self.drift else 0 * self.own.drift
            rows, columns = self.compensation.factors(network := self.own.layout.network(parameters, feedback))
            baseline = (self.axes @ (baseline @ self.basis.T) + self.ruled_out) * rows[:, None] * columns
            self._latest = moves[0], _Point(parameters, feedback, drift, baseline, network)
        return self._latest[1]

    def _parameter_scale(self, curvature: Parameters) -> Parameters:
        """The spreads of their priors."""
        own, parts = self.own, self.own.parameters[:, 1:]
        variance = own.own_variance.clone()
        if parts.square().sum() > 1e-6 and len(own.drift) and own.layout.per_unit:
            precision = variance[:, None] * curvature[:, 1:]
            determined = (precision / (1 + precision)).sum(1).float()
            variance = (parts.square().sum(1) + OWN_SPREAD**2) / (determined + 1)
        variance[[GAIN, TILT]] = CURVE_SPREAD**2
        own.own_variance = variance
        return torch.cat([own.layout.common_spread[:, None], variance.sqrt()[:, None].expand_as(parts)], 1)

    def _drift_score(self, means: Means) -> Drift:
        own = self.own
        with torch.enable_grad():
            drift = own.session_drift().requires_grad_()
            loss = own.noise.loss(own.network.filter(own.factored(means), drift, own.data), own.data)
            return -torch.autograd.grad(loss, drift)[0]

    def _curvatures(self, means: Means) -> tuple[Float[Tensor, "1+units parameters parameters"], Tensor]:
        """Gauss-Newton, by finite differences on a few sessions. Of the feedback's, only the diagonal."""
        own, axes, (count, columns) = self.own, self.own.layout.axes, self.own.parameters.shape
        sessions = own.data.spread_sessions(_PROBE_SAMPLES)
        data, noise, drift = (
            own.data.of_sessions(sessions),
            own.noise.of_sessions(sessions),
            own.session_drift()[sessions],
        )
        weights = own.factored(means, resting=torch.zeros(len(axes))).of_sessions(sessions)
        per_nudge = data.weights * noise.trust.sqrt()[data.session_of_sample, None] / NUDGE

        def errors(parameters: Parameters, feedback: Tensor) -> Samples:
            network = own.layout.network(parameters, feedback)
            of_rows, of_columns = self.compensation.factors(network)
            matrices = weights.matrices * of_rows[:, None] * of_columns
            matrices[0, :, -1] += network.resting
            return network.filter(weights._replace(matrices=matrices), drift, data).record(data)[0].mul_(per_nudge)

        present, free = errors(own.parameters, own.feedback), own.layout.free[:, 0].nonzero()[:, 0]
        nudges = NUDGE * torch.eye(count)[free, :, None] * (torch.arange(columns) == 0)
        changes = torch.stack([errors(own.parameters + nudge, own.feedback).sub_(present) for nudge in nudges])
        precision = noise.precision * (own.data.sessions / len(sessions))
        common = (changes @ precision).flatten(1) @ changes.flatten(1).T
        by_unit = torch.zeros(len(axes), len(free), len(free))
        for first, second in combinations_with_replacement(range(len(free)), 2):
            by_unit[:, first, second] = by_unit[:, second, first] = (changes[first] * changes[second]).sum(0)
        moments = torch.cat([(common + common.T)[None] / 2, by_unit * precision.diagonal()[:, None, None]])
        in_parameters = torch.zeros(columns, count, count, dtype=torch.float64)
        in_parameters[:, free[:, None], free] += moments + _INEXACT * moments.diagonal(0, 1, 2).diag_embed()

        shape = torch.outer((axes.T @ noise.precision @ axes).diagonal(), (present @ axes).square().mean(0))
        change = errors(own.parameters, own.feedback + NUDGE * torch.eye(len(shape))).sub_(present)
        return in_parameters, shape * (change.T @ change * precision).sum() / shape.trace().clamp(min=1e-30)
