import numpy as np
import torch
from scipy.integrate import solve_ivp

from steer_pl.metrics.connectivity import pearson
from steer_pl.simulators import bcm
from steer_pl.simulators.lorenz import TIME_STEP, simulate_lorenz
from steer_pl.simulators.task_learning import ring_target, simulate_task_learning, task_loss


def test_lorenz_agrees_with_scipy():
    simulation = simulate_lorenz(sessions=5, steps=60)
    beta, sigma, rho = simulation.truth.parameters[-1]

    def velocity(_, s):
        return [sigma * (s[1] - s[0]), s[0] * (rho - s[2]) - s[1], s[0] * s[1] - beta * s[2]]

    exact = solve_ivp(velocity, (0, 1), [1, 0, 20], t_eval=np.arange(60) * TIME_STEP, rtol=1e-10, atol=1e-10).y.T
    np.testing.assert_allclose(simulation.activity[-1], exact, atol=0.01)


def test_bcm_keeps_its_signs_and_grows_two_modules():
    network = bcm.BcmNetwork(units=20)
    weights = network.run(bcm.alternating_protocol(200)).truth.connectivity
    assert (weights * network.sign >= 0).all()
    module = network.input_weights.argmax(1)
    change, same = weights[-1] - weights[0], module[:, None] == module
    assert change[same].mean() > 2 * change[~same].mean()


def test_bcm_continues_where_it_stopped():
    protocol = bcm.block_protocol(20)
    whole, network = bcm.BcmNetwork.with_decay(units=10).run(protocol), bcm.BcmNetwork.with_decay(units=10)
    network.run(protocol[:12])
    np.testing.assert_array_equal(network.run(protocol[12:]).activity, whole.activity[12:])


def test_a_straight_line_does_not_describe_bcm_under_random_blocks():
    weights = bcm.BcmNetwork.with_decay().run(bcm.block_protocol(1000)).truth.connectivity
    assert abs(pearson(np.arange(1000), np.linalg.norm(weights, 2, axis=(1, 2)))) < 0.5


def test_optimised_stimulation_teaches_the_ring():
    weights = torch.tensor(simulate_task_learning().truth.connectivity)
    assert task_loss(weights[-1]) < 0.3 * task_loss(weights[0])
    assert pearson(weights[-1, :40, :40], ring_target()[:40, :40]) > 0.7


def test_observation_adds_noise_and_hides_units():
    simulation = bcm.BcmNetwork(units=10).run(bcm.alternating_protocol(8))
    clean, truth = simulation.observe(fraction=0.5)
    noisy, _ = simulation.observe(noise=0.5, fraction=0.5)
    assert truth.connectivity.shape == (8, 5, 5)
    np.testing.assert_allclose(
        (noisy._samples - clean._samples).std(), 0.5 * np.sqrt(clean._samples.var(0).mean()), rtol=0.05
    )
