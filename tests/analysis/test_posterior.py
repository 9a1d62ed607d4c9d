"""The bands of a change, against draws from the posterior and against a simulator's truth."""

import numpy as np
import pytest
import torch

import steer_pl
from steer_pl.analysis.pathways import grouping
from steer_pl.analysis.posterior import Moves, Posterior
from tests.conftest import ROOT

GROUPS = list("aaabbbb") + [None]


@pytest.mark.parametrize("groups", [None, GROUPS])
def test_the_closed_form_variance_is_that_of_draws(linear, groups):
    fitted = linear[0]._stored.fitted
    posterior, moves = Posterior(fitted), Moves.between(fitted, np.array([0]), np.array([70]))
    rng, members = np.random.default_rng(0), groups and grouping(fitted, groups).members.double()
    scales = rng.multivariate_normal(moves.mean[0].numpy(), moves.covariance[0].numpy(), 6000)
    scales = np.column_stack([scales, rng.normal(0, float(posterior.missed(moves.elapsed)) ** 0.5, 6000)])
    draws = torch.einsum("mr,mrij->mij", torch.from_numpy(scales), torch.stack([*posterior.drawn_patterns(6000)]))
    if groups:
        others = 1 - torch.eye(8).double()
        draws = members.T @ (draws * others) @ members / (members.T @ others @ members)
    between = ~np.eye(draws.shape[1], dtype=bool) | bool(groups)
    half = posterior.half_width(moves, members)[0]
    np.testing.assert_allclose(half[between], 1.645 * draws.std(0).numpy()[between], rtol=0.1)


@pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
def test_bands_hold_the_truth_and_say_more_than_its_spread(linear):
    run, network, weights = linear
    protocol = np.tile([1.3, 0.3], (12, 1))
    future = np.concatenate([network.run(protocol)[1][1:], network.weights()[None]]) - weights[-1]
    for band, true in ((run.change(20, 100), weights[100] - weights[20]), (run.forecast(protocol).change(), future)):
        assert band.estimate.shape == true.shape and np.mean((band.lower <= true) & (true <= band.upper)) > 0.8
        assert (band.upper - band.lower).mean() < 2 * 1.645 * true.std()
    np.testing.assert_allclose(run.change().estimate, run.connectivity(-1) - run.connectivity(0), atol=1e-6)
    assert not run.change(5, 5).upper.any() and run.change(groups=GROUPS).names == ["a", "b"]
    explanation = run.explain()
    assert all(
        low < tau < high
        for tau, (low, high) in zip(explanation.time_constants, explanation.time_constant_bands, strict=True)
        if tau > 0
    )
    with pytest.raises(steer_pl.SteerError, match="from 0 to 149"):
        run.change(0, 150)


def test_a_format_1_run_says_what_a_refit_would_add():
    run = steer_pl.load(ROOT / "tests/stored/format_1")
    with pytest.warns(steer_pl.SteerWarning, match="would add"):
        change = run.change()
    np.testing.assert_allclose(change.estimate, run.connectivity(-1) - run.connectivity(0), atol=1e-6)
