"""From the posteriors of the motifs' courses to a `PolynomialLaw`, and to the errors of its forecasts."""

from dataclasses import replace

import numpy as np
import torch

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions
from steer_pl.inference.course import Course, CoursePrior
from steer_pl.inference.history import Calibration
from steer_pl.inference.timelines import Candidate
from steer_pl.model.laws import MEMBERS, PolynomialLaw
from steer_pl.model.steer import Steer

_UPDATES = 8
_LEADS = 400
_MEMORY_COST = np.log(20)  # minus the log prior odds, for each motif, that the protocol is remembered


def likeliest_law(laws: list[Candidate], courses: list[Course]) -> int:
    if len(laws) == 1:
        return 0
    evidence = [sum(course.evidence_on(law.timeline) for course in courses) for law in laws]
    return int(np.argmax(evidence - _MEMORY_COST * len(courses) * np.array([law.shape.memory > 0 for law in laws])))


def law_afterwards(laws: list[Candidate], courses: list[Course]) -> tuple[Candidate, list[Course]]:
    """Fit a law to courses that were found without one."""
    law = laws[0]
    courses = [replace(course, timeline=law.timeline, prior=CoursePrior.vague(law.timeline)) for course in courses]
    for _ in range(2):
        for _ in range(_UPDATES):
            courses = [course.improved() for course in courses]
        law = laws[likeliest_law(laws, courses)]
        courses = [course.on(law.timeline) for course in courses]
    return law, [course.improved() for course in courses]


@torch.no_grad()
def assign_law(
    model: Steer,
    candidate: Candidate,
    courses: list[Course],
    description: Description,
    sessions: Sessions,
    seed: int,
    offsets: np.ndarray | float = 0.0,
    spreads: np.ndarray | float = 1.0,
) -> None:
    """The embedding is `offsets` plus `spreads` times the courses. The law's members are draws from the posterior."""
    shape, rank = replace(candidate.shape, coupling_degree=0), len(courses)
    model.blueprint = replace(model.blueprint, law_shape=shape)
    model.law = law = PolynomialLaw(model.blueprint.protocol_features, rank, shape)
    law.fit_scaling(description, sessions)
    draws = np.random.default_rng(seed).standard_normal((rank, MEMBERS // 2, len(candidate.means) + 1))
    draws = np.concatenate([np.zeros_like(draws[:, :1]), draws, -draws], 1)
    posteriors = zip((course.law for course in courses), draws, strict=True)
    values = (
        np.stack([one.mean + (own * np.sqrt(one.variances)) @ one.basis.T for one, own in posteriors], -1) * spreads
    )
    rates, levels, leaks = values[:, :-1], values[:, -1] + offsets, np.array([course.prior.leak for course in courses])
    rates[:, 0] += leaks * levels - candidate.means @ rates
    coefficients = torch.from_numpy(np.concatenate([rates, np.tile(-np.diag(leaks), (len(rates), 1, 1))], 1))
    law.coefficients.copy_(coefficients[0])
    law.members.copy_(coefficients[1:])


@torch.no_grad()
def calibration_of(model: Steer, courses: list[Course], spreads: np.ndarray | float = 1.0) -> Calibration:
    """A forecast errs by the doubt about where it starts, by the noise of its steps, and by a fluctuation."""
    leak, noise, fluctuation = (
        np.array([getattr(course.prior, name) for course in courses]) for name in ("leak", "noise", "fluctuation")
    )
    leak = leak * (model.settings.law != "none")
    kept = (1 - leak.clip(0)) ** (2 * np.arange(_LEADS + 1)[:, None])
    start = np.array([course.variance[-1] for course in courses])
    spread = np.sqrt(kept[1:] * start + kept[:-1].cumsum(0) * noise + fluctuation) * spreads
    assert model.readout is not None
    steps, fluctuations = (torch.tensor(values * spreads**2) for values in (noise, fluctuation))
    return Calibration(1.0, 1.0, model.readout.weight * torch.from_numpy(spread).float()[:, None], steps, fluctuations)
