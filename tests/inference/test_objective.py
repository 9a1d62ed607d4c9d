"""The objective of a round, and what the optimiser makes of it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import steer_pl
from steer_pl.data.windows import WindowSource
from steer_pl.inference.descent import descend
from steer_pl.inference.fit import Fit
from steer_pl.inference.traces import observation
from steer_pl.model.settings import ModelSettings
from steer_pl.simulators.bcm import BcmNetwork, alternating_protocol
from tests.networks import LinearLaw, blocks


def started(**settings):
    network = LinearLaw(units=5)
    source = WindowSource(steer_pl.Recordings(**network.run(blocks(network.rng, 10, 2))[0]))
    return Fit.start(ModelSettings(form="voltage", observation="gaussian", **settings), source, np.arange(10), 0)


def test_its_gradient_is_that_of_finite_differences_and_the_optimiser_improves_on_the_closed_form():
    fit = started()
    fit.estimate.observation.parameters = fit.estimate.observation.parameters + 0.1  # which no closed form moves
    objective = fit.begin_round()
    zero = torch.zeros(objective.size, dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(objective(zero), zero)
    with torch.no_grad():
        nudge = 0.1 * gradient / gradient.norm()
        assert float(objective(nudge) - objective(-nudge)) == pytest.approx(float(2 * gradient @ nudge), rel=0.05)
        assert objective(descend(objective, objective.size, 15)) < objective(zero) - 1


def test_the_path_that_a_gpu_takes_gives_the_compiled_kernels_objective():
    fit = started()
    objective, own = fit.begin_round(), fit.estimate.observation
    move = 0.1 * torch.randn(objective.size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    compiled = torch.autograd.functional.vjp(objective, move)
    own.layout = own.layout._replace(fused=False)
    plain = torch.autograd.functional.vjp(objective, move)
    assert float(plain[0]) == pytest.approx(float(compiled[0]), rel=1e-4)
    assert (plain[1] - compiled[1]).norm() < 0.01 * compiled[1].norm()


def test_the_filter_runs_on_the_device_that_the_sessions_were_put_on():
    fit = started(fused=False)
    own = fit.estimate.observation
    own.data = replace(own.data, device=torch.device("meta"))
    with pytest.raises((NotImplementedError, RuntimeError), match="[Mm]eta"):  # it holds no values to bring back
        fit.estimate.deviance()


def test_a_newton_step_that_was_refused_does_not_come_back_as_the_start_of_the_descent(monkeypatch):
    """Where the filter is unstable in one session, its gradient explodes while the loss stays as it was."""
    simulation = BcmNetwork(0, 10, 100).run(alternating_protocol(8))
    source = WindowSource(steer_pl.Recordings(simulation.activity, simulation.stimulus))
    static = ModelSettings(form="voltage", observation="gaussian", encoder="none", law="none", rank=1)
    fit, real = Fit.start(static, source, np.arange(8), 0).rounds(1), observation.quadratic
    own = fit.estimate.observation
    before, weights = fit.loss, own.baseline.copy()

    def exploded(*arguments):
        local = real(*arguments)
        local.score[0] *= 1e5
        return local

    monkeypatch.setattr(observation, "quadratic", exploded)
    fit.converged = False
    assert fit.rounds(1).estimate.deviance() / own.values < before + 0.01
    assert np.linalg.norm(own.baseline - weights) < 0.5 * np.linalg.norm(weights)


@pytest.mark.parametrize("size", [torch.nan, 1e6, 3.0])
def test_a_round_that_does_not_improve_the_objective_is_taken_back(size):
    fit = started().rounds(1)
    before, objective = fit.estimate.deviance(), fit.begin_round()
    fit.end_round(objective, torch.full([objective.size], size, dtype=torch.float64))
    assert fit.converged and fit.estimate.deviance() == pytest.approx(before)
