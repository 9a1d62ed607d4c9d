"""The rate form's τ, floors and ceilings. Its closed form inverts tanh, so they must be right first."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from steer_pl.model.dynamics import Dynamics, Inputs, States, inverse_tanh, span_means

_PERIODS = 4
_ITERATIONS = 40


def curve_parameters(dynamics: Dynamics) -> list[nn.Parameter]:
    return [dynamics.log_step, dynamics.centre, dynamics.log_gain]


def fit_rate_curve(
    dynamics: Dynamics,
    states: States,
    inputs: Inputs,
    directions: Float[Tensor, "features directions"],
    free_tau: bool,
) -> list[Tensor]:
    """Minimise the one-step error, with the weights projected out. They may differ between a few periods."""
    span = dynamics.settings.span or 1
    before, change = (span_means(x, span).flatten(0, 1) for x in (states[..., :-1, :], states.diff(dim=-2)))
    features = torch.cat([before, span_means(inputs, span).flatten(0, 1)], 1) @ directions
    periods = max(1, min(_PERIODS, len(features) // (10 * features.shape[1])))
    before, change, features = (
        x[: len(x) // periods * periods].unflatten(0, (periods, -1)) for x in (before, change, features)
    )
    power, axes = torch.linalg.eigh((features.mT @ features).double())
    span_of_features = features @ (axes * (power + 1e-6 * power[:, -1:]).rsqrt()[:, None]).float()

    low, high = np.quantile(before.flatten(0, 1), [0.001, 0.999], axis=0)
    middle, half_range = (
        torch.tensor((low + high) / 2).float(),
        torch.tensor((high - low).clip(0.05) * 0.55).float(),
    )
    log_step = dynamics.log_step.detach().clone().requires_grad_(free_tau)
    # Common and per-unit offsets, in units of each unit's range, keep the problem well scaled.
    common, own = torch.zeros(2, 1, requires_grad=True), torch.zeros(2, len(low), requires_grad=True)

    def curve() -> tuple[Tensor, Tensor, Tensor]:
        shift, stretch = 0.2 * common + own
        return log_step.clamp(-6, 0), middle + half_range * shift, -half_range.log() - stretch.clamp(-1, 3)

    def error() -> Tensor:
        optimiser.zero_grad()
        step, centre, log_gain = curve()
        gain = log_gain.exp()
        current = inverse_tanh((before + change / step.exp() - centre) * gain)
        rate = centre + torch.tanh(span_of_features @ (span_of_features.mT @ current)) / gain
        loss = ((step.exp() * (rate - before) - change).square().mean((0, 1)) + 1e-8).log().mean()
        loss.backward()
        return loss

    optimiser = torch.optim.LBFGS(
        [log_step, common, own][not free_tau :], max_iter=_ITERATIONS, line_search_fn="strong_wolfe"
    )
    optimiser.step(error)
    return [value.detach() for value in curve()]
