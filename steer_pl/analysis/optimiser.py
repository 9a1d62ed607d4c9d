"""The one optimiser of protocols, for `design` and `suggest`."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.constraints import Protocols


@torch.enable_grad()
def descend(
    cost: Callable[[Protocols], Float[Tensor, "candidates"]],
    protocols: Protocols,
    project: Callable[[Protocols], Protocols],
    first_step: Float[Tensor, "#features"],
    iterations: int,
) -> Protocols:
    """Projected steps along the normalised momentum, which shrink on a cosine. Returns each start's best iterate."""
    best, least = protocols.clone(), torch.full((len(protocols),), math.inf, dtype=torch.float64)
    momentum = torch.zeros_like(protocols)
    for iteration in range(iterations):
        costs = cost(protocols.requires_grad_()).double()
        (slope,) = torch.autograd.grad(costs.sum(), protocols)
        protocols, better = protocols.detach(), costs.detach() < least
        best[better], least[better] = protocols[better], costs.detach()[better]
        momentum = 0.7 * momentum + slope.nan_to_num(0, 0, 0) * first_step / first_step.max()
        size = momentum.square().mean((1, 2), keepdim=True).sqrt() + 1e-12
        share = (1 + math.cos(math.pi * iteration / iterations)) / 2
        protocols = project(protocols - share * first_step * momentum / size)
    return best
