"""Sweeps on stand-ins for Slurm's commands."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from steer_pl.workflows.slurm import run_on_slurm
from tests.training.test_fit import STEER_PL, wait_for
from tests.training.test_sweep import write_sweep

submitit = pytest.importorskip("submitit")
SUBMIT = 'n=$(($(ls submitted | wc -l) + 1)); cp "$1" submitted/$n; echo "Submitted batch job $n"'
RUN = "(SLURM_JOB_ID=1 SLURM_NTASKS=1 SLURM_PROCID=0 sh submitted/1) >>job.log 2>&1 &"


@pytest.fixture
def slurm(monkeypatch):
    """Jobs are in the states that the file `states` lists."""

    def install(**scripts):
        usual = {
            "sbatch": SUBMIT,
            "srun": f'while [ "$1" != "{sys.executable}" ]; do shift; done; echo $$ >pid; exec "$@"',
            "sacct": "echo 'JobID|State|NodeList'; cat states",
            "scancel": 'echo "$@" >>cancelled',
        }
        for name, script in (usual | scripts).items():
            Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
            Path("bin", name).chmod(0o700)

    for folder in ("bin", "submitted"):
        Path(folder).mkdir()
    Path("states").touch()
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}:{os.environ['PATH']}")
    monkeypatch.setattr(submitit.SlurmJob, "watcher", submitit.slurm.slurm.SlurmInfoWatcher())
    install()
    return install


def test_arrays_keep_within_the_limit_take_turns_and_are_cancelled_on_ctrl_c(slurm, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(submitit.helpers, "as_completed", interrupted)
    with pytest.raises(KeyboardInterrupt):
        list(run_on_slurm(dict.fromkeys(map(str, range(1003)), print), Path("logs"), {"mem_gb": 1.5}, 4))
    first, second = (Path("submitted", name).read_text() for name in "12")
    assert "--array=0-999%4" in first and "--mem=1536M" in first and "dependency" not in first
    assert "--array=0-2%3" in second and "--dependency=afterany:1" in second
    assert Path("cancelled").read_text() == "1 2\n"


def test_a_second_call_submits_only_what_is_no_longer_queued(slurm, monkeypatch):
    monkeypatch.setattr(submitit.helpers, "as_completed", lambda jobs, **_: jobs)
    tasks = dict.fromkeys("abc", print)
    list(run_on_slurm(tasks, Path("logs"), {}, None))
    Path("states").write_text("1_0|RUNNING|here\n1_1|CANCELLED|here\n1_2|PENDING|here\n")
    assert sorted(run_on_slurm(tasks, Path("logs"), {}, None)) == ["a", "b", "c"]
    assert json.loads(Path("logs/submitted.json").read_text()) == {"a": "1_0", "b": "2", "c": "1_2"}


@pytest.mark.slow
def test_a_job_whose_time_is_up_is_requeued_and_resumes(slurm, small_npz):
    # The next attempt begins once the last has ended, as on a cluster.
    slurm(
        sbatch=f"{SUBMIT}\n{RUN}",
        scontrol=f'echo "$@" >requeued; p=$(cat pid)\n(tail --pid $p -f /dev/null; {RUN}) >/dev/null 2>&1 &',
    )
    write_sweep(
        small_npz,
        executor="slurm",
        slurm={"partition": "short", "mem": "8G", "time": 1},
        grid={"trainer.max_epochs": [6]},
    )
    with subprocess.Popen([*STEER_PL, "sweep", "grid.yaml", "--out=out"]) as process:
        try:
            wait_for("out/*/checkpoints/last.ckpt", process)
            os.kill(int(Path("pid").read_text()), signal.SIGUSR2)
            assert process.wait(300) == 0
        finally:
            process.kill()
    assert all(flag in Path("submitted/1").read_text() for flag in ("--partition=short", "--mem=8G"))
    assert (
        Path("requeued").read_text() == "requeue 1\n" and "Resumed" in next(Path("out/logs").glob("*.txt")).read_text()
    )
    assert json.loads(next(Path("out").glob("*/metrics.json")).read_text())["test/ev_inferred"] > 0.5
