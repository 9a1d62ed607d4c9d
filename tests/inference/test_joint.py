"""A round on a simulated circuit, when the quadratic approximation is of no use."""

import numpy as np
import torch
from steer_pl.inference.quadratic import quadratic
from steer_pl.inference.starting import start_joint_fit

import steer_pl
from steer_pl.data.windows import WindowSource
from steer_pl.inference import estimate
from steer_pl.model.settings import ModelSettings
from steer_pl.simulators.bcm import BcmNetwork, alternating_protocol


@torch.no_grad()
def test_a_newton_step_that_was_refused_does_not_come_back_as_the_start_of_the_descent(monkeypatch):
    """Where the filter is unstable in one session, its gradient explodes while the loss stays as it was."""
    simulation = BcmNetwork(0, 10, 100).run(alternating_protocol(8))
    source = WindowSource(steer_pl.Recordings(simulation.activity, simulation.stimulus))
    static = ModelSettings(form="voltage", observation="gaussian", encoder="none", law="none", rank=1)
    fit = start_joint_fit(static, source, np.arange(8), 0)
    before, weights = fit.round(), fit.estimate.shared.copy()

    def exploded(*arguments):
        local = quadratic(*arguments)
        local.pulls[0] *= 1e5
        return local

    monkeypatch.setattr(estimate, "quadratic", exploded)
    fit.estimate.converged = False
    fit.round()
    assert fit.estimate.deviance(fit.problem) / float(fit.problem.data.scored_by_unit.sum()) < before + 0.01
    assert np.linalg.norm(fit.estimate.shared - weights) < 0.5 * np.linalg.norm(weights)
