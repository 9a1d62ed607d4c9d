"""The default on spike times, from the shipped network and from units that are not coupled at all."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import steer_pl
from steer_pl.metrics.connectivity import pearson
from steer_pl.simulators.pairing import pairing_schedule
from steer_pl.simulators.spiking import simulate_spiking
from tests.conftest import QUIET

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("spikes"),
    pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning"),
]


@pytest.fixture(scope="module")
def _network(tmp_path_factory):
    recordings, truth = simulate_spiking(40, 30, 30, seed=7)
    return steer_pl.fit(recordings, run_dir=tmp_path_factory.mktemp("spikes") / "run", **QUIET).path, recordings, truth


@pytest.fixture
def network(_network, tmp_path):
    return steer_pl.load(shutil.copytree(_network[0], tmp_path / "run")), *_network[1:]


def uncoupled(sessions=12, units=8, seconds=20):
    """Poisson units that answer one site each, and whose rates wander by a factor of two or so."""
    rng = np.random.default_rng(0)
    schedule, spikes = pairing_schedule(sessions, seconds, rng), []
    rates = 8 * np.exp(rng.normal(0, 0.2, (sessions, units)).cumsum(0))
    for events, own in zip(schedule, rates, strict=True):
        spikes.append({})
        for unit, rate in enumerate(own):
            pulses = events["time"][events["site"] == "ABC"[unit % 3]].to_numpy()
            evoked = pulses[rng.random(len(pulses)) < rate / 30]
            spontaneous = rng.uniform(0, seconds, rng.poisson(rate * seconds))
            spikes[-1][f"unit_{unit}"] = np.append(spontaneous, evoked + rng.uniform(0.002, 0.006, len(evoked)))
    return spikes, schedule, rates


def test_the_change_of_each_pathway_is_found_in_sessions_that_the_fit_never_saw(network):
    run, _, truth = network
    fitted, groups = run._stored.scored, np.array([name[0] for name in run.unit_names])
    members, between = groups[:, None] == np.unique(groups), ~np.eye(3, dtype=bool)
    found, true = (
        (members.T @ weights @ members)[:, between]
        for weights in (fitted.model.connectivity(fitted.scales).numpy(), truth.connectivity)
    )
    assert fitted.model.settings.observation == "spikes"
    assert pearson(found[24:] - found[:24].mean(0), true[24:] - true[:24].mean(0)) > 0.8
    assert "pairs_A_then_B_7to14ms" in str(run.explain())


def test_pairing_is_forecast_to_strengthen_the_pathway_in_its_order(network):
    run = network[0]
    changes = {}
    for first, second in ("AB", "BA"):
        usual = run.protocol[run.protocol[f"pairs_{first}_then_{second}_7to14ms"] > 0].mean()
        table = run.forecast(pd.DataFrame([usual] * 6)).pathways().query("future_session == 6")
        changes[first + second] = table.set_index(["from", "to"])["weight"]
    assert changes["AB"]["A", "B"] > changes["BA"]["A", "B"] and changes["BA"]["B", "A"] > changes["AB"]["B", "A"]


def test_a_pathway_is_the_mean_over_its_pairs_however_the_groups_are_given(network):
    run = network[0]
    groups = {name: name[0] for name in run.unit_names}
    table, weights = run.pathways(groups).set_index(["from", "to"]).sort_index(), run.connectivity()
    np.testing.assert_allclose(table.loc["A", "B"]["weight"], weights[:, 10:20, :10].mean((1, 2)), atol=1e-6)
    np.testing.assert_allclose(table.loc["A", "A"]["weight"], weights[:, :10, :10].sum((1, 2)) / 90, atol=1e-6)
    pd.DataFrame(groups.items(), columns=["Channel", "Group"])[::-1].to_csv("groups.csv", sep=";", index=False)
    for given in ("site", "groups.csv", list(groups.values())):
        pd.testing.assert_frame_equal(run.pathways(given), run.pathways(groups))
    with pytest.raises(steer_pl.SteerError, match="no channel 'A99'"):
        run.pathways({"A99": "A"})


def test_the_response_to_a_pulse_is_the_recorded_one(network):
    run, recordings, _ = network
    stimulus = np.zeros((3, 3))
    stimulus[1, 0] = 1
    rows = np.flatnonzero(recordings._stimulus[:, 0]) + 1
    recorded = recordings._samples[rows[rows % 600 < 390, None] + [-1, 0]].mean(0)
    response = run.response(stimulus).mean(0)
    np.testing.assert_allclose(response[0], recorded[0], atol=0.1)
    assert pearson(response[1], recorded[1]) > 0.9 and response[1].mean() == pytest.approx(recorded[1].mean(), rel=0.25)


def test_the_commands_work_on_a_run_of_spikes(network, cli):
    run = network[0]
    run.protocol[:4].to_csv("plan.csv", index=False)
    assert "A to B" in cli("pathways", run.path)
    cli("forecast", run.path, "--protocol", "plan.csv", "--groups", "site", "--out", "plan")
    cli("design", run.path, "--back_to", "30", "--sessions", "3", "--out", "design.csv")
    cli("report", run.path)
    assert len(pd.read_csv("plan/pathways.csv")) == 4 * 9 and Path("plan/pathways.png").exists()
    assert len(pd.read_csv(run.path / "pathways/pathways.csv")) == 40 * 9
    assert "The change of each pathway" in (run.path / "report.html").read_text()
    assert json.loads((run.path / "evidence.json").read_text())["change"]["effect"] > 0
    assert f"{run.metrics['test/ev_forecast']:.3f}" in cli("test", run.path)


def test_a_change_of_excitability_is_not_put_into_the_coupling_and_new_sessions_can_be_added():
    spikes, schedule, rates = uncoupled()
    run = steer_pl.fit(steer_pl.Recordings.from_spikes(spikes[:-1], 20, events=schedule[:-1]), **QUIET)
    run.update(steer_pl.Recordings.from_spikes([dict(reversed(spikes[-1].items()))], 20, events=schedule[-1:]))
    assert np.ptp(run.connectivity(), axis=0).max() < 0.01
    assert pearson(run.excitability(), np.log(rates)) > 0.9
    assert pearson(run.excitability(-1), np.log(rates[-1])) > 0.9


def test_a_new_session_may_use_only_some_of_the_sites(network):
    run, recordings, _ = network
    ticks, channels = (part[recordings._spikes.ticks < 30_000] for part in recordings._spikes[:2])
    spikes = {name: (ticks[channels == index] + 0.5) / 1000 for index, name in enumerate(run.unit_names)}
    events = recordings._events.query("time < 600 and site == 'C'").eval("time = time / 20")
    run.update(steer_pl.Recordings.from_spikes([spikes], 30, events=[events]))
    assert run.protocol.iloc[-1].to_dict() == dict.fromkeys(run.protocol, 0) | {"rate_C": len(events) / 30}
    direct = run.input_weights([0, -1])[:, 20:, 2].mean(1)
    assert direct[1] == pytest.approx(direct[0], rel=0.1)
    assert np.abs(run.input_weights(-1)[:10, 0] / run.input_weights()[:-1, :10, 0].mean(0) - 1).max() < 0.1


def test_an_interrupted_fit_resumes_to_the_same_weights(monkeypatch):
    from steer_pl.workflows import circuits

    spikes, schedule, _ = uncoupled(8, 4)
    recordings = steer_pl.Recordings.from_spikes(spikes, 20, events=schedule)
    settings = {"rank": 1, "max_epochs": 2, **QUIET}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(circuits, "finished", lambda *_: 1 / 0)
        steer_pl.fit(recordings, run_dir="broken", **settings)
    resumed, whole = (steer_pl.fit(recordings, run_dir=name, **settings) for name in ("broken", "whole"))
    np.testing.assert_allclose(resumed.connectivity(), whole.connectivity(), atol=1e-5)


def test_counts_remain_a_choice_and_need_no_spike_times(quick_fit):
    spikes, schedule, _ = uncoupled(8, 4)
    recordings = steer_pl.Recordings.from_spikes(spikes, 20, events=schedule)
    assert not quick_fit(recordings, observation="counts", max_epochs=0)._stored.fitted.model.spiking
    with pytest.raises(steer_pl.SteerError, match="needs spike times"):
        quick_fit(steer_pl.Recordings(recordings._samples.reshape(8, -1, 4)), observation="spikes")
