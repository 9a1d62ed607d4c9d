"""What `update` saves over a fresh fit, and whether the number of threads changes an answer. Data are simulated.

python benchmarks/daily_loop.py [--circuits 3]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from faults import FORMS, RULES
from scaling import QUIET

import steer_pl
from steer_pl.analysis.controls import CLAIMS
from steer_pl.readers.npz import write_npz
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.faults import recorded_with

SESSIONS, UNITS = 13, 36


def timed(*arguments: str, threads: int = 1) -> float:
    """The whole command, with its imports."""
    began, environment = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": str(threads)}
    subprocess.run([sys.executable, "-m", "steer_pl", *arguments], check=True, env=environment, capture_output=True)
    return time.perf_counter() - began


def verdicts(run: steer_pl.Run) -> list[bool | None]:
    return [run.rule().supported, *(run.controls()[claim]["supported"] for claim in CLAIMS)]


def measure(seed: int, folder: Path) -> str:
    experiment = Experiment(FORMS[seed % 2], RULES[seed % 3], seed, units=UNITS)
    simulation = experiment.run(experiment.blocks(SESSIONS))[0]
    activity, stimulus = recorded_with(None, simulation.activity, simulation.stimulus, seed)
    for name, part in (("all", slice(None)), ("old", slice(-1))):
        own = steer_pl.Recordings(activity[part], stimulus[part], protocol=simulation.protocol[part], simulated=True)
        write_npz(folder / f"{name}.npz", own)

    def fit(data: str, run: str, threads: int = 1) -> float:
        return timed("fit", f"--data.path={folder / data}.npz", f"--run_dir={folder / run}", *QUIET, threads=threads)

    fit("old", "old")
    fresh, _ = fit("all", "one"), fit("all", "two", 2)
    updated = timed(
        "update", str(folder / "old"), f"--data.path={folder / 'all.npz'}", f"--run_dir={folder / 'updated'}"
    )
    one, two = (steer_pl.load(folder / name) for name in ("one", "two"))
    change = one.change()
    apart = np.max(np.abs(two.change().estimate - change.estimate) / (change.upper - change.lower + 1e-30))
    return (
        f"A fresh fit takes {fresh:.0f} s, and an update {updated:.0f} s. Two threads move an estimate by at most "
        f"{apart:.3f} of its band, and give {'the same' if verdicts(one) == verdicts(two) else 'OTHER'} verdicts."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--circuits", type=int, default=3)
    for seed in range(100, 100 + parser.parse_args().circuits):
        with tempfile.TemporaryDirectory() as folder:
            print(f"Simulated circuit {seed}: {measure(seed, Path(folder))}", flush=True)


if __name__ == "__main__":
    main()
