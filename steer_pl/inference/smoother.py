"""The one smoother across sessions, for the motifs' scales and for the rig's drift alike.

    lasting state   x_k = kept_k ∘ x_{k-1} + noise
    state           z_k = x_k + fluctuation
    session k       log likelihood = -½ z_kᵀ precision_k z_k + information_kᵀ z_k

The posterior precision of x is block tridiagonal. Its Cholesky factor is the Kalman filter in information form, and
solving with it is the smoother. `kept` is zero wherever a chain starts afresh, so many chains can lie end to end.
"""

from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

Vectors = Float[np.ndarray, "sessions n"]
Matrices = Float[np.ndarray, "sessions n n"]
Columns = Float[np.ndarray, "sessions n columns"]


class Smoother:
    """`noise` and `fluctuation` are variances. The prior mean is zero; `propagate` gives one to subtract."""

    def __init__(
        self, kept: Vectors, noise: Vectors, precision: Matrices, fluctuation: np.ndarray | float = 0.0
    ) -> None:
        self.kept, self.noise, identity = kept, noise, np.eye(kept.shape[1])
        self._fluctuation = np.reshape(fluctuation, (-1, 1))
        # The share of a session's evidence that bears on x, once the fluctuation has taken its part.
        self._discount = _inverse(identity + precision * self._fluctuation.T)
        self._ahead = np.concatenate([kept[1:] ** 2 / noise[1:], 0 * kept[:1]])[..., None] * identity
        self._diagonal = _times(self._discount, precision) + identity / noise[..., None] + self._ahead
        self._below = -(kept / noise)[1:]
        self._root = _cholesky(self._diagonal, self._below)

    def smoothed(self, information: Columns) -> Columns:
        """The posterior mean of z for each column, which is also its posterior covariance times that column."""
        own = _times(self._discount, information)
        lasting = lapack.dpbtrs(self._root, _flat(own), lower=True)[0].reshape(own.shape)
        return self.with_fluctuation(lasting, information)

    def filtered(self, information: Vectors) -> tuple[Vectors, Matrices]:
        """The mean and covariance of x, given that session and earlier ones."""
        own, roots = _times(self._discount, information[..., None]), _blocks(self._root, len(self.kept))
        forward = lapack.dtbtrs(self._root, _flat(own), uplo="L")[0].reshape(own.shape)
        covariance = _inverse(_square(roots) - self._ahead)
        return _times(covariance, _times(roots, forward))[..., 0], covariance

    def with_fluctuation(self, lasting: Columns, information: Columns) -> Columns:
        """The mean of z, given that of x."""
        return _times(self._discount.mT, lasting) + self._fluctuation * _times(self._discount, information)

    @cached_property
    def covariance(self) -> Matrices:
        """Of each session's z. Eliminating from both ends leaves its marginal precision."""
        count = len(self.kept)
        backward = _blocks(_cholesky(self._diagonal[::-1], self._below[::-1]), count)[::-1]
        lasting = _inverse(_square(_blocks(self._root, count)) + _square(backward) - self._diagonal)
        return _times(_times(self._discount.mT, lasting), self._discount) + self._fluctuation * self._discount

    @cached_property
    def log_determinant(self) -> float:
        """Of the posterior precision of z over its prior precision."""
        discount = self._discount if self.kept.shape[1] == 1 else np.linalg.det(self._discount)
        return float(2 * np.log(self._root[0]).sum() + np.log(self.noise).sum() - np.log(discount).sum())


def propagate(kept: Vectors, pushes: Columns) -> Columns:
    """The solution of x_k = kept_k ∘ x_{k-1} + pushes_k."""
    bands = np.zeros((kept.shape[1] + 1, *kept.shape))
    bands[0], bands[-1, :-1] = 1, -kept[1:]
    return lapack.dtbtrs(bands.reshape(len(bands), -1), _flat(pushes), uplo="L", diag="U")[0].reshape(pushes.shape)


def _cholesky(diagonal: Matrices, below: Float[np.ndarray, "sessions-1 n"]) -> Float[np.ndarray, "n+1 sessions*n"]:
    """In LAPACK's banded storage."""
    count, size, _ = diagonal.shape
    bands = np.zeros((size + 1, count, size))
    for offset in range(size):
        bands[offset, :, : size - offset] = diagonal.diagonal(-offset, 1, 2)
    bands[size, :-1] = below
    root, failed = lapack.dpbtrf(bands.reshape(size + 1, -1), lower=True)
    if failed:
        raise np.linalg.LinAlgError("the precision across sessions is not positive")
    return root


def _blocks(root: Float[np.ndarray, "n+1 sessions*n"], count: int) -> Matrices:
    """Those on the diagonal of a banded factor."""
    size = len(root) - 1
    blocks, (rows, columns) = np.zeros((count, size, size)), np.nonzero(np.tri(size))
    blocks[:, rows, columns] = root.reshape(size + 1, count, size)[rows - columns, :, columns].T
    return blocks


def _flat(columns: Columns) -> Float[np.ndarray, "sessions*n columns"]:
    return columns.reshape(-1, columns.shape[-1])


def _square(roots: Matrices) -> Matrices:
    return _times(roots, roots.mT)


# Most chains are scalar, for which NumPy's batched routines are slow.
def _times(left: Matrices, right: Columns) -> Columns:
    return left * right if left.shape[-1] == 1 else left @ right


def _inverse(matrices: Matrices) -> Matrices:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)
