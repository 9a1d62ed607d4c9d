"""The share of the other channels that every channel takes in or loses, as through a reference that changes, or with
the light of cells out of focus.

It is measured in the part of the errors that follows the stimulus. Other weights could give that part too, but would
hardly move every channel at once and in one direction.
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
Mixing = Float[Tensor, "units units"]  # [from, to]

_UNITS_PER_PATTERN = 4
_WIDTHS = torch.logspace(-2, 3, 16, dtype=torch.float64)  # that a prior may have, in variances of the noise


class Shares(NamedTuple):
    of_sessions: Float[Tensor, "sessions"]
    variance: float  # of their prior
    unevenness: Mixing  # what each channel takes in beside the mean, at a share of 1
    cost: float  # in log evidence


def taken_in(data: Stretches, ones: PerUnit, unevenness: Mixing) -> Samples:
    """At a share of 1. `ones` is a recorded value of 1 in every channel."""
    seen = (data.weights > 0).float()
    mean = (data.activity / ones).sum(1) / seen.sum(1).clamp(min=1)
    return (mean[:, None] * ones + data.activity @ unevenness) * seen


class Reference:
    """`effect` gives what a signal adds to the errors."""

    def __init__(
        self, data: Stretches, response: Response, stimuli: int, white: Whitening, effect: Callable[[Samples], Samples]
    ) -> None:
        direct, bias, later = response.evoked(data, stimuli).tensor_split([stimuli, stimuli + 1], 1)
        self.data, self.response, self.white, self.effect = data, response, white.double(), effect
        self.evoked = data.less_fit(both := torch.cat([direct, later], 1), bias)
        ridge = (1e-3 * data.session_sums(both.square()) + 1e-9).diag_embed()
        self.roots = torch.linalg.cholesky(data.session_moments(self.evoked) + ridge)
        self.answers = self._parts(effect(data.activity))
        self.gain = torch.nn.functional.normalize(self.answers.flatten(1)).view_as(self.answers)

    def known(self, errors: Samples, signal: Samples, variance: float) -> Float[Tensor, "sessions"]:
        """The shares in sessions that are read under a finished model."""
        pattern = self._pattern(signal)
        return (_dot(self._parts(errors), pattern) / (_dot(pattern, pattern) + 1 / variance)).float()

    def found(self, errors: Samples, mean: Samples) -> Shares | None:
        """None unless it explains more than chance does, and more than each other way in which all channels move."""
        parts, whole = self._parts(errors), self._parts(self.effect(mean))
        shares, precision = _centred(parts, pattern := self._beyond_gain(whole))
        explained, count = float(shares**2 @ precision), len(shares) - 1
        left = self._beyond_gain(parts) - shares[:, None, None] * pattern
        noise = max(1.0, float(left.square().mean()))
        ratio = max(1.0, explained / noise / max(count, 1))
        if count / 2 * (ratio - 1 - np.log(ratio)) < STRONG_EVIDENCE:
            return None
        later, its_precision = _centred(parts, self._pattern(self._delayed(mean)))
        rivals = (
            count * (_dot(parts, self.gain) - shares * _dot(whole, self.gain)).var(),  # a gain beside it
            later**2 @ its_precision + 2 * noise * STRONG_EVIDENCE,  # learning shows after the cells' own delay
            2 * self._along(shares, left).square().mean() * STRONG_EVIDENCE,  # any weights give every pattern some
        )
        if explained < max(rivals):
            return None
        variance = (ratio - 1) / float(precision.mean())
        shares = shares * precision / (precision + 1 / variance)
        unevenness, cost = self._unevenness(shares, left, noise)
        return Shares(shares.float(), variance, unevenness, cost + float(count / 2 * (1 - 1 / ratio + np.log(ratio))))

    def _unevenness(self, shares: Float[Tensor, "sessions"], errors: Parts, noise: float) -> tuple[Mixing, float]:
        """No two channels take in quite the same. With its cost.

        Learning mostly moves the cells that answer the stimulus, so their patterns are left to it. Elsewhere this
        competes with connections that change along the same course, and the evidence gives each its prior's width."""
        axes = torch.linalg.eigh(self.answers.flatten(0, 1).T @ self.answers.flatten(0, 1))[1]
        others, patterns = axes.tensor_split([-min(errors.shape[1] // 2, len(axes) // _UNITS_PER_PATTERN)], 1)
        seen = self._along(shares, errors @ others) / noise**0.5
        answers = self.answers, self._parts(self.effect(self._delayed(self.data.activity)))
        now, later = (self._along(shares, shares[:, None, None] * one @ patterns) for one in answers)
        sizes = [one.square().sum() / one.shape[1] + 1e-30 for one in (now, later)]
        widths = torch.cartesian_prod(_WIDTHS / sizes[0], _WIDTHS / sizes[1])
        covariances = torch.tensordot(widths, torch.stack([now @ now.T, later @ later.T]), 1) + torch.eye(len(seen))
        solved = torch.linalg.solve(covariances, seen)
        best = ((solved * seen).sum((1, 2)) + seen.shape[1] * covariances.logdet()).argmin()
        taken = widths[best, 0] * now.T @ solved[best]
        cost = (taken.square().sum() / widths[best, 0]) / 2
        cost += seen.shape[1] / 2 * (widths[best, 0] * now.T @ now + torch.eye(now.shape[1])).logdet()
        whitened = patterns @ taken @ others.T * noise**0.5
        return (self.white @ whitened @ self.white.inverse()).float(), float(cost)

    def _delayed(self, signal: Samples) -> Samples:
        return through(signal, self.response.free, self.data) * (1 - sum(self.response.free))

    def _parts(self, errors: Samples) -> Parts:
        """In standard errors."""
        moments = self.data.session_moments(self.evoked, errors).nan_to_num_(0, 0, 0) @ self.white
        return torch.linalg.solve_triangular(self.roots, moments, upper=False)

    def _pattern(self, signal: Samples) -> Parts:
        return self._beyond_gain(self._parts(self.effect(signal)))

    def _beyond_gain(self, parts: Parts) -> Parts:
        """What a gain of all channels could explain is left to that."""
        return parts - _dot(parts, self.gain)[:, None, None] * self.gain

    def _along(self, course: Float[Tensor, "sessions"], parts: Parts) -> Float[Tensor, "responses units"]:
        """What a change of the weights with this course could explain, in standard errors."""
        columns = (course[:, None, None] * self.roots.mT).flatten(0, 1)
        return torch.linalg.qr(columns)[0].T @ parts.flatten(0, 1)


def _centred(errors: Parts, pattern: Parts) -> tuple[Float[Tensor, "sessions"], Float[Tensor, "sessions"]]:
    """Each session's share of the pattern, less the mean one, and its precision."""
    information, precision = _dot(errors, pattern), _dot(pattern, pattern) + 1e-12
    return information / precision - information.sum() / precision.sum(), precision


def _dot(one: Parts, other: Parts) -> Float[Tensor, "sessions"]:
    return (one * other).sum((1, 2))
