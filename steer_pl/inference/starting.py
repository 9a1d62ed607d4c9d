"""From settings and data to a model that is ready for training."""

import copy
import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from steer_pl.data.split import Sessions, Split, within
from steer_pl.data.windows import Windows, WindowSource
from steer_pl.errors import SteerError, SteerWarning
from steer_pl.inference.export import Exported
from steer_pl.inference.joint_fit import JointFit
from steer_pl.inference.pooling import fit_pools
from steer_pl.inference.ridge_cp import RIDGES, from_ridge, step_noise
from steer_pl.inference.slow_fit import fit_law
from steer_pl.inference.spike_fit import SpikeFit
from steer_pl.inference.spike_trains import Sources, usual_sources
from steer_pl.model.baselines import SessionRidge
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.encoders import LearnedEncoder, Solver
from steer_pl.model.point_process import Columns, PointProcess
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.state import PooledState
from steer_pl.model.steer import Steer, squared_error

Fit = JointFit | SpikeFit

_MOST_CURVATURE, _SCANS_HELD = 750_000_000, 16  # entries; 40 sessions of 265 units have as many
_SAMPLE_STEPS = 16_000
_FIRST_SCALE = 0.3
_FORMS: tuple[Literal["voltage", "rate"], ...] = ("voltage", "rate")
# For a random start, which has nothing to choose them by.
_UNCHOSEN: dict[str, Any] = {
    "rank": 3,
    "form": "voltage",
    "saturation": 0.5,
    "centre": "zero",
    "plastic_inputs": False,
    "plastic_bias": False,
    "stimulus_products": False,
    "span": 1,
    "ridge": 1e-4,
}


def start_generative(settings: ModelSettings, source: WindowSource, sessions: Sessions, seed: int) -> Fit:
    """Spike times get the point process, unless the settings or their number rule it out."""
    recordings, wanted = source.recordings, settings.observation == "spikes"
    coupled = recordings._spikes is not None and len(np.unique(recordings._spikes.channels)) > 1
    if wanted and not coupled:
        raise SteerError(
            "model.observation spikes needs spike times of two units or more, and pulses as their only stimulus. Give "
            "those, and leave data.read.bin_seconds unset."
        )
    usual = settings.observation == "auto" and settings.state == "recording" and settings.shared_weights
    if coupled and (wanted or usual):
        sources = usual_sources(recordings, sessions)
        units, features = recordings.channels, Columns(recordings.channels, len(sources)).size
        if max(recordings.sessions * units**2, _SCANS_HELD * features**2) * units <= _MOST_CURVATURE:
            return _start_spike_fit(settings, source, sessions, seed, sources)
        size = f"{recordings} would need more than {_MOST_CURVATURE * 4e-9:g} GB for the point process"
        if wanted:
            raise SteerError(
                f"{size}. Choose fewer units with --data.read.channels, or set model.observation to counts."
            )
        warnings.warn(f"{size}, so its counts are modelled instead.", SteerWarning, stacklevel=1)
    return start_joint_fit(settings, source, sessions, seed)


def resumed_fit(scaffold: Steer, source: WindowSource, sessions: Sessions, seed: int) -> Fit:
    return (SpikeFit if scaffold.spiking else JointFit)(scaffold, source, sessions, seed)


def scaffold_of(model: Steer, given: dict[str, Any]) -> Steer:
    """A finished model whose number of motifs is open again, unless the settings that were `given` fix it."""
    scaffold = copy.copy(model)
    scaffold.settings = replace(model.settings, rank=given.get("rank"))
    return scaffold


def restarted_fit(model: Steer, source: WindowSource, sessions: Sessions) -> Fit:
    """To other sessions, with the model's settings and scaling."""
    if model.spiking:
        return _start_spike_fit(model.settings, source, sessions, 0, usual_sources(source.recordings, sessions))
    fit = JointFit(model, source, sessions, 0)
    fit.start([model.settings.observation])
    return fit


@torch.no_grad()
def _start_spike_fit(
    settings: ModelSettings, source: WindowSource, sessions: Sessions, seed: int, sources: Sources
) -> SpikeFit:
    reason = "the recordings are spike times" if settings.observation == "auto" else "model.observation asked for it"
    unused: dict[str, Any] = dict.fromkeys(
        ("plastic_inputs", "plastic_bias", "stimulus_products", "per_subject"), False
    )
    settings = replace(settings, observation="spikes", **unused)
    torch.manual_seed(seed)
    scaffold = Steer(
        Blueprint(settings, *_sizes(source), generative=True, observation_reason=reason, sources=len(sources))
    )
    assert isinstance(scaffold.dynamics, PointProcess)
    scaffold.standardiser.mean.zero_()  # with scales of 1, counts stay counts
    scaffold.dynamics.sources.copy_(torch.from_numpy(sources))
    fit = SpikeFit(scaffold, source, sessions, seed)
    fit.start()
    return fit


