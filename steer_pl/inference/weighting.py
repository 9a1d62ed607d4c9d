"""Noise whose variance differs from sample to sample. Weighting each error makes squared error a quasi-likelihood.

A share of the variance, the `growth`, goes with something that the model predicts. For counts that is their rate.
Otherwise, in rate form, it is the square of the unit's slope: noise in the input hardly moves a saturated unit.
"""

from dataclasses import replace

import torch

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Constants, Filter, Samples
from steer_pl.model.observation import PerUnit

_SAMPLES = 10_000
# A predicted variance of zero must still leave some.
_MOST_GROWTH_WITH_RATE, _FLOORS = 0.9, torch.logspace(0, -3, 22)


def relative_rates(data: Stretches, errors: Samples, zero: PerUnit) -> Samples:
    """Predicted rates over each channel's mean. `zero` is no count, in standardised units."""
    return (1 - (data.activity - errors) / zero.clamp(max=-1e-6)).clamp_(min=0)


def squared_slopes(model: Filter, data: Stretches, errors: Samples, states: Samples) -> Samples:
    """Of tanh in the step into each sample, from the record of a filter in rate form."""
    own, before = Constants(*model.constants.unbind(1)), states.roll(1, 0)
    predicted = torch.addcmul(states, own.correction[data.session_of_sample], errors, value=-1)
    rates = before.addcdiv_(predicted.sub_(before), own.step[0])
    return rates.square_().neg_().add_(1).clamp_(min=0).square_()


def growth_with_rate(data: Stretches, errors: Samples, relative: Samples, zero: PerUnit) -> float:
    """The slope of the squared errors in the rate, each relative to its channel's mean."""
    squares, excess = errors.square(), (relative - 1).mul_(data.predicted)
    squares /= (squares.sum(0) / data.scored_by_unit.clamp(min=1)).clamp(min=1e-12)
    # Each channel counts by its rate, or the few spikes of a quiet one would decide.
    slope = (squares.sub_(1).mul_(excess).sum(0) @ zero) / (excess.square_().sum(0) @ zero - 1e-12)
    return float(slope.clamp(0, _MOST_GROWTH_WITH_RATE))


def likeliest_growth(data: Stretches, errors: Samples, relative: Samples) -> float:
    """Each channel keeps a variance of its own."""
    rows = slice(None, None, 1 + len(errors) // _SAMPLES)
    squares, relative, scored = errors[rows].square(), relative[rows], data.predicted[rows]
    counts = scored.sum(0)

    def cost(floor: float) -> float:
        variance = torch.where(scored, relative * (1 - floor) + floor, 1)
        own = (squares / variance).sum(0) / counts.clamp(min=1)
        return float(((own + 1e-12).log() * counts + variance.log_().sum(0)).sum(dtype=torch.float64))

    return 1 - min(_FLOORS.tolist(), key=cost)


def weighted(data: Stretches, relative: Samples, growth: float) -> Stretches:
    if not growth and len(data.weights) == 1:
        return data
    variance = relative.mul_(growth).add_(1 - growth)
    variance[data.edges[:-1]] = 1
    return replace(data, weights=variance.rsqrt_() * (data.weights > 0))
