"""What a fitted model of traces knows of the rig: its instrument, its noise, and how gains and baselines drift."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from steer_pl.kernels.filtering import MOST_AXES

PerUnit = Float[Tensor, "units"]
Drift = Float[Tensor, "sessions 2 units"]  # log gain, and baseline
Traces = Float[Tensor, "sessions windows time units"]

OCTAVES = 7
_MOST_SIGNALS, _UNITS_PER_SIGNAL = 4, 4  # many shared signals among few channels could be anything


class Instrument(NamedTuple):
    """The link is y = slope c + bend √((c - knee)² + softness) + level."""

    kept: PerUnit
    slope: PerUnit
    bend: PerUnit
    knee: PerUnit
    softness: PerUnit
    level: PerUnit
    # The share of an error that corrects the state, and the indicator's trace.
    correction: PerUnit
    trace_correction: PerUnit
    # A stretch starts at `start`, plus a share of its first sample.
    start: PerUnit
    start_share: PerUnit

    def link(self, trace: Float[Tensor, "*batch units"]) -> Float[Tensor, "*batch units"]:
        return self.slope * trace + self.bend * ((trace - self.knee) ** 2 + self.softness + 1e-12).sqrt() + self.level

    def unlink(self, expected: Float[Tensor, "*batch units"]) -> Float[Tensor, "*batch units"]:
        """The inverse of an indicator's link, whose slope is 1 and whose knee is at zero."""
        height, room = expected - self.level, 1 - self.bend**2
        return (height - self.bend * (height**2 + room * self.softness).sqrt()) / room


class Usual(NamedTuple):
    """What the sessions of a fit were like. `model.interference` measures later ones against it."""

    lag: float
    growth: float  # the share of the variance that goes with the rate of counts, or with a slope
    reference: float  # the variance, over the sessions, of the share of their mean that the channels take in
    unevenness: Float[Tensor, "units units"]  # [from, to]: what each takes in beside that mean, at a share of 1
    variance: PerUnit
    whitening: Float[Tensor, "units units"]  # zero where the rig's interference is not looked for
    trend: PerUnit  # the direction of one that the sessions share, among the whitened channels
    filters: Float[Tensor, "units signals"]  # this and the rest are of the signals that channels share
    loadings: Float[Tensor, "signals units"]
    floors: Float[Tensor, "octaves signals"]
    limit: float

    @classmethod
    def none(cls, units: int) -> "Usual":
        signals = min(_MOST_SIGNALS, units // _UNITS_PER_SIGNAL)
        shapes = (units, units), (units,), (units, signals), (signals, units), (OCTAVES, signals)
        return cls(0.0, 0.0, 0.0, torch.zeros(units, units), torch.ones(units), *map(torch.zeros, shapes), 1.0)  # type: ignore[call-arg,arg-type]


class Rig(nn.Module):
    """It also has each field of its `Instrument` as a buffer, and each of `Usual` as `usual_<field>`."""

    precision: Float[Tensor, "units units"]  # of the filter's errors
    axes: Float[Tensor, "units axes"]  # along which the filter feeds its errors back
    feedback: Float[Tensor, "units axes"]  # into each unit
    usual_spread: Float[Tensor, ""]  # of a session's errors; one with more is trusted less
    start_map: Float[Tensor, "units+1 2*units"]  # from a window's first sample to the state and the trace there
    # The drift is a sum of modes. Each takes a random walk, and fluctuates about it.
    drift_modes: Float[Tensor, "modes 2*units"]
    drift_noise: Float[Tensor, "2"]  # the variances of a step per typical interval, and of the fluctuation
    drift_precision: Float[Tensor, "modes"]  # the precision with which an average session shows each

    def __init__(self, units: int) -> None:
        super().__init__()
        for name in Instrument._fields:
            self.register_buffer(name, torch.zeros(units))
        self.register_buffer("precision", torch.eye(units))
        self.register_buffer("axes", torch.zeros(units, min(units, MOST_AXES)))
        self.register_buffer("feedback", torch.zeros_like(self.axes))
        for name, value in Usual.none(units)._asdict().items():
            self.register_buffer(f"usual_{name}", torch.as_tensor(value))
        self.register_buffer("usual_spread", torch.ones(()))
        self.register_buffer("start_map", torch.zeros(units + 1, 2 * units))
        self.register_buffer("drift_modes", torch.zeros(2 * units, 2 * units))
        self.register_buffer("drift_noise", torch.ones(2))
        self.register_buffer("drift_precision", torch.zeros(2 * units))

    @property
    def instrument(self) -> Instrument:
        return Instrument(*map(self.get_buffer, Instrument._fields))

    @property
    def usual(self) -> Usual:
        values = (self.get_buffer(f"usual_{name}") for name in Usual._fields)
        return Usual._make(value if value.ndim else float(value) for value in values)

    def drift(self, amounts: Float[Tensor, "sessions modes"]) -> Drift:
        return (amounts @ self.drift_modes).unflatten(1, (2, -1))

    def first_state(self, first: Float[Tensor, "sessions windows units"], drift: Drift | None) -> tuple[Tensor, ...]:
        """The best linear guess of the state and of the trace. A noisy sample counts for little in it."""
        if drift is not None:
            first = (first - drift[:, None, 1]) / drift[:, None, 0].exp()
        return (first @ self.start_map[:-1] + self.start_map[-1]).chunk(2, -1)

    def forward(self, states: Traces, trace: Float[Tensor, "sessions windows units"], drift: Drift | None) -> Traces:
        """The expected recording."""
        instrument = self.instrument
        if instrument.kept.any():
            traces = [trace]
            for state in states.unbind(-2):
                traces.append(torch.lerp(state, traces[-1], instrument.kept))
            states = torch.stack(traces[1:], -2)
        expected = instrument.link(states) if instrument.bend.any() else states
        return expected if drift is None else expected * drift[:, None, None, 0].exp() + drift[:, None, None, 1]
