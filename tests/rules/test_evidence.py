"""The regression and the pooling, against dense Gaussian algebra and quadrature."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats

from steer_pl.inference.traces.factor import regulariser_of
from steer_pl.model.observations.trace_factor import DriftAsWeights
from steer_pl.rules import paces, pooling
from steer_pl.rules.beside_rig import BesideRig
from steer_pl.rules.regression import Courses
from steer_pl.rules.rig_ways import Part
from steer_pl.rules.textbook import NONE_OF_THESE, Prior
from steer_pl.rules.trace_regression import TraceRegression

SESSIONS, UNITS, FEATURES = 5, 3, 5


def problem(rng):
    metric, grams = stats.wishart(9, np.eye(UNITS)).rvs(1, rng), stats.wishart(9, np.eye(FEATURES)).rvs(SESSIONS, rng)
    score, weights = rng.standard_normal((2, SESSIONS, UNITS, FEATURES))
    strengths, axes = np.linalg.eigh(metric)
    start = SimpleNamespace(basis=rng.standard_normal((FEATURES, FEATURES)))
    factor = SimpleNamespace(axes=axes, dual=axes, strengths=strengths, gram=grams.sum(0), posterior=start)
    local = SimpleNamespace(grams=grams, metric=metric, score=score, state_variance=0.1, loss=0.0)
    return factor, local, weights, Courses(*(rng.standard_normal((SESSIONS, count)) for count in (2, 1, 1, 1))), 1


def dense(regression, local, weights, columns, relevances):
    """The curvature and the information over all sessions' weights, the centred columns, and the nuisances' root."""
    faint = regulariser_of(local)[..., None] * np.eye(FEATURES)
    curvature = linalg.block_diag(*(np.kron(local.metric, one) for one in local.grams + faint))
    information = (local.score + local.metric @ (weights @ local.grams + weights.mean(0) @ faint)).ravel()
    design = (columns[:, 0] - np.tensordot(regression.shares, columns[:, 0], 1)).swapaxes(0, 1).reshape(2, -1).T
    of_a_row = [np.hstack([regression.start, np.kron(time, regression.patterns)]) for time in regression.times]
    spreads = np.sqrt(relevances @ regression.shapes + regression.fixed)
    return curvature, information, design, np.vstack([np.kron(np.eye(UNITS), one * spreads) for one in of_a_row])


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_integrating_the_nuisances_out_agrees_with_dense_algebra(seed):
    regression = TraceRegression(*(given := problem(rng := np.random.default_rng(seed))))
    columns = rng.standard_normal((SESSIONS, 1, 2, UNITS, FEATURES))
    relevances = rng.uniform(0.1, 1, len(regression.shapes))
    (system,) = regression.systems(regression.turned(torch.tensor(columns)))
    precision, information = regression.reduced(system, regression.nuisances(relevances, 0))

    curvature, given_information, design, nuisances = dense(regression, *given[1:3], columns, relevances)
    left = np.linalg.inv(np.eye(len(curvature)) + curvature @ nuisances @ nuisances.T)
    np.testing.assert_allclose(precision, design.T @ left @ curvature @ design, rtol=1e-3, atol=1e-2)
    np.testing.assert_allclose(information, design.T @ left @ given_information, rtol=1e-3, atol=1e-2)


@settings(max_examples=10)
@given(st.integers(0, 1000))
def test_freeing_the_rig_agrees_with_dense_algebra(seed):
    """The rig's coefficients are those that best explain the recordings, less the rule's change."""
    _, local, weights, *_ = given = problem(rng := np.random.default_rng(seed))
    shapes = (SESSIONS, 2), (3, UNITS, FEATURES), (2, 3), (SESSIONS, 1, 2, UNITS, FEATURES)
    (modes, ways, fitted, columns), spreads = map(rng.standard_normal, shapes), rng.uniform(0.1, 1, (2, 3))
    plain = BesideRig(*given, torch.tensor(modes), [Part(*map(torch.tensor, (ways, spreads, fitted)))], local)
    plain._widths, turned = lambda *_: [1.0], plain.turned(torch.tensor(columns))
    regression, (system,) = plain.freed(plain.systems(turned), None)
    relevances = rng.uniform(0.1, 1, len(regression.shapes))

    curvature, information, design, nuisances = dense(regression, local, weights, columns, relevances)
    rig = np.einsum("km,wij->kijmw", modes - plain.shares @ modes, ways).reshape(len(curvature), -1)
    cross = linalg.block_diag(*(np.kron(local.metric, one) for one in local.grams)) @ rig
    own = rig.T @ cross + np.diag(spreads.ravel() ** -2)
    of_rig = rig.T @ local.score.ravel() + cross.T @ (weights.ravel() + rig @ fitted.ravel())
    mean = np.tile(np.tensordot(plain.shares, weights, 1).ravel(), SESSIONS)
    joint = np.block([[curvature, cross], [cross.T, own]])
    start = np.append(0 * mean, np.linalg.solve(own, of_rig - cross.T @ mean))
    both = np.block([[design, nuisances], [-np.linalg.solve(own, cross.T @ design), 0 * cross.T @ nuisances]])
    whole = both.T @ joint @ both + np.diag(np.arange(both.shape[1]) >= 2)
    covariance = np.linalg.inv(whole)
    means = covariance @ both.T @ (np.append(information + cross @ fitted.ravel(), of_rig) - joint @ start)
    for one in (system, *regression.systems(turned)):
        precision, found = regression.reduced(one, regression.nuisances(relevances, 0))
        np.testing.assert_allclose(np.linalg.inv(precision), covariance[:2, :2], rtol=1e-3, atol=1e-6)
        np.testing.assert_allclose(np.linalg.solve(precision, found), means[:2], atol=1e-3)


def test_channels_that_take_in_each_other_act_as_a_change_of_basis():
    rng, network = np.random.default_rng(0), SimpleNamespace(step=torch.tensor([0.1, 0.2, 0.3]), resting=torch.zeros(3))
    weights, shares = (torch.tensor(rng.standard_normal((UNITS, size))) for size in (FEATURES, UNITS))
    network.origin, network.instrument = torch.zeros(3), SimpleNamespace(link=lambda state: state)
    slopes = SimpleNamespace(recurrent=weights[:, :UNITS], entering=SimpleNamespace(by_unit=torch.ones(3)), link=1)
    basis, decay = np.eye(UNITS) + 1e-6 * shares.numpy(), np.eye(UNITS, FEATURES) * network.step.numpy()[:, None]
    moved = basis @ (weights.numpy() - decay) @ linalg.block_diag(np.linalg.inv(basis), np.eye(2)) + decay
    found = DriftAsWeights.of(network, weights, slopes).taken_in(shares)
    np.testing.assert_allclose(found, (moved - weights.numpy()) * 1e6, atol=1e-4)


def test_eliminating_the_rivals_agrees_with_a_gaussian_integral():
    rng = np.random.default_rng(0)
    design, values, theta = rng.standard_normal((12, 5)), rng.standard_normal(12), rng.standard_normal(3)
    precision, information = design.T @ design, design.T @ values
    known = SimpleNamespace(null=SimpleNamespace(log_evidence=0.0), reduced=lambda *_: (precision, information))
    given, system = paces.Evidence(precision[None], information[None], np.zeros(1)), torch.from_numpy(precision)
    found = TraceRegression.beyond_rivals(known, given, SimpleNamespace(own=system), 3)
    rivals = design[:, 3:]
    noise = stats.multivariate_normal(cov=np.eye(12) + rivals / (1e-4 * precision.diagonal()[3:]) @ rivals.T)
    gained = found.offset[0] + found.information[0] @ theta - theta @ found.precision[0] @ theta / 2
    assert gained == pytest.approx(noise.logpdf(values - design[:, :3] @ theta) - noise.logpdf(values))


def evidence_for(value, error):
    count = len(paces.LIFETIMES)
    return paces.Evidence(np.full((count, 1, 1), error**-2), np.full((count, 1), value / error**2), np.zeros(count))


def one_term(rule, sign, signed):
    return Prior(rule, np.full((1, 1), float(sign)), signed, np.ones(1, bool))


@pytest.mark.parametrize("value", [-0.3, 0.02, 0.3])
def test_a_rules_probability_is_that_of_quadrature(value):
    priors = [one_term(NONE_OF_THESE, 1, 0), one_term("up", 1, 1), one_term("down", -1, 1)]
    found = pooling.pooled([evidence_for(value, 0.1)], priors)
    grid = np.sinh(np.linspace(-10, 10, 400_000)) / 1e4
    density = stats.norm.pdf(grid[:, None], 0, pooling._SIZES).mean(1) * np.gradient(grid)
    weighted = density * np.exp(value * grid / 0.01 - grid**2 / 0.02)
    masses = np.array([0.25 * weighted.sum(), 0.75 * weighted[grid > 0].sum(), 0.75 * weighted[grid < 0].sum()])
    assert found.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.01)
    np.testing.assert_allclose(list(found.probabilities().values()), masses / masses.sum(), atol=0.005)


def test_without_a_rule_the_bayes_factor_is_1_on_average():
    priors, values = [one_term(NONE_OF_THESE, 1, 0)], stats.norm.ppf((np.arange(300) + 0.5) / 300, 0, 0.1)
    logs = np.array([pooling.pooled([evidence_for(value, 0.1)], priors).log_evidence for value in values])
    assert 0.6 < np.exp(special.logsumexp(logs)) / len(logs) <= 1 and (logs > np.log(20)).mean() < 0.05


def test_subjects_that_each_show_little_show_a_rule_together():
    priors, subject = [one_term(NONE_OF_THESE, 1, 0)], evidence_for(0.2, 0.1)
    alone, together = (pooling.pooled([subject] * count, priors) for count in (1, 8))
    assert alone.log_evidence < np.log(20) < together.log_evidence
    assert together.mean[0] == pytest.approx(0.2, abs=0.03)


@given(st.floats(0.1, 4), st.floats(0.05, 2))
def test_a_subjects_speed_is_that_of_quadrature(value, error):
    found = evidence_for(value, error).paces(np.ones(1), np.ones((1, 1)))
    grid = np.sinh(np.linspace(-3, 7, 50_000)) / 10
    prior = stats.norm.pdf(grid[:, None], paces._SPEEDS, paces._VARIANCES**0.5) @ np.exp(paces.ANY_SUBJECT).sum(0)
    weights = prior * stats.norm.pdf(grid, value, error) * np.gradient(grid)
    assert (found.probability() * found.speed).sum() == pytest.approx(weights @ grid / weights.sum(), abs=2e-3)


def test_a_new_subject_is_expected_to_differ_as_much_as_the_others_do():
    def spread(speeds):
        others = [evidence_for(one, 0.02).paces(np.ones(1), np.ones((1, 1))).likelihood for one in speeds]
        shares = np.exp(paces.expected_among(others)).sum(0)
        return np.cov(np.log(paces._SPEEDS), aweights=shares, ddof=0) ** 0.5

    assert spread([0.9, 1, 1.1] * 3) < 0.5 and spread([0.25, 1, 4] * 3) > 0.9


def test_subjects_of_unlike_speeds_do_not_turn_their_rule_into_a_more_flexible_one():
    """The slow subjects show the first term best, and the fast ones the second. At one speed, the two would differ."""

    def subject(speed, precisions):
        return paces.Evidence(
            np.tile(np.diag(precisions), (8, 1, 1)), np.tile(speed * np.array(precisions), (8, 1)), np.zeros(8)
        )

    subjects = [subject(0.3, [1e4, 1e2]), subject(1.5, [1e2, 1e4])] * 2
    priors = [
        Prior(NONE_OF_THESE, np.eye(2), 0, np.zeros(2, bool)),
        Prior("both alike", np.ones((2, 1)), 1, np.ones(2, bool)),
    ]
    assert pooling.pooled(subjects, priors).probabilities()["both alike"] > 0.9
