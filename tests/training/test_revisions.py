"""`update` with lists that add, repeat, drop and correct sessions."""

import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import steer_pl
from steer_pl.runs.directory import load_run
from steer_pl.workflows import updating
from tests.conftest import QUIET, SETTLED
from tests.networks import LinearLaw, blocks

pytestmark = pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
OLD, ALL = 8, 12


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """A folder with two versions of each day's file, their manifest, and a run of the first days."""
    folder, network = tmp_path_factory.mktemp("lab"), LinearLaw(units=4)
    arrays = network.run(blocks(network.rng, ALL, 2), steps=80)[0]
    for day, (activity, stimulus) in enumerate(zip(arrays["activity"], arrays["stimulus"], strict=True), 1):
        table = pd.DataFrame(activity.reshape(-1, 4)).add_prefix("V (mV) ")
        table = table.join(pd.DataFrame(stimulus.reshape(len(table), -1)).add_prefix("stim_"))
        table.to_csv(folder / f"d{day}.csv", index=False)
        table[:-1].to_csv(folder / f"d{day}_again.csv", index=False)
    days = np.arange(1, ALL + 1)
    manifest = pd.DataFrame({"session": [f"day{k}" for k in days], "file": [f"{folder}/d{k}.csv" for k in days]})
    manifest = manifest.assign(date=pd.Timestamp("2024-01-01") + pd.to_timedelta(days**2, "D"), protocol_a=days % 3)
    manifest[:OLD].to_csv(folder / "manifest.csv", index=False)
    return manifest, steer_pl.fit(folder / "manifest.csv", run_dir=folder / "run", max_epochs=0, **QUIET, **SETTLED)


class Fitted(Exception):
    pass


def sessions_after(run, manifest):
    """What an update would fit."""

    def stop(config, *_, **__):
        raise Fitted(config.datamodule.in_memory)

    manifest.to_csv("list.csv", index=False)
    with patch.object(updating, "run_fit", stop), patch.object(updating.directory, "warm_starts", lambda _: {}):
        try:
            updating.update_run(load_run(run.path), Path("list.csv"), Path("unused"), [], [])
        except Fitted as fitted:
            return fitted.args[0]


def assert_as_read(recordings, manifest):
    manifest.to_csv("fresh.csv", index=False)
    fresh = steer_pl.read("fresh.csv")
    assert (recordings.session_names, recordings._fingerprint) == (fresh.session_names, fresh._fingerprint)


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    added=st.sets(st.integers(OLD, ALL - 1), min_size=1),
    dropped=st.sets(st.integers(0, OLD - 1), max_size=3),
    edits=st.dictionaries(st.integers(0, ALL - 1), st.sampled_from(["file", "protocol_a", "session", "date"])),
)
def test_a_whole_list_gives_the_sessions_of_a_fresh_fit(lab, added, dropped, edits):
    manifest, run = lab[0].copy(), lab[1]
    for row, column in edits.items():
        value = manifest.loc[row, column]
        manifest.loc[row, column] = {
            "file": lambda value: value.replace(".csv", "_again.csv"),
            "protocol_a": lambda value: value + 1,
            "session": lambda value: value + "b",
            "date": lambda value: value + pd.Timedelta(days=1),
        }[column](value)
    manifest = manifest.loc[sorted({*range(OLD)} - dropped | added)]
    assert_as_read(sessions_after(run, manifest), manifest)


@pytest.mark.parametrize("repeats", [1, 3])
def test_new_sessions_may_follow_the_latest_old_ones(lab, repeats):
    manifest, run = lab
    assert_as_read(sessions_after(run, manifest[OLD - repeats :]), manifest)


def test_a_short_list_that_could_mean_a_drop_or_a_correction_is_refused(lab):
    manifest, run = lab
    with pytest.raises(steer_pl.SteerError, match="not clear whether the others are to go"):
        sessions_after(run, manifest.loc[[0, 2, OLD]])
    with pytest.raises(steer_pl.SteerError, match=r"other versions of day8 \(protocol\)"):
        sessions_after(run, manifest[OLD - 1 :].assign(protocol_a=9))


def test_the_command_says_what_was_added_dropped_and_changed_and_never_adds_twice(cli, lab):
    manifest, run = lab[0].drop(columns="date"), lab[1]
    manifest[OLD:].to_csv("new.csv", index=False)
    assert "Kept the 8" in cli("update", run.path, "--data.path=new.csv", "--run_dir=second")
    assert "no session that second lacks" in cli("update", "second", "--data.path=new.csv", "--run_dir=x", fails=True)
    manifest.loc[4, "protocol_a"] = 7
    manifest.drop(2).to_csv("all.csv", index=False)
    printed = cli("update", "second", "--data.path=all.csv", "--run_dir=third")
    assert "Dropped 1: day3" in printed and "Changed 1: day5 (protocol)" in printed
    assert steer_pl.load("third").protocol.iloc[:, 0].tolist() == manifest["protocol_a"].drop(2).tolist()
    manifest.drop(2).assign(outcome_score=1.0).to_csv("all.csv", index=False)
    printed = cli("update", "third", "--data.path=all.csv", "--run_dir=fourth")
    assert "behaviour" in printed and "afresh" not in printed


def test_in_python_sessions_that_the_run_has_are_passed_over(lab):
    manifest, run = lab[0], steer_pl.load(lab[1].path)
    manifest.to_csv("all.csv", index=False)
    for _ in range(2):
        with pytest.warns(steer_pl.SteerWarning, match="passed over"):
            run.update(steer_pl.read("all.csv"))
        assert run.protocol.index.tolist() == manifest["session"].tolist()
    manifest.assign(protocol_a=9).to_csv("all.csv", index=False)
    with pytest.raises(steer_pl.SteerError, match="other versions"):
        run.update(steer_pl.read("all.csv"))


def test_each_file_of_a_run_is_named_or_made_again_when_cut_or_deleted(cli, lab):
    lab[0].to_csv("all.csv", index=False)
    cli("update", lab[1].path, "--data.path=all.csv", "--run_dir=whole")
    cli("controls", "whole")
    read = ["run.json", "config.yaml", "checkpoints/model.pt", "recordings.npz", "updates.json"]
    remade = ["metrics.json", "evidence.json"]
    assert {str(path.relative_to("whole")) for path in Path("whole").rglob("*.*") if "figures" not in path.parts} == {
        *read,
        *remade,
        "checkpoints/warm_start.pt",
        ".lock",
    }
    for name in (*read, *remade, "checkpoints/warm_start.pt"):
        for cut in (True, False):
            shutil.rmtree("run", ignore_errors=True)
            file = Path(shutil.copytree("whole", "run"), name)
            file.write_bytes(file.read_bytes()[: file.stat().st_size // 2]) if cut else file.unlink()
            if name in read:
                assert file.name in cli("report" if name == "updates.json" else "test", "run", fails=True)
            elif name == "evidence.json":
                cli("report", "run")
                assert load_run(Path("run")).evidence()["change"] == load_run(Path("whole")).evidence()["change"]
            else:
                assert cli("test", "run") == cli("test", "whole") and Path("run/metrics.json").exists()
