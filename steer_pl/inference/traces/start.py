"""Where a fit to traces begins. Short trial fits to a few sessions choose the link and the form."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import make_interp_spline

from steer_pl.data.lag import rows_are_responses
from steer_pl.data.split import Sessions
from steer_pl.data.stretches import Stretches
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError
from steer_pl.inference.estimate import BREAKDOWNS, Estimate
from steer_pl.inference.problem import Problem
from steer_pl.inference.traces.drift import DriftPrior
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
_TRIAL_ROUNDS, _TRIAL_EVALUATIONS, _MORE_STATIC_ROUNDS = 3, 11, 6
_CATCHING_UP = 3  # a trial is, if so many more rounds like its last would close the gap
# A fast network behind a slow indicator looks much like a slow network. The indicator has to win by more than short
# fits differ by chance, in log evidence: what one motif more or less costs, and this much per recorded value.
_ONE_MOTIF, _UNCONVERGED = 30, 2e-3
_USUAL_TAU, _USUAL_SATURATION = 5.0, 0.5


class Trial(NamedTuple):
    estimate: Estimate | None  # None if no round was kept
    cost: float  # minus the log evidence


def trace_scaffold(settings: ModelSettings, source: WindowSource, sessions: Sessions, seed: int) -> Steer:
    """Its observation is still `auto` where the trial fits are to choose."""
    sample = sample_windows(source, sessions, seed)
    values, observation, reason = sample.activity[~sample.activity.isnan()], "auto", "the values are continuous"
    if settings.observation in ("counts", "events") and values.min() < 0:
        raise SteerError(
            f"model.observation is {settings.observation}, but some values are negative. Set it to gaussian or auto."
        )
    if settings.observation == "amplitudes" and (source.stimulus_lag or not source.recordings.stimulus_channels):
        raise SteerError(
            "model.observation amplitudes needs a stimulus in the same row as its response. Give that, and set "
            "data.stimulus_lag to 0."
        )
    if settings.observation != "auto":
        observation, reason = settings.observation, "model.observation asked for it"
    elif settings.state != "recording":
        observation, reason = "gaussian", "the state is latent"
    elif values.min() == 0 and torch.equal(values, values.round()):
        observation, reason = "counts", "the values are whole numbers from zero up"
    elif values.min() == 0 and (values == 0).float().mean() > 0.5:
        observation, reason = "events", "most values are zero, and none is below it"
    elif not source.stimulus_lag and rows_are_responses(source.recordings, sessions):
        observation, reason = "amplitudes", "each row answers its own stimulus, and owes nothing to the row before"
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

    def tried(stage: Callable[[TraceObservation], Estimate], own: TraceObservation) -> Trial:
        with suppress(*BREAKDOWNS), np.errstate(all="ignore"):
            if np.isfinite(cost := (estimate := stage(own)).cost()):
                return Trial(estimate, cost + margin * (own.layout.observation != links[0]))
        return Trial(None, np.inf)

    # Each link is tried in both forms, since the wrong link cannot tell which form is better. Those that are about as
    # likely as the best with weights that never change go on.
    forms = [settings.form] if settings.form else ["voltage", "rate"][: 2 - scaffold.latent]
    links = ["gaussian", "calcium"] if settings.observation == "auto" else [settings.observation]
    margin = _ONE_MOTIF + _UNCONVERGED * float(few[1].scored_by_unit.sum())
    layouts = [_layout(scaffold, few[1], form == "rate", link) for link in links for form in forms]
    candidates = [TraceObservation.blank(scaffold, *few, layout) for layout in layouts]
    static = [tried(_static_trial, own) for own in candidates]
    for _ in range(_MORE_STATIC_ROUNDS):  # one that is behind goes on while it is catching up
        best = min(one.cost for one in static)
        for index, (estimate, cost) in enumerate(static):
            if estimate and margin / 2 < cost - best < _CATCHING_UP * estimate.improvement:
                static[index] = tried(partial(_continued, estimate), candidates[index])
    best, final = min(one.cost for one in static), dict[int, Trial]()
    for index in np.argsort([one.cost for one in static]).tolist():
        # What a change explains was misfit so far, and the wrong form may have imitated more of it.
        explained = max((best - one.cost for one in final.values() if one.estimate), default=np.inf)
        if static[index].cost <= best + max(margin / 2, explained):
            final[index] = tried(_plastic_trial, candidates[index]) if static[index].estimate else static[index]
    if (estimate := min(final.values(), key=lambda one: one.cost).estimate) is None:
        raise np.linalg.LinAlgError("no trial fit took a step")
    if len(links) > 1:
        judged = final if {index // len(forms) for index in final} == {0, 1} else dict(enumerate(static))
        plain, slow = (min(one.cost for at, one in judged.items() if at // len(forms) == link) for link in (0, 1))
        likelier = f"{'more' if plain > slow else 'less'} likely, by {abs(plain - slow):.0f} in log evidence"
        compared = f"a slow indicator makes them {likelier}" if np.isfinite(plain - slow) else "one model did not fit"
        reason = f"{scaffold.blueprint.observation_reason}, and {compared}"
        scaffold.blueprint = replace(scaffold.blueprint, observation_reason=reason)

    own = estimate.observation
    assert isinstance(own, TraceObservation)
    drift, prior, cost = own.session_drift().numpy(), own.drift_prior, own.drift_cost
    own.problem, own.recorded, own.data = problem, data, data
    _let_drift(own)
    guesses = (np.interp(np.arange(data.sessions), sampled, motif.trajectory.mean) for motif in estimate.motifs)
    estimate.motifs = [
        replace(motif, trajectory=Trajectory.through(problem.timeline(0), guess))
        for motif, guess in zip(estimate.motifs, guesses, strict=True)
    ]
    own.noise = own.noise._replace(trust=torch.ones(data.sessions))
    if len(own.drift):  # the trial's drift is a guess at that of the sessions between, unless none is a better one
        between = make_interp_spline(sampled, drift, 1)(np.arange(data.sessions))
        guessed = replace(own, drift=torch.from_numpy(np.tensordot(problem.walk.modes.T, between, 1)).float())
        if guessed.deviance(estimate.motifs) < own.deviance(estimate.motifs):
            own.drift, own.drift_cost = guessed.drift, cost
            own.drift_prior = prior._replace(relevances=prior.relevances * len(sampled) / data.sessions)
    own.meet(estimate.motifs)
    estimate.divergence = np.inf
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
    axes = torch.linalg.eigh(lasting + lasting.T)[1][:, -MOST_AXES:] * (LINKS[link].remembers and not model.latent)
    usual = settings.tau or _USUAL_TAU, settings.saturation or _USUAL_SATURATION
    return Layout(rate_form, link, extent, *usual, axes, settings.fused, model.latent)


def _static_trial(own: TraceObservation) -> Estimate:
    """Unconnected units come first. Until the filter's gain is about right, noise would pass for connections."""
    estimate, problem, latent = Estimate(own), own.problem, own.scaffold.latent
    if own.layout.rate_form and not latent:
        own.parameters = own.layout.spanning()
    own.problem = replace(problem, settings=replace(problem.settings, shared_weights=False, centre="mean"))
    own.measure_noise([], settled=False)
    _let_drift(own)
    for _ in range(0 if latent else 2):
        estimate.round(_TRIAL_EVALUATIONS, with_motifs=False)
    own.problem, own.baseline_relevances, own.layout = problem, None, own.layout._replace(per_unit=not latent)
    estimate.round(_TRIAL_EVALUATIONS, with_motifs=False)
    return estimate


def _continued(estimate: Estimate, _: TraceObservation) -> Estimate:
    estimate.round(_TRIAL_EVALUATIONS, with_motifs=False)
    return estimate


def _plastic_trial(own: TraceObservation) -> Estimate:
    """The rate form's curves get another round, or motifs would take up what they should explain."""
    estimate = Estimate(own)
    if own.layout.rate_form:
        estimate.round(_TRIAL_EVALUATIONS, with_motifs=False)
    _let_drift(own)  # afresh, since it has taken up some of any change in the weights
    estimate.update(with_motifs=False)
    estimate.divergence = np.inf
    for _ in range(_TRIAL_ROUNDS):
        if estimate.improvement or np.isinf(estimate.divergence):
            estimate.round(_TRIAL_EVALUATIONS)
    own.measure_noise(estimate.motifs, settled=False)
    return estimate


def _let_drift(own: TraceObservation) -> None:
    """From zero. A lifted state is a function of the recording, so it has no instrument that could drift."""
    drifting = own.problem.plastic and not own.scaffold.latent
    own.drift = torch.zeros(len(own.problem.walk.variances) * drifting, 2, len(own.baseline))
    own.drift_prior, own.drift_cost = DriftPrior.vague(len(own.baseline)), 0.0
