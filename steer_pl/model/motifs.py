"""The CP motifs: session k adds Σ_r c_r^k a_r b_rᵀ to the shared weights, with ‖a_r‖ = ‖b_r‖ = 1."""

import geotorch
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from steer_pl.errors import SteerError


class Motifs(nn.Module):
    """`post` holds the a_r. `pre` holds the b_r over the features in `reach`: units, and perhaps inputs."""

    post: Float[Tensor, "rank units"]
    pre: Float[Tensor, "rank reached"]
    reach: Int[Tensor, "reached"]

    def __init__(self, rank: int, units: int, reach: Bool[Tensor, "features"], orthogonal: bool) -> None:
        super().__init__()
        if orthogonal and rank > units:
            raise SteerError(f"{rank} motifs cannot be orthogonal in {units} units. Lower model.rank.")
        self.features, self.orthogonal = len(reach), orthogonal
        self.register_buffer("reach", reach.nonzero()[:, 0], persistent=False)
        self.post = nn.Parameter(torch.empty(rank, units))
        self.pre = nn.Parameter(torch.empty(rank, len(self.reach)))
        for name in ("post", "pre"):
            if orthogonal:
                geotorch.orthogonal(self, name, triv="cayley")
            else:
                geotorch.sphere(self, name)

    def factors(self) -> tuple[Float[Tensor, "units rank"], Float[Tensor, "features rank"]]:
        """A and B, with zero rows in B for the features that motifs do not reach."""
        pre = self.pre.T
        return self.post.T, pre.new_zeros(self.features, pre.shape[1]).index_copy(0, self.reach, pre)

    @torch.no_grad()
    def assign(self, post: Float[Tensor, "units rank"], pre: Float[Tensor, "features rank"]) -> None:
        """Take the nearest factors that meet the constraint."""
        for name, factor in (("post", post.T), ("pre", pre[self.reach].T)):
            if self.orthogonal:
                left, _, right = torch.linalg.svd(factor.double(), full_matrices=False)
                factor = left @ right
            setattr(self, name, nn.functional.normalize(factor.double(), dim=1).to(self.post).contiguous())

    def overlap(self) -> Float[Tensor, ""]:
        """‖AᵀA - I‖² + ‖BᵀB - I‖²."""
        identity = torch.eye(len(self.post), device=self.reach.device)
        return torch.stack([(f @ f.T - identity).square().sum() for f in (self.post, self.pre)]).sum()
