"""The default fit on real recordings: the cultures, the flies, and resamplings of the flies.

    python benchmarks/real_data.py FOLDER [--only cultures|flies|resampled]

FOLDER holds mea/, fly/ and diverging/. docs/benchmarks.md has the method.
"""

import argparse
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cohorts import fitted
from workers import workers

import steer_pl
from steer_pl.datasets import Mea

RESAMPLINGS = 50
ODOUR, SHOCK, SHOCKED_TRIALS = slice(25, 50), slice(44, 49), [3, 5, 7, 9, 11, 14, 16]
CULTURES = ("bic", "mix0")  # each is fitted as a cohort


def read_flies(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Each trial is a session, and each fly a channel. OCT and MCH take turns."""
    files = (f"realSCREEN_112pt2.xlsx_finaldata{('O', 'M+S')[k % 2]}_timepoint{k // 2 + 1}.csv" for k in range(17))
    activity, stimulus = np.array([np.loadtxt(folder / file, delimiter=",") for file in files]), np.zeros((17, 100, 3))
    stimulus[::2, ODOUR, 0] = stimulus[1::2, ODOUR, 1] = stimulus[SHOCKED_TRIALS, SHOCK, 2] = 1
    return activity, stimulus


def recordings_of(folder: Path, kind: str, name: Any) -> steer_pl.Recordings:
    if kind == "cultures" and name in CULTURES:
        return Mea(str(folder / "mea"), name, None).contents[0]
    line = "diverging" if name == "diverging" or (kind == "resampled" and name % 2) else "fly"
    if line == "fly":
        activity, stimulus = read_flies(folder / "fly")
    else:
        arrays = np.load(folder / "diverging" / ("culture.npz" if kind == "cultures" else "flies.npz"))
        activity, stimulus = arrays["activity"], arrays["stimulus"]
    if kind == "resampled":
        rng, (trials, _, flies) = np.random.default_rng(name), activity.shape
        kept = np.sort(rng.permutation(trials)[: rng.integers(2, trials + 1)])
        activity = activity[kept][..., rng.permutation(flies)[: rng.integers(1, flies + 1)]] * 10 ** rng.uniform(-6, 6)
        stimulus = stimulus[kept]
    return steer_pl.Recordings(activity, stimulus)


def is_sane(run: steer_pl.Run, recordings: steer_pl.Recordings) -> bool:
    largest = np.abs(run.response(recordings.stimulus[0])).max()
    return largest < 10 * np.abs(np.array(recordings.activity)).max() and np.isfinite(run.change().upper).all()


def measure(case: tuple[Path, str, Any]) -> dict[str, Any]:
    """A fit has diverged if it fails, if a band is not finite, or if a response is ten times any that was
    recorded."""
    row = {"kind": case[1], "name": str(case[2])}
    try:
        with fitted(recordings := recordings_of(*case)) as run:
            sane = all(is_sane(run.subject(name), recordings.subject(name)) for name in run.subjects)
            scores = {name: run.metrics.get(f"test/ev_{name}") for name in ("forecast", "inferred", "frozen")}
            model = run._stored.circuits[0].fitted.model.settings.observation
            return row | {"observation": model, "diverged": not sane} | scores
    except steer_pl.SteerError as error:
        return row | {"observation": str(error), "diverged": True}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=["cultures", "flies", "resampled"])
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    names = {"cultures": [*CULTURES, "diverging"], "flies": ["fly", "diverging"], "resampled": range(RESAMPLINGS)}
    cases = [(options.folder, kind, name) for kind in options.only or names for name in names[kind]]
    with workers(options.jobs) as pool:
        table = pd.DataFrame(pool.map(measure, cases))
    print("Explained variance of the held-out sessions", table.round(3).to_string(), sep="\n")
    print(f"Diverged: {table['diverged'].sum()} of {len(table)}")


if __name__ == "__main__":
    main()
