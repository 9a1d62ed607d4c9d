"""What a session of any protocol would be like: pieces of the recorded sessions, played again to the fitted circuit.

A piece has its stimulus, and the kicks that the filter gave the state, which stand for the circuit's own noise. A
protocol sets each stimulus channel's amplitude. It also sets how much each piece counts, as far as the pattern of the
stimulus went with the protocol.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches

Protocol = Float[Tensor, "features"]

_SAMPLES, _LONGEST_PIECE = 4000, 100
_RIDGE, _EXACT = 1e-3, 0.01
_SILENT = 0.2  # of a channel's usual amplitude


class Stimuli(NamedTuple):
    """Of each session, in recorded units."""

    protocol: Float[np.ndarray, "sessions features"]
    mean: Float[np.ndarray, "sessions stimuli"]  # of the magnitude
    power: Float[np.ndarray, "sessions stimuli"]

    @property
    def amplitude(self) -> Float[np.ndarray, "sessions stimuli"]:
        """A pulse's height, however often it comes."""
        return self.power / np.where(self.mean > 0, self.mean, np.inf)

    def amplitude_slopes(self) -> Float[np.ndarray, "1+features stimuli"]:
        """An intercept and then the features' slopes, from the sessions in which a channel was used."""
        slopes = np.zeros((1 + self.protocol.shape[1], self.mean.shape[1]))
        for channel, (amplitude, used) in enumerate(zip(self.amplitude.T, self.mean.T > 0, strict=True)):
            if used.any():
                slopes[:, channel] = _simplest(self.protocol[used], amplitude[used])
        return slopes


class Replay(NamedTuple):
    starts: Float[Tensor, "pieces units"]
    kicks: Float[Tensor, "pieces time units"]
    pulses: Float[Tensor, "pieces time stimuli"]  # at an amplitude of 1
    amplitudes: Float[Tensor, "1+features stimuli"]  # this and the next are affine in the protocol
    shares: Float[Tensor, "1+features pieces"]

    @classmethod
    def of(
        cls, data: Stretches, states: Tensor, kicks: Tensor, stimulus: Tensor, own: Stimuli, slopes: np.ndarray
    ) -> "Replay":
        """The arrays have a row for each sample of the data. `slopes` are those of the amplitudes."""
        amplitude, expected = own.amplitude, slopes[0] + own.protocol @ slopes[1:]
        # A channel that was turned down to nothing does not show when its pulses would have come.
        shown = ~((amplitude == 0) & (expected < _SILENT * amplitude.max(0))).any(1)
        shown |= ~shown.any()
        pulses = stimulus / torch.from_numpy(np.where(amplitude > 0, amplitude, 1)).float()[data.session_of_sample]
        rows = _pieces(data, pulses, shown)
        duties, protocol = (own.mean / np.where(amplitude > 0, amplitude, 1))[shown], own.protocol[shown]
        shares = _smoother(own.protocol[data.session_of_sample[rows[:, 0]]], _explained(protocol, duties))
        affine = (torch.from_numpy(part).float() for part in (slopes, shares))
        return cls(states[rows[:, 0]], kicks[rows[:, 1:]], pulses[rows[:, 1:]], *affine)

    def under(self, protocol: Protocol) -> tuple[Float[Tensor, "pieces time stimuli"], Tensor]:
        """The stimulus in recorded units, and each piece's share."""
        amplitudes, shares = (part[0] + protocol.float() @ part[1:] for part in (self.amplitudes, self.shares))
        return self.pulses * amplitudes.clamp(min=0), shares


def _pieces(data: Stretches, pulses: Tensor, shown: np.ndarray) -> np.ndarray:
    """Their rows. They are spread evenly from the quietest to the busiest, so that rare pulses get their due."""
    lengths, usable = np.diff(data.edges), shown[data.session_of_stretch]
    length = min(_LONGEST_PIECE, int(np.quantile(lengths[usable], 0.5, method="lower")))
    pairs = zip(data.edges[:-1][usable], lengths[usable], strict=True)
    starts = np.concatenate([start + length * np.arange(whole // length) for start, whole in pairs])
    energy = np.append(0, pulses.square().sum(1).double().cumsum(0))
    starts, count = starts[(energy[starts + length] - energy[starts]).argsort(kind="stable")], _SAMPLES // length
    if count < len(starts):
        starts = starts[((np.arange(count) + 0.5) * len(starts) / count).astype(int)]
    return starts[:, None] + np.arange(length)


def _smoother(protocol: np.ndarray, trust: float = 1.0) -> Float[np.ndarray, "1+features rows"]:
    """Times any values, it gives their intercept and their slopes in the protocol."""
    middle, spread = protocol.mean(0), protocol.std(0)
    spread = np.where(spread > 1e-4 * np.abs(middle), spread, np.inf)
    scaled = (protocol - middle) / spread
    ridge = len(scaled) * (_RIDGE + (len(middle) / len(scaled)) ** 2)  # few rows cannot fix many slopes
    slopes = trust * np.linalg.solve(scaled.T @ scaled + ridge * np.eye(len(middle)), scaled.T)
    slopes /= spread[:, None]
    return np.vstack([1 / len(protocol) - middle @ slopes, slopes])


def _simplest(protocol: np.ndarray, values: Float[np.ndarray, "rows"]) -> Float[np.ndarray, "1+features"]:
    """A few protocols cannot fix a slope in every feature, and an amplitude mostly is a feature. So it is constant, in
    proportion to one, straight in one, or straight in all: whichever has the best information criterion."""
    design, count = np.column_stack([np.ones(len(protocol)), protocol]), 1 + protocol.shape[1]
    options = []
    for columns in [*([one] for one in range(count)), *([0, one] for one in range(1, count)), [*range(count)]]:
        options.append(np.eye(count)[:, columns] @ np.linalg.lstsq(design[:, columns], values)[0])

    def cost(slopes: np.ndarray) -> float:
        error = np.square(design @ slopes - values).mean() + _EXACT**2 * np.square(values).mean()
        return len(values) * np.log(error) + np.count_nonzero(slopes) * np.log(len(values) + 1)

    return min(options, key=cost)


def _explained(protocol: np.ndarray, values: np.ndarray) -> float:
    """The share of their variance that the protocol foretells, for a session that is left out."""
    hat = np.column_stack([np.ones(len(protocol)), protocol]) @ _smoother(protocol)
    errors = (values - hat @ values) / (1 - hat.diagonal()[:, None]).clip(1e-3)
    variance = values.var(0).sum()
    return float(np.clip(1 - np.square(errors).mean(0).sum() / variance, 0, 1)) if variance > 1e-12 else 0.0
