"""The Gaussian algebra of the priors, against dense matrices and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from steer_pl.inference.relevance import on_block, posterior
from steer_pl.inference.timelines import Timeline
from steer_pl.inference.trajectory import JUMP_VARIANCE, Trajectory, TrajectoryPrior


def log_evidence(covariance, precision, information):
    """Of the observations that the information form stands for, against a value of zero."""
    noise = np.linalg.inv(precision)
    observed = noise @ information
    return multivariate_normal(cov=covariance + noise).logpdf(observed) - multivariate_normal(cov=noise).logpdf(
        observed
    )


@given(st.integers(0, 999), st.integers(2, 6))
def test_the_posterior_and_its_evidence_are_the_dense_gaussians(seed, size):
    rng = np.random.default_rng(seed)
    roots, information = rng.standard_normal((3, size, 2 * size)), rng.standard_normal(size)
    (*shapes, precision), weights = roots @ roots.swapaxes(1, 2), rng.uniform(0.1, 2, 2)
    prior = np.tensordot(weights, shapes, 1)
    found, covariance = (
        posterior(np.array(shapes), weights, precision, information[None]),
        np.linalg.inv(np.linalg.inv(prior) + precision),
    )
    np.testing.assert_allclose(found.covariance, covariance, atol=1e-5)
    np.testing.assert_allclose(found.mean[0], covariance @ information, atol=1e-5)
    assert found.log_evidence == pytest.approx(log_evidence(prior, precision, information), abs=1e-4)


def test_a_shape_that_the_data_do_not_call_for_fades_and_the_other_finds_its_variance():
    rng = np.random.default_rng(0)
    shapes = np.array([on_block(6, slice(3)), on_block(6, slice(3, None))])
    observed = rng.standard_normal((2000, 6)) * [2, 2, 2, 0, 0, 0] + rng.standard_normal((2000, 6))
    weights = posterior(shapes, np.ones(2), np.eye(6), observed, 100, np.ones(2000)).relevances
    assert weights[0] == pytest.approx(4, rel=0.1) and weights[1] < 0.05


def timeline_of(first, intervals, terms):
    """A dose at the start of each interval."""
    doses, steady = (terms * ~first[:, None])[:, None], np.zeros(terms.shape[1])
    return Timeline(first, intervals, doses, intervals[:, None], None, steady, np.eye(terms.shape[1])[None])


@given(st.integers(0, 999), st.integers(3, 9))
def test_a_trajectory_is_the_gaussian_process_that_its_law_defines(seed, count):
    rng = np.random.default_rng(seed)
    first, jumps = (rng.random(count) < 0.2) | (np.arange(count) == 0), rng.random(count) < 0.2
    terms, intervals = rng.standard_normal((count, 2)), np.where(first, 1, rng.integers(1, 4, count))
    timeline = timeline_of(first, intervals.astype(float), terms)
    prior = TrajectoryPrior(rng.normal(-2, 1, 3), rng.uniform(0.1, 1, 1), jumps, 0)
    precision, information = rng.uniform(0.1, 9, count), rng.standard_normal(count)

    # Each session's state as a linear function of independent standard normals: θ, the level, and each day's noise.
    sources, rows = np.eye(3 + 4 * count), []
    for k, noise in enumerate(sources[3:].reshape(count, 4, -1)):
        state = sources[2] if first[k] else rows[-1]
        for day in range(intervals[k]):
            push = prior.relevances**0.5 * terms[k] @ sources[:2] * (day == 0 and not first[k])
            state = state + prior.leak * (sources[2] - state) + push + prior.wander**0.5 * noise[day]
        rows.append(state + JUMP_VARIANCE**0.5 * noise[3] * (first[k] or jumps[k]))
    covariance = np.array(rows) @ np.array(rows).T + prior.fluctuation * np.eye(count)
    after = np.linalg.inv(np.linalg.inv(covariance) + np.diag(precision))

    found, unseen = (Trajectory(timeline, prior, *own) for own in ((precision, information), np.zeros((2, count))))
    np.testing.assert_allclose(found.mean, after @ information, atol=1e-4)
    np.testing.assert_allclose(found.variance, after.diagonal(), atol=1e-4)
    expected = log_evidence(covariance, np.diag(precision), information)
    assert found.log_evidence - unseen.log_evidence == pytest.approx(expected, abs=1e-3)


def test_a_sudden_step_is_taken_for_a_jump_and_not_smoothed_over():
    rng, index = np.random.default_rng(0), np.arange(60)
    timeline, true = timeline_of(index == 0, np.ones(60), np.ones((60, 1))), np.where(index < 25, -1.0, 1.0)
    found = Trajectory.vague(timeline, np.full(60, 25.0), 25 * true + 5 * rng.standard_normal(60))
    for _ in range(10):
        found = found.improved()
    assert np.flatnonzero(found.prior.jumps).tolist() == [25] and np.abs(found.mean - true).max() < 0.3


def test_a_value_that_a_faded_prior_rules_out_does_not_start_far_beyond_it():
    shapes = np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])
    found = posterior(shapes, np.array([1, 1e-8]), np.eye(2), np.zeros((1, 2)))
    start = found.locate(np.array([[0.5, 0.5]]))
    assert np.square(start).sum() < 101 and (start @ found.basis.T)[0, 0] == pytest.approx(0.5)
