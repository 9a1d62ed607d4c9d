"""Do motif scales move with functional connectivity (FC)? The paper's statistic, and two that have power.

A subject is a pair of matrices with a row per session: its scales, and its FC.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import pdist

from steer_pl.metrics.connectivity import pearson

Rows = Float[np.ndarray, "sessions features"]
Path3 = Float[np.ndarray, "sessions 3"]

_RIDGE = 0.1


def principal_path(rows: Rows, z_scored: bool = False) -> Path3:
    rows = rows - rows.mean(0)
    if z_scored:
        rows = rows / (rows.std(0) + 1e-12)
    left, size, _ = np.linalg.svd(rows, full_matrices=False)
    return np.pad((left * size)[:, :3], ((0, 0), (0, max(0, 3 - len(size)))))


def procrustes(scales: Path3, connectivity: Path3) -> Float[np.ndarray, "3 3"]:
    """The paper's transform of one centred path onto another. Its scale is the ratio of their norms."""
    return (
        orthogonal_procrustes(scales, connectivity)[0] * np.linalg.norm(connectivity) / (np.linalg.norm(scales) + 1e-30)
    )


def step_cosines(aligned: Path3, connectivity: Path3) -> Float[np.ndarray, "steps"]:
    first, second = np.diff(aligned, axis=0), np.diff(connectivity, axis=0)
    return np.abs((first * second).sum(1)) / (np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1) + 1e-30)


def distance_agreement(scales: list[Rows], connectivity: list[Rows]) -> float:
    """Whether sessions far apart in scales are far apart in FC. It fits nothing and needs no common channels."""
    return float(
        np.mean(np.nan_to_num([pearson(pdist(c), pdist(f)) for c, f in zip(scales, connectivity, strict=True)]))
    )


def left_out_skill(scales: list[Rows], connectivity: list[Rows]) -> float:
    """R² of each subject's FC about its own mean, under a ridge map from scales fitted to the other subjects."""
    inputs, outputs = ([rows - rows.mean(0) for rows in part] for part in (scales, connectivity))
    grams, crosses = (
        np.array([x.T @ x for x in inputs]),
        np.array([x.T @ y for x, y in zip(inputs, outputs, strict=True)]),
    )
    ridge = (_RIDGE * np.trace(grams.sum(0)) / grams.shape[1] + 1e-30) * np.eye(grams.shape[1])
    maps = np.linalg.solve(grams.sum(0) - grams + ridge, crosses.sum(0) - crosses)
    error = sum(np.square(y - x @ weights).sum() for x, y, weights in zip(inputs, outputs, maps, strict=True))
    return float(1 - error / (sum(np.square(y).sum() for y in outputs) + 1e-30))
