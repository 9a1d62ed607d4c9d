"""The baselines' fast dynamics. Their `scales` are a session's code, not motif scales."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from steer_pl.model.dynamics import Dynamics, Inputs, Scales, Start, States, Weights
from steer_pl.model.encoders import row_weights
from steer_pl.model.settings import ModelSettings
from steer_pl.model.standardise import Standardised


class HierarchicalPlrnn(Dynamics):
    """z' = a ⊙ z + W₁ relu(W₂ z + h₂) + h₁ + C u, each parameter but C affine in the session's code."""

    def __init__(self, settings: ModelSettings, units: int, inputs: int) -> None:
        super().__init__(settings, units, inputs)
        self.base = None
        self.log_gain.requires_grad_(False)
        self.centre.requires_grad_(False)
        hidden = settings.hidden_size
        self.sizes = [units, units * hidden, hidden * units, hidden, units]
        starts = [0.0, 0.1 * hidden**-0.5, units**-0.5, 0.5, 0.0]
        self.projection = nn.Linear(self.rank, sum(self.sizes))
        with torch.no_grad():
            self.projection.weight.normal_(std=0.01)
            self.projection.bias.copy_(torch.cat([s * torch.randn(n) for s, n in zip(starts, self.sizes, strict=True)]))

    def forward(
        self,
        start: Start,
        inputs: Inputs,
        scales: Scales,
        teacher: States | None = None,
        forcing: float = 0.0,
    ) -> States:
        """Generalised teacher forcing: `forcing` of the way to `teacher` before each step."""
        leak, outer, inner, inner_bias, outer_bias = self._parameters_of(scales)
        state, states, step = start, [], self.step()
        for time, drive in enumerate((inputs @ self.input_weights.T).unbind(-2)):
            if teacher is not None:
                state = torch.lerp(state, teacher[..., time, :], forcing)
            hidden = torch.baddbmm(inner_bias, state, inner).relu()
            state = state + step * (torch.baddbmm(outer_bias, hidden, outer) + drive + (leak - 1) * state)
            states.append(state)
        return torch.stack(states, -2)

    def weights(self, scales: Scales) -> Weights:
        """The Jacobian with half of each hidden unit's slope, in the units of STEER's W."""
        leak, outer, inner, _, _ = self._parameters_of(scales)
        recurrent = (inner @ outer).mT / 2 + torch.diag_embed(leak[:, 0])
        return torch.cat([recurrent, self.input_weights.expand(len(scales), -1, -1)], -1)

    def _parameters_of(self, scales: Scales) -> tuple[Tensor, ...]:
        leak, outer, inner, inner_bias, outer_bias = self.projection(scales).split(self.sizes, -1)
        matrices = outer.unflatten(1, (-1, self.units)), inner.unflatten(1, (self.units, -1))
        return leak[:, None], *matrices, inner_bias[:, None], outer_bias[:, None]


class MetaDynamical(Dynamics):
    """MD-SSM: a hypernetwork maps the session's code to U and V, and W = W₀ + U Vᵀ (low-rank: no W₀)."""

    def __init__(self, settings: ModelSettings, units: int, inputs: int) -> None:
        super().__init__(settings, units, inputs)
        width = settings.encoder_size
        self.hypernetwork = nn.Sequential(
            nn.Linear(self.rank, width), nn.Tanh(), nn.Linear(width, 2 * units * self.rank)
        )

    def weights(self, scales: Scales) -> Weights:
        return self.shared() + nn.functional.pad(self._change(scales), (0, self.input_weights.shape[1]))

    def penalty(self, scales: Scales) -> Float[Tensor, ""]:
        return self.settings.lambda_prior * torch.linalg.matrix_norm(self._change(scales)).mean()

    def _change(self, scales: Scales) -> Float[Tensor, "sessions units units"]:
        left, right = self.hypernetwork(scales).unflatten(1, (2, self.units, self.rank)).unbind(1)
        return left @ right.mT / self.units**0.5


class SessionRidge(Dynamics):
    """Every weight is refitted in every session, by ridge regression towards the shared weights."""

    def __init__(self, settings: ModelSettings, units: int, inputs: int) -> None:
        super().__init__(settings, units, inputs)
        self.rank = units * (units + inputs)

    def weights(self, scales: Scales) -> Weights:
        return self.shared() + scales.unflatten(1, (self.units, -1))

    def solve(self, states: States, data: Standardised) -> Scales:
        span = self.settings.span or 1
        features, targets = self.regression(states, data.inputs, span)
        weight = row_weights(data, span, self.units)
        residual = (targets - features @ self.shared().T) * weight
        features = (features * weight.amax(-1, keepdim=True)).double()
        ridge = (self.settings.ridge or 1e-9) * weight.amax(-1).sum(1)[:, None, None].clamp(min=1)
        gram = features.mT @ features + ridge * torch.eye(features.shape[-1], device=features.device)
        return torch.linalg.solve(gram, features.mT @ residual.double()).mT.flatten(1).to(states.dtype)
