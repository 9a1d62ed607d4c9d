"""Two moves along which the likelihood is nearly flat, so that gradient steps would take long over them."""

from dataclasses import replace

import numpy as np
import torch

from steer_pl.data.stretches import Stretches
from steer_pl.inference.estimate import Estimate, Problem
from steer_pl.inference.knobs import NAMES, tilt_knob

_STEPS_TO_REST = 200
_NEARLY_FLAT = 1.1  # a move that multiplies the loss by more is not made: the nonlinearity tells its ends apart


def settle(problem: Problem, estimate: Estimate) -> None:
    def loss(one: Estimate) -> float:
        return float(one.noise.loss(one.filter(problem), problem.data))

    common = estimate.knobs[:, 1:].mean(1, keepdim=True)
    estimate.knobs = torch.cat([estimate.knobs[:, :1] + common, estimate.knobs[:, 1:] - common], 1)
    moves = [_leak_into_time_constants] * problem.settings.shared_weights + [_origin_to_rest] * (
        problem.silence is not None
    )
    highest = _NEARLY_FLAT * loss(estimate) if moves else 0
    for move in moves:
        if loss(moved := move(problem, estimate)) < highest:
            vars(estimate).update(vars(moved))


def _leak_into_time_constants(problem: Problem, estimate: Estimate) -> Estimate:
    """A unit's own part of its self-connection is shared out as the two priors prefer."""
    network, shared, index = estimate.network, estimate.shared, NAMES.index("step")
    step, probes, knobs = network.step, estimate.probes(problem)[0], estimate.knobs.clone()
    slope = (network.curve(probes) * probes).sum(0) / probes.square().sum(0).clamp(min=1e-12)
    leak = step - torch.tensor(shared.diagonal(), dtype=torch.float32) * slope
    # The prior is on the step's logit. Linearised at each unit's own step, it stiffens towards zero, as it must: a
    # unit's weights are divided by its step.
    stretch = step * (1 - step)
    usual = step + stretch * (leak.mean().logit(1e-4) - step.logit(1e-4))
    variance = estimate.own_variance[index] * stretch**2
    share = variance / (variance + float(np.square(shared[:, : len(step)]).mean()) + 1e-30) * estimate.layout.per_unit
    wanted = torch.lerp(usual, leak, share).clamp(step / 2, (1 + step) / 2)
    moved = wanted.logit(1e-4) - step.logit(1e-4)
    knobs[index] += torch.cat([moved.mean()[None], moved - moved.mean()])
    change = np.eye(*shared.shape) * ((wanted - step) / slope.clamp(min=0.1)).numpy()[:, None]
    return replace(estimate, knobs=knobs, shared=shared + change)


def _origin_to_rest(problem: Problem, estimate: Estimate) -> Estimate:
    """To where the network rests without a stimulus, as far as the recordings went."""
    assert problem.silence is not None
    network, layout, units = estimate.network, estimate.layout, len(estimate.shared)
    activity, inputs = (row.expand(_STEPS_TO_REST, -1) for row in (network.origin, problem.silence))
    unseen = Stretches(activity, torch.zeros(1, units), inputs, np.array([0, _STEPS_TO_REST]), np.array([0, 1]))
    model = network.filter(estimate.weights().mean(), torch.zeros(1, 2, units), unseen)
    rest = model.record(unseen)[1][_STEPS_TO_REST // 2 :].mean(0) / network.gain + network.centre
    origin = rest.nan_to_num().clamp(*layout.bounds)
    moved = replace(estimate, layout=layout._replace(origin=origin), knobs=estimate.knobs.clone())
    shift = (origin - layout.origin).numpy()
    held = network.step.numpy() * shift
    if network.rate_form:  # each curve stays where it was
        tilts = tilt_knob((origin - network.centre) * network.gain)
        moved.knobs[NAMES.index("tilt")] = torch.cat([tilts.mean()[None], tilts - tilts.mean()])
        held = (moved.network.resting - network.resting).numpy()

    def rebiased(weights: np.ndarray, less: np.ndarray | float = 0.0) -> np.ndarray:
        return weights + (weights[..., :units] @ shift - less)[..., None] * np.eye(weights.shape[-1])[-1]

    moved.shared = rebiased(estimate.shared, held)
    if problem.settings.plastic_bias is not False:
        moved.motifs = [replace(one, pre=one.pre._replace(mean=rebiased(one.pre.mean))) for one in estimate.motifs]
    return moved
