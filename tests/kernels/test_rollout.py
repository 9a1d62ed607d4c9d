import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from steer_pl.kernels.rollout import rollout


def draw_inputs(seed, batch, horizon, units, rank, has_base, size=1.0):
    torch.manual_seed(seed)
    spread = 0.7 / units**0.5
    return [
        size * torch.randn(batch, units),
        size * torch.randn(horizon, batch, units).transpose(0, 1),
        torch.randn(batch, rank) / rank**0.5,
        spread * torch.randn(units, rank),
        spread * torch.randn(units, rank),
        spread * torch.randn(units, units) if has_base else None,
        0.02 + 0.9 * torch.rand(()),
    ]


def values_and_gradients(inputs, upstream, dtype, **options):
    leaves = [None if x is None else x.to(dtype).clone().requires_grad_() for x in inputs]
    states = rollout(*leaves, **options)
    return [states, *torch.autograd.grad(states, [x for x in leaves if x is not None], upstream.to(dtype))]


def assert_fused_matches(inputs, rate_form):
    upstream = torch.randn(inputs[1].shape) * (torch.rand(inputs[1].shape) > 0.3)  # a mask zeroes gradients
    fused = values_and_gradients(inputs, upstream, torch.float32, rate_form=rate_form)
    exact = values_and_gradients(inputs, upstream, torch.float64, rate_form=rate_form, fused=False)
    assert "Fused" in type(fused[0].grad_fn).__name__
    for ours, reference in zip(fused, exact, strict=True):
        assert (ours - reference).abs().max() <= 1e-4 * max(1, reference.abs().max())


@given(
    seed=st.integers(0, 2**31),
    batch=st.integers(1, 37),
    horizon=st.integers(1, 21),
    units=st.integers(1, 70),
    rank=st.integers(1, 19),
    has_base=st.booleans(),
    rate_form=st.booleans(),
    size=st.sampled_from([0.01, 1.0, 30.0]),
)
def test_fused_values_and_gradients_match_autograd(seed, batch, horizon, units, rank, has_base, rate_form, size):
    assert_fused_matches(draw_inputs(seed, batch, horizon, units, rank, has_base, size), rate_form)


def test_fused_matches_when_split_over_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    for batch in (2, 41):
        assert_fused_matches(draw_inputs(0, batch, 5, 33, 4, True), rate_form=False)


def test_fused_tanh_is_accurate_everywhere_and_passes_nan():
    x = torch.cat([torch.linspace(-12, 12, 20001), torch.tensor([1e30, -1e30, torch.nan])])[:, None]
    zero, one = torch.zeros(1, 1), torch.ones(())
    result = rollout(torch.zeros_like(x), x[:, None], torch.zeros_like(x), zero, zero, None, one, rate_form=True)
    torch.testing.assert_close(result[:, 0], x.tanh(), atol=2e-6, rtol=0, equal_nan=True)


def test_small_steps_follow_the_differential_equation():
    state, drive, scales, post, pre, base, _ = draw_inputs(1, 1, 1, 6, 2, True)
    weights = (base + post * scales @ pre.T).numpy()
    exact = solve_ivp(lambda _, h: -h + weights @ np.tanh(h) + drive[0, 0].numpy(), (0, 1), state[0], rtol=1e-8)
    ours = rollout(state, drive.expand(1, 1000, 6), scales, post, pre, base, torch.tensor(1e-3))
    assert ours[0, -1].numpy() == pytest.approx(exact.y[:, -1], abs=2e-3)
