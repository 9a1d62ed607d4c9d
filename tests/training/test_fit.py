import json
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch

import steer_pl
from steer_pl import Recordings, SteerError
from steer_pl.simulators.nulls import unchanging
from steer_pl.training import tracking
from tests.conftest import QUIET, SETTLED_FLAGS
from tests.networks import LinearLaw, blocks

LEARNED = [
    "--model.start=random",
    "--model.state=mlp",
    "--model.encoder=gru",
    "--model.law=rnn",
    "--model.hidden_size=8",
    "--model.learning_rate=0.01",
]
STEER_PL = [sys.executable, "-m", "steer_pl"]


def weights_of(run_dir, scored=False):
    arrays = torch.load(Path(run_dir) / "checkpoints/model.pt", weights_only=True)
    prefix = f"0/{'scored' if scored else 'final'}/model/"
    return {name.removeprefix(prefix): value for name, value in arrays.items() if name.startswith(prefix)}


def metrics_of(run_dir):
    return json.loads((Path(run_dir) / "metrics.json").read_text())


def test_scores_config_and_pictures_reach_an_offline_wandb_run_and_the_csv(cli, small_npz, rendering):
    flags = ["--tracking.mode=auto", "--tracking.project=lab/steer"]
    printed = cli("fit", f"--data.path={small_npz}", "--run_dir=run", *SETTLED_FLAGS, *flags)
    assert "wandb sync" in printed and "simulated data" in printed and "Run: run" in printed
    assert "wandb sync" in cli("controls", "run")
    log, verdicts = sorted(Path("run/wandb").glob("offline-run-*/*.wandb"))
    assert log.name != verdicts.name, "syncing a second run with the fit's id would erase its curves"
    inspect = [sys.executable, "-m", "wandb", "leet", "inspect", "--json"]
    dumps = (subprocess.run([*inspect, file], capture_output=True, text=True, check=True) for file in (log, verdicts))
    records = [json.loads(line) for dump in dumps for line in dump.stdout.splitlines()]
    logged = {k: v for record in records for k, v in record.get("history", {}).get("item", {}).items()}
    places = {(record["run"]["entity"], record["run"]["project"]) for record in records if "run" in record}
    assert places == {("lab", "steer")}
    summaries = [key for record in records for key in record.get("summary", {}).get("update", {})]
    table = pd.read_csv(next(Path("run/logs").glob("*/metrics.csv")))
    for key in ("test/ev_inferred", "test/dsa", "test/w_norm_alignment"):
        assert logged[key] == pytest.approx(metrics_of("run")[key]) == pytest.approx(table[key].dropna().item())
    picture = log.parent / "files" / logged["figures/connectivity.filenames"][0]
    assert picture.read_bytes().startswith(b"\x89PNG")

    dashboard = pytest.importorskip("steer_pl.report.dashboard")
    panels = [panel for section in dashboard.build_workspace("lab", "project").sections for panel in section.panels]
    assert len(panels) > 5 and {key for panel in panels for key in dashboard.panel_keys(panel)} <= {
        key.split(".")[0] for key in (*logged, *summaries)
    }
    config = set(next(record["run"]["config"]["update"] for record in records if "run" in record))
    assert {*dashboard.GROUPED_BY, "model", "data", "trainer"} <= config
    assert "test/forecast_skill" in cli("dashboard", "--dry-run")


def test_later_logging_goes_where_the_fit_went_and_a_users_own_run_keeps_a_fit_online(monkeypatch):
    calls, run = [], Mock(id="abc", offline=False, project="theirs", entity="lab", group="")
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setattr("wandb.init", lambda **given: calls.append(given) or run)
    monkeypatch.setattr("wandb.run", Mock(offline=False))
    monkeypatch.setattr(tracking, "WandbLogger", Mock())
    with tracking.tracked(tracking.Tracking(), Path("run"), {"simulated": False, "benchmark": "Recorded"}, []):
        Path("run/wandb/run-1-abc").mkdir()
    stored = Mock(path=Path("run"), config={"tracking": {}}, metrics={"simulated": False})
    tracking.log_later(stored, {}, Path("evidence.png"), [])
    assert [call["mode"] for call in calls] == ["online"] * 2
    assert [calls[1][name] for name in ("id", "resume", "entity", "project")] == ["abc", "allow", "lab", "theirs"]
    with pytest.raises(steer_pl.SteerError, match="TEAM/PROJECT"):
        tracking.Tracking(project="a:b")


