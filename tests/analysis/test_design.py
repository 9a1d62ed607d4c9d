import copy
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize

from steer_pl import SteerError, SteerWarning
from steer_pl.analysis.constraints import Constraints
from steer_pl.analysis.plausible import Plausible


def change_under(linear, protocol):
    network = copy.deepcopy(linear[1])
    network.run(np.asarray(protocol), steps=10)
    return network.weights() - linear[2][-1]


def closed(linear, protocol, target):
    return 1 - np.square(change_under(linear, protocol) - target).sum() / np.square(target).sum()


def test_a_designed_protocol_reaches_its_target_in_the_simulator(cli, linear):
    target = change_under(linear, np.tile([1.3, 0.3], (12, 1)))
    np.save("target.npy", target)
    command = (
        "design",
        linear[0].path,
        "--target=target.npy",
        "--sessions=12",
        "--min",
        0.2,
        "--max",
        1.4,
        "--out=plan.csv",
    )
    assert "best constant" in cli(*command)
    plan = pd.read_csv("plan.csv")
    assert closed(linear, plan, target) > 0.9 and plan.min(axis=None) >= 0.2 and plan.max(axis=None) <= 1.4
    assert json.loads(Path("plan.json").read_text())["reachable"]
    cli("forecast", linear[0].path, "--protocol=plan.csv", "--out=forecast")
    assert "never overwritten" in cli(*command, fails=True)


@pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
def test_on_a_budget_it_beats_the_best_constant_and_breaks_nothing(linear):
    target = change_under(linear, np.full((12, 2), 1.3))
    design = linear[0].design(target, 12, min=0, max=1.4, budget=15, max_step=0.5, rest=[3], max_excursion=3)
    plan = design.protocol.to_numpy()
    assert plan.min() >= 0 and plan.max() <= 1.4 and plan.sum() <= 15 and np.abs(np.diff(plan, axis=0)).max() <= 0.5
    assert not plan[2].any()
    assert closed(linear, plan, target) > closed(linear, design.constant, target) + 0.05


def test_the_closed_form_of_a_plan_is_the_law_run_step_by_step(linear):
    future = linear[0]._future(None)
    drive = future.drive(torch.rand(3, 9, 2, generator=torch.Generator().manual_seed(0)))
    plausible, stepped = Plausible(future, 10), future.scales(drive)
    torch.testing.assert_close(plausible.path(drive), stepped, atol=1e-5, rtol=1e-4)
    ends = plausible.ends(drive)
    assert ends.std(1).min() > 0 and ((ends.mean(1) - stepped[:, -1]).abs() < ends.std(1)).all()


def test_back_to_a_session(linear):
    run, _, weights = linear
    session = int(np.square(weights - weights[-1]).sum((1, 2))[:90].argmax())
    assert closed(linear, run.design(back_to=session + 1, sessions=25).protocol, weights[session] - weights[-1]) > 0.85


@pytest.mark.filterwarnings("ignore:The (protocol|forecast)")
def test_it_says_when_a_target_is_out_of_reach_and_keeps_near_what_was_seen(linear):
    run = linear[0]
    with pytest.warns(SteerWarning, match="out of reach"):
        design = run.design(change_under(linear, np.full((12, 2), 9.0)), 12, min=0, max=9, max_excursion=0.1)
    seen = run.motif_scales
    margin = 0.1 * (seen.max() - seen.min()) + 1e-6
    assert (design.forecast.motif_scales.max() <= seen.max() + margin).all()
    assert (design.forecast.motif_scales.min() >= seen.min() - margin).all() and not design.reachable


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": np.eye(3)}, r"\(8, 8\)"),
        ({"min": 1, "budget": 2}, "No protocol meets"),
        ({"min": 2, "max": 1}, "above its max"),
        ({"rest": [9]}, "from 1 to 5"),
    ],
)
def test_an_impossible_request_is_refused(linear, options, message):
    with pytest.raises(SteerError, match=message):
        linear[0].design(**{"target": np.eye(8), "sessions": 5} | options)


@given(st.integers(0, 999), st.floats(0.5, 6))
def test_projection_is_the_nearest_allowed_protocol(seed, budget):
    wanted = torch.tensor(np.random.default_rng(seed).normal(0.6, 0.7, (1, 4, 2)))
    constraints = Constraints(torch.zeros(4, 2).double(), torch.ones(4, 2).double(), budget, None)
    flat = wanted.numpy().ravel()
    exact = minimize(
        lambda x: np.square(x - flat).sum(),
        np.zeros(8),
        bounds=[(0, 1)] * 8,
        constraints=LinearConstraint(np.ones(8), ub=budget),
        tol=1e-10,
    )
    np.testing.assert_allclose(constraints.project(wanted).ravel(), exact.x, atol=1e-3)
