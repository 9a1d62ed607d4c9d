"""The parameters other than the weights, in coordinates that suit L-BFGS: the knobs, the feedback and the drift."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.compensation import Compensation
from steer_pl.inference.estimate import Estimate, Problem, step_weights
from steer_pl.inference.knobs import COMMON_SPREAD, NAMES, OWN_SPREAD, Knobs
from steer_pl.inference.likelihood import NUDGE
from steer_pl.inference.relevance import Matrix, Posterior, Shapes, on_block, posterior
from steer_pl.kernels.filtering import Samples

_PROBE_SAMPLES = 8_000
_FEEDBACK_SPREAD = 0.2  # a filter that feeds back much more of an error than this soon rings
_CURVE_SPREAD = 0.15  # of the units' own nonlinearities. Left to the evidence, they take up every flaw of the model
_FIRST_DRIFT = 1e-4  # variance over the whole experiment, from which the evidence takes it up or down
_INEXACT = 0.01  # of curvatures from finite differences
_DRIFT_UPDATES = 3
_ROUGHNESS = (0.0, 0.1, 0.5, 0.9)


class Block(NamedTuple):
    """A value is its start plus `spread` times the move, and its prior is standard normal."""

    start: Tensor
    spread: Tensor

    def at(self, move: Tensor) -> Tensor:
        return self.start + self.spread * move

    def penalty(self, move: Tensor) -> Float[Tensor, ""]:
        return self.at(move).square().sum() / 2

    def divergence(self, move: Tensor) -> float:
        """Of the approximate posterior from the prior. An entry without spread is not a parameter."""
        return float(self.penalty(move) - self.spread[self.spread > 0].log().sum())


class KnobBlock(NamedTuple):
    """As `Block`. The knobs of one unit, and the common ones, move together."""

    start: Knobs
    roots: Float[Tensor, "1+units knobs knobs"]  # triangular, of the posterior's covariance

    def at(self, move: Tensor) -> Tensor:
        return self.start + (self.roots @ move.T[..., None])[..., 0].T

    def penalty(self, move: Tensor) -> Float[Tensor, ""]:
        return self.at(move).square().sum() / 2

    def divergence(self, move: Tensor) -> float:
        spread = self.roots.diagonal(0, 1, 2)
        return float(self.penalty(move) - spread[spread > 0].log().sum())


class Nuisance:
    """Making one also moves the variances of the estimate's priors a step up the evidence."""

    def __init__(self, problem: Problem, estimate: Estimate, compensation: Compensation, in_drift: Matrix) -> None:
        self.problem, self.estimate, self.compensation = problem, estimate, compensation
        in_knobs, in_feedback = self._curvatures()
        self.knob_scale = self._knob_scale(in_knobs.diagonal(0, 1, 2).T)
        scale, free = self.knob_scale.T.double(), estimate.layout.free.T
        precision = in_knobs.nan_to_num(0, 0, 0) * scale[:, None] * scale[..., None] + torch.eye(len(NAMES))
        knob_roots = torch.linalg.cholesky(torch.linalg.inv(precision)) * free[:, None] * free[..., None]
        feedback_spread = (1 + in_feedback * _FEEDBACK_SPREAD**2).rsqrt()
        self.drift_scale, self.drift_basis, drift = self._drift_block(in_drift)
        self.blocks: list[Block | KnobBlock] = [
            KnobBlock((estimate.knobs / self.knob_scale).double(), knob_roots),
            Block(estimate.feedback.double() / _FEEDBACK_SPREAD, feedback_spread.double()),
            drift,
        ]

    def values(self, white: list[Tensor]) -> tuple[Knobs, Float[Tensor, "axes axes"], Float[Tensor, "courses 2 units"]]:
        knobs, feedback, drift = white
        drift = (drift * torch.from_numpy(self.drift_scale)) @ torch.from_numpy(self.drift_basis).T
        return (
            (knobs * self.knob_scale).float(),
            feedback.float() * _FEEDBACK_SPREAD,
            drift.float().unflatten(1, (2, -1)),
        )

    def _knob_scale(self, curvature: Knobs) -> Knobs:
        estimate, own = self.estimate, self.estimate.knobs[:, 1:]
        if own.square().sum() > 1e-6 and estimate.drift.any():
            firmness = estimate.own_variance[:, None] * curvature[:, 1:]
            determined = (firmness / (1 + firmness)).sum(1).float()
            estimate.own_variance = (own.square().sum(1) + OWN_SPREAD**2) / (determined + 1)
        estimate.own_variance[[NAMES.index("gain"), NAMES.index("tilt")]] = _CURVE_SPREAD**2
        return torch.cat([COMMON_SPREAD[:, None], estimate.own_variance.sqrt()[:, None].expand_as(own)], 1)

    def _drift_block(self, curvature: Matrix) -> tuple[Float[np.ndarray, "courses 1"], Matrix, Block]:
        """The prior's spread of each course, its basis over gains and baselines, and the block."""
        estimate, problem, sessions = self.estimate, self.problem, self.problem.data.sessions
        if not len(estimate.drift):
            return np.ones((0, 1)), np.eye(len(curvature)), Block(*torch.zeros(2, 0, len(curvature)).double())
        with torch.enable_grad():
            drift = estimate.drift.clone().requires_grad_()
            model = estimate.network.filter(estimate.weights(), problem.drift(drift), problem.data)
            (gradient,) = torch.autograd.grad(estimate.noise.loss(model, problem.data), drift)
        present, shapes = estimate.drift.flatten(1).double().numpy(), drift_shapes(len(estimate.shared))
        information = present @ curvature - gradient.flatten(1).numpy()

        def likeliest(roughness: float) -> tuple[Posterior, np.ndarray, float]:
            rows = (1 - roughness) * problem.walk[0] + roughness * problem.drift_spread
            scale, variance = np.sqrt(rows[:, None]), estimate.drift_variance.clip(_FIRST_DRIFT / sessions)
            for _ in range(_DRIFT_UPDATES):
                variance = posterior(shapes, variance, curvature, information * scale, 1, rows).weights
                variance = variance.clip(1e-12, 1 / sessions)  # no channel drifts by more than its own spread
            return posterior(shapes, variance, curvature, information * scale, 0, rows), scale, roughness

        options = map(likeliest, _ROUGHNESS)
        found, scale, estimate.roughness = max(options, key=lambda option: option[0].log_evidence)
        estimate.drift_variance, start = found.weights, found.locate(present / scale)
        return scale, found.basis, Block(torch.from_numpy(start), torch.from_numpy(found.variances).sqrt())

    def _curvatures(self) -> tuple[Float[Tensor, "1+units knobs knobs"], Float[Tensor, "axes axes"]]:
        """Gauss-Newton, by finite differences on a few sessions. Of the feedback's, only the diagonal."""
        estimate, problem, axes = self.estimate, self.problem, self.estimate.layout.axes
        sessions = problem.data.spread_sessions(_PROBE_SAMPLES)
        data, noise = problem.data.of_sessions(sessions), estimate.noise.of_sessions(sessions)
        post, pre, courses = estimate.factors()
        shared = torch.from_numpy(estimate.shared).float()
        weights = step_weights(shared, torch.zeros(len(shared)), post, pre, courses[:, sessions])
        per_nudge = data.weights * noise.trust.sqrt()[data.session_of_sample, None] / NUDGE

        drift = problem.drift(estimate.drift)[sessions]

        def errors(knobs: Knobs, feedback: Tensor) -> Samples:
            network = estimate.layout.network(knobs, feedback)
            rows, columns = self.compensation.factors(network)
            own = weights.matrices * rows[:, None] * columns
            own[0, :, -1] += network.resting
            return network.filter(weights._replace(matrices=own), drift, data).record(data)[0].mul_(per_nudge)

        present, free = errors(estimate.knobs, estimate.feedback), estimate.layout.free[:, 0].nonzero()[:, 0]
        nudges = NUDGE * torch.eye(len(NAMES))[free, :, None] * (torch.arange(1 + len(shared)) == 0)
        changes = torch.stack([errors(estimate.knobs + nudge, estimate.feedback).sub_(present) for nudge in nudges])
        precision = noise.precision * (problem.data.sessions / len(sessions))
        common = (changes @ precision).flatten(1) @ changes.flatten(1).T
        own = torch.zeros(len(shared), len(free), len(free))
        for first, second in combinations_with_replacement(range(len(free)), 2):
            own[:, first, second] = own[:, second, first] = (changes[first] * changes[second]).sum(0)
        moments = torch.cat([(common + common.T)[None] / 2, own * precision.diagonal()[:, None, None]])
        in_knobs = torch.zeros(len(moments), len(NAMES), len(NAMES), dtype=torch.float64)
        in_knobs[:, free[:, None], free] += moments + _INEXACT * moments.diagonal(0, 1, 2).diag_embed()

        shape = torch.outer((axes.T @ noise.precision @ axes).diagonal(), (present @ axes).square().mean(0))
        change = errors(estimate.knobs, estimate.feedback + NUDGE * torch.eye(len(shape))).sub_(present)
        return in_knobs, shape * (change.T @ change * precision).sum() / shape.trace().clamp(min=1e-30)


def drift_shapes(units: int) -> Shapes:
    """One variance for the gains, and one for the baselines."""
    return np.array([on_block(2 * units, slice(units)), on_block(2 * units, slice(units, None))])
