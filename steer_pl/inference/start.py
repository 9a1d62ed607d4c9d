"""Starting values for a model: the nonlinearity from the data's range, and the weights in closed form."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from steer_pl.data.split import Sessions
from steer_pl.data.windows import Windows, WindowSource
from steer_pl.inference.factorise import Factoriser, Factors, Moments
from steer_pl.inference.rate_curve import curve_parameters, fit_rate_curve
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.encoders import LearnedEncoder, Solver, row_weights
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.standardise import Standardiser
from steer_pl.model.steer import Steer

_SAMPLE_STEPS = 16_000
_MOST_STEPS = 120_000
_MOST_BLOCKS = 60
_FIRST_SCALE = 0.3
_POOLED_RIDGE = 1e-4
_MOST_DIRECTIONS = 64


class Started(NamedTuple):
    model: Steer
    factors: Factors
    deviance: float
    chance_gain: float  # the most deviance that one more motif removes from pure noise (Marchenko-Pastur)


class Starter:
    """Builds started models from the given sessions, and from no others.

    With `like`, they share that model's scaling and state, so that their weights can be compared.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        source: WindowSource,
        sessions: Sessions,
        seed: int,
        like: Steer | None = None,
    ) -> None:
        self.source, self.sessions, self.seed, self.like = source, sessions, seed, like
        spread = sessions[np.linspace(0, len(sessions) - 1, min(len(sessions), 400)).round().astype(int)]
        count = -(-_SAMPLE_STEPS // (source.horizon * len(spread)))
        self.sample: Windows = source.at(spread, np.random.default_rng(seed).random((len(spread), count)))
        self.standardiser = Standardiser(blueprint.channels, blueprint.stimuli, products=False)
        self.standardiser.fit(self.sample, by_noise=blueprint.settings.state == "recording")
        self.blueprint = blueprint
        self._bases: dict[tuple[object, ...], Float[Tensor, "features directions"]] = {}
        self._rate_curves: dict[int | None, list[Tensor]] = {}
        self._moments: dict[tuple[object, ...], tuple[Moments, Float[Tensor, "features directions"]]] = {}

    @torch.no_grad()
    def blank(self, settings: ModelSettings) -> Steer:
        """A model with scaling and nonlinearity set, and random weights."""
        torch.manual_seed(self.seed)
        free_tau = settings.tau is None
        settings = replace(settings, tau=settings.tau or float(self.standardiser.tau))
        model = Steer(replace(self.blueprint, settings=settings))
        model.standardiser.load_state_dict(self.standardiser.state_dict())
        if self.like is not None:
            model.standardiser, model.state = self.like.standardiser, self.like.state
        model.law.fit_scaling(self.source.description, self.sessions)
        if settings.state == "mlp":
            nn.init.xavier_uniform_(model.dynamics.input_weights)
            _start_as_assemblies(model)
        elif settings.dynamics != "plrnn":
            self._place_nonlinearity(model, free_tau)
        return model

    @torch.no_grad()
    def closed_form(self, settings: ModelSettings, warm: Factors | None = None, iterations: int = 8) -> Started:
        if settings.dynamics == "ridge":  # it shrinks towards the weights of a static network
            static = self.closed_form(replace(settings, dynamics="steer", ridge=_POOLED_RIDGE), warm, iterations)
            model = self.blank(settings)
            model.dynamics.load_state_dict(static.model.dynamics.state_dict(), strict=False)
            return static._replace(model=model)
        model = self.blank(settings)
        dynamics = model.dynamics
        assert isinstance(dynamics, LowRankDynamics) and model.readout is not None
        key = (
            settings.form,
            settings.tau,
            settings.saturation,
            settings.centre,
            settings.span,
            settings.stimulus_products,
        )
        if key not in self._moments:
            self._moments = {**dict(list(self._moments.items())[-3:]), key: self._measure(model)}
        moments, basis = self._moments[key]

        recurrent = basis[: dynamics.units].abs().sum(0) > 0
        ridge = torch.where(recurrent, 1.0, 1e-2).double() * (settings.ridge or 0)
        ridge[-1] = 1e-12
        if not settings.shared_weights:
            ridge[recurrent] = 1e9
        reach = basis[dynamics.motifs.reach].abs().sum(0) > 0
        # Past a few motifs, each further one is another chance to fit noise, which the prior cannot see.
        shrinkage = (settings.shrinkage or 1) * max(1, dynamics.rank - 3)
        solver = Factoriser(moments, ridge, reach, shrinkage, centred=settings.shared_weights)
        factors = solver.solve(dynamics.rank, warm, iterations)

        shared = factors.shared @ basis.T
        if dynamics.base is not None:
            dynamics.base.copy_(shared[:, : dynamics.units])
        dynamics.input_weights.copy_(shared[:, dynamics.units :])
        dynamics.motifs.assign(factors.post, basis @ factors.pre)
        model.readout.bias.copy_(moments.share @ factors.scales)
        if isinstance(model.encoder, Solver):
            model.readout.weight.copy_(_spread(factors.scales))
            model.encoder.noise_variance.fill_(solver.error(factors))
        blocks, units = moments.cross.shape[:2]
        deviance = moments.rows * units * math.log(solver.error(factors))
        return Started(model, factors, deviance, (blocks**0.5 + units**0.5) ** 2)

    def _place_nonlinearity(self, model: Steer, free_tau: bool) -> None:
        settings, dynamics = model.settings, model.dynamics
        data = model.standardiser(self.sample)
        states = model.state.encode(data.activity, data.subject)
        if settings.centre == "zero" and not model.latent:
            dynamics.origin.copy_(-model.standardiser.mean / model.standardiser.scale)
        if dynamics.rate_form:
            if settings.span not in self._rate_curves:
                directions = self._basis(model).float()
                self._rate_curves[settings.span] = fit_rate_curve(dynamics, states, data.inputs, directions, free_tau)
            for parameter, value in zip(curve_parameters(dynamics), self._rate_curves[settings.span], strict=True):
                parameter.copy_(value)
            return
        dynamics.centre.copy_(dynamics.origin)
        size = (states - dynamics.centre).square().mean().sqrt().clamp(min=1e-3)
        dynamics.log_gain.fill_(((settings.saturation or 1.0) / size).log())

    def _measure(self, model: Steer) -> tuple[Moments, Float[Tensor, "features directions"]]:
        span, units = model.settings.span or 1, model.dynamics.units
        basis = self._basis(model)
        order = np.concatenate([one[np.isin(one, self.sessions)] for one in self.source.description.series])
        blocks = min(len(order), _MOST_BLOCKS)
        block_of = np.zeros(order.max() + 1, int)
        block_of[order] = np.arange(len(order)) * blocks // len(order)
        directions = basis.shape[1]
        gram, cross = (
            basis.new_zeros(blocks, directions, directions),
            basis.new_zeros(blocks, units, directions),
        )
        rows, energy = basis.new_zeros(blocks), basis.new_zeros(())
        tiles = max(2, -(-_MOST_STEPS // (self.source.horizon * len(order))))
        for sessions, windows in self.source.chunks(order, tiles):
            data = model.standardiser(windows)
            features, targets = model.dynamics.regression(
                model.state.encode(data.activity, data.subject), data.inputs, span
            )
            weight = row_weights(data, span, units).amax(-1, keepdim=True)
            if directions < len(basis):
                features = features @ basis.float()
            features, targets = (features * weight).double(), (targets * weight).double()
            edges = np.flatnonzero(np.diff(block_of[sessions], prepend=-1, append=blocks))
            for start, stop in zip(edges[:-1], edges[1:], strict=True):
                block, own = block_of[sessions[start]], features[start:stop].flatten(0, 1)
                gram[block] += own.T @ own
                cross[block] += targets[start:stop].flatten(0, 1).T @ own
                rows[block] += weight[start:stop].sum()
            energy += torch.linalg.vector_norm(targets) ** 2
        total = rows.sum().clamp(min=1)
        return Moments(gram / total, cross / total, rows / total, energy / total, float(total)), basis

    def _basis(self, model: Steer) -> Float[Tensor, "features directions"]:
        """Orthonormal directions of the features to work in: all of them, or the leading ones of many."""
        sizes = [model.dynamics.units, model.standardiser.inputs - 1, 1]
        if max(sizes) <= _MOST_DIRECTIONS:
            return torch.eye(sum(sizes), dtype=torch.float64)
        key = (model.settings.centre, model.settings.stimulus_products)
        if key not in self._bases:
            data = model.standardiser(self.sample)
            states = model.state.encode(data.activity, data.subject)[..., :-1, :] - model.dynamics.origin
            parts = torch.cat([states, data.inputs], -1).flatten(0, -2).split(sizes, 1)
            axes = (torch.linalg.eigh((x.T @ x).double())[1][:, -_MOST_DIRECTIONS:] for x in parts)
            self._bases[key] = torch.block_diag(*axes)
        return self._bases[key]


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


def _spread(scales: Float[Tensor, "blocks rank"]) -> Float[Tensor, "rank rank"]:
    """A readout M that makes z about standard normal. Motifs that moved together may still part a little."""
    size = scales.std(0).clamp(min=1e-8)
    standard = (scales - scales.mean(0)) / size
    variance, axes = torch.linalg.eigh(standard.T @ standard / len(scales))
    return size[:, None] * axes * (variance + 0.02).sqrt() @ axes.T
