"""The fast model's parameters other than its weights, as unbounded numbers: one for all units, plus one for each."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.likelihood import Network
from steer_pl.model.observation import Instrument, PerUnit

Knobs = Float[Tensor, "knobs 1+units"]

NAMES = ("step", "gain", "tilt", "correction", "start", "start_share", "decay", "trace_correction", "bend", "softness")
_USED = {"gaussian": (), "calcium": ("decay", "trace_correction", "bend"), "counts": ("softness",)}
# Weak priors, as standard deviations. That of the units' own parts is only where the evidence starts from.
COMMON_SPREAD = torch.tensor([{"gain": 0.5, "tilt": 0.3}.get(name, 2.0) for name in NAMES])
OWN_SPREAD = 0.3
_SOFTNESS_RANGE = 1.5  # in its logarithm. Behind a hard knee, a state could do anything unseen
_MOST_TILT = 1.5  # a unit that rests further along its curve than this would hardly respond
_KNEE_WIDTH = 3.0  # of an indicator's bend, in spreads of the activity
# A flatter curve is no straighter, and its middle lies so far off that rounding would hide the errors.
_LEAST_GAIN = 0.01


class Layout(NamedTuple):
    """What the knobs are measured from."""

    rate_form: bool
    observation: str
    origin: PerUnit  # the state at which a unit exerts no influence
    bounds: Float[Tensor, "2 units"]  # of the origin
    size: PerUnit  # of the state, about the origin
    first: PerUnit  # the mean first sample of a stretch
    zero: PerUnit  # a recorded value of zero
    usual: Float[Tensor, "knobs"]  # the middle of the common parts' priors
    axes: Float[Tensor, "units axes"]
    fused: bool
    exact: bool  # whether each sample is taken for the state
    per_unit: bool = False  # whether the units' own parts are free yet

    @property
    def free(self) -> Float[Tensor, "knobs 1+units"]:
        """1 for the knobs that this model has."""
        names = NAMES[:2] if self.exact else NAMES[:6] + _USED[self.observation]
        used = torch.tensor([name in names for name in NAMES])
        return (used[:, None] & torch.tensor([True] + [self.per_unit] * len(self.origin))).float()

    def spanning(self) -> Knobs:
        """Curves that just span the recording. In rate form a unit cannot leave its curve's range."""
        low, high = self.bounds
        half = ((high - low) / 2).maximum(self.size / 10)
        wanted = torch.zeros(len(NAMES), len(half))
        wanted[NAMES.index("gain")] = (self.size / half).log() - self.usual[NAMES.index("gain")]
        wanted[NAMES.index("tilt")] = tilt_knob((self.origin - (low + high) / 2) / half)
        return torch.cat([wanted.mean(1, keepdim=True), wanted - wanted.mean(1, keepdim=True)], 1)

    def network(self, knobs: Knobs, feedback: Float[Tensor, "axes axes"]) -> Network:
        own = dict(zip(NAMES, self.usual[:, None] + knobs[:, :1] + knobs[:, 1:], strict=True))
        steepness = own["gain"].exp().clamp(min=_LEAST_GAIN)
        step, gain, tilt = own["step"].sigmoid(), steepness / self.size, _MOST_TILT * own["tilt"].tanh()
        centre = self.origin - (tilt.tanh() if self.rate_form else tilt) / gain
        nothing, correction = torch.zeros_like(gain), own["correction"].sigmoid()
        kept, slope, bend, knee, softness, level, trace_correction = nothing, nothing + 1, *5 * [nothing]
        if self.observation == "calcium":
            kept, trace_correction = (-1 / (1 + own["decay"].exp())).exp(), own["trace_correction"].sigmoid()
            correction = correction * trace_correction / (1 - kept)
            bend, softness = 0.9 * own["bend"].tanh(), (_KNEE_WIDTH * self.size) ** 2
            level = -bend * softness.sqrt()
        elif self.observation == "counts":  # a state of zero gives the channel's mean rate, however soft the knee
            rate, soft = -self.zero, (_SOFTNESS_RANGE * own["softness"].tanh()).exp()
            slope = bend = nothing + 0.5
            knee, softness, correction = rate * (soft - 1), 4 * rate**2 * soft, 2 * correction
            level = self.zero - knee / 2
        share = own["start_share"].sigmoid() / slope
        if self.exact:
            correction = share = nothing + 1
        start = self.first / slope + own["start"] * self.size - share * self.first
        instrument = Instrument(kept, slope, bend, knee, softness, level, correction, trace_correction, start, share)
        return Network(
            self.rate_form, step, gain, centre, self.origin, instrument, self.axes, self.axes @ feedback, self.fused
        )


def usual_knobs(tau: float, saturation: float) -> Float[Tensor, "knobs"]:
    """The shares of an error that correct the state begin at a half, and an indicator's decay at 10 samples."""
    values = {"step": -np.log(max(tau - 1, 0.1)), "gain": np.log(saturation), "decay": np.log(9.0)}
    return torch.tensor([values.get(name, 0.0) for name in NAMES], dtype=torch.float32)


def tilt_knob(along: PerUnit) -> PerUnit:
    """In rate form, for an origin that lies this far from the curve's middle towards its end."""
    return (along.clamp(-0.9, 0.9).atanh() / _MOST_TILT).atanh()
