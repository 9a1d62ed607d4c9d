"""The local rule of simulated circuits, as a user meets it."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import steer_pl
from steer_pl.simulators import instruments
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.spiking import simulate_spiking
from tests.conftest import QUIET, ROOT
from tests.networks import LinearLaw, anti_hebbian, blocks

pytestmark = [pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning"), pytest.mark.xdist_group("rule")]


def arrays_of(simulation):
    return {name: getattr(simulation, name) for name in ("activity", "stimulus", "protocol")}


def true_future(experiment, protocol):
    return (experiment.replayed(protocol) - experiment.last_recorded)[..., : len(experiment.weights)]


def skill(found, true):
    return 1 - np.square(found - true).sum() / np.square(true).sum()


@pytest.fixture(scope="module")
def covariance(tmp_path_factory):
    experiment = Experiment("voltage", "covariance", 7, units=16, stimuli=2)
    recordings = steer_pl.Recordings(**arrays_of(experiment.run(experiment.blocks(16))[0]), simulated=True)
    return steer_pl.fit(recordings, run_dir=tmp_path_factory.mktemp("rule") / "run", **QUIET), experiment


def test_the_rule_is_named_and_applies_to_another_circuit(covariance):
    rule = covariance[0].rule()
    assert rule.supported and rule.p_value <= 0.05 and rule.differs is None
    assert rule.candidates["rule"].iloc[0] == "covariance" and rule.candidates["probability"].sum() == pytest.approx(1)
    terms = rule.terms.set_index("term")
    assert terms.loc["post × pre", "lower"] > 0 > terms.loc["mean post × mean pre", "upper"]
    other = Experiment("voltage", "covariance", 8, units=21)
    activity = other.run(other.blocks(1))[0].activity[0]
    change, true = rule.change(activity), covariance[1].rate * np.cov(np.tanh(activity).reshape(-1, 21).T)
    assert skill(change.estimate, true) > 0.8 and np.mean((change.lower <= true) & (true <= change.upper)) > 0.7
    for bad in (activity[0, 0], activity * np.nan, "words"):
        with pytest.raises(steer_pl.SteerError, match="Give finite numbers"):
            rule.change(bad)
    with pytest.raises(steer_pl.SteerError, match="needs spike times"):
        rule.window([0.01])
    with pytest.raises(steer_pl.SteerError, match="No groups were named"):
        covariance[0].rule("drug")


def test_an_unseen_protocol_is_forecast_also_from_a_copy(covariance):
    run, experiment = covariance
    protocol = copy.deepcopy(experiment).extremes(12)
    forecast, true = run.forecast(protocol), true_future(experiment, protocol)
    change = forecast.change()
    assert skill(change.estimate, true) > 0.6 and np.mean((change.lower <= true) & (true <= change.upper)) > 0.7
    np.testing.assert_allclose(forecast.connectivity() - run.connectivity(-1), change.estimate, atol=1e-6)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(run)).forecast(protocol).change().upper, change.upper)
    stimulus = np.ones((8, 2))
    lower, upper = forecast.activity_band(stimulus)
    assert ((lower <= forecast.activity(stimulus)) & (lower < upper)).mean() > 0.99
    pathways = forecast.pathways([0] * 12 + [1] * 4)
    assert (pathways["change_lower"] < pathways["change_upper"]).all()


def test_the_motifs_law_counts_in_a_forecast_by_its_precision(covariance):
    ruled, elapsed = covariance[0]._fitted.ruled, np.ones(1)
    changes = ruled.present.members.changed[:, None] / ruled.step
    alone = ruled.seen(ruled.forecast(changes, ruled.present, elapsed, None))

    def share(by_law):
        moved = ruled.seen(ruled.forecast(changes, ruled.present, elapsed, by_law)).mean(0) - mean
        return float(moved.norm() / (by_law.mean(0) - mean).norm())

    mean = alone.mean(0)
    assert share(alone - 0.1 * mean) == pytest.approx(0.5, abs=0.06)
    assert share(1e2 * (alone - mean)) < 0.01, "a law that is unsure"
    assert share(alone + 1e2 * mean) < 0.01, "and one that is far from the rule"


def test_a_forecast_is_doubted_the_more_the_nearer_it_comes_to_running_away(covariance):
    ruled = covariance[0]._fitted.ruled
    origin = ruled.present._replace(
        members=ruled.present.members._replace(
            learned=0 * ruled.present.members.learned, other=0 * ruled.present.members.other
        )
    )
    unit = torch.eye(*origin.start.shape).expand(len(origin.members.kept), 1, -1, -1)
    kept = [
        float(ruled.forecast(size * unit, origin, np.zeros(1), None).mean(0)[0, 0, 0]) / size for size in (0.1, 1, 10)
    ]
    assert kept[0] > 0.99 and 0.5 < kept[1] < 0.8 and kept[2] < 0.1


@pytest.mark.slow
def test_a_protocol_that_hardly_varied_does_not_blow_up_the_forecast():
    experiment = Experiment("voltage", "covariance", 7, units=16, stimuli=2)
    protocol = np.column_stack([np.repeat([0.5, 1.3, 0.8], 4), np.repeat([1.0, 1.0002, 0.9999], 4)])
    run = steer_pl.fit(steer_pl.Recordings(**arrays_of(experiment.run(protocol)[0])), **QUIET)
    future = np.tile([1.3, 0.2], (10, 1))
    assert skill(run.forecast(future).change().estimate, true_future(experiment, future)) > 0.3


def test_a_design_reaches_its_target_in_the_true_circuit(covariance):
    run, experiment = covariance
    target = true_future(experiment, np.repeat([[1.4, 0.3], [0.4, 1.2]], 4, 0))[-1]
    design = run.design(target, 8, min=0.2, max=1.5)
    assert design.reachable and skill(true_future(experiment, design.protocol)[-1], target) > 0.7
    assert run.design(back_to=run.protocol.index[8], sessions=4, min=0).comparison["closed"].iloc[0] > 0
    suggestion = run.suggest(4)
    assert suggestion.information > suggestion.information_of_repeating and "rule's shape" in suggestion.purpose


def test_after_an_update_the_forecast_starts_from_the_new_sessions(covariance):
    run, experiment = steer_pl.load(covariance[0].path), copy.deepcopy(covariance[1])
    run.update(steer_pl.Recordings(**arrays_of(experiment.run(np.full((6, 2), 1.5))[0])))
    rest = np.full((8, 2), 0.2)
    assert skill(run.forecast(rest).change().estimate, true_future(experiment, rest)) > 0.6
    assert "before the last 6 sessions were added" in run._repr_html_()


def test_commands_and_the_report_show_it(covariance, cli):
    run = covariance[0]
    assert "The likeliest rule is covariance" in cli("explain", run.path)
    pd.DataFrame(np.ones((3, 2)), columns=run.protocol.columns).to_csv("next.csv", index=False)
    cli("forecast", run.path, "--protocol=next.csv", "--groups=site", "--out=next")
    page = run.report().read_text()
    assert "The likeliest rule is covariance" in page and 'download="rule.csv"' in page
    assert (run.path / "figures/rule.png").exists() and Path("next/pathways.png").exists()


def test_weights_that_follow_the_protocol_and_not_the_cells_have_no_rule():
    network = LinearLaw(units=12)
    arrays = network.run(blocks(network.rng, 20, 2))[0]
    run = steer_pl.fit(steer_pl.Recordings(**arrays), max_epochs=1, **QUIET)
    rule = run.rule()
    change = rule.change(arrays["activity"][0])
    assert not rule.supported and (change.lower <= 0).all() and (change.upper >= 0).all()
    assert (rule.terms["lower"] <= 0).all() and (rule.terms["upper"] >= 0).all()
    assert (run.change().lower > 0).any(), "the change itself is shown"


@pytest.mark.slow
def test_inhibition_with_an_unknown_set_point_is_forecast_through_drifting_gains():
    experiment = Experiment("rate", "inhibitory", 7, units=16, stimuli=2)
    simulation, protocol = experiment.run(experiment.blocks(16))[0], copy.deepcopy(experiment).extremes(12)
    drifting = instruments.with_drift(simulation.activity, np.random.default_rng(0))
    run = steer_pl.fit(steer_pl.Recordings(**arrays_of(simulation) | {"activity": drifting}), **QUIET)
    assert run.rule().candidates["rule"].iloc[0] == "homeostatic inhibition"
    assert skill(run.forecast(protocol).change().estimate, true_future(experiment, protocol)) > 0.6


def test_a_run_without_one_says_why():
    with pytest.raises(steer_pl.SteerError, match="No local rule was looked for"):
        steer_pl.load(ROOT / "tests/stored/format_2").rule()


@pytest.mark.slow
def test_a_rule_of_another_simulator_is_named():
    arrays = anti_hebbian(3, sessions=20)
    del arrays["true_connectivity"]
    rule = steer_pl.fit(steer_pl.Recordings(**arrays), **QUIET).rule()
    assert rule.candidates["rule"].iloc[0] == "anti-covariance"


@pytest.mark.slow
@pytest.mark.long
def test_a_blocked_group_does_not_inherit_the_rule_and_a_new_animal_does():
    plan = {"a": ("control", 10), "b": ("control", 10), "new": ("control", 1), "c": ("drug", 8), "d": ("drug", 8)}
    columns, circuits = {name: [] for name in ("activity", "stimulus", "protocol", "subjects", "groups")}, {}
    for seed, (name, (group, sessions)) in enumerate(plan.items()):
        circuits[name] = own = Experiment(
            "voltage", "covariance", seed, size=group == "control", units=26 + seed, stimuli=2
        )
        # One recording cannot show how fast an animal learns, so here all controls do so alike.
        own.rate, own.slow_tau = circuits["a"].rate * (group == "control"), circuits["a"].slow_tau
        labels = {"subjects": [name] * sessions, "groups": [group] * sessions}
        for key, values in (arrays_of(own.run(own.blocks(sessions))[0]) | labels).items():
            columns[key] += list(values)
    columns["activity"][10:21] = [
        1e6 * one for one in columns["activity"][10:21]
    ]  # b and the new one are in microvolts
    run = steer_pl.fit(steer_pl.Recordings(**columns), **QUIET)
    control, drug = run.rule("control"), run.rule(group="drug")
    assert control.supported and control.differs and drug.differs and not drug.supported
    assert run.rule().subjects == control.subjects == run.subject("new").rule().subjects
    protocol = np.full((8, 2), 1.2)
    assert skill(run.subject("new").forecast(protocol).change().estimate, true_future(circuits["new"], protocol)) > 0.4
    assert np.abs(run.subject("c").forecast(protocol).change().estimate).max() < 1e-3
    assert "Subject new" in run.report().read_text()


@pytest.mark.slow
def test_stimulations_between_recordings_are_replayed_from_their_amplitudes():
    experiment = Experiment("voltage", "covariance", 3, units=26, stimuli=2)
    names, protocol = ["left", "right"], experiment.rng.uniform(0.2, 1.5, (25, 2))
    arrays = {name: values[::2] for name, values in arrays_of(experiment.run(protocol)[0]).items()}
    between = pd.DataFrame(protocol[1::2], columns=names).assign(time=np.arange(1, 25, 2))
    runs = [
        steer_pl.fit(
            steer_pl.Recordings(**arrays, times=np.arange(0, 25, 2), protocol_names=names, stimulations=given), **QUIET
        )
        for given in (between, None)
    ]
    future = pd.DataFrame(np.full((10, 2), [1.5, 0.3]), columns=names).assign(time=range(10))
    true = true_future(experiment, future[names])[-1]
    told, untold = (skill(run.forecast(future).change().estimate[-1], true) for run in runs)
    assert told > max(untold, 0.6)


@pytest.mark.slow
def test_the_window_of_spikes_has_the_sign_of_stdp_and_sharpens_the_recorded_change():
    recordings, truth = simulate_spiking(20, 30, 24, 1)
    run = steer_pl.load(steer_pl.fit(recordings, **QUIET).path)
    window = (rule := run.rule()).window([-0.01, 0.01])
    assert rule.supported and window.upper[0] < 0 < window.lower[1]
    courses = (
        truth.connectivity,
        run.connectivity(),
        run._fitted.model.connectivity(run._fitted.scales).detach().numpy(),
    )
    by_both, by_motifs = np.corrcoef([(one - one.mean(0)).ravel() for one in courses])[0, 1:]
    assert by_both > by_motifs + 0.03
    forecast = run.forecast(recordings.protocol[:3])
    np.testing.assert_allclose(forecast.connectivity() - courses[1][-1], forecast.change().estimate, atol=0.01)
    assert np.isfinite(forecast.activity_band(recordings.stimulus[0][:20])).all()
    with pytest.raises(steer_pl.SteerError, match="pairs of spikes"):
        rule.change(np.ones((5, 3)))
