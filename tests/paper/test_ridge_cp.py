import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import steer_pl
from steer_pl.paper.ridge_cp import decompose
from tests.conftest import QUIET
from tests.networks import anti_hebbian


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(1, 3))
def test_a_tensor_of_low_rank_is_rebuilt_from_its_parts(seed, rank):
    torch.manual_seed(seed)
    whole = torch.einsum("sr,ir,jr->sij", *(torch.randn(size, rank) for size in (30, 12, 15)))
    assert (torch.einsum("sr,ir,jr->sij", *decompose(whole, rank)) - whole).norm() < 0.02 * whole.norm()


@pytest.mark.slow
def test_the_baseline_finds_a_clean_circuits_change_and_has_a_linear_law():
    np.savez("circuit.npz", **anti_hebbian(seed=0, sessions=80))
    run = steer_pl.fit("circuit.npz", config="baselines/ridge_cp", **QUIET)
    assert run.metrics["test/delta_w_correlation"] > 0.8
    assert run._stored.fitted.model.law.shape.degree == 1 and run.forecast(np.ones((3, 3))).change().estimate.any()
