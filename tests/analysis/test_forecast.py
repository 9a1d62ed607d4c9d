import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from steer_pl import Recordings, SteerError, SteerWarning
from tests.conftest import FEATURES
from tests.networks import LinearLaw, pulses, record

RAMP = np.linspace([0.3, 1.3], [1.3, 0.3], 25)


def test_entry_j_is_the_circuit_after_future_session_j(linear):
    run, network, weights = linear
    protocol = np.array([[0.3, 1.3], [1.3, 0.3]] * 10)
    during = network.run(np.vstack([protocol, protocol[:1]]))[1] - weights[-1]
    forecast = run.forecast(pd.DataFrame(protocol, columns=FEATURES)[FEATURES[::-1]])
    change = forecast.connectivity() - run.connectivity(-1)
    after, before = (np.square(change - true).sum() for true in (during[1:], during[:-1]))
    assert after < 0.1 * np.square(during[1:]).sum() and after < before / 2
    assert (forecast.lower < forecast.motif_scales).all(axis=None) and (forecast.motif_scales < forecast.upper).all(
        axis=None
    )


def test_simulated_activity_is_the_networks(linear):
    run, network, _ = linear
    network.run(RAMP)
    stimulus = pulses(network.rng, np.ones((1, 2)), 100)
    true = record(network.weights()[None], network.input_weights, stimulus, 5, 0, network.rng)[0]
    assert np.abs(run.forecast(RAMP).activity(stimulus[0])[-1, 39:-1] - true[40:]).mean() < 0.1 * true.std()


def test_the_command_writes_tables_and_plots_once(cli, linear):
    run, *_ = linear
    pd.DataFrame(RAMP, columns=FEATURES).to_csv("ramp.csv", sep=";", decimal=",")
    pd.DataFrame(np.ones((30, 2)), columns=["stimulus_1", "stimulus_2"]).to_csv("stimulus.csv", index=False)
    command = ("forecast", run.path, "--protocol=ramp.csv", "--stimulus=stimulus.csv", "--out=out")
    assert "simulated data" in cli(*command)
    np.testing.assert_allclose(np.load("out/connectivity.npy"), run.forecast(RAMP).connectivity())
    assert len(pd.read_csv("out/activity.csv")) == 25 * 30 * 8 and Path("out/forecast.png").exists()
    assert json.loads(Path("out/forecast.json").read_text())["warnings"] == []
    assert "never overwritten" in cli(*command, fails=True)
    assert "left, right" in cli("forecast", run.path, "--protocol=stimulus.csv", "--out=other", fails=True)


def test_it_warns_outside_the_training_range(linear):
    with pytest.warns(SteerWarning, match="outside the training range of left"):
        linear[0].forecast([[1.6, 1.0]])


@pytest.mark.filterwarnings("ignore:The forecast leaves")
def test_it_warns_of_an_unstable_law(linear):
    law = linear[0]._stored.fitted.model.law
    law.coefficients[-law.coefficients.shape[1] :].diagonal().fill_(0.3)
    with pytest.warns(SteerWarning, match="unstable"):
        linear[0].forecast(RAMP)


def test_a_protocol_that_never_varied_has_no_known_effect(quick_fit):
    run = quick_fit(Recordings(**LinearLaw().run(np.full((30, 2), 1.2))[0]))
    with pytest.warns(SteerWarning, match="never varied"):
        run.forecast(np.full((3, 2), 1.2))
    with pytest.raises(SteerError, match="not identified"):
        run.design(np.eye(8), 5)


def test_explain_recovers_the_time_constants_and_fixed_point_of_a_linear_law(cli, linear):
    run, network, _ = linear
    explanation = run.explain()
    np.testing.assert_allclose(explanation.time_constants, [12, 4], rtol=0.15)
    assert all(equation.agreement > 0.98 for equation in explanation.equations)
    with pytest.warns(SteerWarning):
        settled = run.forecast(np.zeros((150, 2))).motif_scales.iloc[-1]
    assert explanation.fixed_points[1].stable
    np.testing.assert_allclose(explanation.fixed_points[1].scales, settled, atol=1e-3)
    assert "left" in cli("explain", run.path)


def test_update_infers_new_sessions_without_touching_the_model(linear):
    run, network, weights = linear
    start, stored = run.connectivity(-1), (run.path / "checkpoints/model.pt").read_bytes()
    network.scales = network.scales + [0.4, -0.3]  # a jolt that no forecast could know of
    arrays, later = network.run(RAMP[:4])
    names = [f"channel_{number}" for number in range(8, 0, -1)]
    run.update(Recordings(**arrays | {"activity": arrays["activity"][..., ::-1]}, channel_names=names))
    true = later[-1] - weights[-1]
    assert np.square(run.connectivity(-1) - start - true).sum() < 0.1 * np.square(true).sum()
    assert run.motif_scales.index[-1] == "154" and (run.path / "checkpoints/model.pt").read_bytes() == stored
    with pytest.raises(SteerError, match="channel columns"):
        run.update(Recordings(**arrays | {"activity": arrays["activity"][..., :5]}))
    with pytest.raises(SteerError, match="not its mean stimulus"):
        run.update(Recordings(arrays["activity"], arrays["stimulus"]))


def test_times_in_another_unit_are_warned_of(linear):
    weekly = pd.DataFrame({"date": pd.date_range("2026-01-05", periods=3, freq="7D"), "left": 1.0, "right": 0.9})
    with pytest.warns(SteerWarning, match="7 apart, and the recorded ones 1"):
        linear[0].forecast(weekly)
