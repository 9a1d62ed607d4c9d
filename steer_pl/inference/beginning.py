"""Where a fit begins. Short trial fits to a few sessions choose the observation model and the form."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from steer_pl.data.stretches import Stretches
from steer_pl.errors import SteerError
from steer_pl.inference.course import Course
from steer_pl.inference.estimate import BREAKDOWNS, DIVERGED, Estimate, Problem
from steer_pl.inference.joint import improve
from steer_pl.inference.knobs import Layout, usual_knobs
from steer_pl.kernels.filtering import MOST_AXES
from steer_pl.model.steer import Steer

_TRIAL_SAMPLES = 12_000
_STATIC_ROUNDS, _TRIAL_ROUNDS, _TRIAL_EVALUATIONS = 2, 3, 11
# A fast network behind a slow indicator looks much like a slow network. The indicator has to win by more than short
# fits differ by chance, which is about this much log evidence per recorded value.
_UNCONVERGED = 2e-3
_USUAL_TAU, _USUAL_SATURATION = 5.0, 0.5


class Trial(NamedTuple):
    estimate: Estimate | None  # None if it diverged
    cost: float  # minus the log evidence


@torch.no_grad()
def begin(model: Steer, problem: Problem, observations: list[str]) -> tuple[Estimate, dict[str, float]]:
    """The start, and minus the log evidence for each of the `observations`. `model` gives the scaling."""
    few = problem.sample(_TRIAL_SAMPLES)

    def trial(form: str, observation: str) -> Trial:
        with suppress(*BREAKDOWNS), np.errstate(all="ignore"):  # a trial that runs away just loses
            if np.isfinite((found := _trial(replace(few), _layout(model, few.data, form == "rate", observation))).cost):
                return found
        return Trial(None, np.inf)

    # Each is tried in both forms. The wrong observation model cannot tell which is better, and a trial may run away.
    forms = [problem.settings.form] if problem.settings.form else ["voltage", "rate"][: 2 - problem.latent]
    trials = {name: min((trial(form, name) for form in forms), key=lambda one: one.cost) for name in observations}
    doubt = _UNCONVERGED * float(few.data.scored_by_unit.sum())
    costs = {name: one.cost + doubt * (name != observations[0]) for name, one in trials.items()}
    if (estimate := trials[min(costs, key=costs.__getitem__)].estimate) is None:
        raise SteerError(DIVERGED)

    timeline, sessions = problem.timeline(0), problem.data.sessions
    sampled = problem.data.spread_sessions(_TRIAL_SAMPLES)
    estimate.motifs = [
        replace(motif, course=Course.through(timeline, np.interp(np.arange(sessions), sampled, motif.course.mean)))
        for motif in estimate.motifs
    ]
    estimate.drift_variance = np.zeros(2)
    estimate.drift = torch.zeros(len(problem.walk[0]) * problem.drifting, 2, len(estimate.shared))
    estimate.meet(problem)
    estimate.measure_noise(problem)
    return estimate, costs


def _layout(model: Steer, data: Stretches, rate_form: bool, observation: str) -> Layout:
    settings, standardiser = model.settings, model.standardiser
    seen = torch.where(data.weights > 0, data.activity, torch.nan)
    mean = seen.nanmean(0).nan_to_num()
    # A lift has already placed each unit on its curve.
    zero = model.state.encode(-standardiser.mean / standardiser.scale, torch.zeros(1).long()) * (not model.latent)
    origin = zero if settings.centre == "zero" or model.latent else mean
    spread = (seen - origin).square().nanmean(0).nan_to_num().sqrt()
    size = spread.square().mean().sqrt().clamp(min=1e-3).maximum(spread / 2)
    first = seen[data.edges[:-1]].nanmean(0).nan_to_num()
    bounds = torch.stack(data.activity.aminmax(dim=0))
    if observation == "counts":  # the link's slope is ½ at the mean
        origin, bounds, zero = 2 * origin, 2 * bounds, zero.clamp(max=-1e-3)
    # What lasts from one sample to the next is the circuit's, and not the instrument's noise.
    centred = (seen - mean).nan_to_num()
    lasting = centred[1:].T @ centred[:-1]
    axes = torch.linalg.eigh(lasting + lasting.T)[1][:, -MOST_AXES:]
    return Layout(
        rate_form,
        observation,
        origin,
        bounds,
        size,
        first,
        zero,
        torch.zeros(0),
        axes * (not model.latent),
        settings.fused,
        model.latent,
    )


def _trial(problem: Problem, layout: Layout) -> Trial:
    """Unconnected units come first. Until the filter's gain is about right, noise would pass for connections.

    In rate form a network that never changes comes next, or motifs would take up what its curves should explain.
    """
    settings = problem.settings
    usual = usual_knobs(settings.tau or _USUAL_TAU, settings.saturation or _USUAL_SATURATION)
    estimate = Estimate.blank(problem, layout._replace(usual=usual))
    if layout.rate_form and not problem.latent:
        estimate.knobs = estimate.layout.spanning()
    unconnected = replace(problem, settings=replace(settings, shared_weights=False), silence=None)
    estimate.measure_noise(unconnected, slow=False)
    for _ in range(0 if problem.latent else 2):
        improve(unconnected, estimate, _TRIAL_EVALUATIONS, with_motifs=False)
    estimate.shared_weights, estimate.layout = None, estimate.layout._replace(per_unit=not problem.latent)
    for _ in range(_STATIC_ROUNDS * layout.rate_form):
        improve(problem, estimate, _TRIAL_EVALUATIONS, False)
    for index in range(_TRIAL_ROUNDS):
        if index == 1 and problem.drifting:
            estimate.drift = torch.zeros(len(problem.walk[0]), 2, len(estimate.shared))
        complexity = improve(problem, estimate, _TRIAL_EVALUATIONS, problem.plastic)
    estimate.measure_noise(problem, slow=False)
    return Trial(estimate, estimate.deviance(problem) + complexity)
