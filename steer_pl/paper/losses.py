"""The paper's objective, L = L_fast + λ_slow L_slow + λ_smooth L_smooth, and its structural penalties.

Each term is a mean over a fixed number of entries, not a sum, so that neither a λ nor a gradient
depends on the size of a batch or on how it is shared among processes.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from steer_pl.data.windows import Windows
from steer_pl.model.steer import Steer, squared_error


class Losses(NamedTuple):
    fast: Float[Tensor, ""]
    slow: Float[Tensor, ""]
    smooth: Float[Tensor, ""]
    structure: Float[Tensor, ""]  # already weighted


def losses(
    model: Steer,
    chains: Int[Tensor, "chains length"],
    context: Windows,
    target: Windows,
    drive: Float[Tensor, "sessions drive"],
    through_law: bool = True,
    forcing: float = 0.0,
) -> Losses:
    """The law runs freely along each chain from its first session.

    With `through_law`, half of the rollouts use the scales that it forecasts, and half the inferred ones.
    """
    settings, context_data = model.settings, model.standardiser(context)
    structure = drive.new_zeros(())
    if settings.dynamics == "mdssm":
        mean, log_variance = model.encode(context_data).chunk(2, 1)
        log_variance = log_variance - 6  # starts narrow
        inferred = mean + torch.randn_like(mean) * (log_variance / 2).exp()
        structure = settings.lambda_prior * (mean.square() + log_variance.exp() - log_variance - 1).sum(1).mean() / 2
    else:
        inferred = model.embed(context_data)
    inferred = inferred.unflatten(0, chains.shape)
    forecast = model.law.run(inferred[:, 0], drive[chains[:, :-1]])
    is_step = (chains.diff() != 0)[..., None]
    scales = model.scales(inferred)

    data = model.standardiser(target)
    rolled = scales.flatten(0, 1)
    if through_law and settings.forecast_sessions and settings.law != "none":
        ahead = torch.cat([scales[:, :1], torch.where(is_step, model.scales(forecast), scales[:, 1:])], 1)
        rolled = torch.stack([rolled, ahead.flatten(0, 1)], 1).flatten(0, 1)
        data = data.in_halves()
    if settings.lambda_sparse and model.readout is not None:
        structure = structure + settings.lambda_sparse * model.readout.weight.abs().sum()
    return Losses(
        fast=squared_error(data, model.predict(data, rolled, forcing)).mean(),
        slow=((forecast - inferred[:, 1:]) * is_step).square().sum(-1).mean() * (settings.law != "none"),
        smooth=(scales.diff(dim=1) * is_step).square().sum(-1).mean(),
        structure=structure + model.dynamics.penalty(rolled),
    )
