"""Wall time and memory of whole fits, each in a new process with no cache of data or compiled code. Linux only."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

SMALL = ["--config=bcm", "--data.sessions=100"]
CASES = {
    "presets": {
        "bcm": ["--config=bcm"],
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


def measure(flags: list[str]) -> str:
    with tempfile.TemporaryDirectory(dir=".") as name:
        folder = Path(name).absolute()
        if "large.npz" in flags[0]:
            write_large(folder / "large.npz")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "numba"), "WANDB_MODE": "offline"}
        command = [
            sys.executable,
            "-m",
            "steer_pl",
            "fit",
            "--run_dir=run",
            "--trainer.enable_progress_bar=false",
            *flags,
        ]
        began, peak = time.perf_counter(), {"VmHWM": 0, "RssAnon": 0}
        with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                status = dict(
                    line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines()
                )
                peak = {key: max(value, int(status.get(key, "0").split()[0])) for key, value in peak.items()}
                time.sleep(0.05)
        seconds, metrics = time.perf_counter() - began, json.loads((folder / "run/metrics.json").read_text())
    scores = (
        f"{key} {metrics[f'test/{key}']:.3f}"
        for key in ("ev_inferred", "delta_w_correlation")
        if f"test/{key}" in metrics
    )
    memory = f"{peak['VmHWM'] / 1e6:5.2f} GB resident, {peak['RssAnon'] / 1e6:.2f} GB heap"
    return f"{seconds:5.0f} s, {memory}; {', '.join(scores)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only",
        nargs="+",
        choices=list(CASES),
        default=["presets", "paper", "scaling"],
        help="large needs 21 GB of disk",
    )
    for group in parser.parse_args().only:
        for name, flags in CASES[group].items():
            print(f"{name:42}{measure(flags)}", flush=True)


if __name__ == "__main__":
    main()
