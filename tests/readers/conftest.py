import numpy as np
import pytest

from tests.readers.samples import RNG


@pytest.fixture(autouse=True)
def _same_draws():
    """Or a test's files would depend on which tests its worker had run before."""
    RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state
