"""The untouched default on one known circuit, seen through each instrument."""

import numpy as np
import pytest
from scipy.signal import lfilter

import steer_pl
from steer_pl.metrics.connectivity import pearson
from tests.conftest import QUIET
from tests.networks import LinearLaw, blocks, pulses, record

INSTRUMENTS = {
    "gaussian": lambda x, rng: x + x.std() * rng.standard_normal(x.shape),
    "calcium": lambda x, rng: lfilter([0.1], [1, -0.9], x, axis=1) + 0.1 * x.std() * rng.standard_normal(x.shape),
    "counts": lambda x, rng: rng.poisson(np.logaddexp(0, 2 + 2 * x)),
}


@pytest.mark.parametrize("observation", INSTRUMENTS)
@pytest.mark.slow
def test_auto_names_the_instrument_and_the_change_is_found_through_it(cli, observation):
    network = LinearLaw(seed=3)
    arrays, weights = network.run(blocks(network.rng, 40, 2), steps=400)
    np.savez("seen.npz", **arrays | {"activity": INSTRUMENTS[observation](arrays["activity"], network.rng)})
    assert f"observation {observation} (the values are" in cli(
        "fit", "--data.path=seen.npz", "--run_dir=run", "--tracking.mode=disabled"
    )
    found = steer_pl.load("run").connectivity()
    assert pearson(found - found.mean(0), weights - weights.mean(0)) > 0.8


@pytest.mark.slow
def test_noise_under_a_changing_protocol_is_not_taken_for_plasticity():
    network = LinearLaw(seed=4)
    stimulus = pulses(network.rng, blocks(network.rng, 30, 2), 300)
    activity = record(np.tile(network.base, (30, 1, 1)), network.input_weights, stimulus, 5, 0.03, network.rng)
    run = steer_pl.fit(steer_pl.Recordings(INSTRUMENTS["gaussian"](activity, network.rng), stimulus), **QUIET)
    assert run.connectivity().std(0).max() < 0.05 * network.base.std()
    assert (
        np.abs(run.forecast(np.full((20, 2), 0.5)).connectivity() - run.connectivity(-1)).max()
        < 0.1 * network.base.std()
    )


def test_each_sessions_response_is_the_noiseless_networks(linear):
    run, network, weights = linear
    stimulus = pulses(network.rng, np.ones((1, 2)), 60)
    true = record(weights, network.input_weights, stimulus.repeat(len(weights), 0), 5, 0, network.rng)
    found = run.response(stimulus[0])
    assert found.shape == true.shape
    assert np.square(found[:, :-1] - true[:, 1:]).mean() < 0.05 * np.square(true - true.mean(0)).mean()
    with pytest.raises(steer_pl.SteerError, match="each of 2 channels"):
        run.response(np.ones((60, 3)))


def test_negative_values_cannot_be_counts(cli, small_npz):
    assert "negative" in cli("fit", f"--data.path={small_npz}", "--model.observation=counts", fails=True)
