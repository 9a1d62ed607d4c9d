"""Dynamical similarity analysis (Ostrow et al. 2023): z-scored, angular, 10 delays, rank at most 3.

Each trajectory gives a linear operator on the whitened leading components of its delay embedding.
The score is the least angle between A and C B Cᵀ over orthogonal C, in radians; 0 is alike.
"""

from functools import cache

import numpy as np
import torch
from jaxtyping import Float
from scipy.stats import ortho_group
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

DELAYS, RANK = 10, 3
NULL_DRAWS = 200
SHORTEST = DELAYS + RANK + 2

Trajectory = Float[np.ndarray, "time features"]
Operator = Float[np.ndarray, "rank rank"]


def dsa(first: Trajectory, second: Trajectory) -> float:
    return float(_scores([first], second)[0])


class DynamicalSimilarity(Metric):
    """DSA beside two nulls: the same sessions shuffled, and unrelated random walks."""

    higher_is_better = False
    inferred: list[Tensor]
    true: list[Tensor]

    def __init__(self, nulls: bool = True) -> None:
        super().__init__(sync_on_compute=False)
        self.nulls = nulls
        self.add_state("inferred", [], dist_reduce_fx="cat")
        self.add_state("true", [], dist_reduce_fx="cat")

    def update(self, inferred: Float[Tensor, "time rank"], true: Float[Tensor, "time parameters"]) -> None:
        self.inferred.append(inferred.double())
        self.true.append(true.double())

    def compute(self) -> dict[str, float]:
        inferred, true = dim_zero_cat(self.inferred).numpy(), dim_zero_cat(self.true).numpy()
        if len(true) < SHORTEST or not np.isfinite(inferred).all() or not np.ptp(inferred, axis=0).any():
            return {"dsa": torch.nan}
        rng = np.random.default_rng(0)
        inferred = _compressed(inferred)
        nulls = {
            "shuffle": [rng.permutation(inferred) for _ in range(NULL_DRAWS)],
            "random_walk": list(rng.standard_normal((NULL_DRAWS, *inferred.shape)).cumsum(1)),
        }
        result = {"dsa": dsa(inferred, true)}
        for name, draws in nulls.items() if self.nulls else ():
            scores = _scores(draws, true)
            result[f"dsa_{name}"] = float(np.median(scores))
            result[f"dsa_{name}_p"] = float(np.mean(scores <= result["dsa"]))
        return result


def _z_scored(trajectory: Trajectory) -> Trajectory:
    spread = trajectory.std(0)
    return (trajectory - trajectory.mean(0)) / np.where(spread > 0, spread, 1)


def _compressed(trajectory: Trajectory, most: int = 24) -> Trajectory:
    """A baseline with thousands of numbers per session is read through its leading components."""
    if trajectory.shape[1] <= most:
        return trajectory
    left, size, _ = np.linalg.svd(_z_scored(trajectory), full_matrices=False)
    return (left * size)[:, :RANK]


def _components(trajectory: Trajectory) -> Float[np.ndarray, "time rank"]:
    delayed = np.lib.stride_tricks.sliding_window_view(_z_scored(trajectory), DELAYS, axis=0)
    left, size, _ = np.linalg.svd(delayed.reshape(len(delayed), -1), full_matrices=False)
    return left[:, : max(1, min(RANK, int((size > 1e-9 * size[0]).sum())))]


def _scores(trajectories: list[Trajectory], reference: Trajectory) -> Float[np.ndarray, "trajectories"]:
    components = [_components(trajectory) for trajectory in (reference, *trajectories)]
    rank = min(c.shape[1] for c in components)
    operators = np.array([np.linalg.lstsq(c[:-1, :rank], c[1:, :rank], rcond=None)[0].T for c in components])
    return least_angle(operators[0], operators[1:])


def least_angle(fixed: Operator, others: Float[np.ndarray, "others rank rank"]) -> Float[np.ndarray, "others"]:
    """Try many orthogonal matrices, then climb from the best few by repeated polar decomposition."""
    rank, turns = len(fixed), _orthogonal_matrices(len(fixed))
    # Multiples of I are unmoved by any turn; without them the climb is far quicker.
    a, b = (m - np.trace(m, axis1=-2, axis2=-1)[..., None, None] * np.eye(rank) / rank for m in (fixed, others))
    agreement = b.reshape(len(b), -1) @ (turns.mT @ a @ turns).reshape(len(turns), -1).T
    turn, b = turns[agreement.argsort(1)[:, -3:]], b[:, None]
    damping = np.linalg.norm(a) * np.linalg.norm(b, axis=(-2, -1), keepdims=True) + 1e-300
    for _ in range(25):
        left, _, right = np.linalg.svd(a @ turn @ b.mT + a.T @ turn @ b + damping * turn)
        turn = left @ right
    overlap = (fixed * (turn @ others[:, None] @ turn.mT)).sum((-2, -1)).max(1)
    return np.arccos((overlap / np.linalg.norm(fixed) / np.linalg.norm(others, axis=(1, 2))).clip(-1, 1))


@cache
def _orthogonal_matrices(rank: int) -> Float[np.ndarray, "draws rank rank"]:
    return np.ones((1, 1, 1)) if rank == 1 else ortho_group.rvs(rank, size=4000, random_state=0)
