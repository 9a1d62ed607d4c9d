"""From settings and data to a model that is ready for Adam."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from steer_pl.data.split import Sessions, Split, within
from steer_pl.data.windows import Windows, WindowSource
from steer_pl.finishing.export import export
from steer_pl.inference.fit import Fit
from steer_pl.model.baselines import SessionRidge
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.encoders import LearnedEncoder, Solver
from steer_pl.model.reading import blueprint_for, sample_windows, scaled_model
from steer_pl.model.settings import ModelSettings
from steer_pl.model.steer import Steer, squared_error
from steer_pl.paper.finishing import fit_law
from steer_pl.paper.ridge_cp import RIDGES, from_ridge, step_noise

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


@torch.no_grad()
def start_model(settings: ModelSettings, source: WindowSource, split: Split, seed: int) -> Steer:
    """For the models that Adam trains, which take the recording for the state."""
    sample = sample_windows(source, split.train, seed)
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


def _random(settings: ModelSettings, source: WindowSource, sample: Windows, seed: int) -> Steer:
    settings = replace(
        settings, **{name: value for name, value in _UNCHOSEN.items() if getattr(settings, name) is None}
    )
    blueprint = blueprint_for(settings, source)
    settings = replace(settings, tau=settings.tau or float(scaled_model(blueprint, sample, seed).standardiser.tau))
    model = scaled_model(replace(blueprint, settings=settings), sample, seed)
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
    start = export(Fit.start(replace(settings, **plain, observation="gaussian"), source, split.seen, seed))
    old, found = start.model.dynamics, start.model.settings
    assert isinstance(old, LowRankDynamics) and start.model.readout is not None
    names = ("rank", "form", "tau", "saturation", "plastic_inputs", "plastic_bias", "stimulus_products")
    settings = replace(settings, **{name: getattr(found, name) for name in names}, span=settings.span or 1)
    torch.manual_seed(seed)
    model = Steer(replace(blueprint_for(settings, source), pools=start.model.blueprint.pools))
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
