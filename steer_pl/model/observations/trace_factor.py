"""The Gaussian factor of traces: their likelihood near the present weights, as a quadratic in each session's."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Samples
from steer_pl.model.observations.network import Network, StepWeights
from steer_pl.model.observations.noise import Noise
from steer_pl.model.observations.rig import Drift, PerUnit

# However little the filter corrects, this share of the noise counts as unknown state: the model is never exact.
_LEAST_SHARE = 0.05
_INEXACT = 0.01  # of a first-order curvature: changes that cancel in it do not quite cancel in the likelihood
_LEAST_SLOPE = 0.3  # of the link. Where it is flatter, a Newton step would leap over its knee
_SLOPE_SAMPLES = 4000
_ROUNDING = 1e-6  # more than single precision can take from a curvature


class DriftAsWeights(NamedTuple):
    """To first order, a channel's gain scales its row of the weights against its column, and its baseline is a bias.

    Each of these three parts has rank one, so the curvature between any two is a product of two inner products.
    """

    post: Float[Tensor, "units parts"]
    pre: Float[Tensor, "parts features"]
    mixing: Float[Tensor, "parts 2*units"]
    entering: Float[Tensor, "units 1"]  # the slope of a unit's state in its input
    step: Float[Tensor, "units features"]  # what each feature adds to the state, with the unit's own decay

    @classmethod
    def of(cls, network: Network, weights: Float[Tensor, "units features"], slopes: "_Slopes") -> "DriftAsWeights":
        units, size = weights.shape
        features, own = torch.eye(size).double(), torch.eye(units).double()
        holding = (torch.diag(network.step) - slopes.recurrent) / slopes.entering.by_unit[:, None] / slopes.link
        post = torch.cat([own, -weights[:, :units], holding], 1)
        pre = torch.cat([weights - network.resting[:, None] * features[-1], features[:units], features[[-1] * units]])
        at_origin = torch.diag(network.instrument.link(network.origin))
        mixing = torch.cat([torch.cat([own, own, at_origin]), torch.cat([0 * own, 0 * own, own])], 1)
        entering = slopes.entering.by_unit[:, None].double()
        return cls(post, pre, mixing, entering, entering * pre[:units] - network.step[:, None] * features[:units])

    def curvature(self, metric: Tensor, gram: Tensor) -> Float[np.ndarray, "2*units 2*units"]:
        products = (self.post.T @ metric @ self.post) * (self.pre @ gram @ self.pre.T)
        return (self.mixing.T @ (products + _INEXACT * products.diag().diag()) @ self.mixing).numpy()

    def changes(self, drifts: Float[Tensor, "drifts 2*units"]) -> Float[Tensor, "drifts units features"]:
        return (self.post * (drifts @ self.mixing.T)[:, None]) @ self.pre

    def taken_in(self, shares: Float[Tensor, "*batch units units"]) -> Float[Tensor, "*batch units features"]:
        """If each channel also showed these shares of the others, [to, from]."""
        sent = self.step[:, : len(self.step)] @ shares @ torch.eye(*self.step.shape).double()
        return (shares @ self.step - sent) / self.entering


class Quadratic(NamedTuple):
    """The loss near the present weights: Σ_k -⟨score_k, δ_k⟩ + ½ tr(δ_kᵀ metric δ_k grams_k).

    The score is exact. The curvature takes the filter's response to have the same time course in every unit.
    """

    loss: float
    score: Float[np.ndarray, "sessions units features"]
    metric: Float[np.ndarray, "units units"]
    grams: Float[np.ndarray, "sessions features features"]
    state_variance: float  # the variance of the part of a unit's state that the filter does not know
    drift: Float[np.ndarray, "2*units 2*units"]  # the curvature in an average session's gains and baselines
    drift_score: Drift
    drift_as_weights: DriftAsWeights

    def steeper(self, change: StepWeights, loss: float) -> float:
        """How many times the approximation's curvature a `change` met, if it led to this `loss`."""
        bent = torch.from_numpy(self.metric).float() @ change @ torch.from_numpy(self.grams)
        expected, slope = (
            float((part * change).sum(dtype=torch.float64)) for part in (bent, torch.from_numpy(self.score))
        )
        return float(np.nan_to_num((loss - self.loss + slope) / (expected / 2 + 1 + 1e-6 * self.loss), nan=np.inf))


