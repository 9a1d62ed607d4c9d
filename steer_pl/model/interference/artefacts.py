"""Added signals whose time course is known. In each session, the evidence picks a few from a small dictionary."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Samples
from steer_pl.model.interference.response import STRONG_EVIDENCE, Columns, Response, Whitening
from steer_pl.model.observations.rig import PerUnit

Sizes = Float[Tensor, "sessions courses units"]

_TRENDS, _MOST_SITES = 2, 6
_TWICE = 2  # the circuit's own shared noise is slow too


class Found(NamedTuple):
    sizes: Sizes
    evidence: float
    cost: float  # of the sizes, in log evidence


class Artefacts:
    def __init__(self, data: Stretches, response: Response, stimuli: int) -> None:
        self.data, self.courses = data, torch.cat([_trends(data), _of_stimulator(data, stimuli)], 1)
        evoked, seen = response.evoked(data, stimuli), response.to_errors(self.courses, data)
        self.seen = data.less_fit(seen, evoked)  # so that no change in the circuit can pass for one of these
        self.grams = data.session_moments(self.seen)
        self.grams += (1e-3 * data.session_sums(seen.square()) + 1e-9).diag_embed()

    def trend(self, errors: Samples, white: Whitening) -> PerUnit:
        """The direction of a trend that the sessions share, among the whitened channels. Zero if there is none."""
        whitened = self._whitened(self.data.session_moments(self.seen[:, :_TRENDS], errors), errors, white)
        rows = (whitened / self.grams.diagonal(0, 1, 2)[:, :_TRENDS, None].sqrt()).flatten(0, 1)
        powers, axes = torch.linalg.eigh(rows.T @ rows)
        chance = sum(size**0.5 for size in (*rows.shape, STRONG_EVIDENCE)) ** 2
        return axes[:, -1].float() * (powers[-1] > _TWICE * chance)

    def fitted(self, errors: Samples, white: Whitening, trend: PerUnit, removed: Sizes | None = None) -> Found:
        """Along the shared `trend`, a session needs no strong evidence of its own."""
        information = self.data.session_moments(self.seen, errors).nan_to_num_(0, 0, 0)
        if removed is not None:
            information += self.grams @ removed.double()
        along = (white @ trend).double()[:, None]
        whitened = self._whitened(information, errors, white) @ trend.double()[:, None]
        shared = _selected(
            information[:, :_TRENDS] @ along, whitened[:, :_TRENDS], self.grams[:, :_TRENDS, :_TRENDS], 0
        )
        sizes = torch.nn.functional.pad(shared.sizes, (0, 0, 0, len(self.grams[0]) - _TRENDS))
        sizes = sizes * torch.linalg.solve(white.T, trend)
        information -= self.grams @ sizes.double()
        own = _selected(information, self._whitened(information, errors, white), self.grams, STRONG_EVIDENCE)
        return Found(sizes + own.sizes, shared.evidence + own.evidence, shared.cost + own.cost)

    def _whitened(self, information: Sizes, errors: Samples, white: Whitening) -> Sizes:
        """With the errors' size in each session, and with what their persistence adds along a course that persists."""
        whitened, courses = errors @ white, self.seen[:, : information.shape[1]]
        noise = self.data.session_means(whitened.square().mean(1)).clamp(min=1)[:, None]
        both = self._persistence(whitened).mean(1, keepdim=True).clamp(min=0) * self._persistence(courses).clamp(min=0)
        noise = noise * (1 + both) / (1 - both).clamp(min=0.01)
        return (information @ white.double() / noise.sqrt()[..., None]).nan_to_num(0, 0, 0)

    def _persistence(self, values: Columns) -> Float[Tensor, "sessions columns"]:
        return self.data.session_sums(values * values.roll(1, 0)) / (self.data.session_sums(values.square()) + 1e-12)

    def signals(self, sizes: Sizes) -> list[Samples]:
        """The stimulator's, and the trend."""
        parts = list(zip(self.data.by_session(self.courses), sizes, strict=True))
        return [
            torch.cat([courses[:, kind] @ own[kind] for courses, own in parts]) * (self.data.weights > 0)
            for kind in (slice(_TRENDS, None), slice(_TRENDS))
        ]


def _selected(
    information: Sizes, whitened: Sizes, grams: Float[Tensor, "sessions courses courses"], price: float
) -> Found:
    """Forward selection. A course's sizes share one variance over the whitened channels, which the evidence sets."""
    variances, every, evidence, cost = torch.zeros(grams.shape[:2]).double(), torch.arange(len(grams)), 0.0, 0.0
    left, half = grams, whitened.shape[2] / 2
    for _ in range(grams.shape[1]):
        precision = left.diagonal(0, 1, 2).clamp(min=1e-12)
        ratio, best = (whitened.square().mean(2) / precision * (variances == 0)).clamp(min=1).max(1)
        gain = half * (ratio - 1 - ratio.log()) - price
        if not (taken := gain > 0).any():
            break
        variances[every, best] += taken * (ratio - 1) / precision[every, best]
        share = (taken * (1 - 1 / ratio) / precision[every, best])[:, None, None] * left[every, :, best, None]
        whitened, left = whitened - share * whitened[every, None, best], left - share * left[every, None, best]
        evidence += float(gain[taken].sum())
        cost += float((half * (1 - 1 / ratio + ratio.log()) + price)[taken].sum())
    spread = variances[..., None] * grams + torch.eye(grams.shape[1])
    return Found(torch.linalg.solve(spread, variances[..., None] * information).float(), evidence, cost)


def _trends(data: Stretches) -> Columns:
    """Legendre's polynomials over each session, but for the constant."""
    clock = np.concatenate([np.linspace(-1, 1, length) for length in np.diff(data.session_edges)])
    return torch.from_numpy(np.polynomial.legendre.legvander(clock, _TRENDS)[:, 1:]).float()


def _of_stimulator(data: Stretches, stimuli: int) -> Columns:
    """The stimulus, its rises and its falls, in the row before the circuit answers and in the rows after."""
    given = data.inputs[:, :stimuli].index_fill(0, torch.from_numpy(data.edges[:-1]), 0)
    given = given if stimuli <= _MOST_SITES else given.abs().sum(1, keepdim=True)
    steps = given - given[data.earlier(1)]
    courses = torch.cat([given, steps.clamp(min=0), steps.clamp(max=0)], 1)
    return torch.cat([courses[data.earlier(-1)], courses, courses[data.earlier(1), given.shape[1] :]], 1)
