import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from steer_pl.data.stretches import Stretches
from steer_pl.data.tiling import running_total
from steer_pl.kernels.filtering import Filter
from steer_pl.kernels.fused_filter import pass_through


def draw(seed, units, inputs, axes, missing, rate_form):
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    first = running_total(rng.integers(1, 4, 3))
    edges = running_total(rng.integers(2, 14, first[-1]))
    weights = torch.rand(edges[-1], units) * (torch.rand(edges[-1], units) > 0.3) if missing else torch.ones(1, units)
    data = Stretches(torch.randn(edges[-1], units), weights, torch.randn(edges[-1], inputs), edges, first)
    features = units + axes + inputs
    parts = 0.5 * torch.randn(3, features, units) / features**0.5, 0.1 + 0.5 * torch.rand(3, 9, units)
    model = Filter(*parts, torch.randn(first[-1], 2, units), torch.randn(units, axes) / units**0.5, rate_form)
    root = torch.randn(units, units) / units**0.5
    return model, data, root @ root.T


@given(
    seed=st.integers(0, 2**31),
    units=st.integers(1, 50),
    inputs=st.integers(1, 20),
    axes=st.integers(1, 8),
    missing=st.booleans(),
    rate_form=st.booleans(),
    direct=st.booleans(),
)
def test_fused_losses_gradients_and_records_match_autograd(seed, units, inputs, axes, missing, rate_form, direct):
    model, data, precision = draw(seed, units, inputs, axes, missing, rate_form)
    results = []
    for fused in (True, False):
        leaves = [part.clone().requires_grad_() for part in model[:3]]
        own = Filter(*leaves, model.axes, rate_form, fused, direct)
        losses = own.losses(data, precision)
        results.append(
            [losses, *torch.autograd.grad(losses @ torch.arange(1.0, 4).double(), leaves), *own.record(data)]
        )
    for ours, reference in zip(*results, strict=True):
        assert (ours - reference).abs().max() <= 2e-4 * max(1, reference.abs().max())


def test_a_missing_sample_changes_nothing():
    model, data, precision = draw(0, 7, 2, 3, True, False)
    before = model.losses(data, precision)
    data.activity[data.weights == 0] = 1e3
    assert torch.equal(model.losses(data, precision), before)


def test_shapes_are_checked_before_the_kernel_reads_memory():
    model, data, precision = draw(0, 7, 2, 3, False, False)
    with pytest.raises(ValueError, match="should be"):
        model._replace(weights=model.weights[:, 1:]).losses(data, precision)


def test_pass_through_is_a_two_pole_filter_that_restarts():
    values, edges = np.random.default_rng(0).standard_normal((30, 11), np.float32), np.array([0, 12, 30])
    values[edges[:-1]] = 0
    expected = np.concatenate([lfilter([1], [1, -0.9, 0.2], part, axis=0) for part in np.split(values, [12])])
    pass_through(values, edges, (0.9, -0.2))
    np.testing.assert_allclose(values, expected, atol=1e-5)
