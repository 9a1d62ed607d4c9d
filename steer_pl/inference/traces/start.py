"""Where a fit to traces begins. Short trial fits to a few sessions choose the link and the form."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from steer_pl.data.split import Sessions
from steer_pl.data.stretches import Stretches
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError
from steer_pl.inference.estimate import BREAKDOWNS, DIVERGED, Estimate
from steer_pl.inference.problem import Problem
from steer_pl.inference.traces.observation import TraceObservation, stretches_of
from steer_pl.inference.trajectory import Trajectory
from steer_pl.kernels.filtering import MOST_AXES
from steer_pl.model.observations import LINKS
from steer_pl.model.observations.link import Extent
from steer_pl.model.observations.parameters import Layout
from steer_pl.model.pooling import fit_pools
from steer_pl.model.reading import blueprint_for, sample_windows, scaled_model
from steer_pl.model.settings import ModelSettings
from steer_pl.model.state import PooledState
from steer_pl.model.steer import Steer

_TRIAL_SAMPLES = 12_000
_STATIC_ROUNDS, _TRIAL_ROUNDS, _TRIAL_EVALUATIONS = 2, 3, 11
# A fast network behind a slow indicator looks much like a slow network. The indicator has to win by more than short
# fits differ by chance, in log evidence: what one motif more or less costs, and this much per recorded value.
_ONE_MOTIF, _UNCONVERGED = 30, 2e-3
_USUAL_TAU, _USUAL_SATURATION = 5.0, 0.5


class Trial(NamedTuple):
    estimate: Estimate | None  # None if it diverged
    cost: float  # minus the log evidence


def trace_scaffold(settings: ModelSettings, source: WindowSource, sessions: Sessions, seed: int) -> Steer:
    """Its observation is still `auto` where the trial fits are to choose."""
    sample = sample_windows(source, sessions, seed)
    values, observation, reason = sample.activity[~sample.activity.isnan()], "auto", "the values are not counts"
    if settings.observation == "counts" and values.min() < 0:
        raise SteerError("model.observation is counts, but some values are negative. Set it to gaussian or auto.")
    if settings.observation != "auto":
        observation, reason = settings.observation, "model.observation asked for it"
    elif settings.state != "recording":
        observation, reason = "gaussian", "the state is latent"
    elif values.min() == 0 and torch.equal(values, values.round()):
        observation, reason = "counts", "the values are whole numbers from zero up"
    products = settings.stimulus_products is not False
    settings = replace(settings, observation=observation, stimulus_products=products, per_subject=False)  # type: ignore[arg-type]
    pools = settings.most_units * (settings.state == "recording" and source.recordings.channels > settings.most_units)
    blueprint = replace(blueprint_for(settings, source), generative=True, pools=pools, observation_reason=reason)
    scaffold = scaled_model(blueprint, sample, seed, alike=observation == "counts")
    if isinstance(scaffold.state, PooledState):
        fit_pools(scaffold.state, scaffold.standardiser(sample))
    return scaffold


def start_traces(
    scaffold: Steer, source: WindowSource, order: Sessions, problem: Problem, device: torch.device
) -> Estimate:
    data, settings = stretches_of(scaffold, source, order, device), problem.settings
    sampled = data.spread_sessions(_TRIAL_SAMPLES)
    few = problem.of_sessions(sampled), data.of_sessions(sampled).with_all_channels()

    def trial(form: str, link: str) -> Trial:
        with suppress(*BREAKDOWNS), np.errstate(all="ignore"):  # a trial that runs away just loses
            found = _trial(TraceObservation.blank(scaffold, *few, _layout(scaffold, few[1], form == "rate", link)))
            if np.isfinite(found.cost):
                return found._replace(cost=found.cost + margin * (link != links[0]))
        return Trial(None, np.inf)

    # Each link is tried in both forms. The wrong link cannot tell which form is better, and a trial may run away.
    forms = [settings.form] if settings.form else ["voltage", "rate"][: 2 - scaffold.latent]
    links = ["gaussian", "calcium"] if settings.observation == "auto" else [settings.observation]
    margin = _ONE_MOTIF + _UNCONVERGED * float(few[1].scored_by_unit.sum())
    trials = [min((trial(form, link) for form in forms), key=lambda one: one.cost) for link in links]
    if (estimate := min(trials, key=lambda one: one.cost).estimate) is None:
        raise SteerError(DIVERGED)
    if len(trials) > 1:
        ahead = trials[0].cost - trials[1].cost
        likelier = f"{'more' if ahead > 0 else 'less'} likely, by {abs(ahead):.0f} in log evidence"
        compared = f"a slow indicator makes them {likelier}" if np.isfinite(ahead) else "the other model diverged"
        reason = f"{scaffold.blueprint.observation_reason}, and {compared}"
        scaffold.blueprint = replace(scaffold.blueprint, observation_reason=reason)

    assert isinstance(own := estimate.observation, TraceObservation)
    own.problem, own.data, own.drift_variance = problem, data, np.zeros(2)
    _let_drift(own)
    guesses = (np.interp(np.arange(data.sessions), sampled, motif.trajectory.mean) for motif in estimate.motifs)
    estimate.motifs = [
        replace(motif, trajectory=Trajectory.through(problem.timeline(0), guess))
        for motif, guess in zip(estimate.motifs, guesses, strict=True)
    ]
    own.meet(estimate.motifs)
    estimate.update()
    own.measure_noise(estimate.motifs)
    return estimate


def _layout(model: Steer, data: Stretches, rate_form: bool, link: str) -> Layout:
    settings, standardiser = model.settings, model.standardiser
    seen = torch.where(data.weights > 0, data.activity, torch.nan)
    mean = seen.nanmean(0).nan_to_num()
    # A lift has already placed each unit on its curve.
    zero = model.state.encode(-standardiser.mean / standardiser.scale, torch.zeros(1).long()) * (not model.latent)
    origin = zero if settings.centre == "zero" or model.latent else mean
    spread = (seen - origin).square().nanmean(0).nan_to_num().sqrt()
    size = spread.square().mean().sqrt().clamp(min=1e-3).maximum(spread / 2)
    first = seen[data.edges[:-1]].nanmean(0).nan_to_num()
    extent = LINKS[link].extent(Extent(origin, torch.stack(data.activity.aminmax(dim=0)), size, first, zero))
    # What lasts from one sample to the next is the circuit's, and not the instrument's noise.
    centred = (seen - mean).nan_to_num()
    lasting = centred[1:].T @ centred[:-1]
    axes = torch.linalg.eigh(lasting + lasting.T)[1][:, -MOST_AXES:] * (not model.latent)
    usual = settings.tau or _USUAL_TAU, settings.saturation or _USUAL_SATURATION
    return Layout(rate_form, link, extent, *usual, axes, settings.fused, model.latent)


def _trial(own: TraceObservation) -> Trial:
    """Unconnected units come first. Until the filter's gain is about right, noise would pass for connections.

    In rate form a network that never changes comes next, or motifs would take up what its curves should explain.
    """
    estimate, problem, latent, rate_form = Estimate(own), own.problem, own.scaffold.latent, own.layout.rate_form
    if rate_form and not latent:
        own.parameters = own.layout.spanning()
    own.problem = replace(problem, settings=replace(problem.settings, shared_weights=False, centre="mean"))
    own.measure_noise([], slow=False)
    for _ in range(0 if latent else 2):
        estimate.round(_TRIAL_EVALUATIONS, with_motifs=False)
    own.problem, own.baseline_relevances, own.layout = problem, None, own.layout._replace(per_unit=not latent)
    for _ in range(_STATIC_ROUNDS * rate_form):
        estimate.round(_TRIAL_EVALUATIONS, with_motifs=False)
    for index in range(_TRIAL_ROUNDS):
        if index == 1:
            _let_drift(own)
        divergence = estimate.round(_TRIAL_EVALUATIONS)
    own.measure_noise(estimate.motifs, slow=False)
    return Trial(estimate, estimate.deviance() + divergence)


def _let_drift(own: TraceObservation) -> None:
    """From zero. A lifted state is a function of the recording, so it has no instrument that could drift."""
    drifting = own.problem.plastic and not own.scaffold.latent
    own.drift = torch.zeros(len(own.problem.walk.variances) * drifting, 2, len(own.baseline))
