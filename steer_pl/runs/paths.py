"""Plausible futures of the motifs' scales, from which a forecast's bands come."""

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.finishing.history import Calibration
from steer_pl.model.laws import MEMBERS, PolynomialLaw
from steer_pl.model.steer import Steer

BAND = (0.05, 0.95)


def step_lengths(model: Steer, drive: Float[Tensor, "steps drive"]) -> Float[Tensor, "steps"]:
    """What bands widen with: time, in typical intervals. In a run of format 1 or 2 it is the number of sessions."""
    return torch.ones(len(drive)) if model.blueprint.law_shape.euler else model.law.intervals(drive)


def sample_paths(
    model: Steer,
    calibration: Calibration,
    start: Float[Tensor, "embedding"],
    drive: Float[Tensor, "steps drive"],
) -> Float[Tensor, "members steps rank"]:
    """The law's members, each with a draw of its wander and of its error on untried protocols."""
    options = {"coefficients": model.law.members} if isinstance(model.law, PolynomialLaw) else {}
    paths = model.scales(model.law.run(start.expand(MEMBERS, -1), drive.expand(MEMBERS, -1, -1), **options))
    error = calibration.forecast_error
    leads = step_lengths(model, drive).cumsum(0)
    # Past the longest run that was checked, errors grow as a wrong drift's would, unless the law forgets.
    shape = model.blueprint.law_shape
    forgets = shape.coupling_degree < 0 and shape.leak * len(error) > 1
    growth = (leads / len(error)).clamp(min=1) ** (0 if forgets else 1)
    place = leads.clamp(1, len(error)) - 1
    error = torch.lerp(error[place.floor().long()], error[place.ceil().long()], place.frac()[:, None, None].to(error))
    error = error * growth[:, None, None]
    generator = torch.Generator().manual_seed(0)

    def drawn() -> Float[Tensor, "members rank"]:
        draws = torch.randn(MEMBERS // 2, error.shape[-1], generator=generator)
        return torch.cat([draws, -draws]) / draws.square().mean(0).sqrt()

    errors = torch.einsum("sij,mj->msi", error, drawn())
    if calibration.uncertainty is not None and (share := calibration.uncertainty.form_error) is not None:
        errors += share * drawn()[:, None] * (paths.mean(0) - model.scales(start))
    if calibration.uncertainty is not None and calibration.uncertainty.tried_axes is not None:
        errors += drawn()[:, None] * _of_untried(model, calibration, drive)
    return paths + errors


def _of_untried(
    model: Steer, calibration: Calibration, drive: Float[Tensor, "steps drive"]
) -> Float[Tensor, "steps rank"]:
    """The wander is what the law missed among the protocols that were tried. Beyond them it misses more, the further
    they are, and always in the same direction."""
    law, own = model.law, calibration.uncertainty
    assert own and own.tried_middle is not None and own.tried_axes is not None and calibration.wander is not None
    doses = law.blocks(drive)
    distances = ((doses[..., : law.features] - own.tried_middle) @ own.tried_axes).square().sum(-1)
    beyond = ((distances - 1).clamp(min=0).sqrt() * doses.any(-1)).sum(-1)
    zero = torch.zeros(len(drive), len(calibration.wander))
    errors = [zero[0]]
    for kept, times in zip((law(zero + 1, drive) - law(zero, drive)).clamp(max=1), beyond, strict=True):
        errors.append(kept * errors[-1] + times * calibration.wander.sqrt().float())
    return model.scales(torch.stack(errors[1:])) - model.scales(zero)
