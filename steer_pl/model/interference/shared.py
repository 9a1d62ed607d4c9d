"""Signals that the channels share, and that are stronger in some sessions or at some frequency.

The network's own noise is alike in all sessions, and has no peak. So the directions are sought along which the errors'
power differs most (sliced average variance estimation). Along each, a Wiener filter takes out what an octave of a
session has beyond the quiet ones. What the stimulus evokes is fitted at the same time and left in: it may be learning.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy import fft
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Samples
from steer_pl.model.interference.response import STRONG_EVIDENCE, Columns, Response
from steer_pl.model.interference.tails import QUIET_SHARE
from steer_pl.model.observations.rig import OCTAVES, Usual

Powers = Float[Tensor, "sessions octaves signals"]

_TWICE = 2  # a signal is taken for the rig's only at twice what chance gives, since the circuit's own varies too
_SESSIONS = 60  # from which the directions are found


class Directions(NamedTuple):
    filters: Float[Tensor, "units signals"]
    loadings: Float[Tensor, "signals units"]
    floors: Float[Tensor, "octaves signals"]  # the usual power
    limit: float  # the ratio to it from which there is a signal

    @classmethod
    def none(cls, units: int) -> "Directions":
        return cls(*Usual.none(units)[-4:])


class Signals(NamedTuple):
    whole: Samples
    harmful: Samples  # the part that counts as noise for a response
    directions: Directions
    cost: float  # in log evidence


class SharedSignals:
    """`errors` are those of a filter that feeds none back between units."""

    def __init__(self, errors: Samples, data: Stretches, response: Response, stimuli: int) -> None:
        self.errors, self.data, self.response = errors.nan_to_num(0, 0, 0), data, response
        self.evoked = response.evoked(data, stimuli)
        self.cells = torch.from_numpy(data.session_of_sample * OCTAVES + _octaves(data))
        self.counts = self.cells.bincount(minlength=data.sessions * OCTAVES).view(-1, OCTAVES)

    def found(self, known: Directions | None) -> Signals | None:
        data, directions = self.data, known or Directions.none(self.errors.shape[1])
        if not directions.filters.numel() or (known and not known.loadings.any()):
            return None
        filters = known.filters if known else self._filters()
        courses = self.response.undone(self.errors @ filters, data, self._first() @ filters)
        evoked = self.response.undone(self.evoked, data)
        evoked[:, self.evoked.shape[1] // 2] = 1
        spectra, columns = (_by_stretch(fft.dct, part, data) for part in (courses, evoked))
        left = data.less_fit(spectra, columns)
        floors = known.floors if known else self._floors(self._powers(left))
        limit = known.limit if known else self._limit()
        for _ in range(2):  # the response is best measured in the octaves that have no signal
            if not (ratios := self._ratios(self._powers(left), floors, limit)).gt(1).any():
                return None
            weights = (ratios * floors).rsqrt().flatten(0, 1)[self.cells].T[..., None]
            parts = (
                data.less_fit(own[:, None] * w, columns * w) / w for own, w in zip(spectra.T, weights, strict=True)
            )
            left = torch.cat(list(parts), 1)
        signals = _by_stretch(fft.idct, left * (1 - 1 / ratios).flatten(0, 1)[self.cells], data)
        if not known:
            given = data.less_fit(signals, evoked).double()
            moments = given.T @ torch.cat([_by_stretch(fft.idct, left, data), data.activity], 1).double()
            own, cross = moments.tensor_split([len(moments)], 1)
            ridge = (1e-3 * own.diagonal() + 1e-9).diag()
            directions = Directions(
                filters, torch.linalg.solve(own * (ratios > 1).any(0).any(0) + ridge, cross).float(), floors, limit
            )
        cost = float((self.counts[..., None] * (1 - 1 / ratios + ratios.log())).sum() / 2)
        shares = 1, self._harm(ratios)[data.session_of_sample]
        whole, harmful = ((signals * share) @ directions.loadings * (data.weights > 0) for share in shares)
        return Signals(whole, harmful, directions, cost)

    def _harm(self, ratios: Powers) -> Float[Tensor, "sessions signals"]:
        """The share of a signal that still hides a response. Hum hides little, since other octaves show it too."""
        direct = _by_stretch(fft.dct, self.evoked[:, : self.evoked.shape[1] // 2 + 1], self.data)
        powers = (self._powers(direct[:, :-1] if direct.shape[1] > 1 else direct).sum(2) * self.counts).sum(0) + 1e-30
        shares = (powers / powers.sum())[:, None]
        return ((1 / (shares / ratios).sum(1) - 1) / ((shares * ratios).sum(1) - 1).clamp(min=1e-6)).clamp(0, 1).sqrt()

    def _first(self) -> Float[Tensor, "stretches units"]:
        """How far each stretch's first sample is from its session's mean one."""
        data, rows, owner = self.data, self.data.edges[:-1], torch.from_numpy(self.data.session_of_stretch)
        first, seen = data.activity[rows], (data.weights.expand_as(data.activity)[rows] > 0).float()
        sums, counts = (
            part.new_zeros(data.sessions, part.shape[1]).index_add_(0, owner, part) for part in (first, seen)
        )
        return (first - (sums / counts.clamp(min=1))[owner]) * seen

    def _filters(self) -> Float[Tensor, "units signals"]:
        units, some = self.errors.shape[1], np.arange(0, self.data.sessions, 1 + self.data.sessions // _SESSIONS)
        rows = torch.from_numpy(np.isin(self.data.session_of_sample, some))
        counts, data = self.counts[some], self.data.of_sessions(some)
        spectra = _by_stretch(fft.dct, data.less_fit(self.errors[rows], self.evoked[rows]), data)
        cells = spectra[self.cells[rows].argsort(stable=True)].split(counts.flatten().tolist())
        moments = torch.stack([cell.T @ cell for cell in cells]).unflatten(0, counts.shape)
        pooled = moments.sum((0, 1), dtype=torch.float64) / counts.sum()
        pooled += (1e-3 * (pooled.diagonal() + pooled.diagonal().mean()) + 1e-12).diag()
        whitening, sizes = torch.linalg.inv(torch.linalg.cholesky(pooled)).float(), counts[..., None, None]
        excess = (whitening @ moments @ whitening.T - sizes * torch.eye(units)) / sizes.clamp(min=1).sqrt()
        axes = torch.linalg.eigh((excess @ excess).sum((0, 1)).double())[1].float()
        filters = whitening.T @ axes.flip(1)
        squares = (pooled.float() @ filters).square() / pooled.diagonal()[:, None]
        of_one = squares.amax(0) > squares.sum(0) / 2  # one channel's own noise is no shared signal
        return filters[:, of_one.int().argsort(stable=True)[: Directions.none(units).floors.shape[1]]]

    def _floors(self, powers: Powers) -> Float[Tensor, "octaves signals"]:
        counts = self.counts[..., None]
        loudness = (powers / (powers.sum(0) + 1e-30) * counts).sum(1)
        quiet = (loudness <= loudness.quantile(QUIET_SHARE, 0))[:, None] * counts
        floors = (powers * quiet).sum(0) / quiet.sum(0).clamp(min=1)
        floors[:-1] = floors[:-1].minimum(torch.where(floors > 0, floors, np.inf).flip(0).cummax(0).values.flip(0)[1:])
        return floors.clamp(min=1e-6 * float(powers.mean()) + 1e-12)

    def _limit(self) -> float:
        """The directions were picked to differ, as by chance they do by the width of Marchenko and Pastur's law."""
        quiet = self.counts.sum() / self.data.sessions * max(1, QUIET_SHARE * min(self.data.sessions, _SESSIONS))
        root = min(0.9, float(self.errors.shape[1] / quiet) ** 0.5)
        return _TWICE * ((1 + root) / (1 - root)) ** 2

    def _ratios(self, powers: Powers, floors: Float[Tensor, "octaves signals"], limit: float) -> Powers:
        """Of each power to its floor, where a session has the signal."""
        ratios = (powers / floors / limit).clamp(min=1)
        evidence = (self.counts[..., None] * (ratios - 1 - ratios.log()) / 2).sum(1, keepdim=True)
        return torch.where(evidence > STRONG_EVIDENCE, (powers / floors).clamp(min=1), 1)

    def _powers(self, spectra: Columns) -> Powers:
        sums = spectra.new_zeros(self.counts.numel(), spectra.shape[1]).index_add_(0, self.cells, spectra.square())
        return sums.unflatten(0, self.counts.shape) / self.counts.clamp(min=1)[..., None]


def _octaves(data: Stretches) -> Int[np.ndarray, "samples"]:
    """Of each row of the stretches' cosine transforms, from the highest."""
    lengths = np.diff(data.edges)
    frequency = (np.arange(data.edges[-1]) - np.repeat(data.edges[:-1], lengths) + 0.5) / np.repeat(lengths, lengths)
    return (-np.log2(frequency)).astype(int).clip(0, OCTAVES - 1)


def _by_stretch(transform: Callable[..., np.ndarray], values: Columns, data: Stretches) -> Columns:
    lengths, result = np.diff(data.edges), np.empty(values.shape, np.float32)
    for length in np.unique(lengths):
        rows = data.edges[:-1][lengths == length, None] + np.arange(length)
        result[rows] = transform(values.numpy()[rows], axis=1, norm="ortho")
    return torch.from_numpy(result)
