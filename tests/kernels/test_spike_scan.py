"""The fused point-process likelihood, against its plain twin and autograd."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from steer_pl import Recordings
from steer_pl.kernels.spike_scan import PROFILE, Shapes, plain_log_likelihood, scan
from steer_pl.model.observations.spike_trains import read_trains, usual_sources
from steer_pl.model.point_process import Columns, summed_basis

FIRST = np.array([0])


def problem(rng, units, seconds, rate, spread):
    spikes = {unit: rng.uniform(0, seconds, rng.poisson(rate * seconds)) for unit in range(units)}
    events = {"time": rng.uniform(0, seconds, 6), "site": list("ABABAB"), "amplitude": [1, 2, 3, 2, 1, 2]}
    recordings = Recordings.from_spikes([spikes], seconds, events=[events | {"duration": [0, 0.07] * 3}])
    sources = usual_sources(recordings, FIRST)
    columns = Columns(units, len(sources))
    theta = spread * rng.standard_normal((units, columns.size))
    theta[:, columns.constant] = np.log(rate / 1000)
    shapes = Shapes(rng.random(PROFILE), summed_basis(sources[:, 1]), rng.random((units, units)))
    return read_trains(recordings, FIRST, sources)[0], theta, shapes


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(1, 19), st.sampled_from([0.0, 100.0]))
def test_the_value_and_gradients_are_those_of_the_plain_twin(seed, units, crowd):
    trains, theta, shapes = problem(np.random.default_rng(seed), units, 1.5, 15, 0.3)
    found, tensors = scan(trains, theta, shapes, crowd), [torch.tensor(x).requires_grad_() for x in (theta, *shapes)]
    value = plain_log_likelihood(trains, *tensors, crowd)
    value.backward()
    assert found.value == pytest.approx(value.item(), rel=1e-3)
    np.testing.assert_allclose(found.gradient, tensors[0].grad, rtol=3e-3, atol=0.02)
    np.testing.assert_allclose(found.profile_gradient, tensors[1].grad, rtol=3e-3, atol=0.02)


def test_the_sampled_curvature_is_the_hessians_at_the_true_parameters():
    trains, theta, shapes = problem(np.random.default_rng(0), 4, 300, 20, 0)
    step = np.random.default_rng(1).standard_normal(theta.shape)
    ahead, here, behind = (scan(trains, theta + size * step, shapes, 100) for size in (0.01, 0, -0.01))
    exact = ((behind.gradient - ahead.gradient) * step).sum(1) / 0.02
    np.testing.assert_allclose(np.einsum("if,ifg,ig->i", step, here.curvature, step), exact, rtol=0.1)


def test_the_ticks_that_are_read_follow_the_spikes_and_stand_for_the_whole_session():
    trains = problem(np.random.default_rng(0), 5, 3600, 0.2, 0)[0]
    assert len(trains.ticks) < 4 * len(trains.spike_ticks)
    assert trains.weights.sum() == pytest.approx(3_600_000, rel=0.01)
