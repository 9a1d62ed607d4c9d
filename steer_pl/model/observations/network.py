"""The fast model of traces, as the filter that gives their likelihood."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Constants, Filter, Samples
from steer_pl.model.observations.rig import Drift, Instrument, PerUnit

# α [W, W_in]: in these units a change of the time constant α⁻¹ leaves a step's input as it is.
StepWeights = Float[Tensor, "sessions units features"]

NUDGE = 0.02  # for finite differences


class Factored(NamedTuple):
    """Each session's step weights, as a mixture of a few matrices. The first is in every session, at 1."""

    matrices: Float[Tensor, "1+rank units features"]
    scales: Float[Tensor, "sessions rank"]

    def whole(self) -> StepWeights:
        return self.mixed(self.matrices.mT).mT

    def mixed(self, matrices: Float[Tensor, "1+rank rows columns"]) -> Float[Tensor, "sessions rows columns"]:
        shares = torch.nn.functional.pad(self.scales, (1, 0), value=1)
        return (shares @ matrices.flatten(1)).unflatten(1, matrices.shape[1:])

    def of_sessions(self, sessions: Sessions) -> "Factored":
        return self._replace(scales=self.scales[sessions])

    def mean(self) -> StepWeights:
        return self._replace(scales=self.scales.mean(0, keepdim=True)).whole()


class Network(NamedTuple):
    """All of the fast model but its weights."""

    rate_form: bool
    step: PerUnit
    gain: PerUnit
    centre: PerUnit
    origin: PerUnit
    instrument: Instrument
    axes: Float[Tensor, "units axes"]  # along which errors are fed back
    feedback: Float[Tensor, "units axes"]  # into each unit
    fused: bool
    starts: Float[Tensor, "stretches 2 units"] | None = None  # of state and trace, instead of the instrument's

    def filter(self, weights: StepWeights | Factored, drift: Drift, data: Stretches) -> Filter:
        """In the coordinates gain (x - centre), where the nonlinearity is plain tanh."""
        own, gain, units = self.instrument, self.gain, len(self.gain)
        matrices, feedback = weights, self.feedback.T.expand(len(drift), -1, -1)
        if isinstance(weights, Factored):  # the change of coordinates is linear, so it comes before the mixing
            matrices, rank = weights.matrices, weights.scales.shape[1]
            feedback = torch.nn.functional.pad(self.feedback.T[None], (0, 0, 0, 0, 0, rank))
        recurrent, driven = matrices.mT.tensor_split([units], 1)  # type: ignore[union-attr]
        bias = driven[:, -1:] + self.offset[None] @ recurrent
        parts = recurrent / gain[:, None], feedback, driven[:, :-1], bias
        scaled = torch.cat(parts, 1) * (gain / self.step)
        scaled = weights.mixed(scaled) if isinstance(weights, Factored) else scaled
        if data.clarity is not None:  # feedback that outweighed a unit's own correction would make the filter unstable
            scaled[:, units : units + self.axes.shape[1]] *= data.clarity[:, None]
        amplified, baseline = drift[:, 0].exp(), drift[:, 1]
        corrects = gain / amplified * (1 if data.clarity is None else data.clarity)
        constants = Constants(
            self.step,
            own.correction * corrects,
            own.trace_correction * corrects,
            own.kept,
            own.slope * amplified / gain,
            own.bend * amplified / gain,
            (own.knee - self.centre) * gain,
            own.softness * gain**2,
            (own.slope * self.centre + own.level) * amplified + baseline,
        )
        rows, owner = data.edges[:-1], data.session_of_stretch
        seen = data.weights.expand_as(data.activity)[rows] > 0
        start = own.start + own.start_share * seen * (data.activity[rows] - baseline[owner]) / amplified[owner]
        return Filter(
            scaled,
            torch.stack([part.expand_as(baseline) for part in constants], 1),
            ((start[:, None].expand(-1, 2, -1) if self.starts is None else self.starts) - self.centre) * gain,
            self.axes,
            self.rate_form,
            self.fused,
            direct=not (own.kept.any() or own.bend.any()),
        )

    def poles(self, slope: PerUnit | float = 1.0) -> tuple[float, float]:
        """Of an average unit on its own, under the filter. `slope` is the link's."""
        own = self.instrument
        left, kept = 1 - float(self.step.mean()), float(own.kept.mean())
        share, trace_share = (float((part * slope).mean()) for part in (own.correction, own.trace_correction))
        trace_left = kept * (1 - trace_share)
        return left + trace_left - (1 - kept) * left * share, -left * trace_left

    def features(self, states: Samples, data: Stretches) -> Samples:
        """What the weights multiply in the step into each sample, from the filter's record."""
        rates = (states if self.rate_form else states.tanh()) / self.gain + self.offset
        return torch.cat([rates.roll(1, 0), data.inputs], 1)

    def curve(self, probes: Samples) -> Samples:
        """The nonlinearity, measured from the origin: at states less the origin, or in rate form at currents."""
        return ((probes * self.gain + self.tilt).tanh() - self.tilt.tanh()) / self.gain

    @property
    def tilt(self) -> PerUnit:
        """How far along tanh a unit is at its origin."""
        apart = (self.origin - self.centre) * self.gain
        return apart.clamp(-0.9999, 0.9999).atanh() if self.rate_form else apart

    @property
    def resting(self) -> PerUnit:
        """The constant input per step that keeps the network at its origin when it has no other."""
        return self.step * self.tilt / self.gain

    @property
    def offset(self) -> PerUnit:
        """What makes the features zero at the origin."""
        apart = self.centre - self.origin
        return apart if self.rate_form else (apart * self.gain).tanh() / self.gain
