"""Where a protocol may lead, over the laws that the posterior allows. A design has to suit them all.

A design that trusts one law plays its motifs' leaks off against each other, with sharp switches that the real circuit
does not follow. So each member has leaks of its own, and no single session's push is taken at its word.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.future import Future
from steer_pl.finishing.uncertainty import ONE_SIDED
from steer_pl.model.laws import PolynomialLaw

Drives = Float[Tensor, "candidates steps drive"]

_BLOCK = 8  # sessions. What a block of them does is known better than how fast that fades
_MISTIMED = 0.6  # the spread of one session's push about the law's, as a share of how far it is from the usual push


class Plausible:
    """For the default model's law, z ← (1 - leak) z + push(ū), at even intervals. That has a closed form."""

    def __init__(self, future: Future, steps: int) -> None:
        fitted, law = future.fitted, future.fitted.model.law
        assert isinstance(law, PolynomialLaw) and fitted.calibration.uncertainty is not None
        self.future, self.law, start, rank = future, law, future.start, len(future.start)
        for dose in future.drive(torch.zeros(0, law.features))[:-1]:  # the even intervals begin with the last dose
            start = law(start, dose)
        self.rates, leak = law.coefficients[:-rank], -law.coefficients[-rank:].diagonal()
        self.usual = law.terms(fitted.doses).mean(0)
        lags = torch.arange(steps)[:, None] - torch.arange(steps)
        self.fading = (1 - leak[:, None, None]) ** lags.clamp(min=0) * (lags >= 0)
        self.unpushed = start * (1 - leak) ** torch.arange(1, steps + 1)[:, None]

        draws = torch.randn(len(law.members) // 2, rank, generator=torch.Generator().manual_seed(0))
        draws = torch.cat([draws, -draws]) / ONE_SIDED
        lower, upper = fitted.calibration.uncertainty.leaks.T
        leaks = (leak + draws * torch.where(draws > 0, upper - leak, leak - lower)).clamp(
            lower.clamp(max=0), 1 + 0 * leak
        )
        block = torch.arange(_BLOCK)[:, None, None]
        drawn = law.members[:, :-rank]
        self.member_rates = drawn * (((1 - leak) ** block).sum(0) / ((1 - leaks) ** block).sum(0))[:, None]
        # Under the usual protocol, a member sets out as it would have with the fitted leak.
        self.member_rates[:, 0] += self.usual @ (drawn - self.member_rates) + (leaks - leak) * start
        self.member_fading = (1 - leaks[:, None]) ** lags[-1, :, None]
        self.member_unpushed = start * (1 - leaks) ** steps

    def path(self, drive: Drives) -> Float[Tensor, "candidates steps-1 rank"]:
        """The scales after each future session, under the fitted law."""
        pushed = torch.einsum("rst,ctr->csr", self.fading, self._terms(drive) @ self.rates)
        return self.future.fitted.model.scales(self.unpushed + pushed)[:, 1:]

    def ends(self, drive: Drives) -> Float[Tensor, "candidates members rank"]:
        pushes = torch.einsum("ctf,mfr->cmtr", self._terms(drive), self.member_rates)
        return self.future.fitted.model.scales(self.member_unpushed + (pushes * self.member_fading).sum(2))

    def slips(self, drive: Drives) -> Float[Tensor, "candidates rank"]:
        """The variance of the last scales that the single sessions' errors add."""
        scales, pushes = self.future.fitted.model.scales, (self._terms(drive) - self.usual) @ self.rates
        errors = _MISTIMED * pushes * self.fading[:, -1].T
        return (scales(errors) - scales(0 * errors)).square().sum(1)

    def _terms(self, drive: Drives) -> Float[Tensor, "candidates steps terms"]:
        return self.law.terms(drive[:, self.future.pending - 1 :])
