"""Wall time and memory of whole fits, each in a new process. Linux only.

A cold fit has no cache of data or compiled code, and a warm one has both.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

SMALL = ["--config=bcm", "--data.sessions=100"]
CASES = {
    "default": {
        "bcm": ["--config=bcm"],
        "12 sessions x 36 channels": ["--config=bcm", "--data.sessions=12", "--data.units=36"],
    },
    "presets": {
        "lorenz": ["--config=lorenz"],
        "task_learning": ["--config=task_learning"],
    },
    "paper": {
        "paper/bcm, eager": ["--config=paper/bcm", "--model.fused=false"],
        **{f"paper/{name}": [f"--config=paper/{name}"] for name in ("bcm", "lorenz", "task_learning")},
    },
    "scaling": {
        "100 sessions x 200 samples x 50 channels": SMALL,
        "1,000 sessions": [*SMALL, "--data.sessions=1000"],
        "2,000 samples": [*SMALL, "--data.steps=2000"],
        "500 channels": [*SMALL, "--data.units=500"],
    },
    "wide": {"2,000 channels": [*SMALL, "--data.units=2000"]},
    "large": {"a 10 GB recording": ["--data.path=large.npz"]},
}


def write_large(path: Path, sessions: int = 40, samples: int = 1_000_000, channels: int = 64) -> None:
    """Simulated: noise that decays a little more slowly in each session. Written a session at a time."""
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).standard_normal((samples // 10, channels), np.float32)
    with zipfile.ZipFile(path, "w") as archive, archive.open("activity.npy", "w", force_zip64=True) as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f4", "fortran_order": False, "shape": (sessions, samples, channels)}
        )
        for session in range(sessions):
            part = lfilter([1], [1, -0.7 - 0.1 * session / sessions], np.roll(noise, session, 1), axis=0)
            stream.write(np.tile(part.astype(np.float32), (10, 1)).data)


def simulated(flags: list[str], folder: Path, environment: dict[str, str]) -> None:
    """Into the cache, since a simulator may take more time and memory than the fit."""
    data = [flag for flag in flags if not flag.startswith("--model")]
    command = [sys.executable, "-m", "steer_pl", "simulate", "--out=copy.npz", *data]
    subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, check=True)
    (folder / "copy.npz").unlink()


def measure(flags: list[str], folder: Path, environment: dict[str, str]) -> str:
    run = Path(tempfile.mkdtemp(dir=folder))
    command = [sys.executable, "-m", "steer_pl", "fit", f"--run_dir={run}", "--trainer.enable_progress_bar=false"]
    began, peak = time.perf_counter(), {"VmHWM": 0, "RssAnon": 0}
    with subprocess.Popen([*command, *flags], cwd=folder, env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            status = dict(line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines())
            peak = {key: max(value, int(status.get(key, "0").split()[0])) for key, value in peak.items()}
            time.sleep(0.05)
    seconds, metrics = time.perf_counter() - began, json.loads((run / "metrics.json").read_text())
    names = [name for name in ("ev_inferred", "delta_w_correlation") if f"test/{name}" in metrics]
    scores = ", ".join(f"{name} {metrics[f'test/{name}']:.3f}" for name in names)
    return f"{seconds:5.0f} s, {peak['VmHWM'] / 1e6:5.2f} GB resident, {peak['RssAnon'] / 1e6:.2f} GB heap; {scores}"


def run_case(group: str, name: str, folder: Path, commit: str | None) -> None:
    flags, environment = CASES[group][name], os.environ | {"WANDB_MODE": "offline"}
    if commit:  # the working folder comes first among the places that Python imports from
        command = ["git", "-C", Path(__file__).parents[1], "archive", commit, "steer_pl", "conf"]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(command))) as archive:
            archive.extractall(folder, filter="data")
    if name == "bcm":
        environment |= {"NUMBA_CACHE_DIR": str(folder / "numba")}
        print(f"{name + ', cold':42}{measure(flags, folder, environment)}", flush=True)
    elif group == "large":
        write_large(folder / "large.npz")
    else:
        simulated(flags, folder, environment)
    print(f"{name:42}{measure(flags, folder, environment)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual, needs = ["default", "presets", "paper", "scaling"], "wide needs 6 GB of disk, and large 21 GB"
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=usual, help=needs)
    parser.add_argument("--commit", help="time that commit's code, to check a change against it")
    for group in (options := parser.parse_args()).only:
        for name in CASES[group]:
            with tempfile.TemporaryDirectory(dir=".") as folder:
                run_case(group, name, Path(folder).absolute(), options.commit)


if __name__ == "__main__":
    main()
