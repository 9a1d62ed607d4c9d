"""The one smoother, against the dense Gaussian that it stands for."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from steer_pl.inference.smoother import Smoother, propagate


@given(st.integers(0, 999), st.integers(1, 7), st.integers(1, 3), st.booleans())
def test_it_is_the_dense_posterior(seed, count, size, fluctuates):
    rng = np.random.default_rng(seed)
    kept = rng.uniform(0.2, 1.1, (count, size)) * (rng.random((count, 1)) < 0.8)
    noise, fluctuation = rng.uniform(0.1, 2, (count, size)), rng.uniform(0.1, 1, size) * fluctuates
    roots, information = rng.standard_normal((count, size, size)), rng.standard_normal((count, size))
    precision, identity = roots @ roots.mT, np.eye(count * size)
    smoother = Smoother(kept, noise, precision, fluctuation)

    response = np.linalg.inv(identity - np.eye(count * size, k=-size) * kept.reshape(-1, 1))
    lasting = response * noise.ravel() @ response.T
    prior = lasting + np.diag(np.tile(fluctuation, count))
    covariance = np.linalg.inv(np.linalg.inv(prior) + block_diag(*precision))
    own = [slice(k * size, (k + 1) * size) for k in range(count)]
    np.testing.assert_allclose(propagate(kept, information[..., None]).ravel(), response @ information.ravel())
    np.testing.assert_allclose(smoother.smoothed(information[..., None]).ravel(), covariance @ information.ravel())
    np.testing.assert_allclose(smoother.covariance, [covariance[k, k] for k in own], atol=1e-9)
    assert smoother.log_determinant == pytest.approx(np.linalg.slogdet(prior @ np.linalg.inv(covariance))[1])

    for k, mean, spread in zip(own, *smoother.filtered(information), strict=True):
        so_far, seen = slice(k.stop), block_diag(*precision)[: k.stop, : k.stop]
        gain = lasting[k, so_far] @ np.linalg.inv(identity[so_far, so_far] + seen @ prior[so_far, so_far])
        np.testing.assert_allclose(mean, gain @ information.ravel()[so_far], atol=1e-9)
        np.testing.assert_allclose(spread, lasting[k, k] - gain @ seen @ lasting[so_far, k], atol=1e-9)
