"""The fast dynamics. With x = h - centre, inputs u (ending in a constant 1) and φ(x) = tanh(g x) / g:

    voltage form   τ ẋ = -x + W^k φ(x) + W_in^k u
    rate form      τ ẋ = -x + φ(W^k (h - origin) + W_in^k u)
    [W^k, W_in^k] = [W₀, W_in] + A diag(c^k) Bᵀ

φ has unit slope at the centre, so W is the gain between units there, whatever g is. The paper's model
is the voltage form with g = 1, no centre, no W₀, and motifs that reach units only.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor, nn

from steer_pl.errors import SteerError
from steer_pl.kernels.rollout import euler, rollout
from steer_pl.model.motifs import Motifs
from steer_pl.model.settings import ModelSettings

Start = Float[Tensor, "sessions windows units"]
Inputs = Float[Tensor, "sessions windows horizon inputs"]
Scales = Float[Tensor, "sessions rank"]
States = Float[Tensor, "sessions windows time units"]
Weights = Float[Tensor, "sessions units features"]

_FURTHEST_INVERTED = 0.995


class Dynamics(nn.Module):
    """What STEER and the baselines share: a time constant, a nonlinearity and shared weights."""

    origin: Float[Tensor, "units"]

    def __init__(self, settings: ModelSettings, units: int, inputs: int) -> None:
        super().__init__()
        self.settings, self.units, self.rate_form = settings, units, settings.form == "rate"
        self.rank = settings.rank or 1
        self.log_step = nn.Parameter(torch.tensor(-math.log(settings.tau or 1)))
        # A learned state sets its own scale and origin.
        self.log_gain = nn.Parameter(torch.zeros(units), requires_grad=settings.state != "mlp")
        self.centre = nn.Parameter(torch.zeros(units), requires_grad=settings.state != "mlp")
        self.register_buffer("origin", torch.zeros(units))
        self.base = nn.Parameter(torch.zeros(units, units)) if settings.shared_weights else None
        self.input_weights = nn.Parameter(torch.zeros(units, inputs))

    def forward(self, start: Start, inputs: Inputs, scales: Scales) -> States:
        """Roll out with each session's weights formed in full."""
        gain = self.log_gain.exp()
        weights = self.weights(scales) * gain[:, None]
        recurrent = (weights[..., : self.units] / gain).mT
        drive = (inputs.flatten(1, 2) @ weights[..., self.units :].mT).unflatten(1, inputs.shape[1:3])
        drive = drive + (weights[..., : self.units] @ self.offset())[:, None, None]
        states = euler((start - self.centre) * gain, drive, self.step(), lambda x: x @ recurrent, self.rate_form)
        return states / gain + self.centre

    def offset(self) -> Float[Tensor, "units"]:
        """What is added to the features that W multiplies."""
        return (self.centre - self.origin) * self.rate_form

    def step(self) -> Float[Tensor, "#units"]:
        return self.log_step.exp()

    def shared(self) -> Float[Tensor, "units features"]:
        base = self.input_weights.new_zeros(self.units, self.units) if self.base is None else self.base
        return torch.cat([base, self.input_weights], 1)

    def weights(self, scales: Scales) -> Weights:
        """[W, W_in] of a few sessions."""
        raise NotImplementedError

    def penalty(self, scales: Scales) -> Float[Tensor, ""]:
        return scales.new_zeros(())

    def regression(
        self, states: States, inputs: Inputs, span: int
    ) -> tuple[Float[Tensor, "sessions rows features"], Float[Tensor, "sessions rows units"]]:
        """The Euler equation averaged over `span` steps, as targets = features [W, W_in]ᵀ."""
        gain, centred = self.log_gain.exp(), states - self.centre
        before = centred[..., :-1, :]
        targets = span_means(torch.lerp(before, centred[..., 1:, :], 1 / self.step()), span)
        if self.rate_form:
            targets = inverse_tanh(targets * gain) / gain
            features = span_means(before, span) + (self.centre - self.origin)
        else:
            features = span_means(torch.tanh(before * gain), span) / gain
        return torch.cat([features, span_means(inputs, span)], -1), targets


