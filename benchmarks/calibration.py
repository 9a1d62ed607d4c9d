"""How often `steer-pl controls` supports each claim, on simulated circuits whose kind of change is known."""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

import pandas as pd
import torch

import steer_pl
from steer_pl.analysis.controls import CLAIMS, judge_claims
from steer_pl.simulators.circuits import Kind, simulate_circuit
from steer_pl.training.reopen import reopen_data

KINDS = ("fixed", "gain_drift", "drifting", "driven")


def judge(kind: Kind, seed: int) -> dict[str, object]:
    """Odd seeds have block protocols; even ones draw each session's amplitudes afresh."""
    torch.set_num_threads(1)
    recordings, _ = simulate_circuit(kind, seed, blocks=seed % 2 == 1).observe()
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"tracking.mode": "disabled", "enable_progress_bar": False}
        stored = steer_pl.fit(recordings, run_dir=Path(folder) / "run", **quiet)._stored
        claims = judge_claims(stored.fitted, reopen_data(stored).source)
    return {"kind": kind, "seed": seed} | {name: bool(claim.supported) for name, claim in claims.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--circuits", type=int, default=20, help="of each kind")
    parser.add_argument("--first_seed", type=int, default=40, help="lower seeds were used in development")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.circuits)
    with multiprocessing.get_context("spawn").Pool() as pool:
        rows = pool.starmap(judge, [(kind, seed) for kind in KINDS for seed in seeds], chunksize=1)
    table = pd.DataFrame(rows).assign(all_three=lambda t: t[list(CLAIMS)].all(axis=1))
    print(f"Simulated circuits, of {options.circuits}, in which each claim is supported")
    print(table.drop(columns="seed").groupby("kind", sort=False).sum())


if __name__ == "__main__":
    main()
