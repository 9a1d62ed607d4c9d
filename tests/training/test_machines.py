"""Schedulers, several processes, terminals and folders that cannot be written to."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import DEFAULT, Mock, patch

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback

import steer_pl
from steer_pl._files import atomic, write_text
from steer_pl.cli.parser import build_parser
from tests.conftest import ROOT, SETTLED_FLAGS
from tests.networks import LinearLaw
from tests.training.test_fit import STEER_PL, wait_for, weights_of

STORED = ROOT / "tests/stored/format_2"
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "PYTHONPATH": str(ROOT)}
TWO = ["--trainer.strategy=ddp", "--trainer.devices=2"]


def steer(*arguments, **environment):
    command = [*STEER_PL, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, timeout=300)


@pytest.mark.slow
def test_a_task_of_a_scheduler_is_a_fit_of_its_own_and_needs_no_home_or_cache():
    Path("file").touch()  # nobody can make a folder within a file
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(Path("file/home").absolute()))
    slurm = {"SLURM_NTASKS": "4", "SLURM_PROCID": "1", "SLURM_LOCALID": "1", "SLURM_JOB_NAME": "fit"}
    flags = ["--config=bcm", "--data.sessions=10", "--data.units=10", "--data.cache_dir=file/data", "--run_dir=run"]
    done = steer("fit", *flags, *SETTLED_FLAGS, "--tracking.mode=offline", WANDB_PROJECT="our-lab", **places, **slurm)
    assert done.returncode == 0 and steer_pl.load("run").metrics["simulated"], done.stderr
    assert b"our-lab" in next(Path("run/wandb").glob("offline-run-*/*.wandb")).read_bytes()


def test_a_kernel_compiles_without_a_place_for_its_cache(monkeypatch):
    from steer_pl._compiling import cached_njit

    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert cached_njit()(lambda x: x + 1)(1) == 2


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["checkpoints/last.ckpt", "figures/rollout.png"], ids=["training", "refit"])
def test_sigterm_fails_loudly_and_the_fit_resumes_to_the_same_weights(cli, small_npz, stage):
    flags = [f"--data.path={small_npz}", *SETTLED_FLAGS, "--trainer.max_epochs=4"]
    with subprocess.Popen([*STEER_PL, "fit", *flags, "--run_dir=run"], stderr=subprocess.PIPE, text=True) as process:
        wait_for(f"run/{stage}", process)
        process.send_signal(signal.SIGTERM)
        assert "Resume it: steer-pl fit --config" in process.stderr.read() and process.wait() == 143
    cli("fit", "--config=run/config.yaml", "--run_dir=run")
    cli("fit", *flags, "--run_dir=whole")
    torch.testing.assert_close(weights_of("run"), weights_of("whole"), atol=0, rtol=0)


class PressesControlC(Callback):
    def on_train_start(self, trainer, module):
        signal.raise_signal(signal.SIGINT)


def test_ctrl_c_says_how_to_resume(small_npz, capfd):
    from steer_pl.cli.main import main

    pressing = "--trainer.callbacks=tests.training.test_machines.PressesControlC"
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it
    try:
        with pytest.raises(SystemExit, match="130"):
            main(["fit", f"--data.path={small_npz}", "--config=baselines/plrnn", "--tracking.mode=disabled", pressing])
    finally:
        assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert "Resume it: steer-pl fit --config" in capfd.readouterr().err


@pytest.mark.slow
def test_a_fit_under_a_wandb_agent_logs_to_the_agents_run():
    """W&B's own agent starts the fit. Only the server's order to do so is made up."""
    from wandb.wandb_agent import Agent

    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    sweep = yaml.safe_load((ROOT / "conf/sweeps/wandb.yaml").read_text())
    chosen = {"model.rank": 3, "data.sessions": 20, "data.units": 10, "trainer.max_steps": 3}
    with patch.dict(os.environ, WANDB_SWEEP_ID="sweep123", WANDB_PROJECT="our-lab", PATH=path):
        agent = Agent(Mock(), None)
        agent._sweep_command = [*sweep["command"], "--data.batches_per_epoch=3"]
        arguments = {name: {"value": value} for name, value in chosen.items()}
        agent._command_run({"run_id": "trial456", "program": sweep["program"], "args": arguments})
        assert agent._run_processes["trial456"].wait(300) == 0
    (log,) = Path("checkpoints").glob("*/wandb/offline-run-*/run-trial456.wandb")
    assert all(word in log.read_bytes() for word in (b"sweep123", b"our-lab", sweep["metric"]["name"].encode()))
    assert steer_pl.load(log.parents[2]).motif_scales.shape[1] == 3


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_file_that_another_program_holds_open_is_waited_for_and_never_lost(monkeypatch, refusals):
    """As on Windows."""
    path, replace = Path("é" * 120 + ".csv"), os.replace
    write_text(path, "old")
    monkeypatch.setattr("time.sleep", lambda _: None)
    monkeypatch.setattr(Path, "replace", lambda *paths: attempt(*paths))
    attempt = Mock(side_effect=[*[PermissionError] * refusals, DEFAULT], wraps=replace)
    with nullcontext() if refusals == 2 else pytest.raises(steer_pl.SteerError, match=f"{path} .* Close it"):
        write_text(path, "new")
    assert list(Path().iterdir()) == [path] and path.read_text() == ("new" if refusals == 2 else "old")


def test_a_cache_that_another_process_wrote_first_is_left_in_place():
    with atomic(Path("cache"), cache=True) as scratch:
        scratch.write_text("second")
        Path("cache").write_text("first")
    assert Path("cache").read_text() == "first"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["traces", "spikes"])
def test_two_processes_resume_a_fit_from_its_own_recordings(quick_fit, kind):
    rng = np.random.default_rng(0)
    spikes = [{unit: rng.uniform(0, 5, 200) for unit in "abc"} for _ in range(6)]
    if kind == "spikes":
        run = quick_fit(steer_pl.Recordings.from_spikes(spikes, 5), run_dir="run", observation="spikes")
    else:
        run = quick_fit(steer_pl.Recordings(**LinearLaw().run(np.ones((10, 2)), steps=100)[0]), run_dir="run")
    config = Path("run/config.yaml")
    config.write_text(config.read_text().replace("devices: auto", "devices: 2"))
    Path("run/metrics.json").unlink()
    done = steer("fit", "--config=run/config.yaml", "--run_dir=run", **LOOPBACK)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(steer_pl.load("run").connectivity(), run.connectivity(), atol=1e-3)


class FailsInTheSecondProcess(Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.global_rank and trainer.current_epoch:
            raise RuntimeError("this process fails")


@pytest.mark.slow
def test_when_one_process_fails_the_other_does_not_hang(small_npz):
    failing = ["--trainer.callbacks=tests.training.test_machines.FailsInTheSecondProcess", "--trainer.max_epochs=3"]
    done = steer("fit", f"--data.path={small_npz}", "--run_dir=run", *SETTLED_FLAGS, *failing, *TWO, **LOOPBACK)
    assert done.returncode and b"this process fails" in done.stderr and not Path("run/metrics.json").exists()


@pytest.mark.parametrize("device", ["mps", "tpu"])
def test_a_device_without_float64_is_refused(cli, small_npz, device):
    assert "float64" in cli("fit", f"--data.path={small_npz}", f"--trainer.accelerator={device}", fails=True)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_suits_the_terminal(monkeypatch, encoding):
    from steer_pl.cli.main import main

    with open("printed", "w", encoding=encoding) as stream:
        monkeypatch.setattr(sys, "stdout", stream)
        main(["explain", str(STORED)])
        for command in build_parser()._subparsers._group_actions[0].choices:
            with pytest.raises(SystemExit, match="0"):
                main([command, "--help"])
    assert "dc1 = " in Path("printed").read_text(encoding)


def test_a_reader_that_stops_early_gets_no_error():
    with subprocess.Popen([*STEER_PL, "explain", STORED], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


@pytest.mark.parametrize("version", ["1", "2", "2_spikes"])
def test_a_run_pickles_without_its_folder_and_shows_in_a_notebook(version):
    run = steer_pl.load(shutil.copytree(ROOT / f"tests/stored/format_{version}", "<b>run"))
    pickled = pickle.dumps(run)
    shutil.rmtree("<b>run")
    np.testing.assert_array_equal(pickle.loads(pickled).connectivity(), run.connectivity())
    assert "&lt;b&gt;run" in run._repr_html_()


@pytest.mark.parametrize(
    "damage",
    [
        lambda run: run["description"]["protocol"][0].pop(),
        lambda run: run["description"]["protocol"].pop(),
        lambda run: run["description"]["channel_names"].pop(),
        lambda run: run["blueprint"]["law_shape"].update(degree=3841),
        lambda run: run["blueprint"].update(channels=10**5),
        lambda run: run["split"]["test"].append(10**30),
    ],
)
def test_a_run_whose_description_is_ragged_gets_a_clear_error(damage):
    header = shutil.copytree(STORED, Path("run")) / "run.json"
    content = json.loads(header.read_text())
    damage(content)
    header.write_text(json.dumps(content))
    with pytest.raises(steer_pl.SteerError, match="run.json.*Restore"):
        steer_pl.load("run")
