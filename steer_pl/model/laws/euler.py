"""The law that runs of formats 1 and 2 hold. No fit makes one: it is what their stored coefficients mean."""

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.model.laws.base import Dose, Embedding
from steer_pl.model.laws.polynomial import Coefficients, PolynomialLaw

_MOST_SUBSTEPS = 200


class EulerLaw(PolynomialLaw):
    """ż = -leak z + Θ [f, monomials times z], in Euler steps of about one typical interval.

    A dose is spread evenly over its interval, unless it is `dose_per_time`.
    """

    def monomials(self, dose: Dose) -> Float[Tensor, "*batch monomials"]:
        """As rates."""
        plain = super().monomials(dose)
        return plain if self.shape.dose_per_time else torch.cat([plain[..., :1], plain[..., 1:] / dose[..., -1:]], -1)

    def transition(self, embedding: Embedding, dose: Dose, coefficients: Coefficients | None = None) -> Embedding:
        theta, interval = self.coefficients if coefficients is None else coefficients, dose[..., -1:]
        monomials, steps = self.monomials(dose), interval.detach().round().clamp(1, _MOST_SUBSTEPS)
        for step in range(int(steps.max())):
            factors = zip(
                self.counts, (torch.ones_like(interval), dose[..., self.features : -1], embedding), strict=True
            )
            terms = torch.cat([(monomials[..., :n, None] * x[..., None, :]).flatten(-2) for n, x in factors], -1)
            velocity = (terms[..., None] * theta).sum(-2) - self.shape.leak * embedding
            embedding = embedding + velocity * (interval / steps * (step < steps))
        return embedding
