"""The likelihood of whole stretches, through the filter."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.stretches import Stretches
from steer_pl.data.tiling import running_total
from steer_pl.data.windows import WindowSource
from steer_pl.kernels.filtering import Constants, Filter, Samples
from steer_pl.model.observation import Drift, Instrument, PerUnit
from steer_pl.model.steer import Steer

# α [W, W_in]: in these units a change of the time constant α⁻¹ leaves a step's input as it is.
StepWeights = Float[Tensor, "sessions units features"]

NUDGE = 0.02  # for finite differences
_REFERENCES = 8
_VALUES_PER_CHUNK = 1 << 22


class Factored(NamedTuple):
    """Each session's step weights, as a mixture of a few matrices. The first is in every session, at 1."""

    matrices: Float[Tensor, "1+rank units features"]
    courses: Float[Tensor, "sessions rank"]

    def whole(self) -> StepWeights:
        return self.mixed(self.matrices.mT).mT

    def mixed(self, matrices: Float[Tensor, "1+rank rows columns"]) -> Float[Tensor, "sessions rows columns"]:
        shares = torch.nn.functional.pad(self.courses, (1, 0), value=1)
        return (shares @ matrices.flatten(1)).unflatten(1, matrices.shape[1:])

    def of_sessions(self, sessions: Sessions) -> "Factored":
        return self._replace(courses=self.courses[sessions])

    def mean(self) -> StepWeights:
        return self._replace(courses=self.courses.mean(0, keepdim=True)).whole()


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

    @classmethod
    def of(cls, model: Steer) -> "Network":
        assert model.observation is not None
        own = model.dynamics
        step, gain, centre, origin = (
            part.detach() for part in (own.step(), own.log_gain.exp(), own.centre, own.origin)
        )
        seen = model.observation
        return cls(
            own.rate_form, step, gain, centre, origin, seen.instrument, seen.axes, seen.feedback, model.settings.fused
        )

    def filter(self, weights: StepWeights | Factored, drift: Drift, data: Stretches) -> Filter:
        """In the coordinates gain (x - centre), where the nonlinearity is plain tanh."""
        own, gain, units = self.instrument, self.gain, len(self.gain)
        matrices, feedback = weights, self.feedback.T.expand(len(drift), -1, -1)
        if isinstance(weights, Factored):  # the change of coordinates is linear, so it comes before the mixing
            matrices, rank = weights.matrices, weights.courses.shape[1]
            feedback = torch.nn.functional.pad(self.feedback.T[None], (0, 0, 0, 0, 0, rank))
        recurrent, driven = matrices.mT.tensor_split([units], 1)  # type: ignore[union-attr]
        bias = driven[:, -1:] + self.offset[None] @ recurrent
        parts = recurrent / gain[:, None], feedback, driven[:, :-1], bias
        scaled = torch.cat(parts, 1) * (gain / self.step)
        amplified, baseline = drift[:, 0].exp(), drift[:, 1]
        constants = Constants(
            self.step,
            own.correction * gain / amplified,
            own.trace_correction * gain / amplified,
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
            weights.mixed(scaled) if isinstance(weights, Factored) else scaled,
            torch.stack([part.expand_as(baseline) for part in constants], 1),
            ((start[:, None].expand(-1, 2, -1) if self.starts is None else self.starts) - self.centre) * gain,
            self.axes,
            self.rate_form,
            self.fused,
            direct=not (own.kept.any() or own.bend.any()),
        )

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


class Noise(NamedTuple):
    precision: Float[Tensor, "units units"]
    trust: Float[Tensor, "sessions"]  # below 1 in a session that is noisier than the rest
    usual_spread: float = 1.0

    def loss(self, model: Filter, data: Stretches) -> Float[Tensor, ""]:
        return model.losses(data, self.precision) @ self.trust.double()

    def of_sessions(self, sessions: Sessions) -> "Noise":
        return self._replace(trust=self.trust[sessions])


