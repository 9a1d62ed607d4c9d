"""The share of the channels' mean that every channel takes in or loses, as through a reference that changes.

It is measured in the part of the errors that follows the stimulus. Other weights could give that part too, but would
hardly move every channel at once and by the same amount.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Samples
from steer_pl.model.interference.response import STRONG_EVIDENCE, Response, Whitening, through
from steer_pl.model.observations.rig import PerUnit

Parts = Float[Tensor, "sessions responses units"]

_TWICE = 2  # it must explain so many times what any other weights would add, and what a gain would


class Shares(NamedTuple):
    of_sessions: Float[Tensor, "sessions"]
    variance: float  # of their prior
    cost: float  # in log evidence


def mean_in_each(data: Stretches, ones: PerUnit) -> Samples:
    """`ones` is a recorded value of 1 in every channel."""
    seen = (data.weights > 0).float()
    return ((data.activity / ones).sum(1) / seen.sum(1).clamp(min=1))[:, None] * ones * seen


class Reference:
    def __init__(self, data: Stretches, response: Response, stimuli: int, white: Whitening) -> None:
        direct, bias, later = response.evoked(data, stimuli).tensor_split([stimuli, stimuli + 1], 1)
        self.data, self.response, self.white = data, response, white.double()
        self.evoked = data.less_fit(both := torch.cat([direct, later], 1), bias)
        ridge = (1e-3 * data.session_sums(both.square()) + 1e-9).diag_embed()
        self.roots = torch.linalg.cholesky(data.session_moments(self.evoked) + ridge)

    def shares(
        self, errors: Samples, effect: Callable[[Samples], Samples], mean: Samples, known: float | None
    ) -> Shares | None:
        """`effect` gives what a signal adds to the errors. What a gain of all channels could explain is left to that.
        `known` is the prior's variance, for sessions that are read under a finished model."""
        gain = self._parts(effect(self.data.activity))
        gain = torch.nn.functional.normalize(gain.flatten(1)).view_as(gain)

        def beyond_gain(errors: Samples) -> Parts:
            return (parts := self._parts(errors)) - _dot(parts, gain)[:, None, None] * gain

        def measured(signal: Samples) -> tuple[Tensor, Tensor]:
            pattern = beyond_gain(effect(signal))
            information, precision = _dot(left, pattern), _dot(pattern, pattern) + 1e-12
            return information - (known is None) * precision * information.sum() / precision.sum(), precision

        left = beyond_gain(errors)
        information, precision = measured(mean)
        if known is not None:
            return Shares((information / (precision + 1 / known)).float(), known, 0.0)
        shares, count = information / precision, len(precision) - 1
        explained = float(shares @ information)
        noise = max(1.0, (float(left.square().sum()) - explained) / left.numel())
        ratio = max(1.0, explained / noise / max(count, 1))
        beyond = self._by_any_weights(left, shares) - explained - noise * left[0].numel()
        if count / 2 * (ratio - 1 - np.log(ratio)) < STRONG_EVIDENCE or explained * (1 - 1 / ratio) < _TWICE * beyond:
            return None
        # Where the channels all answer alike, a change in that answer is mostly one of size, and the rest says little.
        if explained < _TWICE * count * _dot(self._parts(errors), gain).var():
            return None
        # Learning too may move all cells alike, but that shows only after their own delay.
        delayed, its_precision = measured(through(mean, self.response.free, self.data) * (1 - sum(self.response.free)))
        if explained < (delayed.square() / its_precision).sum() + 2 * noise * STRONG_EVIDENCE:
            return None
        variance = (ratio - 1) / float(precision.mean())
        cost = count / 2 * (1 - 1 / ratio + np.log(ratio))
        return Shares((information / (precision + 1 / variance)).float(), variance, float(cost))

    def _parts(self, errors: Samples) -> Parts:
        """In standard errors."""
        moments = self.data.session_moments(self.evoked, errors).nan_to_num_(0, 0, 0) @ self.white
        return torch.linalg.solve_triangular(self.roots, moments, upper=False)

    def _by_any_weights(self, errors: Parts, course: Float[Tensor, "sessions"]) -> float:
        """The sum of squares that a change of the weights with this course would explain."""
        columns = (course[:, None, None] * self.roots.mT).flatten(0, 1)
        return float((torch.linalg.qr(columns)[0].T @ errors.flatten(0, 1)).square().sum())


def _dot(one: Parts, other: Parts) -> Float[Tensor, "sessions"]:
    return (one * other).sum((1, 2))