def inverse_tanh(values: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """Bounded, because noise can carry a rate past its floor or ceiling."""
    values = values.clamp(-_FURTHEST_INVERTED, _FURTHEST_INVERTED)
    return ((1 + values) / (1 - values)).log() / 2


def span_means(values: Float[Tensor, "sessions windows horizon n"], span: int) -> Float[Tensor, "sessions rows n"]:
    span = min(span, values.shape[-2])
    if span > 1:
        values = values[..., : values.shape[-2] // span * span, :].unflatten(-2, (-1, span)).mean(-2)
    return values.flatten(1, 2)


class LowRankDynamics(Dynamics):
    signs: Float[Tensor, "#units units"] | None

    def __init__(self, settings: ModelSettings, units: int, inputs: int) -> None:
        super().__init__(settings, units, inputs)
        reach = [True] * units + [bool(settings.plastic_inputs)] * (inputs - 1) + [bool(settings.plastic_bias)]
        self.motifs = Motifs(self.rank, units, torch.tensor(reach), settings.hard_orthogonality)
        self.register_buffer("signs", _sign_mask(settings.dale_signs, units), persistent=False)

    def forward(self, start: Start, inputs: Inputs, scales: Scales) -> States:
        """Roll out in factored form, in the coordinates g x where the nonlinearity is plain tanh."""
        if self.signs is not None:
            return super().forward(start, inputs, scales)
        gain = self.log_gain.exp()
        post, pre = self.motifs.factors()
        post = post * gain[:, None]
        drive = inputs @ (self.input_weights * gain[:, None]).T
        if len(self.motifs.reach) > self.units:
            drive = drive + (inputs @ pre[self.units :] * scales[:, None, None]) @ post.T
        if self.rate_form:
            offset = self.centre - self.origin
            tonic = (offset @ pre[: self.units] * scales) @ post.T
            drive = drive + (tonic if self.base is None else tonic + self.base @ offset * gain)[:, None, None]
        states = rollout(
            ((start - self.centre) * gain).flatten(0, 1),
            drive.flatten(0, 1),
            scales.repeat_interleave(start.shape[1], 0),
            post,
            pre[: self.units] / gain[:, None],
            None if self.base is None else self.base * gain[:, None] / gain,
            self.step(),
            rate_form=self.rate_form,
            fused=self.settings.fused,
        )
        return torch.addcmul(self.centre, states, 1 / gain).unflatten(0, start.shape[:2])

    def weights(self, scales: Scales) -> Weights:
        post, pre = self.motifs.factors()
        weights = self.shared() + (post * scales[:, None]) @ pre.T
        if self.signs is None:
            return weights
        return torch.cat([self.signs * weights[..., : self.units].abs(), weights[..., self.units :]], -1)

    def penalty(self, scales: Scales) -> Float[Tensor, ""]:
        if not self.settings.orthogonality:
            return super().penalty(scales)
        return self.settings.orthogonality * self.motifs.overlap()


class HiddenDynamics(LowRankDynamics):
    """The generative model's. Each unit has its own time constant, and exerts no influence at its origin."""

    def __init__(self, settings: ModelSettings, units: int, inputs: int) -> None:
        super().__init__(settings, units, inputs)
        self.log_step = nn.Parameter(self.log_step.repeat(units))

    def forward(self, start: Start, inputs: Inputs, scales: Scales) -> States:
        return Dynamics.forward(self, start, inputs, scales)

    def weights(self, scales: Scales) -> Weights:
        """The scales may be followed by a correction of every weight, which a local rule gives."""
        weights, corrections = super().weights(scales[:, : self.rank]), scales[:, self.rank :]
        return weights + corrections.view_as(weights) if corrections.numel() else weights

    def offset(self) -> Float[Tensor, "units"]:
        apart, gain = self.centre - self.origin, self.log_gain.exp()
        return apart if self.rate_form else (apart * gain).tanh() / gain


def _sign_mask(signs: list[int] | list[list[int]] | None, units: int) -> Float[Tensor, "#units units"] | None:
    if signs is None:
        return None
    rows = [row if isinstance(row, list) else [row] for row in signs]
    widths = {len(row) for row in rows}
    if len(rows) != units or widths not in ({1}, {units}) or any(abs(s) > 1 for row in rows for s in row):
        raise SteerError(f"model.dale_signs must hold -1, 0 or 1 for {units} units, or {units} rows of them.")
    return torch.tensor(signs, dtype=torch.float32)
