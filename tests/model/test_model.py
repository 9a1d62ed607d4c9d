from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from steer_pl.data.windows import Windows
from steer_pl.finishing.random_walk import smooth
from steer_pl.model.encoders import PRIOR_VARIANCE, Evidence
from steer_pl.model.laws import PolynomialLaw, RnnLaw
from steer_pl.model.settings import Blueprint, LawShape, ModelSettings
from steer_pl.model.steer import Steer
from steer_pl.paper.losses import losses

PAPER = ModelSettings(state="mlp", start="random", encoder="mlp", law="rnn", rank=2, hidden_size=5, tau=4, span=1)
RECORDED = ModelSettings(rank=2, tau=4, span=1, plastic_inputs=True, plastic_bias=True)


def random_model(settings, seed=0):
    torch.manual_seed(seed)
    model = Steer(Blueprint(settings, channels=5, stimuli=2, protocol_features=1))
    with torch.no_grad():
        for parameter in (
            model.dynamics.base,
            model.dynamics.input_weights,
            model.dynamics.log_gain,
            model.dynamics.centre,
        ):
            if parameter is not None and parameter.requires_grad:
                parameter.normal_(std=0.2)
    return model


def random_windows(sessions=3):
    return Windows(torch.randn(sessions, 6, 8, 5), torch.randn(sessions, 6, 7, 2), torch.zeros(sessions, dtype=int))


def test_a_rollout_is_the_papers_euler_step_with_w_written_out():
    model = random_model(replace(PAPER, shared_weights=False))
    data, scales = model.standardiser(random_windows()), torch.randn(3, 2)
    post, pre = model.dynamics.motifs.factors()
    weights = torch.einsum("ir,sr,jr->sij", post, scales, pre[:5])
    state, expected = model.state.encoder(data.activity[:, :, 0]), []
    for inputs in data.inputs.unbind(2):
        state = state + (torch.tanh(state) @ weights.mT - state + inputs @ model.dynamics.input_weights.T) / 4
        expected.append(model.state.decoder(state))
    torch.testing.assert_close(model.predict(data, scales), torch.stack(expected, 2), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("form", ["voltage", "rate"])
def test_the_solver_recovers_the_scales_of_a_noiseless_rollout(form):
    model = random_model(replace(RECORDED, form=form))
    model.encoder.noise_variance.fill_(1e-6)
    data, scales = model.standardiser(random_windows()), 0.3 * torch.randn(3, 2)
    data = data._replace(activity=0.3 * data.activity)
    rolled = torch.cat([data.activity[:, :, :1], model.predict(data, scales)], 2)
    torch.testing.assert_close(model.scales(model.embed(data._replace(activity=rolled))), scales, atol=2e-3, rtol=0)


@given(st.sampled_from(["mlp", "gru", "solver"]), st.permutations(range(6)))
def test_encoders_ignore_the_order_of_trials(encoder, order):
    model = random_model(RECORDED if encoder == "solver" else replace(PAPER, encoder=encoder))
    data = model.standardiser(random_windows())
    torch.testing.assert_close(model.embed(data.part(list(order))), model.embed(data), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("hard", [False, True])
def test_constraints_hold_through_training(hard):
    model = random_model(replace(PAPER, hard_orthogonality=hard, dale_signs=[1, 1, 1, -1, -1], lambda_sparse=0.1))
    optimiser, before = torch.optim.Adam(model.parameters(), 0.1), model.dynamics.motifs.post.detach().clone()
    for _ in range(3):
        optimiser.zero_grad()
        sum(losses(model, torch.arange(3)[None], random_windows(), random_windows(), torch.ones(3, 3))).backward()
        optimiser.step()
    motifs = model.dynamics.motifs
    assert not torch.allclose(motifs.post, before)
    torch.testing.assert_close(torch.cat([motifs.post.norm(dim=1), motifs.pre.norm(dim=1)]), torch.ones(4))
    assert bool(motifs.overlap() < 1e-8) == hard
    assert (model.connectivity(torch.randn(4, 2)) * torch.tensor([1, 1, 1, -1, -1]) >= 0).all()


def test_the_slow_loss_is_the_error_of_a_free_run():
    model, context, drive = random_model(PAPER), random_windows(), torch.tensor([[0.5, 0, 1]] * 3)
    z = model.embed(model.standardiser(context))
    first = model.law(z[0], drive[0])
    expected = ((first - z[1]).square().sum() + (model.law(first, drive[1]) - z[2]).square().sum()) / 2
    torch.testing.assert_close(losses(model, torch.arange(3)[None], context, random_windows(), drive).slow, expected)


@given(st.integers(2, 9))
def test_a_long_gap_is_so_many_short_ones(gap):
    polynomial, rnn = PolynomialLaw(1, 2, LawShape(leak=0.2, degree=0)), RnnLaw(1, 2)
    with torch.no_grad():
        polynomial.coefficients.fill_(0.3)
        rnn.recurrent.zero_()
    for law in (polynomial, rnn):
        start = torch.tensor([1.0, -2.0])
        stepped = law.run(start, torch.tensor([[0.0, 0, 1]] * gap))[-1]
        torch.testing.assert_close(law(start, torch.tensor([0.0, 0, gap])), stepped)


@given(st.integers(0, 999), st.integers(1, 3), st.integers(2, 7))
def test_smoothing_solves_the_dense_gaussian_problem(seed, size, count):
    rng = np.random.default_rng(seed)
    roots, information, gaps = (
        rng.standard_normal((count, size, size)),
        rng.standard_normal((count, size)),
        rng.uniform(0.5, 3, count),
    )
    precision, steps = torch.tensor(roots @ roots.mT), np.diff(np.eye(count), axis=0)
    prior = steps.T @ (steps / (0.3 * gaps[:-1, None])) + np.diag(np.eye(count)[0]) / PRIOR_VARIANCE
    expected = np.linalg.solve(torch.block_diag(*precision).numpy() + np.kron(prior, np.eye(size)), information.ravel())
    smoothed = smooth(Evidence(precision, torch.tensor(information)), [np.arange(count)], torch.tensor(gaps), 0.3)
    np.testing.assert_allclose(smoothed.ravel(), expected, atol=1e-8)