def read_stretches(model: Steer, source: WindowSource, sessions: Sessions, samples_each: int) -> Stretches:
    pieces = [source.stretches(session, samples_each) for session in sessions]
    flat = [piece for own in pieces for piece in own]
    rows, standardiser, subject = np.concatenate(flat), model.standardiser, torch.zeros(1, dtype=torch.long)
    signal, inputs = torch.empty(len(rows), model.state.units), torch.empty(len(rows), standardiser.inputs)
    step = _VALUES_PER_CHUNK // model.blueprint.channels  # since the channels may be many more than the units
    for part in (slice(start, start + step) for start in range(0, len(rows), step)):
        activity, stimulus = source.rows(rows[part])
        signal[part] = model.state.encode((activity - standardiser.mean) / standardiser.scale, subject)
        inputs[part] = standardiser.read_stimulus(stimulus)
    weights = (~signal.isnan()).float() if signal.sum().isnan() else torch.ones(1, signal.shape[1])
    edges, first_stretch = (running_total(np.array([len(one) for one in parts])) for parts in (flat, pieces))
    return Stretches(signal.nan_to_num_(), weights, inputs, edges, first_stretch)


def session_spread(
    errors: Samples, data: Stretches, precision: Float[Tensor, "units units"]
) -> Float[Tensor, "sessions"]:
    """Each session's mean squared error, in units of the noise."""
    weighted = data.weighted(errors)
    squares = data.session_sums((weighted @ precision).mul_(weighted).sum(1))
    return squares / data.scored_by_session.clamp(min=1)


def estimate_noise(
    errors: Samples, data: Stretches, trust: Float[Tensor, "sessions"], pole: float = 0.0, stimuli: int = 0
) -> Noise:
    """The errors' covariance, with correlations shrunk by the share of them that chance would give.

    With a `pole`, it is the covariance of their slow part. The filter leaves shared noise correlated in time, and
    weights act slowly, so errors that were counted as independent would claim too much.
    """
    weighted = data.weighted(errors) * trust.sqrt()[data.session_of_sample, None]
    counts, kept = data.scored_by_unit.clamp(min=1).double(), 1.0
    if pole:
        # White noise goes the same way, to show how much of a variance is kept.
        white = torch.randn(len(errors), _REFERENCES, generator=torch.Generator().manual_seed(0))
        white[data.edges[:-1]] = 0
        weighted, passed = _slow_part(torch.cat([weighted, white], 1), data, pole, stimuli).tensor_split(
            [-_REFERENCES], 1
        )
        weighted, kept = weighted * (data.weights > 0), float(passed.square().sum() / white.square().sum())
    covariance = (weighted.T @ weighted).double() / (counts[:, None] * counts).sqrt() / kept
    # A silent channel must not look infinitely precise.
    variance = covariance.diagonal().clamp(min=1e-2 * float(covariance.diagonal().quantile(0.75)) + 1e-8)
    correlation = (covariance / (variance[:, None] * variance).sqrt()).fill_diagonal_(0)
    chance = (
        len(counts) ** 2 * (1 + pole**2) / (1 - pole**2) / counts.mean() / correlation.square().sum().clamp(min=1e-12)
    )
    shrunk = correlation * (1 - chance.clamp(1e-2, 1)) + torch.eye(len(counts))
    precision = (torch.linalg.inv(shrunk) / (variance[:, None] * variance).sqrt()).float()
    spreads = session_spread(errors, data, precision)
    usual = float(spreads.median()) if pole else 1.0
    sums = data.session_sums(data.weighted(errors))
    offsets = ((sums @ precision) * sums).sum(1) / data.scored_by_session.clamp(min=1)
    trust = (usual / spreads).nan_to_num(1).clamp(max=1) * unspoiled(offsets / offsets.median().clamp(min=1))
    return Noise(precision, trust, usual)


def unspoiled(offsets: Float[Tensor, "sessions"]) -> Float[Tensor, "sessions"]:
    """Below 1 where a session's mean error is over ten standard errors: an artefact, which samples do not average out.

    `offsets` are the squared mean errors, in standard errors.
    """
    return (100 / offsets).nan_to_num(1).clamp(max=1)


def _slow_part(errors: Samples, data: Stretches, pole: float, stimuli: int) -> Samples:
    """Without what follows the stimulus in each session. That may be a change which is yet to be found, and it would
    hide itself if it were taken for noise."""
    from steer_pl.kernels.fused_filter import pass_through

    inputs = data.inputs[:, :stimuli].clone()
    for part in (errors, inputs):
        pass_through(part.numpy(), data.edges, (pole, 0.0))
    lengths = np.diff(data.session_edges).tolist()
    for own, driving in zip(errors.split(lengths), inputs.split(lengths), strict=True):
        if 0 < 4 * stimuli < len(own):
            gram = driving.T @ driving
            own -= driving @ torch.linalg.solve(
                gram + (1e-4 * gram.trace() + 1e-9) * torch.eye(stimuli), driving.T @ own
            )
    return errors
