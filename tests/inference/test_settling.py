"""A self-connection can be traded for a time constant, which leaves the likelihood as it is. The priors decide."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import logit

import steer_pl
from steer_pl.data.windows import WindowSource
from steer_pl.inference.fit import Fit
from steer_pl.inference.traces.settling import leak_into_time_constants
from steer_pl.model.observations.parameters import GAIN, STEP, TILT
from steer_pl.model.settings import ModelSettings
from steer_pl.simulators.bcm import BcmNetwork, alternating_protocol


@torch.no_grad()
def test_a_unit_that_excites_itself_beyond_its_leak_ends_at_the_time_constant_that_the_priors_prefer():
    simulation = BcmNetwork(0, 20, 100).run(alternating_protocol(8))
    source = WindowSource(steer_pl.Recordings(simulation.activity, simulation.stimulus))
    fit = Fit.start(ModelSettings(form="voltage", observation="gaussian"), source, np.arange(8), 0)
    own, own_variance = fit.estimate.observation, 0.1
    own.parameters[GAIN], own.parameters[TILT] = -9, 0  # a straight line of slope 1
    own.own_variance[STEP] = own_variance
    own.baseline[:, :20] = np.random.default_rng(0).normal(0, 0.01, (20, 20))
    own.baseline[0, 0] = float(own.network.step[0]) + 0.02
    for _ in range(20):
        own = leak_into_time_constants(own, fit.estimate.motifs)[0]
    steps = own.network.step.numpy()
    leaks, weight_variance = steps - own.baseline.diagonal(), np.square(own.baseline[:, :20]).mean()

    def cost(step):
        return (logit(step) - logit(leaks.mean())) ** 2 / own_variance + (step - leaks[0]) ** 2 / weight_variance

    assert leaks[0] == pytest.approx(-0.02, abs=1e-3)
    assert steps[0] == pytest.approx(minimize_scalar(cost, bounds=(1e-4, 0.5)).x, rel=0.02)