class _Varying(NamedTuple):
    """A slope that differs by unit and by sample, as a product of two factors."""

    by_unit: PerUnit
    by_sample: Float[Tensor, "#samples"]
    alike: Float[Tensor, "units units"]  # the cosine between two units' slopes over the samples

    @classmethod
    def of(cls, slopes: Float[Tensor, "#samples units"]) -> "_Varying":
        some = slopes[:: 1 + len(slopes) // _SLOPE_SAMPLES].double()
        moment = some.T @ some / len(some)
        by_unit = moment.diagonal().clamp(min=1e-12).sqrt()
        by_sample = (slopes.square_() @ (by_unit**-2 / len(by_unit)).float()).sqrt()
        return cls(
            by_unit.float(),
            by_sample / by_sample.square().mean().sqrt().clamp(min=1e-12),
            moment / by_unit / by_unit[:, None],
        )


class _Slopes(NamedTuple):
    """Slopes along the way from a unit's input to its error."""

    entering: _Varying  # of its state in its input
    recurrent: Float[Tensor, "units units"]  # of its state in the others'
    link: PerUnit  # of the recording in its state
    leaving: _Varying  # the same, with the samples' weights

    @classmethod
    def of(
        cls,
        network: Network,
        weights: Float[Tensor, "units features"],
        states: Samples,
        features: Samples,
        data: Stretches,
    ) -> "_Slopes":
        units, own = len(weights), network.instrument
        if network.rate_form:
            currents = features @ (weights.T * (network.gain / network.step))
            steepness = (1 - currents.tanh_().square_()).clamp_(min=0.02)
            entering = _Varying.of(steepness.clone())
            recurrent = entering.by_unit[:, None] * weights[:, :units]
        else:
            steepness = torch.ones(1, units)
            entering = _Varying.of(steepness)
            some = states[:: 1 + len(states) // _SLOPE_SAMPLES]
            recurrent = weights[:, :units] * (1 - some.tanh() ** 2).mean(0)
        link = own.slope[None]
        if own.bend.any():
            past_knee = torch.addcdiv(network.centre - own.knee, states, network.gain)
            link = torch.addcmul(link, own.bend, past_knee.div_(past_knee.square().add_(own.softness + 1e-12).sqrt_()))
        # The weights may undo the entering slope, so the two are split as one product.
        whole = _Varying.of(link.clamp(min=_LEAST_SLOPE) * data.weights * steepness)
        return cls(
            entering,
            recurrent,
            link.mean(0).clamp(min=_LEAST_SLOPE),
            _Varying(whole.by_unit / entering.by_unit, whole.by_sample / entering.by_sample, whole.alike),
        )


def quadratic(network: Network, weights: StepWeights, drift: Drift, data: Stretches, noise: Noise) -> Quadratic:
    from steer_pl.kernels.fused_filter import pass_through

    with torch.enable_grad():
        weights, drift = weights.detach().requires_grad_(), drift.detach().requires_grad_()
        model = network.filter(weights, drift, data)
        loss = noise.loss(model, data)
        gradient, of_drift = torch.autograd.grad(loss, (weights, drift))
    own, (errors, states), mean = network.instrument, model.record(data), weights.detach().mean(0)
    features = network.features(states, data)
    slopes = _Slopes.of(network, mean, states, features, data)

    # The filter's response for one unit alone, and what the network adds to it at low frequency.
    left, kept = 1 - float(network.step.mean()), float(own.kept.mean())
    share, trace_share = (float((part * slopes.link).mean()) for part in (own.correction, own.trace_correction))
    features *= slopes.entering.by_sample[:, None]
    pass_through(features.numpy(), data.edges, network.poles(slopes.link))
    passed = (1 - kept) / (1 - kept * (1 - trace_share))
    open_share = max(0.0, 1 - share * passed)
    loop = torch.diag(1 - open_share * (1 - network.step)) - open_share * slopes.recurrent
    loop += slopes.entering.by_unit[:, None] * (network.feedback @ network.axes.T) * slopes.link * passed
    axes, sizes, rotation = torch.linalg.svd(loop.double() / (1 - open_share * left))
    response = (
        slopes.leaving.by_unit[:, None]
        * (rotation.T / sizes.clamp(min=0.2))
        @ axes.T
        * slopes.entering.by_unit
        * (1 - kept)
    )
    metric = response.T @ (noise.precision * slopes.leaving.alike) @ response

    features *= (slopes.leaving.by_sample * noise.trust.sqrt()[data.session_of_sample])[:, None]
    features[data.edges[:-1]] = 0
    grams = torch.stack([_gram(part) for part in data.by_session(features)])
    # A steady filter that takes a share K of each error leaves K (1 - K) times their variance in the state.
    taken = min(1.0, share * (1 - kept))
    error_variance = float((1 / (slopes.leaving.by_unit * (1 - kept)) ** 2 / noise.precision.diagonal()).median())
    state_variance = max(taken, _LEAST_SHARE) * (1 - taken) * error_variance
    # A filter that lets a slow offset through to its errors meets the drift directly, and not as a change of weights.
    direct = passed * (1 - left) / (1 - open_share * left)
    as_weights = DriftAsWeights.of(network, mean.double(), slopes)
    in_drift = (1 - direct) * as_weights.curvature(metric, grams.mean(0).double())
    in_drift += direct**3 * _drift_unfiltered(errors, data, noise)
    score = gradient.neg_().contiguous().numpy()
    return Quadratic(
        loss.item(), score, metric.numpy(), grams.numpy(), state_variance, in_drift, of_drift.neg_(), as_weights
    )


def _gram(features: Float[Tensor, "samples features"]) -> Float[Tensor, "features features"]:
    """Along a direction that the features never take, a curvature that was rounded below zero would repel the weights,
    and the harder the longer the session."""
    gram = (exact := features.double()).T @ exact
    gram.diagonal().mul_(1 + _ROUNDING)
    return gram.float()


def _drift_unfiltered(errors: Samples, data: Stretches, noise: Noise) -> Float[np.ndarray, "2*units 2*units"]:
    some = slice(None, None, 1 + len(errors) // _SLOPE_SAMPLES)
    weights = data.weights.expand_as(errors)[some]
    effects = torch.cat([(data.activity[some] - errors[some]) * weights, weights], 1).double()
    samples = float(noise.trust.mean()) * len(errors) / data.sessions
    return (effects.T @ effects * (samples / len(effects)) * noise.precision.repeat(2, 2)).numpy()
