"""Plasticity encoders: from a session's windows to its embedding z.

Each sums over windows, so none depends on the order of trials.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from steer_pl.model.dynamics import LowRankDynamics, Scales, States, span_means
from steer_pl.model.standardise import Standardised

Embeddings = Float[Tensor, "sessions embedding"]

# In squared spreads of the training sessions. Wide, so that later sessions can lie beyond them.
PRIOR_VARIANCE = 9.0
_GRU_INPUT_SIZE = 0.15
_TOLERATED_BIAS = 10.0  # in standard errors of the mean residual


class Evidence(NamedTuple):
    """A Gaussian likelihood for each session's z: -½ zᵀ precision z + zᵀ information."""

    precision: Float[Tensor, "sessions embedding embedding"]
    information: Embeddings

    def estimate(self) -> Embeddings:
        prior = torch.eye(self.information.shape[-1], device=self.information.device) / PRIOR_VARIANCE
        return torch.linalg.solve(self.precision + prior, self.information[..., None])[..., 0]


class Solver(nn.Module):
    """Solves the summed Euler equation for z, in which it is linear. It has nothing to learn."""

    noise_variance: Float[Tensor, ""]

    def __init__(self, span: int) -> None:
        super().__init__()
        self.span = span
        self.register_buffer("noise_variance", torch.ones(()))

    def forward(self, dynamics: LowRankDynamics, readout: nn.Linear, states: States, data: Standardised) -> Evidence:
        features, targets = dynamics.regression(states, data.inputs, self.span)
        post, pre = dynamics.motifs.factors()
        residual = targets - features @ dynamics.weights(readout.bias[None])[0].T
        overlaps = features @ pre
        weight = row_weights(data, self.span, dynamics.units)
        information = (((residual * weight) @ post) * overlaps).sum(1).double()
        # Double precision from here: nearly parallel motifs make the system ill-conditioned.
        post, overlaps, weight, matrix = (
            post.double(),
            overlaps.double(),
            weight.double(),
            readout.weight.double(),
        )
        if weight.shape[-1] == 1:
            precision = (post.T @ post) * ((overlaps * weight).mT @ overlaps)
        else:
            seen = (weight @ (post[:, :, None] * post[:, None]).flatten(1)).unflatten(-1, (post.shape[1], -1))
            precision = (seen * overlaps[..., None] * overlaps[..., None, :]).sum(1)
        return Evidence(matrix.T @ precision @ matrix / self.noise_variance, information @ matrix / self.noise_variance)


def overdispersion(
    dynamics: LowRankDynamics, solver: Solver, scales: Scales, states: States, data: Standardised
) -> Float[Tensor, "sessions"]:
    """How many times less a session's evidence is worth than it claims; 1 unless the model plainly misses it.

    Evidence counts rows as independent. An error that repeats in every row, as at a fixed point, is not.
    """
    features, targets = dynamics.regression(states, data.inputs, solver.span)
    post, pre = dynamics.motifs.factors()
    residual = targets - features @ dynamics.shared().T - (features @ pre * scales[:, None]) @ post.T
    weight = row_weights(data, solver.span, dynamics.units)
    chi_squared = ((residual * weight).sum(1).square() / weight.sum(1).clamp(min=1)).mean(1) / solver.noise_variance
    return (chi_squared / _TOLERATED_BIAS**2).nan_to_num(1).clamp(min=1)


def row_weights(data: Standardised, span: int, units: int) -> Float[Tensor, "sessions rows #units"]:
    """1 where a row of the regression rests on observed values, else 0; per unit only if that matters."""
    observed = data.observed
    if observed.stride(-1) == 0:  # nothing is missing
        observed = observed[..., :1]
    elif observed.shape[-1] != units or torch.equal(observed.amin(-1), observed.amax(-1)):
        observed = observed.amax(-1, keepdim=True)
    return (span_means(observed[..., :-1, :] * observed[..., 1:, :], span) > 0.999).to(observed.dtype)


class LearnedEncoder(nn.Module):
    """An MLP over each step, or a GRU over each window; then a mean over the session, and a linear map."""

    def __init__(self, recurrent: bool, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.network = (
            nn.GRU(inputs, width, batch_first=True)
            if recurrent
            else nn.Sequential(nn.Linear(inputs, width), nn.ELU(), nn.Linear(width, width), nn.ELU())
        )
        self.output = nn.Linear(width, outputs)

    def forward(
        self,
        steps: Float[Tensor, "sessions windows horizon inputs"],
        present: Float[Tensor, "sessions windows"],
    ) -> Embeddings:
        if isinstance(self.network, nn.GRU):  # its gates saturate, and later sessions would all look alike
            steps = steps * (_GRU_INPUT_SIZE / steps.shape[-1] ** 0.5)
        hidden = self.network(steps.flatten(0, 1))
        per_window = (hidden[0] if isinstance(self.network, nn.GRU) else hidden).mean(1).unflatten(0, present.shape)
        return self.output((per_window * present[..., None]).sum(1) / present.sum(1, keepdim=True))
