"""From the posteriors of the motifs' trajectories to a `PolynomialLaw`, and to the errors of its forecasts."""

from dataclasses import replace

import numpy as np
import torch

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions
from steer_pl.finishing.history import Calibration
from steer_pl.inference.timelines import Candidate
from steer_pl.inference.trajectory import Trajectory, likeliest_law
from steer_pl.model.laws import MEMBERS, PolynomialLaw
from steer_pl.model.steer import Steer

_UPDATES = 8
_LEADS = 400


def law_afterwards(laws: list[Candidate], trajectories: list[Trajectory]) -> tuple[Candidate, list[Trajectory]]:
    """Fit a law to trajectories that were found without one."""
    law = laws[0]
    trajectories = [Trajectory.vague(law.timeline, one.precision, one.information) for one in trajectories]
    for _ in range(2):
        for _ in range(_UPDATES):
            trajectories = [trajectory.improved() for trajectory in trajectories]
        law = laws[likeliest_law(laws, trajectories)]
        trajectories = [trajectory.on(law.timeline) for trajectory in trajectories]
    return law, [trajectory.improved() for trajectory in trajectories]


@torch.no_grad()
def assign_law(
    model: Steer,
    candidate: Candidate,
    trajectories: list[Trajectory],
    description: Description,
    sessions: Sessions,
    seed: int,
    offsets: np.ndarray | float = 0.0,
    spreads: np.ndarray | float = 1.0,
) -> None:
    """The embedding is `offsets` plus `spreads` times the trajectories. The law's members are posterior draws."""
    shape, rank = candidate.shape, len(trajectories)
    model.blueprint = replace(model.blueprint, law_shape=shape)
    model.law = law = PolynomialLaw(model.blueprint.protocol_features, rank, shape)
    law.fit_scaling(description, sessions)
    draws = np.random.default_rng(seed).standard_normal((rank, MEMBERS // 2, len(candidate.timeline.steady) + 1))
    draws = np.concatenate([np.zeros_like(draws[:, :1]), draws, -draws], 1)
    posteriors = zip((trajectory.law for trajectory in trajectories), draws, strict=True)
    values = (
        np.stack([one.mean + (own * np.sqrt(one.variances)) @ one.basis.T for one, own in posteriors], -1) * spreads
    )
    rates, levels, leaks = (
        values[:, :-1],
        values[:, -1] + offsets,
        np.array([trajectory.prior.leak for trajectory in trajectories]),
    )
    rates[:, 0] = leaks * levels + candidate.timeline.steady @ rates
    coefficients = torch.from_numpy(np.concatenate([rates, np.tile(-np.diag(leaks), (len(rates), 1, 1))], 1))
    law.coefficients.copy_(coefficients[0])
    law.members.copy_(coefficients[1:])


@torch.no_grad()
def calibration_of(model: Steer, trajectories: list[Trajectory], spreads: np.ndarray | float = 1.0) -> Calibration:
    """A forecast errs by the uncertainty of its start, by the wander, and by a fluctuation."""
    leak, wander, fluctuation = (
        np.array([getattr(trajectory.prior, name) for trajectory in trajectories])
        for name in ("leak", "wander", "fluctuation")
    )
    leak = leak * (model.settings.law != "none")
    kept = (1 - leak.clip(0)) ** (2 * np.arange(_LEADS + 1)[:, None])
    start = np.array([trajectory.variance[-1] for trajectory in trajectories])
    spread = np.sqrt(kept[1:] * start + kept[:-1].cumsum(0) * wander + fluctuation) * spreads
    assert model.readout is not None
    steps, fluctuations = (torch.tensor(values * spreads**2) for values in (wander, fluctuation))
    return Calibration(1.0, 1.0, model.readout.weight * torch.from_numpy(spread).float()[:, None], steps, fluctuations)