@torch.no_grad()
def start_joint_fit(settings: ModelSettings, source: WindowSource, sessions: Sessions, seed: int) -> JointFit:
    sample = _sample(source, sessions, seed)
    observations, reason = _possible_observations(settings, source, sample)
    products = settings.stimulus_products is not False
    settings = replace(settings, stimulus_products=products, per_subject=False)
    pools = settings.most_units * (settings.state == "recording" and source.recordings.channels > settings.most_units)
    blueprint = Blueprint(settings, *_sizes(source), generative=True, pools=pools)
    scaffold = _scaled(blueprint, sample, seed, observations == ["counts"])
    if isinstance(scaffold.state, PooledState):
        fit_pools(scaffold.state, scaffold.standardiser(sample))
    fit = JointFit(scaffold, source, sessions, seed)
    costs = fit.start(observations)
    if len(costs) > 1:
        margin = costs["gaussian"] - costs["calcium"]
        likelier = f"{'more' if margin > 0 else 'less'} likely, by {abs(margin):.0f} in log evidence"
        compared = f"a slow indicator makes them {likelier}" if np.isfinite(margin) else "the other model diverged"
        reason = f"{reason}, and {compared}"
    scaffold.blueprint = replace(scaffold.blueprint, observation_reason=reason)
    return fit


@torch.no_grad()
def start_model(settings: ModelSettings, source: WindowSource, split: Split, seed: int) -> Steer:
    """For the models that Adam trains, which take the recording for the state."""
    sample = _sample(source, split.train, seed)
    if settings.per_subject is None:
        settings = replace(settings, per_subject=settings.state == "mlp" and _channels_differ(source, split))
    if settings.start == "closed_form":
        model = _from_closed_form(settings, source, split, sample, seed)
    elif settings.start == "ridge_cp":
        alone: dict[str, Any] = {"dynamics": "ridge", "start": "closed_form", "law": "none", "staged": False, "rank": 1}
        pooled = [
            _from_closed_form(replace(settings, **alone, ridge=1.0, form=form), source, split, sample, seed)
            for form in ([settings.form] if settings.form else _FORMS)
        ]
        model = from_ridge(pooled, settings, source, split)
    else:
        model = _random(settings, source, sample, seed)
    model.law.fit_scaling(source.description, split.seen)
    if settings.law == "polynomial":
        fit_law(model, source, split.seen, seed)
    return model


