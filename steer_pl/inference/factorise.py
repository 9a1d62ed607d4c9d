"""Alternating ridge solves for targets ≈ features (W₀ + A diag(c_k) Bᵀ)ᵀ, from second moments alone.

Sessions are pooled into a bounded number of blocks k, so neither time nor memory grows with them.
W₀ is eliminated exactly in the solves for A and B, which converges where activity spans few directions
and plain alternation crawls.

Noise in b_r along directions that activity hardly visits costs no prediction, so validation cannot see
it, yet it can swamp ΔW. Each b_r therefore has a Gaussian prior with variance s λ^γ along a direction
that the features visit with power λ. s and γ maximise the marginal likelihood: γ = 0 suits a change
that ignores the activity, and γ ≥ 1 a Hebbian one.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

_SMOOTH_PROFILES = 16
_EXPONENTS = torch.tensor([0.0, 0.5, 1.0, 1.5, 2.0], dtype=torch.float64)
_WELL_VISITED = 0.02  # of the greatest power
_DOUBT = 4  # in deviance per direction
_SIGNAL_TO_NOISE = torch.logspace(-1, 15, 49, dtype=torch.float64)


class Moments(NamedTuple):
    """Sums over each block's rows, divided by the number of rows in all."""

    gram: Float[Tensor, "blocks features features"]
    cross: Float[Tensor, "blocks units features"]
    share: Float[Tensor, "blocks"]
    energy: Float[Tensor, ""]
    rows: float


class Factors(NamedTuple):
    shared: Float[Tensor, "units features"]
    post: Float[Tensor, "units rank"]
    pre: Float[Tensor, "features rank"]
    scales: Float[Tensor, "blocks rank"]