def test_without_a_login_it_goes_offline(cli, small_npz, monkeypatch, tmp_path):
    for name in ("WANDB_MODE", "WANDB_API_KEY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("wandb.login", lambda **_: False)
    assert "W&B logged offline" in cli("fit", f"--data.path={small_npz}", *SETTLED_FLAGS, "--tracking.mode=auto")
    assert "wandb login" in cli("dashboard", fails=True)


@pytest.mark.parametrize(
    "flags",
    [["--trainer.max_epochs=1", "--tracking.mode=disabled"], [*SETTLED_FLAGS, *LEARNED]],
    ids=["default", "paper"],
)
def test_held_out_sessions_and_the_truth_never_reach_the_scored_weights(cli, small_npz, flags):
    arrays, rng = dict(np.load(small_npz)), np.random.default_rng(0)
    for name, first in {
        "activity": 24,
        "stimulus": 24,
        "protocol": 24,
        "true_connectivity": 0,
        "true_parameters": 0,
    }.items():
        arrays[name][first:] = 3 * rng.standard_normal(arrays[name][first:].shape)
    np.savez("scrambled.npz", **arrays)
    for name, path in (("plain", small_npz), ("scrambled", "scrambled.npz")):
        cli("fit", f"--data.path={path}", f"--run_dir={name}", *flags)
    torch.testing.assert_close(weights_of("plain", True), weights_of("scrambled", True), atol=0, rtol=0)
    assert not torch.equal(weights_of("plain")["dynamics.base"], weights_of("scrambled")["dynamics.base"])
    assert metrics_of("plain")["test/ev_inferred"] != metrics_of("scrambled")["test/ev_inferred"]


def wait_for(pattern, process):
    while not list(Path().glob(pattern)):
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.02)


@pytest.mark.parametrize("model", [[], LEARNED], ids=["default", "paper"])
@pytest.mark.slow
def test_a_killed_fit_resumes_to_the_same_result(small_npz, model):
    command = [*STEER_PL, "fit", f"--data.path={small_npz}", *SETTLED_FLAGS, *model, "--trainer.max_epochs=12"]
    subprocess.run([*command, "--run_dir=whole"], check=True)
    with subprocess.Popen([*command, "--run_dir=killed"]) as process:
        wait_for("killed/checkpoints/last.ckpt", process)
        process.kill()
    with pytest.raises(SteerError, match="did not finish"):
        steer_pl.load("killed")
    resumed = subprocess.run(
        [*STEER_PL, "fit", "--config=killed/config.yaml", "--run_dir=killed"],
        check=True,
        capture_output=True,
        text=True,
    )
    assert "Resumed" in resumed.stdout
    torch.testing.assert_close(weights_of("killed"), weights_of("whole"), atol=0, rtol=0)


