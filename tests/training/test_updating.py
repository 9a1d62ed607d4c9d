"""`steer-pl update` and `suggest`: the loop at the bench."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import steer_pl
from steer_pl import Recordings
from steer_pl.data.joining import joined
from tests.conftest import FEATURES
from tests.networks import LinearLaw, blocks


def test_an_update_scores_the_old_forecast_keeps_the_record_and_leaves_the_old_run_alone(cli, linear):
    run, network, weights = linear
    before = {path: path.read_bytes() for path in run.path.rglob("*") if path.is_file()}
    arrays, later = network.run(np.tile([1.4, 0.2], (6, 1)))
    np.savez("new.npz", **arrays)
    assert "Added 6 sessions: 151" in cli("update", run.path, "--data.path=new.npz", "--run_dir=second")
    assert before == {path: path.read_bytes() for path in run.path.rglob("*") if path.is_file()}
    second, old = steer_pl.load("second"), dict(np.load("second/recordings.npz"))
    assert np.corrcoef(second.change(149).estimate.ravel(), (later[-1] - weights[-1]).ravel())[0, 1] > 0.9
    assert f"{second.metrics['test/ev_forecast']:.4f}" in cli("test", "second")

    arrays = network.run(np.ones((1, 2)))[0]
    np.savez("all.npz", **{name: np.concatenate([old[name], arrays[name]]) for name in arrays}, protocol_names=FEATURES)
    assert "Added 1 sessions: 157" in cli("update", "second", "--data.path=all.npz", "--run_dir=third")
    first, last = json.loads(Path("third/updates.json").read_text())["updates"]
    assert first["skill"] > 0.5 and first["ev_forecast"] > first["ev_frozen"] and not last["fitted_afresh"]
    assert "no session that third lacks" in cli("update", "third", "--data.path=all.npz", "--run_dir=x", fails=True)


def test_a_new_channel_and_a_new_subject_are_fitted_afresh(cli, quick_fit):
    network = LinearLaw(units=4)
    arrays = network.run(blocks(network.rng, 16, 2), steps=100)[0]
    first = {name: values[:10, ..., :3] if name == "activity" else values[:10] for name, values in arrays.items()}
    run = quick_fit(Recordings(**first, channel_names=list("abc"), subjects=["m1"] * 10))
    later = {name: values[10:] for name, values in arrays.items()}
    np.savez("new.npz", **later, channel_names=list("abcd"), subjects=["m1"] + ["m2"] * 5)
    assert "new channels" in cli("update", run.path, "--data.path=new.npz", "--run_dir=new")
    assert [steer_pl.load("new").subject(name).connectivity().shape for name in ("m1", "m2")] == [(11, 4, 4), (5, 4, 4)]
    np.savez("unnamed.npz", **later, subjects=["m1"] * 6)
    assert "without names" in cli("update", run.path, "--data.path=unnamed.npz", "--run_dir=x", fails=True)


def test_joined_spikes_and_pulses_are_those_of_the_same_sessions_read_together():
    rng = np.random.default_rng(0)
    spikes = [{unit: rng.uniform(0, 2, 30) for unit in "ab"} for _ in range(3)]
    events = [pd.DataFrame({"time": rng.uniform(0.1, 2, 4), "site": "A"}) for _ in range(3)]
    whole, last = (Recordings.from_spikes(spikes[k:], 2, events=events[k:]) for k in (0, 2))
    both = joined([(whole, np.arange(2)), (last, np.arange(1))], whole._description)
    assert both._fingerprint == whole._fingerprint
    np.testing.assert_allclose(both._events["time"], whole._events["time"])


def test_a_suggestion_varies_what_never_varied_within_the_constraints(cli, quick_fit):
    run = quick_fit(Recordings(**LinearLaw().run(np.ones((6, 2)))[0], protocol_names=FEATURES))
    printed = cli("suggest", run.path, "--sessions=12", "--budget=14", "--rest", 3, "--out=next.csv")
    protocol = pd.read_csv("next.csv")
    assert "left, which never varied" in printed and protocol.to_numpy().sum() <= 14 and not protocol.loc[2].any()
    assert protocol.min().min() >= 0 and protocol.max().max() <= 1 and (protocol.std() > 0.3).all()
    assert abs(protocol.corr().iloc[0, 1]) < 0.7, "the two effects must be told apart"
    cli("forecast", run.path, "--protocol=next.csv", "--out=forecast")
    suggestion = run.suggest(12)
    assert suggestion.information > suggestion.information_of_repeating + 0.5
    with pytest.raises(steer_pl.SteerError, match="wider range"):
        run.suggest(5, min=1, max=1)