def _sample(source: WindowSource, sessions: Sessions, seed: int) -> Windows:
    spread = sessions[np.linspace(0, len(sessions) - 1, min(len(sessions), 400)).round().astype(int)]
    count = -(-_SAMPLE_STEPS // (source.horizon * len(spread)))
    sample = source.at(spread, np.random.default_rng(seed).random((len(spread), count)))
    if not sample.activity.diff(dim=-2).nan_to_num().any():
        raise SteerError("No channel varies within the training sessions, so there is nothing to fit. Check the data.")
    return sample


def _sizes(source: WindowSource) -> tuple[int, int, int, int]:
    recordings, description = source.recordings, source.description
    return recordings.channels, recordings.stimulus_channels, description.protocol.shape[1], len(description.series)


def _scaled(blueprint: Blueprint, sample: Windows, seed: int, alike: bool = False) -> Steer:
    torch.manual_seed(seed)
    model = Steer(blueprint)
    model.standardiser.fit(sample, by_noise=not model.latent, alike=alike)
    return model


def _possible_observations(settings: ModelSettings, source: WindowSource, sample: Windows) -> tuple[list[str], str]:
    values = sample.activity[~sample.activity.isnan()]
    if settings.observation == "counts" and values.min() < 0:
        raise SteerError("model.observation is counts, but some values are negative. Set it to gaussian or auto.")
    if settings.observation != "auto":
        return [settings.observation], "model.observation asked for it"
    if settings.state != "recording":
        return ["gaussian"], "the state is latent"
    if values.min() == 0 and torch.equal(values, values.round()):
        return ["counts"], "the values are whole numbers from zero up"
    return ["gaussian", "calcium"], "the values are not counts"


def _random(settings: ModelSettings, source: WindowSource, sample: Windows, seed: int) -> Steer:
    settings = replace(
        settings, **{name: value for name, value in _UNCHOSEN.items() if getattr(settings, name) is None}
    )
    blueprint = Blueprint(settings, *_sizes(source))
    settings = replace(settings, tau=settings.tau or float(_scaled(blueprint, sample, seed).standardiser.tau))
    model = _scaled(replace(blueprint, settings=settings), sample, seed)
    dynamics, data = model.dynamics, model.standardiser(sample)
    if settings.state == "mlp":
        nn.init.xavier_uniform_(dynamics.input_weights)
        _start_as_assemblies(model)
        if settings.decoder == "identity":
            dynamics.input_weights.zero_()  # no decoder can undo a random response to a stimulus that training lacks
    elif settings.dynamics != "plrnn":
        if settings.centre == "zero" and not model.latent:
            dynamics.origin.copy_(-model.standardiser.mean / model.standardiser.scale)
        if not dynamics.rate_form:
            dynamics.centre.copy_(dynamics.origin)
        apart = model.state.encode(data.activity, data.subject) - dynamics.centre
        if dynamics.rate_form:  # a rate cannot leave the curve's range
            dynamics.log_gain.copy_(-(2 * apart.abs().flatten(0, -2).amax(0)).clamp(min=1e-3).log())
        else:
            dynamics.log_gain.fill_(((settings.saturation or 1.0) / apart.square().mean().sqrt().clamp(min=1e-3)).log())
    return model


def _from_closed_form(settings: ModelSettings, source: WindowSource, split: Split, sample: Windows, seed: int) -> Steer:
    """The generative model's start, with one time constant for all units."""
    ridge = settings.dynamics == "ridge"
    plain: dict[str, Any] = {
        "dynamics": "steer",
        "law": "none",
        "staged": False,
        "orthogonality": 0.0,
        "hard_orthogonality": False,
    }
    plain |= {"encoder": "none", "ridge": None} if ridge else {"encoder": "solver"}
    start: Exported = start_joint_fit(
        replace(settings, **plain, observation="gaussian"), source, split.seen, seed
    ).export()
    old, found = start.model.dynamics, start.model.settings
    assert isinstance(old, LowRankDynamics) and start.model.readout is not None
    names = ("rank", "form", "tau", "saturation", "plastic_inputs", "plastic_bias", "stimulus_products")
    settings = replace(settings, **{name: getattr(found, name) for name in names}, span=settings.span or 1)
    torch.manual_seed(seed)
    model = Steer(Blueprint(settings, *_sizes(source), pools=start.model.blueprint.pools))
    model.standardiser, model.state, new = start.model.standardiser, start.model.state, model.dynamics
    for name in ("log_gain", "centre", "origin"):
        getattr(new, name).copy_(getattr(old, name))
    faster, units = (old.step() / new.step())[:, None], old.units
    shared, (post, pre) = old.shared() * faster, (factor.clone() for factor in old.motifs.factors())
    if not old.rate_form:
        shared[:, -1] += shared[:, :units] @ old.offset()
        pre[-1] += old.offset() @ pre[:units]
    shared[:, :units] += torch.diag(1 - faster[:, 0])
    if new.base is not None:
        new.base.copy_(shared[:, :units])
    new.input_weights.copy_(shared[:, units:])
    if isinstance(new, SessionRidge):
        return model if settings.ridge else _with_best_ridge(model, source, split.validation)
    assert isinstance(new, LowRankDynamics) and model.readout is not None
    new.motifs.assign(post * faster, pre)
    model.readout.bias.zero_()
    if isinstance(model.encoder, Solver):
        model.readout.weight.copy_(start.model.readout.weight.diagonal().clamp(min=1e-6).diag())
        model.encoder.noise_variance.fill_(step_noise(model, model.standardiser(sample)))
    return model


def _with_best_ridge(model: Steer, source: WindowSource, validation: Sessions) -> Steer:
    data, errors = model.standardiser(source.tiles(validation[-16:], 48)), {}
    for ridge in RIDGES:
        model.dynamics.settings = replace(model.settings, ridge=ridge)
        errors[ridge] = float(squared_error(data, model.cross_predict(data)).mean().nan_to_num(np.inf))
    model.settings = model.dynamics.settings = replace(model.settings, ridge=min(errors, key=errors.__getitem__))
    model.blueprint = replace(model.blueprint, settings=model.settings)
    return model


def _channels_differ(source: WindowSource, split: Split) -> bool:
    series = within(source.description.series, split.train)
    present = np.array([(~source.tiles(one[:3], 16).activity.isnan()).flatten(0, 2).any(0) for one in series])
    return bool((present != present[0]).any())


def _start_as_assemblies(model: Steer) -> None:
    """Each motif begins as weak self-excitation, of what a stimulus drives or else of a random pattern.

    Latent weights have no sign of their own; from here, a response that grows is a W that grows.
    """
    if isinstance(model.dynamics, LowRankDynamics) and model.readout is not None:
        post, pre = (factor.clone() for factor in model.dynamics.motifs.factors())
        driven = min(model.blueprint.stimuli, model.dynamics.rank)
        post[:, :driven] = model.dynamics.input_weights[:, :driven]
        pre[: len(post)] = post
        model.dynamics.motifs.assign(post, pre)
        model.readout.bias.fill_(_FIRST_SCALE)
        if isinstance(model.encoder, LearnedEncoder):  # at first, all motifs move together
            model.encoder.output.bias.zero_()
            model.readout.weight = nn.functional.normalize(model.readout.weight[:1] + 0.3 * model.readout.weight)
