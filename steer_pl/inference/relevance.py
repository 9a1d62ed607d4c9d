"""Gaussian priors whose strength the data set (automatic relevance determination).

The prior's covariance is Σ_m w_m D_m for fixed shapes D_m. The relevances w climb the evidence by MacKay's update, so
a shape that the data do not call for fades away. Likelihoods are in information form, -½ xᵀ P x + hᵀ x.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Shapes = Float[np.ndarray, "shapes n n"]
Relevances = Float[np.ndarray, "shapes"]
Matrix = Float[np.ndarray, "n n"]

# A faded relevance stays at this share of the noise's variance, from where it can grow again.
_FADED = 1e-4
_FURTHEST = 10  # spreads of the prior
_FLAT = 1e10  # a prior this much wider than the noise has no effect but on rounding


class Posterior(NamedTuple):
    mean: Float[np.ndarray, "rows n"]
    basis: Matrix  # the prior is white in it, and each row's posterior is diagonal
    variances: Float[np.ndarray, "rows n"]
    coordinates: Float[np.ndarray, "rows n"]  # of the mean
    log_evidence: float  # against x = 0
    relevances: Relevances

    @property
    def covariance(self) -> Matrix:
        """Of the first row."""
        return (self.basis * self.variances[0]) @ self.basis.T

    def locate(self, values: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
        """Coordinates in the basis. What the prior all but rules out is dropped, or it would drown the objective."""
        away = (values - self.mean) @ np.linalg.pinv(self.basis, 1e-6).T
        return self.coordinates + away.clip(-_FURTHEST, _FURTHEST)

    @property
    def divergence(self) -> float:
        """Kullback-Leibler, from the prior."""
        return float((self.coordinates**2 + self.variances - 1 - np.log(self.variances)).sum() / 2)


def posterior(
    shapes: Shapes,
    relevances: Relevances,
    precision: Matrix,
    information: Float[np.ndarray, "rows n"],
    updates: int = 0,
    row_precisions: Float[np.ndarray, "rows"] | None = None,
    fixed: Matrix | float = 0.0,
) -> Posterior:
    """Rows share the prior, and row i has `row_precisions[i]` times `precision`. `fixed` adds to the covariance."""
    rows = np.ones((1, 1)) if row_precisions is None else row_precisions[:, None]
    flat = shapes.reshape(len(shapes), precision.size)
    reach = flat @ precision.ravel() * rows.sum() + 1e-30
    for remaining in range(updates, -1, -1):
        root = _root((relevances @ flat).reshape(precision.shape) + fixed)
        strengths, axes = np.linalg.eigh(root.T @ precision @ root)
        basis, variances = root @ axes, 1 / (1 + rows * strengths.clip(0))
        projected = information @ basis
        mean = (projected * variances) @ basis.T
        if remaining:
            residual, seen = information - rows * (mean @ precision), precision @ basis
            unexplained = precision * rows.sum() - (seen * (rows**2 * variances).sum(0)) @ seen.T
            expected = np.maximum(flat @ unexplained.ravel(), 1e-12 * reach)
            relevances = (relevances * (flat @ (residual.T @ residual).ravel()) / expected).clip(
                _FADED / reach, _FLAT / reach
            )
            relevances = np.where(reach > 1e-20, relevances, 0)
    log_evidence = (projected**2 * variances + np.log(variances)).sum() / 2
    return Posterior(mean, basis, variances, projected * variances, float(log_evidence), relevances)


def on_block(size: int, block: slice | np.ndarray, shape: Matrix | None = None) -> Matrix:
    """A shape that reaches only `block`, with a mean variance of 1 there. By default it is white."""
    index, result = np.arange(size)[block], np.zeros((size, size))
    shape = np.eye(len(index)) if shape is None else shape
    result[np.ix_(index, index)] = shape * len(index) / max(np.trace(shape), 1e-30)
    return result


def _root(covariance: Matrix) -> Matrix:
    """Cholesky's factor. The jitter is relative, so an entry that the prior rules out stays at zero."""
    size = np.sqrt(covariance.diagonal())
    safe = np.where(size > 0, size, 1)
    return size[:, None] * np.linalg.cholesky(covariance / safe / safe[:, None] + 1e-6 * np.eye(len(size)))


def wide(shapes: Shapes, precision: Matrix, times: float) -> Relevances:
    """At which each shape is so many `times` wider than the likelihood."""
    reach = shapes.reshape(len(shapes), -1) @ precision.ravel()
    return times / np.where(reach > 0, reach, np.inf)
