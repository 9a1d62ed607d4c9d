"""Designs that keep within limits, and that aim at behaviour."""

from dataclasses import replace

import numpy as np
import pytest

from steer_pl import SteerError, SteerWarning
from steer_pl.analysis.measures import measured
from tests.networks import record

pytestmark = pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")


def true_activity(network, protocol, probe):
    """Each channel's mean under the probe, after each session."""
    scales, weights = network.scales, np.vstack([network.run(np.asarray(protocol), 10)[1][1:], [network.weights()]])
    network.scales, stimulus = scales, np.tile(probe, (len(weights), 1, 1))
    return record(weights, network.input_weights, stimulus, 5, 0, network.rng)[:, 1:][:, probe.any(1)[:-1]].mean(1)


def test_a_limit_on_activity_holds_a_design_back_and_is_kept_by_the_true_circuit(linear):
    run, network, _ = linear
    probe = measured(run._stored, "").probe.numpy()
    plans = [np.tile(levels, (15, 1)) for levels in ([1.4, 0.2], [0.2, 1.4], [1.4, 1.4])]
    plan = max(plans, key=lambda one: true_activity(network, one, probe).max())
    target, now = run.forecast(plan).change().estimate[-1], true_activity(network, plan, probe)
    free = run.design(target, 15)
    highest = true_activity(network, free.protocol, probe).max()
    limit = (now[0].max() + highest) / 2
    held = run.design(target, 15, activity=(-10, limit))
    assert free.safe and held.safe and held.safety["most_activity"].max() <= limit
    assert true_activity(network, held.protocol, probe).max() <= limit < highest
    with pytest.warns(SteerWarning, match="not safe"):
        assert not run.design(target, 15, activity=(5, 6)).safe


def test_a_forecast_says_which_sessions_leave_the_data(linear):
    beyond = linear[0].forecast(np.array([[0.8, 0.8], [9, 0.8]])).beyond_data
    assert beyond["protocol"].tolist() == [False, True] and not beyond["circuit"].iloc[0]


def test_a_design_aims_at_an_outcome_that_goes_with_the_change(linear):
    run, network, weights = linear
    others = ~np.eye(weights.shape[1], dtype=bool)

    def score(own):
        return 20 + 100 * np.sqrt(np.square((own - weights[0])[..., others]).mean(-1))

    with pytest.raises(SteerError, match="not shown to go with"):
        run.design(outcome={"score": 20})
    link = {"outcome": "score", "predictor": "connections", "estimate": 100, "lower": 95, "upper": 105}
    labels = replace(run._stored.description, outcomes={"score": score(weights).tolist()})
    run._stored = replace(run._stored, description=labels, links=[link | {"p_value": 0.001, "subjects": 12}])
    now = score(weights[-1])
    design = run.design(outcome={"score": (wanted := (20 + now) / 2)}, sessions=15)
    network.run(design.protocol.to_numpy(), 10)
    assert score(network.weights()) == pytest.approx(wanted, abs=(now - wanted) / 3)
    assert design.forecast.outcomes()["estimate"].iloc[-1] == pytest.approx(wanted, abs=(now - wanted) / 3)
