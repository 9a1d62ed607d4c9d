"""Stimulation that teaches a network a ring attractor (Borra et al., as in the paper's appendix).

    τ ṙ = -r + φ(W r + u + noise),   φ(x) = sigmoid(4 (x - ½))
    ΔW_ij per cycle = ⟨η_j (r_i - θ) r_j - β₁ |W_ij| (r_i² - θ₀²)⟩ - β₂ sgn(W_ij) max(|W_ij| - W̄_j, 0)²

In every cycle the control u, piecewise constant, is found by gradient descent on the task loss of the
weights that it would leave, with rates taken as stationary. It is then applied to the noisy network.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.truth import GroundTruth
from steer_pl.simulators.observation import Simulation, cell_names

EXCITATORY, INHIBITORY = 40, 10
TAU = 5.0
INPUT_NOISE = 0.1
PATTERNS, PATTERN_STEPS = 16, 25
DESCENT_STEPS, DESCENT_RATE, SETTLING_STEPS = 12, 0.1, 8
THETA, THETA_0, BETA_1, BETA_2 = 0.5, 0.65, 0.002, 0.5

_IS_EXCITATORY = torch.arange(EXCITATORY + INHIBITORY) < EXCITATORY
_MEAN_WEIGHT = torch.where(_IS_EXCITATORY, 0.04, -0.16)
_LEARNING_RATE = torch.where(_IS_EXCITATORY, 0.002, 0.005)
_SOFT_BOUND = 2 * _MEAN_WEIGHT.abs()

Weights = Float[Tensor, "units units"]


def ring_target() -> Weights:
    """Excitation that falls, and inhibition that grows, with the distance around two concentric rings."""
    angle = torch.cat([2 * torch.pi * torch.arange(count) / count for count in (EXCITATORY, INHIBITORY)])
    return _MEAN_WEIGHT + torch.where(_IS_EXCITATORY, 0.04, 0.1) * torch.cos(angle[:, None] - angle)


def task_loss(weights: Weights) -> Float[Tensor, ""]:
    """Squared distance to the target, weighted so that the four classes of connection count alike."""
    population = torch.where(_IS_EXCITATORY, EXCITATORY, INHIBITORY)
    importance = 1 / (population[:, None] * population * _LEARNING_RATE**2)
    return (importance * (weights - _TARGET) ** 2).sum()


def simulate_task_learning(sessions: int = 200, seed: int = 0) -> Simulation:
    generator = torch.Generator().manual_seed(seed)
    units = EXCITATORY + INHIBITORY
    weights = _MEAN_WEIGHT * (0.5 + torch.rand(units, units, generator=generator))
    activity, stimulus, connectivity = [], [], []
    for _ in range(sessions):
        control = _optimal_control(weights, generator).repeat_interleave(PATTERN_STEPS, 0)
        rates = _record(weights, control + INPUT_NOISE * torch.randn(control.shape, generator=generator))
        activity.append(rates)
        stimulus.append(control)
        connectivity.append(weights)
        weights = _after_cycle(weights, rates)
    truth = GroundTruth(torch.stack(connectivity).numpy())
    names = cell_names(EXCITATORY, INHIBITORY)
    return Simulation(torch.stack(activity).numpy(), names, truth, torch.stack(stimulus).numpy())


_TARGET = ring_target()


def transfer(current: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    return torch.sigmoid(4 * (current - 0.5))


def _after_cycle(weights: Weights, rates: Float[Tensor, "time units"]) -> Weights:
    hebbian = _LEARNING_RATE * ((rates - THETA).T @ rates) / len(rates)
    scaling = BETA_1 * weights.abs() * (rates.square().mean(0) - THETA_0**2)[:, None]
    clipping = BETA_2 * weights.sign() * (weights.abs() - _SOFT_BOUND).relu().square()
    changed = weights + hebbian - scaling - clipping
    return torch.where(_IS_EXCITATORY, changed.clamp(min=0), changed.clamp(max=0))


@torch.enable_grad()
def _optimal_control(weights: Weights, generator: torch.Generator) -> Float[Tensor, "patterns units"]:
    """Projected gradient descent from a random control, with steps of fixed length, within [-½, 1½]."""
    control = 0.25 + 0.5 * torch.rand(PATTERNS, len(weights), generator=generator)
    for _ in range(DESCENT_STEPS):
        control.requires_grad_()
        rates = torch.full_like(control, 0.5)
        for _ in range(SETTLING_STEPS):
            rates = torch.lerp(rates, transfer(rates @ weights.T + control), 0.5)
        (slope,) = torch.autograd.grad(task_loss(_after_cycle(weights, rates)), control)
        control = (control.detach() - DESCENT_RATE * slope / slope.square().mean().sqrt()).clamp(-0.5, 1.5)
    return control


def _record(weights: Weights, current: Float[Tensor, "time units"]) -> Float[Tensor, "time units"]:
    rates = [torch.full_like(current[0], 0.5)]
    for drive in current[:-1]:
        rates.append(torch.lerp(rates[-1], transfer(torch.addmv(drive, weights, rates[-1])), 1 / TAU))
    return torch.stack(rates)
