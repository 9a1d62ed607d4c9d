"""Plausible futures of the motifs' scales, from which a forecast's bands come."""

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.finishing.history import Calibration
from steer_pl.finishing.uncertainty import WRONG_FORM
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
    """The law's members, each with a draw of its wander and of its form's error."""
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
    if calibration.uncertainty is not None:
        errors += WRONG_FORM * drawn()[:, None] * (paths.mean(0) - model.scales(start))
    return paths + errors
