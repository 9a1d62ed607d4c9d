"""The motifs' law: a dose moves each scale by a polynomial in its protocol, and the change decays in real time."""

import math

import numpy as np
import torch
from jaxtyping import Float
from sklearn.preprocessing import PolynomialFeatures
from torch import Tensor, nn

from steer_pl.model.laws.base import Dose, Embedding, Law
from steer_pl.model.settings import LawShape

Coefficients = Float[Tensor, "*batch terms embedding"]

MEMBERS = 100
_LEAST_LEAK = 1e-9  # stands for none, where the formulas would divide by zero


class PolynomialLaw(Law):
    """Over an interval Δ, with ρ = 1 - leak:   z ← ρ^Δ z + (1 - ρ^Δ) / leak · trend + ρ^(Δ - 1) Θ f

    f holds the monomials of the protocol, alone and times its trace. So Θ f is what is left of a dose after one
    typical interval. With `dose_per_time`, a dose is kept up until the next, and acts as the trend does.
    The rows of `coefficients` are the trend, Θ, and minus the leaks on a diagonal. `members` are posterior draws.
    """

    powers: Float[Tensor, "monomials features"]
    members: Float[Tensor, "members terms embedding"]

    def __init__(self, features: int, size: int, shape: LawShape) -> None:
        super().__init__(features, shape.memory, shape.memory_power)
        self.shape = shape
        self.counts = _monomial_counts(features, shape)
        powers = np.zeros((1, features))
        if max(self.counts) > 1:
            powers = PolynomialFeatures(max(shape.degree, shape.coupling_degree)).fit(powers).powers_
        self.register_buffer("powers", torch.tensor(powers, dtype=torch.float32), persistent=False)
        terms = count_terms(features, size, shape)
        self.coefficients = nn.Parameter(torch.zeros(terms, size))
        self.register_buffer("members", torch.zeros(MEMBERS, terms, size))

    def terms(self, dose: Dose) -> Float[Tensor, "*batch terms"]:
        """A constant 1, and then f."""
        monomials, trace = self.monomials(dose), dose[..., self.features : -1]
        with_trace = monomials[..., : self.counts[1], None] * trace[..., None, :]
        return torch.cat([monomials[..., : self.counts[0]], with_trace.flatten(-2)], -1)

    def monomials(self, dose: Dose) -> Float[Tensor, "*batch monomials"]:
        return (dose[..., None, : self.features] ** self.powers).prod(-1)

    def transition(self, embedding: Embedding, dose: Dose, coefficients: Coefficients | None = None) -> Embedding:
        theta, size = self.coefficients if coefficients is None else coefficients, embedding.shape[-1]
        kept, of_trend, of_dose = self.gains(-theta[..., -size:, :].diagonal(0, -2, -1), dose[..., -1:])
        pushed = (self.terms(dose)[..., 1:, None] * theta[..., 1:-size, :]).sum(-2)
        return kept * embedding + of_trend * theta[..., 0, :] + of_dose * pushed

    def gains(self, leak: Tensor, interval: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """What an interval keeps of the state, and what it leaves of a unit trend and of a unit dose."""
        leak = torch.where(leak.abs() < _LEAST_LEAK, _LEAST_LEAK, leak).clamp(max=1 - 1e-6)
        rate = torch.log1p(-leak)
        of_trend = -torch.expm1(rate * interval) / leak
        return (
            (rate * interval).exp(),
            of_trend,
            of_trend if self.shape.dose_per_time else (rate * (interval - 1)).exp(),
        )


def count_terms(features: int, size: int, shape: LawShape) -> int:
    alone, with_trace, with_embedding = _monomial_counts(features, shape)
    return alone + with_trace * features + with_embedding * size


def _monomial_counts(features: int, shape: LawShape) -> list[int]:
    degrees = (shape.degree, shape.degree - 1 if shape.memory else -1, shape.coupling_degree)
    return [math.comb(features + degree, degree) if degree >= 0 else 0 for degree in degrees]
