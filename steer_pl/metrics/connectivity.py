"""Scores of inferred connectivity against the truth. Each takes a few sessions' matrices at a time."""

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.sparse.linalg import svds
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

Matrices = Float[Tensor, "sessions units units"]

_LARGEST_DECOMPOSED = 200  # units. Beyond, iteration finds the largest singular value sooner


def pearson(first: Tensor | np.ndarray, second: Tensor | np.ndarray) -> float:
    """NaN if either is constant."""
    x, y = (np.asarray(values, float).ravel() for values in (first, second))
    if len(x) < 2 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return np.nan
    return float(np.corrcoef(x, y)[0, 1])


def norms(matrices: Matrices) -> Float[Tensor, "sessions 2"]:
    """Spectral and Frobenius."""
    if matrices.shape[-1] > _LARGEST_DECOMPOSED:
        spectral = [
            svds(one, 1, tol=1e-3, rng=0, return_singular_vectors=False)[0] if one.any() else 0
            for one in matrices.nan_to_num(0, 0, 0).numpy(force=True)
        ]
        return torch.stack([matrices.new_tensor(spectral), torch.linalg.matrix_norm(matrices.nan_to_num(0, 0, 0))], 1)
    squares = torch.linalg.eigvalsh((matrices.mT @ matrices).nan_to_num(0, 0, 0))
    return torch.stack([squares[:, -1], squares.sum(1)], 1).clamp(min=0).sqrt()


class NormAlignment(Metric):
    """Pearson r of inferred and true ‖W‖₂ over sessions, beside what a straight line in time scores."""

    higher_is_better = True
    rows: list[Tensor]

    def __init__(self) -> None:
        super().__init__(sync_on_compute=False)
        self.add_state("rows", [], dist_reduce_fx="cat")

    def update(
        self,
        inferred: Matrices,
        true: Matrices,
        times: Float[Tensor, "sessions"],
        held_out: Bool[Tensor, "sessions"],
    ) -> None:
        self.rows.append(torch.column_stack([norms(inferred), norms(true), times, held_out]).double())

    def compute(self) -> dict[str, float]:
        spectral, frobenius, true_spectral, true_frobenius, times, held_out = dim_zero_cat(self.rows).T
        return {
            "w_norm_alignment": pearson(spectral, true_spectral),
            "w_norm_alignment_frobenius": pearson(frobenius, true_frobenius),
            "w_norm_alignment_held_out": pearson(spectral[held_out > 0], true_spectral[held_out > 0]),
            "w_norm_alignment_line": abs(pearson(times, true_spectral)),
        }


class ChangeAgreement(Metric):
    """Pearson r over all entries of inferred and true changes, and skill = 1 - error² / (true change)²."""

    higher_is_better = True
    moments: Tensor

    def __init__(self) -> None:
        super().__init__(sync_on_compute=False)
        self.add_state("moments", torch.zeros(3, 3, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, inferred: Matrices, true: Matrices) -> None:
        columns = torch.stack([inferred.flatten(), true.flatten(), torch.ones(true.numel())]).double()
        self.moments += columns @ columns.T

    def compute(self) -> dict[str, float]:
        products, sums, count = self.moments[:2, :2], self.moments[2, :2], self.moments[2, 2]
        covariance = products - sums.outer(sums) / count
        return {
            "correlation": float(covariance[0, 1] / covariance.diagonal().prod().sqrt()),
            "skill": float((2 * products[0, 1] - products[0, 0]) / products[1, 1]),
        }
