"""The untouched `recordings` preset on CSV files of spikes and pulses, from networks that NEST simulates.

    python benchmarks/spiking.py [--quick] [--set develop|report] [--out FOLDER] [--jobs N] [--spikenet FILE]

Networks and results are kept in FOLDER, and what it already holds is skipped. docs/benchmarks.md has the method.
"""

import argparse
import json
import os
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import nest_networks
import numpy as np
import pandas as pd
import torch
from calibration import verdicts
from session_glms import coupling_by_session
from workers import workers

import steer_pl
from steer_pl.analysis.controls import CLAIMS
from steer_pl.metrics.connectivity import pearson
from steer_pl.reproduction.benchmarks import keep_table

FIRST_SEEDS, SEEDS = {"develop": 0, "report": 100}, 3
_EVOKED, _SYNAPTIC = (0, 0.015), (0.002, 0.008)  # seconds after a pulse, and after a spike


def networks(first_seed: int) -> list[tuple[str, str, int]]:
    """Both wirings learn. Those that do not take turns."""
    wirings = list(nest_networks.WIRINGS)
    return [
        (kind, wiring, first_seed + seed)
        for seed in range(SEEDS)
        for kind in nest_networks.KINDS
        for wiring in (wirings if kind == "stdp" else [wirings[seed % 2]])
    ]


def rivals(folder: Path, groups: np.ndarray) -> dict[str, np.ndarray]:
    """Each unit's spikes just after a lone pulse to the sender's site, and a regression in each session alone."""
    evoked, regressed, units = [], [], len(groups)
    for row in pd.read_csv(folder / "manifest.csv").itertuples():
        spikes, pulses = pd.read_csv(folder / row.file).sort_values("time"), pd.read_csv(folder / row.events)
        lone = pulses[(pulses.time.diff().fillna(1) > 0.1) & (pulses.time.diff(-1).fillna(-1) < -0.1)]
        ticks = (spikes.time.to_numpy() * 1000).astype(int).clip(0)
        fired = np.zeros((ticks.max() + 200, units), np.float32)
        fired[ticks, spikes.unit] = 1
        starts = {site: (own.time.to_numpy() * 1000).astype(int)[:, None] for site, own in lone.groupby("site")}
        counts = {
            site: fired[own + np.arange(1000 * _EVOKED[1], dtype=int)].sum(1).mean(0) for site, own in starts.items()
        }
        evoked.append(np.column_stack([counts[site] for site in groups]) * (groups[:, None] != groups))
        lags = range(*(round(1000 * edge) for edge in _SYNAPTIC))
        columns = [sum(np.roll(fired, lag, 0) for lag in lags), np.ones((len(fired), 1), np.float32)]
        for _, own in pulses.groupby("site"):
            given = np.bincount((own.time.to_numpy() * 1000).astype(int), minlength=len(fired)).astype(np.float32)
            columns.append(np.column_stack([np.roll(given, lag) for lag in range(20)]))
        design = np.hstack(columns)
        weights = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ fired)
        regressed.append(weights[:units].T * (1 - np.eye(units)))
    return {"evoked": np.array(evoked), "regression": np.array(regressed)}


@torch.no_grad()
def score(run: steer_pl.Run, folder: Path) -> dict[str, float]:
    """Of the model that never saw the held-out sessions. Pathways are those between different groups."""
    truth, fitted = np.load(folder / "truth.npz"), run._stored.scored
    groups, seen, test = truth["groups"], fitted.split.seen, fitted.split.test
    members = (groups[:, None] == np.unique(groups)) / (groups[:, None] == np.unique(groups)).sum(0)
    between = ~np.eye(members.shape[1], dtype=bool)

    def by_pathway(weights: np.ndarray) -> np.ndarray:
        return (members.T @ weights @ members)[:, between]

    def change(weights: np.ndarray) -> np.ndarray:
        return weights[test] - weights[seen].mean(0)

    inferred = fitted.model.connectivity(fitted.scales).numpy()
    scores = {"norm": float(np.linalg.norm(change(inferred)))}
    if not np.ptp(truth["weights"], axis=0).max() > 1e-6:
        return scores
    true = truth["pathways"][:, between] if "pathways" in truth else by_pathway(truth["weights"])
    glms = coupling_by_session(steer_pl.read(folder / "manifest.csv"), seen)
    for name, weights in {"model": inferred, "glm": glms, **rivals(folder, groups)}.items():
        scores[f"pairs_{name}"] = pearson(change(weights), change(truth["weights"]))
        scores[f"pathways_{name}"] = pearson(change(by_pathway(weights)), change(true))
    start = fitted.model.scales(fitted.history.causal[seen[-1:]])
    path = by_pathway(fitted.model.connectivity(torch.cat([start, fitted.free_run(seen[-1], test)])).numpy())
    forecast, happened = path[1:] - path[0], true[test] - true[seen[-1]]
    forecast *= abs(np.vdot(forecast, happened)) / max(np.vdot(forecast, forecast), 1e-30)  # the units differ
    return scores | {"skill": float(1 - np.square(happened - forecast).sum() / np.square(happened).sum())}