@pytest.mark.slow
def test_two_processes_match_one(cli, small_npz, monkeypatch):
    """Adam's first moment is a weighted sum of the gradients so far."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    flags = [
        f"--data.path={small_npz}",
        *SETTLED_FLAGS,
        *LEARNED,
        "--data.batches_per_epoch=2",
        "--model.lambda_slow=1",
    ]
    cli("fit", *flags, "--run_dir=one")
    subprocess.run([*STEER_PL, "fit", *flags, "--trainer.strategy=ddp", "--trainer.devices=2"], check=True, timeout=300)
    (two,) = Path("checkpoints").iterdir()
    one_state, two_state = (
        torch.load(run / "checkpoints/last.ckpt", weights_only=True)["optimizer_states"][0]["state"]
        for run in (Path("one"), two)
    )
    assert one_state.keys() == two_state.keys()
    for key in one_state:
        torch.testing.assert_close(one_state[key]["exp_avg"], two_state[key]["exp_avg"], atol=1e-6, rtol=1e-3)
    for key in ("val/loss", "test/ev_inferred", "test/ev_forecast", "test/w_norm_alignment"):
        assert metrics_of(two)[key] == pytest.approx(metrics_of("one")[key], abs=1e-3)
    assert len(list(two.glob("logs/*"))) == 1


def test_a_run_moves_and_is_never_overwritten(cli, linear):
    run, *_ = linear
    before = run.connectivity()
    assert "never overwritten" in cli("fit", "--config=bcm", f"--run_dir={run.path}", fails=True)
    shutil.move(run.path, "moved")
    assert f"{run.metrics['test/ev_forecast']:.4f}" in cli("test", "moved")
    assert f"{run.metrics['val/ev_inferred']:.4f}" in cli("validate", "moved")
    Path("moved/recordings.npz").unlink()
    np.testing.assert_array_equal(steer_pl.load("moved").connectivity(), before)
    assert "recordings.npz is missing" in cli("test", "moved", fails=True)


class Payload:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def test_loading_runs_no_code(cli, linear):
    run, *_ = linear
    config = run.path / "config.yaml"
    config.write_text(config.read_text().replace("steer_pl.datasets.Recorded", "subprocess.Popen"))
    assert "not a steer-pl dataset" in cli("test", run.path, fails=True)
    torch.save({"weights": Payload()}, run.path / "checkpoints/model.pt")
    with pytest.raises(SteerError, match="never loaded"):
        steer_pl.load(run.path)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model.rnak=2"], "Did you mean 'model.rank'"),
        (["--data.horizn=2"], "Did you mean 'data.horizon'"),
        (["--data.read.nocth=50"], "Did you mean 'data.read.notch'"),
        (["--config=typo.yaml"], "typo.yaml.*Did you mean 'model.learning_rate'"),
        (["--config=bmc"], "neither a file nor a preset"),
        (["--model.rank=two"], "model.rank"),
        (["--model.rank=0"], "model.rank is 0"),
        (["--data.horizon=200"], "small.npz.*too short for a horizon of 200"),
        (["--data.path=few.npz", *LEARNED], "few.npz.*Too few sessions for a baseline"),
        (["--data.path=one.npz"], "one.npz.*needs two sessions"),
        (["--data.path=infinite.npz"], "infinite.npz.*infinite value"),
        (["--data.path=none.npz"], "none.npz.*no such file"),
        ([*LEARNED, "--model.learning_rate=1000", "--trainer.max_epochs=5"], "diverged.*learning_rate"),
    ],
)
def test_a_fault_gets_a_clear_error(cli, small_npz, flags, message):
    Path("typo.yaml").write_text("model:\n  learning_rat: 1\n")
    np.savez("few.npz", activity=np.ones((3, 60, 2)))
    np.savez("one.npz", activity=np.ones((1, 60, 2)))
    np.savez("infinite.npz", activity=np.full((9, 60, 2), np.inf))
    error = cli("fit", f"--data.path={small_npz}", *SETTLED_FLAGS, *flags, fails=True)
    assert pd.Series([error]).str.contains(message).item(), error


def test_with_patience_a_fit_slows_down_and_ends_once_validation_stops_improving(small_npz):
    still = {"learning_rate": 1e-12, "patience": 2, "batches_per_epoch": 3}  # so validation never improves
    run = steer_pl.fit(small_npz, config="baselines/mdssm", **QUIET | still)
    last = torch.load(run.path / "checkpoints/last.ckpt", weights_only=True)
    assert last["global_step"] == 3 * (1 + 2 * 4) and last["optimizer_states"][0]["param_groups"][0]["lr"] == 1e-12 / 16


def test_counts_with_a_silent_channel_gaps_and_no_stimulus(quick_fit):
    network = LinearLaw(units=5)
    rates = np.exp(network.run(blocks(network.rng, 12, 2))[0]["activity"])
    counts = network.rng.poisson(5 * rates).astype(np.uint8)
    counts[..., 0] = 0
    mask = network.rng.random(counts.shape) > 0.01
    mask[3, :, 2] = mask[5, 40:60] = False
    run = quick_fit(Recordings(counts, mask=mask), tau=None, observation="auto")
    assert run.metrics["test/ev_inferred"] > run.metrics["test/ev_persistence"]
    assert np.isfinite(run.forecast(3).connectivity()).all()


def test_no_slow_step_goes_from_one_subject_to_the_next(quick_fit):
    parts = [LinearLaw().run(blocks(np.random.default_rng(seed), 30, 2))[0] for seed in (1, 2)]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    subjects, interleaved = np.repeat(["a", "b"], 30), np.arange(60).reshape(2, 30).T.ravel()
    apart = quick_fit(Recordings(**arrays, subjects=subjects), max_epochs=0)
    mixed = quick_fit(
        Recordings(**{k: v[interleaved] for k, v in arrays.items()}, subjects=subjects[interleaved]), max_epochs=0
    )
    for name in "ab":
        np.testing.assert_array_equal(mixed.subject(name).connectivity(), apart.subject(name).connectivity())
    np.testing.assert_array_equal(mixed.protocol, apart.protocol.iloc[interleaved])
    with pytest.raises(SteerError, match="several subjects"):
        apart.forecast(np.ones((2, 2)))


@pytest.mark.parametrize("baseline", ["static", "ridge", "plrnn", "mdssm", "mdssm_low_rank"])
@pytest.mark.slow
def test_each_baseline_fits_and_beats_persistence(cli, small_npz, baseline):
    cli(
        "fit",
        f"--config=baselines/{baseline}",
        f"--data.path={small_npz}",
        "--run_dir=run",
        "--tracking.mode=disabled",
        "--trainer.max_epochs=1",
    )
    run = steer_pl.load("run")
    assert run.metrics["test/ev_inferred"] > run.metrics["test/ev_persistence"] + 0.3
    assert run.connectivity().shape == (40, 6, 6)
    assert "no law" in cli("explain", "run", fails=True)
    cli("report", "run")


def test_staged_training_leaves_the_fast_dynamics_alone_in_its_second_stage(cli, small_npz, monkeypatch):
    from steer_pl.training.paper_module import PaperModule

    snapshots = []
    monkeypatch.setattr(
        PaperModule,
        "on_train_epoch_end",
        lambda self: snapshots.append({k: v.clone() for k, v in self.model.named_parameters()}),
    )
    cli(
        "fit",
        f"--data.path={small_npz}",
        *SETTLED_FLAGS,
        *LEARNED,
        "--model.staged=true",
        "--trainer.max_epochs=10",
        "--data.batches_per_epoch=2",
    )
    for first, last, changes_law in ((0, 6, False), (6, 9, True)):
        changed = {name for name in snapshots[0] if not torch.equal(snapshots[first][name], snapshots[last][name])}
        assert {name.startswith("law.") for name in changed} == {changes_law}


def test_a_fit_from_memory_resumes_by_the_command_that_its_error_gives(cli, quick_fit):
    run = quick_fit(steer_pl.Recordings(**LinearLaw().run(np.ones((10, 2)), steps=100)[0]), run_dir="run")
    Path("run/metrics.json").unlink()
    assert "Resumed" in cli("fit", "--config=run/config.yaml", "--run_dir=run")
    np.testing.assert_array_equal(steer_pl.load("run").connectivity(), run.connectivity())


@pytest.mark.slow
def test_a_channel_that_first_appears_in_the_held_out_sessions_does_no_harm():
    recordings = unchanging("lost channels", 100, 12, noise=0)
    assert np.isnan(recordings.activity[:7]).all((0, 1, 2)).any()
    run = steer_pl.fit(recordings, **QUIET)
    assert run.metrics["test/ev_inferred"] > 0.7 and np.linalg.norm(run.change().estimate) < 0.05
