"""The fast model's parameters other than its weights, as unbounded numbers: one for all units, plus one for each."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.model.observations import LINKS
from steer_pl.model.observations.link import Extent, Link
from steer_pl.model.observations.network import Network
from steer_pl.model.observations.rig import Instrument, PerUnit

Parameters = Float[Tensor, "parameters 1+units"]

# Those of every link. The link's own follow.
NAMES = ("step", "gain", "tilt", "correction", "start", "start_share")
STEP, GAIN, TILT = range(3)
# Weak priors, as standard deviations. That of the units' own parts is only where the evidence starts from.
_COMMON_SPREADS, _WEAK_SPREAD, OWN_SPREAD = {"gain": 0.5, "tilt": 0.3}, 2.0, 0.3
_MOST_TILT = 1.5  # a unit that rests further along its curve than this would hardly respond
# A flatter curve is no straighter, and its middle lies so far off that rounding would hide the errors.
_LEAST_GAIN = 0.01


class Layout(NamedTuple):
    """Which parameters there are, and what they are measured from."""

    rate_form: bool
    observation: str
    extent: Extent
    tau: float  # this and `saturation` are the middle of their priors
    saturation: float
    axes: Float[Tensor, "units axes"]
    fused: bool
    exact: bool  # whether each sample is taken for the state
    per_unit: bool = False  # whether the units' own parts are free yet

    @property
    def link(self) -> Link:
        return LINKS[self.observation]

    @property
    def names(self) -> tuple[str, ...]:
        return (*NAMES, *self.link.parameters)

    @property
    def usual(self) -> Float[Tensor, "parameters"]:
        """The middle of the common parts' priors. A share of an error that corrects the state begins at a half."""
        values = {"step": -np.log(max(self.tau - 1, 0.1)), "gain": np.log(self.saturation)} | self.link.parameters
        return torch.tensor([values.get(name, 0.0) for name in self.names], dtype=torch.float32)

    @property
    def common_spread(self) -> Float[Tensor, "parameters"]:
        return torch.tensor([_COMMON_SPREADS.get(name, _WEAK_SPREAD) for name in self.names])

    @property
    def free(self) -> Parameters:
        """1 for those that are fitted."""
        used = torch.arange(len(self.names)) < (TILT if self.exact else len(self.names))
        return (used[:, None] & torch.tensor([True] + [self.per_unit] * len(self.axes))).float()

    def spanning(self) -> Parameters:
        """Curves that just span the recording. In rate form a unit cannot leave its curve's range."""
        origin, (low, high), size, *_ = self.extent
        half = ((high - low) / 2).maximum(size / 10)
        wanted = torch.zeros(len(self.names), len(half))
        wanted[GAIN] = (size / half).log() - self.usual[GAIN]
        wanted[TILT] = tilt_parameter((origin - (low + high) / 2) / half)
        return common_and_own(wanted)

    def network(self, parameters: Parameters, feedback: Float[Tensor, "axes axes"]) -> Network:
        own = dict(zip(self.names, self.usual[:, None] + parameters[:, :1] + parameters[:, 1:], strict=True))
        origin, _, size, first, _ = self.extent
        step, tilt = own["step"].sigmoid(), _MOST_TILT * own["tilt"].tanh()
        step = step if self.link.remembers else step + (1 - step)
        gain = own["gain"].exp().clamp(min=_LEAST_GAIN) / size
        centre, zeros = origin - (tilt.tanh() if self.rate_form else tilt) / gain, torch.zeros_like(gain)
        plain = Instrument(*[zeros] * len(Instrument._fields))
        plain = plain._replace(slope=zeros + 1, correction=zeros + 1 if self.exact else own["correction"].sigmoid())
        instrument = self.link.instrument(
            plain._replace(correction=plain.correction * self.link.remembers), own, self.extent
        )
        share = zeros + 1 if self.exact else own["start_share"].sigmoid() / instrument.slope
        start = first / instrument.slope + own["start"] * size - share * first
        instrument = instrument._replace(start=start, start_share=share)
        return Network(
            self.rate_form, step, gain, centre, origin, instrument, self.axes, self.axes @ feedback, self.fused
        )


def common_and_own(values: Float[Tensor, "*rows units"]) -> Float[Tensor, "*rows 1+units"]:
    mean = values.mean(-1, keepdim=True)
    return torch.cat([mean, values - mean], -1)


def tilt_parameter(along: PerUnit) -> PerUnit:
    """In rate form, for an origin that lies this far from the curve's middle towards its end."""
    return (along.clamp(-0.9, 0.9).atanh() / _MOST_TILT).atanh()