def save_spikenet(path: Path, folder: Path) -> None:
    """The network of Shupe and Fetz's simulator. Its pathways' truth includes the units that were not recorded."""
    arrays, sites, spikes, events = dict(np.load(path)), np.array(list("ABC")), [], []
    for session in range(len(arrays["weights"])):
        fired, given = (arrays[f"{kind}_sessions"] == session for kind in ("spike", "pulse"))
        spikes.append(pd.DataFrame({"time": arrays["spike_times"][fired], "unit": arrays["spike_units"][fired]}))
        pulses = {"time": arrays["pulse_times"][given], "site": sites[arrays["pulse_sites"][given]]}
        events.append(pd.DataFrame(pulses | {"amplitude": np.where(arrays["pulse_is_test"][given], 3, 2)}))
    network = nest_networks.Network(spikes, events, sites[arrays["unit_column"]], arrays["weights"])
    nest_networks.save(network, folder)
    np.savez(folder / "truth.npz", groups=network.groups, weights=network.weights, pathways=arrays["column_weights"])


def measure(out: Path, network: tuple[str, str, int]) -> dict[str, Any]:
    folder = out / "-".join(map(str, network))
    if not (folder / "manifest.csv").exists():
        nest_networks.save(nest_networks.simulate(*network), folder)
    if not (folder / "scores.json").exists():
        with tempfile.TemporaryDirectory() as scratch:
            quiet, began = {"tracking.mode": "disabled", "enable_progress_bar": False}, time.perf_counter()
            run = steer_pl.fit(folder / "manifest.csv", run_dir=Path(scratch) / "run", **quiet)
            seconds, found = time.perf_counter() - began, verdicts(run)
        scores = {"seconds": seconds} | score(run, folder) | {claim: found[claim] for claim in CLAIMS}
        (folder / "scores.json").write_text(json.dumps(scores))
    return dict(zip(("kind", "wiring", "seed"), network, strict=True)) | json.loads(
        (folder / "scores.json").read_text()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="two networks")
    parser.add_argument("--set", choices=FIRST_SEEDS, default="develop")
    parser.add_argument("--out", type=Path, default=Path("checkpoints/spiking"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--spikenet", type=Path, metavar="FILE", help="score its conditioning.npz instead")
    options = parser.parse_args()
    wanted = networks(FIRST_SEEDS[options.set])[: 2 if options.quick else None]
    if options.spikenet:
        wanted = [("stdp", "spikenet", 0)]
        save_spikenet(options.spikenet, options.out / "stdp-spikenet-0")
    with workers(options.jobs) as pool:
        table = pd.DataFrame(pool.map(partial(measure, options.out), wanted)).set_index(["kind", "wiring", "seed"])
    table["norm"] = table["norm"].to_numpy() / table["norm"]["stdp"][table.index.droplevel("kind")].to_numpy()
    if options.set == "report" and not (options.quick or options.spikenet):
        keep_table("spiking", table)
    source = "Shupe and Fetz" if options.spikenet else options.set
    print(f"Simulated spiking networks ({source}). The norm of ΔW is relative to that under STDP.")
    print(table.sort_index(ascending=[False, True, True]).round(2).to_string(na_rep=""))


if __name__ == "__main__":
    main()
