"""Untouched defaults on circuits that no default was chosen on."""

import numpy as np
import pytest

import steer_pl
from steer_pl.metrics.connectivity import pearson
from tests.conftest import QUIET
from tests.networks import LinearLaw, anti_hebbian, blocks, pulses, record


@pytest.mark.parametrize("decades", [0, 3], ids=["as simulated", "channels in other units"])
@pytest.mark.slow
def test_the_change_in_w_of_another_rule_size_and_time_constant(decades):
    arrays = anti_hebbian(seed=0)
    gain = 10 ** np.random.default_rng(0).uniform(-decades, decades, 24)
    arrays["activity"] *= gain
    arrays["true_connectivity"] *= gain[:, None] / gain
    np.savez("circuit.npz", **arrays)
    assert steer_pl.fit("circuit.npz", **QUIET).metrics["test/delta_w_correlation"] >= 0.9


@pytest.mark.slow
def test_a_change_in_the_inputs_is_told_from_a_recurrent_one():
    network, growth = LinearLaw(), np.linspace(0, 1, 60)[:, None, None]
    change = np.outer(network.post[:, 0], [1.0, -0.5])
    stimulus = pulses(network.rng, blocks(network.rng, 60, 2), 300)
    activity = record(
        np.tile(network.base, (60, 1, 1)), network.input_weights + growth * change, stimulus, 5, 0.03, network.rng
    )
    run = steer_pl.fit(steer_pl.Recordings(activity, stimulus), max_epochs=0, **QUIET)
    assert pearson(run.input_weights(-1) - run.input_weights(0), change) > 0.95
    assert np.abs(run.connectivity(-1) - run.connectivity(0)).max() < 0.2 * np.abs(change).max()


@pytest.mark.slow
def test_uneven_session_times_are_followed(quick_fit):
    network = LinearLaw()
    intervals = network.rng.choice([1, 1, 1, 4], 120)
    arrays, weights = network.run(blocks(network.rng, 120, 2), intervals=intervals)
    np.savez("timed.npz", **arrays, true_connectivity=weights, times=np.cumsum(intervals) - intervals)
    np.savez("untimed.npz", **arrays, true_connectivity=weights)
    timed, untimed = (
        quick_fit(name, max_epochs=0).metrics["test/forecast_skill"] for name in ("timed.npz", "untimed.npz")
    )
    assert timed > max(0.8, untimed)


@pytest.mark.slow
def test_a_session_with_an_artefact_hardly_moves_the_next_forecast(quick_fit):
    network = LinearLaw()
    arrays = network.run(blocks(network.rng, 60, 2))[0]
    clean = quick_fit(steer_pl.Recordings(**arrays), max_epochs=0)._stored.scored.history
    arrays["activity"][-1] += 3 * network.rng.standard_normal(8)
    spoiled = quick_fit(steer_pl.Recordings(**arrays), max_epochs=0)._stored.scored.history
    assert (spoiled.causal - clean.causal)[-1].norm() < 0.1 * clean.causal.std(0).norm()


@pytest.mark.long
def test_make_fit_finds_the_change_and_names_its_rule(cli):
    cli("fit", "--config=bcm", "--run_dir=run", "--tracking.mode=disabled", "--trainer.enable_progress_bar=false")
    run = steer_pl.load("run")
    assert run.metrics["test/delta_w_correlation"] > 0.85 and run.metrics["test/forecast_skill"] > 0.5
    assert "BCM" in run.rule().candidates["rule"].iloc[:2].tolist()