class Factoriser:
    """`ridge` penalises each column of W₀. `shrinkage` multiplies the noise that the motifs' prior weighs."""

    def __init__(
        self,
        moments: Moments,
        ridge: Float[Tensor, "features"],
        reach: Bool[Tensor, "features"],
        shrinkage: float = 1.0,
        centred: bool = True,
    ) -> None:
        self.moments, self.shrinkage, self.centred = moments, shrinkage, centred
        total = moments.gram.sum(0)
        self.inverse = torch.linalg.inv(total + ridge.diag())
        self.pooled = moments.cross.sum(0) @ self.inverse
        # Motifs are solved for along the principal axes of the features that they reach.
        power, axes = torch.linalg.eigh(total[reach][:, reach])
        self.power = (power / power[-1].clamp(min=1e-30)).clamp(min=1e-12)
        self.axes = _eye(len(reach))[:, reach] @ axes
        self.residual = (moments.cross - self.pooled @ moments.gram) @ self.axes
        self.coupling = self.axes.T @ moments.gram
        self.gram = self.coupling @ self.axes

    def solve(self, rank: int, warm: Factors | None = None, iterations: int = 12) -> Factors:
        """Keep the motifs of `warm`, add more one at a time up to `rank`, and refine them together."""
        blocks, units, features = self.moments.cross.shape
        empty = self.pooled.new_zeros
        factors = Factors(self.pooled, empty(units, 0), empty(features, 0), empty(blocks, 0))
        self.noise = self.shrinkage * self.error(factors) / self.moments.rows
        if warm is not None:
            factors = self._sweep(warm.post[:, :rank], warm.scales[:, :rank])
        while factors.post.shape[1] < rank:
            post, scales = self._next_motif(factors)
            factors = self._sweep(torch.cat([factors.post, post], 1), torch.cat([factors.scales, scales], 1))
        for iteration in range(iterations):
            if iteration % 4 == 0:
                self.noise = self.shrinkage * self.error(factors) / self.moments.rows
            factors = self._sweep(factors.post, factors.scales)
        return factors

    def error(self, factors: Factors) -> float:
        """Mean squared residual per row and unit."""
        (shared, post, pre, scales), (gram, cross) = factors, self.moments[:2]
        pushed = gram @ pre  # no block's weights are formed, which would cost units times as much
        explained = (shared * (2 * cross.sum(0) - shared @ gram.sum(0))).sum()
        explained += 2 * (((post.T @ cross) * pre.T).sum(-1) * scales).sum()
        explained -= 2 * (((shared.T @ post) * pushed).sum(1) * scales).sum()
        explained -= ((post.T @ post) * (pre.T @ pushed) * scales[:, None] * scales[..., None]).sum()
        return max(float((self.moments.energy - explained) / len(factors.post)), 1e-12)

    def _sweep(self, post: Float[Tensor, "units rank"], scales: Float[Tensor, "blocks rank"]) -> Factors:
        """Solve for B, then A, then W₀, then c."""
        rank, reached = post.shape[1], len(self.power)
        scales = _unit_columns(scales)
        coupling = (scales.T @ self.coupling.flatten(1)).view(rank * reached, -1)
        pairs = (scales[:, :, None] * scales[:, None]).flatten(1)
        normal = (pairs.T @ self.gram.flatten(1)).view(rank, rank, reached, reached).permute(0, 2, 1, 3)
        normal = normal - (coupling @ self.inverse @ coupling.T).view(rank, reached, rank, reached)
        residual = (scales.T @ self.residual.flatten(1)).view(rank, -1, reached)

        system = (normal * (post.T @ post)[:, None, :, None]).reshape(rank * reached, -1)
        pre = _unit_columns(self._solve_with_prior(system, (post.T[:, None] @ residual)[:, 0]).T)
        system = (pre.T[:, None] @ (normal * pre.T).sum(-1))[:, 0]
        post = _solve(system, (residual @ pre.T[..., None])[..., 0]).T
        shift = post @ (pre.T[:, None] @ coupling.view(rank, reached, -1))[:, 0] @ self.inverse

        # The prior keeps a motif's scale in bounds in a block that hardly excited it.
        prior = self.noise / self.shrinkage * len(scales) / (4 * post.square().sum(0) + 1e-30)
        post = _unit_columns(post)
        fit = post.T @ self.residual + post.T @ shift @ self.coupling.mT
        system = (post.T @ post) * (pre.T @ self.gram @ pre) + prior.diag()
        scales = _solve(system, (fit * pre.T).sum(-1, keepdim=True))[..., 0]
        mean, pre = self.moments.share @ scales * self.centred, self.axes @ pre
        return Factors(self.pooled - shift + post * mean @ pre.T, post, pre, scales - mean)

    def _solve_with_prior(
        self, system: Float[Tensor, "rank*reached rank*reached"], right: Float[Tensor, "rank reached"]
    ) -> Float[Tensor, "rank reached"]:
        """Start from a firm prior. Then choose each b_r's, taking its components as independent, and solve again."""
        curvature = system.diagonal().view_as(right).clamp(min=1e-30)
        shapes = (_SIGNAL_TO_NOISE[:, None, None] * self.power ** _EXPONENTS[:, None]).flatten(0, 1)
        candidates = shapes * (self.noise / curvature.amax(1))[:, None, None]
        ratio = candidates * (curvature / self.noise)[:, None]
        variance = right.square().sum(1, keepdim=True) / curvature.amax(1, keepdim=True) ** 2 * self.power
        weak = (1 - self.power / _WELL_VISITED).relu()
        for choosing in (True, True, False):
            penalty = (self.noise / variance.clamp(min=1e-60)).flatten()
            pre = _solve(system + penalty.diag(), right.reshape(-1, 1)).view_as(right)
            if choosing:
                own = right - (system @ pre.flatten()).view_as(right) + curvature * pre
                strength = own.square() / (curvature * self.noise)
                cost = (ratio.log1p() + strength[:, None] / (1 + ratio)).sum(-1)
                # Noise and slight misfits lend weak directions some support, so a b that lies there must show more.
                size = ((own / curvature)[:, None] * ratio / (1 + ratio)).square()
                cost = cost + _DOUBT * len(weak) * ((size @ weak) / (size.sum(-1) + 1e-300)).sqrt()
                variance = candidates[torch.arange(len(right)), cost.argmin(1)]
        return pre

    def _next_motif(self, factors: Factors) -> tuple[Float[Tensor, "units 1"], Float[Tensor, "blocks 1"]]:
        """The strongest pattern left in the residual, sought among slow time courses first."""
        change = (factors.post * factors.scales[:, None]) @ (factors.pre.T @ self.axes @ self.gram)
        residual = self.residual - (factors.shared - self.pooled) @ self.coupling.mT - change
        residual = residual * (self.power + 0.01).rsqrt()
        blocks = len(residual)
        order = torch.arange(int(self.centred), min(blocks, _SMOOTH_PROFILES))
        profiles = torch.cos(torch.pi * order[:, None] * (torch.arange(blocks) + 0.5) / blocks).to(residual)
        slow = profiles @ residual.flatten(1)
        scales = profiles.T @ torch.linalg.eigh(slow @ slow.T)[1][:, -1:]
        for _ in range(3):
            left, _, right = torch.linalg.svd((scales[..., None] * residual).sum(0), full_matrices=False)
            scales = residual @ right[0] @ left[:, :1]
        return left[:, :1], scales


def _unit_columns(matrix: Float[Tensor, "rows rank"]) -> Float[Tensor, "rows rank"]:
    """A column of zeros, which data without any change give, becomes a constant one."""
    matrix = matrix + 1e-100
    return matrix / matrix.norm(dim=0)


def _eye(size: int) -> Float[Tensor, "size size"]:
    return torch.eye(size, dtype=torch.float64)


def _solve(system: Float[Tensor, "*batch n n"], right: Float[Tensor, "*batch n m"]) -> Float[Tensor, "*batch n m"]:
    system = system + torch.diag_embed(1e-11 * system.diagonal(dim1=-2, dim2=-1).abs() + 1e-20)
    factor, failed = torch.linalg.cholesky_ex(system)
    return torch.linalg.solve(system, right) if failed.any() else torch.cholesky_solve(right, factor)
