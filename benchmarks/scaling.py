"""How a fit's time grows with the subjects, and what a second process gains. Each process has one thread.

python benchmarks/scaling.py [--subjects 2]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import steer_pl
from steer_pl.readers.npz import write_npz
from steer_pl.simulators.cohorts import simulate_cohort

QUIET = ["--tracking.mode=disabled", "--trainer.enable_progress_bar=false"]


def fit(data: Path, processes: int) -> tuple[steer_pl.Run, float]:
    """With the whole command's time."""
    run_dir, began = data.with_name(f"{data.stem}-{processes}"), time.perf_counter()
    flags = [f"--data.path={data}", f"--run_dir={run_dir}", f"--trainer.devices={processes}", *QUIET]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-m", "steer_pl", "fit", *flags], check=True, env=environment, capture_output=True)
    return steer_pl.load(run_dir), time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--subjects", type=int, default=2, help="in the small cohort; the large has ten times as many")
    fewest, runs = parser.parse_args().subjects, []
    with tempfile.TemporaryDirectory() as folder:
        for subjects, processes in ((fewest, 1), (10 * fewest, 1), (10 * fewest, 2)):
            data = Path(folder) / f"{subjects}.npz"
            write_npz(data, simulate_cohort("voltage", "bcm", 100, subjects - subjects // 2, subjects // 2)[0])
            run, seconds = fit(data, processes)
            print(f"{subjects} simulated subjects, {processes} process(es): {seconds:.0f} s,", end=" ")
            print(f"or {run.metrics['fit/seconds']:.1f} s without the imports", flush=True)
            runs.append(run)
    apart = max(np.ptp([run.subject(name).connectivity() for run in runs[1:]], axis=0).max() for name in run.subjects)
    print(f"The weights of one process and of two differ by at most {apart:g}")


if __name__ == "__main__":
    main()
