import subprocess
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import yaml

from steer_pl.presets import PRESETS, preset_names
from steer_pl.runs.directory import load_run
from steer_pl.training.config import FitConfig
from steer_pl.workflows.sweep import _fit, read_sweep
from tests.conftest import SETTLED
from tests.training.test_fit import STEER_PL, wait_for


def write_sweep(path, **content):
    settings = {
        "model": SETTLED,
        "data.path": str(path),
        "data.batches_per_epoch": 5,
        "trainer.max_epochs": 1,
        "tracking.mode": "disabled",
    }
    Path("grid.yaml").write_text(yaml.safe_dump({"config": "recordings", "settings": settings} | content))


@pytest.mark.slow
def test_a_killed_sweep_resumes_survives_a_failure_and_compares(cli, small_npz):
    blocks = [{"grid": {"model.rank": [1, 2]}}, {"seeds": [0], "settings": {"data.horizon": 500}}]
    write_sweep(small_npz, seeds=[0, 1], blocks=blocks, workers=2)
    with subprocess.Popen([*STEER_PL, "sweep", "grid.yaml", "--out=out"]) as process:
        wait_for("out/*/metrics.json", process)
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in Path("out").glob("*/metrics.json")}
    again = subprocess.run([*STEER_PL, "sweep", "grid.yaml", "--out=out"], capture_output=True, text=True)
    assert again.returncode == 1 and "1 of 5 runs failed" in again.stderr and len(finished) < 4
    assert all(path.stat().st_mtime_ns == time for path, time in finished.items())
    table = pd.read_csv("out/results.csv")
    assert table["status"].tolist() == ["finished"] * 4 + ["failed"] and "horizon of 500" in table["error"].iloc[-1]
    assert yaml.safe_load(Path("out", table["run"][0], "config.yaml").read_text())["tracking"]["group"] == "grid"

    assert "steer rank=2" in cli("compare", "out", "--out=compared")
    tests = pd.read_csv("compared/tests.csv").set_index("metric")
    means = table.groupby("model.rank")["test/ev_inferred"].mean()
    assert abs(tests.loc["test/ev_inferred", "difference"]) == pytest.approx(abs(means[1] - means[2]))


@pytest.mark.slow
def test_a_lone_run_gets_every_core_and_finishes(small_npz, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    write_sweep(small_npz)
    subprocess.run([*STEER_PL, "sweep", "grid.yaml", "--out=out"], check=True, timeout=240)
    assert pd.read_csv("out/results.csv")["status"].tolist() == ["finished"]


def test_a_job_for_scores_alone_has_the_same_scores_and_claims_no_refit(small_npz, rendering):
    write_sweep(small_npz)
    (job,) = read_sweep(Path("grid.yaml")).jobs
    _fit(job, Path("whole"), "grid")
    _fit(replace(job, scores_only=True), Path("short"), "grid")
    whole, short = (load_run(Path(folder, job.name)) for folder in ("whole", "short"))
    assert short.metrics == whole.metrics | {"fit/seconds": short.metrics["fit/seconds"]}
    assert (whole.fitted.refitted_on, short.fitted.refitted_on) == (40, 0)
    assert (whole.path / "figures").exists() and not (short.path / "figures").exists()


def test_compare_refuses_runs_on_different_data(cli, linear, small_npz, quick_fit):
    assert "differ in their data" in cli("compare", linear[0].path, quick_fit(small_npz).path, fails=True)


@pytest.mark.parametrize(
    ("content", "message"), [({"seed": [1]}, "Did you mean 'seeds'"), ({"grid": {"model.rnak": [1]}}, "model.rank")]
)
def test_a_typo_is_caught_before_anything_runs(cli, small_npz, content, message):
    write_sweep(small_npz, **content)
    assert message in cli("sweep", "grid.yaml", fails=True) and not Path("checkpoints").exists()


@pytest.mark.parametrize("name", preset_names())
def test_every_preset_parses(name):
    if name == "sweeps/wandb":
        content = yaml.safe_load((PRESETS / f"{name}.yaml").read_text())
        flags = [f"--{key}={value.get('min') or value['values'][0]}" for key, value in content["parameters"].items()]
        assert FitConfig([*content["command"][3:-1], *flags]).model.settings.rank == 1
    elif name.startswith("sweeps/"):
        assert len(read_sweep(PRESETS / f"{name}.yaml").jobs) > 3
    else:
        assert FitConfig(["--config", name]).resolved()["data"]["class_path"].startswith("steer_pl.")
