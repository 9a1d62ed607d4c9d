"""The loop at the bench on simulated circuits: suggested sessions, designs, replanning and updates.

    python benchmarks/loop.py [--set develop|report] [--out FILE] [--jobs N]

Results are appended to FILE, and circuits that it already holds are skipped. docs/benchmarks.md has the method.
"""

import argparse
import copy
import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from calibration import FIRST_SEEDS, RECURRENT_RULES
from workers import kept_rows

import steer_pl
from steer_pl.analysis.posterior import Posterior
from steer_pl.reproduction.benchmarks import keep_table
from steer_pl.simulators.experiment import AMPLITUDES, Experiment
from steer_pl.workflows.updating import update_run

FIRST, FURTHER, TARGETS = 16, 20, 3
BOUNDS = dict(zip(("min", "max"), AMPLITUDES, strict=True))

Arrays = dict[str, np.ndarray]


class Case(NamedTuple):
    seed: int
    rule: str


def record(experiment: Experiment, protocol: Any, earlier: Arrays | None = None) -> Arrays:
    simulation = experiment.run(np.asarray(protocol))[0]
    new = {name: getattr(simulation, name) for name in ("activity", "stimulus", "protocol")}
    return {name: np.concatenate([earlier[name], values]) for name, values in new.items()} if earlier else new


def fit(arrays: Arrays, folder: Path) -> steer_pl.Run:
    quiet = {"tracking.mode": "disabled", "enable_progress_bar": False}
    return steer_pl.fit(steer_pl.Recordings(**arrays, simulated=True), run_dir=tempfile.mkdtemp(dir=folder), **quiet)


def replayed(experiment: Experiment, protocol: Any) -> np.ndarray:
    """The true change after each session, from the last recorded one. The experiment itself is left as it is."""
    return (experiment.replayed(protocol) - experiment.last_recorded)[..., : len(experiment.weights)]


def updated(run: steer_pl.Run, arrays: Arrays, folder: Path) -> steer_pl.Run:
    """As `steer-pl update`."""
    place = Path(tempfile.mkdtemp(dir=folder))
    np.savez(place / "new.npz", **arrays)
    update_run(run._stored, place / "new.npz", place / "run", [], [])
    return steer_pl.load(place / "run")


def forecast_errors(run: steer_pl.Run, experiment: Experiment, unseen: list[np.ndarray]) -> dict[str, float]:
    """Sums of squares: of the error, of the true change, and of the part of that which no scales of the motifs give."""
    true = np.concatenate([replayed(experiment, one) for one in unseen]).reshape(len(unseen) * FURTHER, -1)
    forecast = np.concatenate([run.forecast(one).change().estimate for one in unseen]).reshape(true.shape)
    patterns = Posterior(run._stored.fitted).patterns.flatten(1).numpy()
    parts = {"error": forecast - true, "change": true, "outside": true - true @ np.linalg.pinv(patterns) @ patterns}
    return {name: float(np.square(part).sum()) for name, part in parts.items()}


def designs(run: steer_pl.Run, experiment: Experiment, folder: Path) -> list[dict[str, Any]]:
    """Each target is where two random blocks would lead. Replanning comes half-way, with a refit and without."""
    rows, half = [], FURTHER // 2
    for _ in range(TARGETS):
        levels = experiment.rng.uniform(*AMPLITUDES, (2, run.protocol.shape[1]))
        target = replayed(experiment, np.repeat(levels, half, 0))[-1]
        design = run.design(target, FURTHER, **BOUNDS)
        so_far = record(copy.deepcopy(experiment), design.protocol[:half])
        plans = {"designed": design.protocol, "nothing": 0 * design.protocol}
        for name, later in (
            ("replanned", updated(run, so_far, folder)),
            ("replanned_without_refit", steer_pl.load(run.path).update(steer_pl.Recordings(**so_far))),
        ):
            rest = later.design(target - later.change(-1 - half).estimate, half, **BOUNDS).protocol
            plans[name] = np.vstack([design.protocol[:half], rest])
        closed = {
            name: 1 - np.square(replayed(experiment, plan)[-1] - target).sum() / np.square(target).sum()
            for name, plan in plans.items()
        }
        rows.append(closed | {"warned": bool(design.warnings), "probability": design.probability})
    return rows


def measure(case: Case) -> dict[str, Any]:
    warnings.simplefilter("ignore", steer_pl.SteerWarning)
    seed, rule = case
    begun = Experiment(("voltage", "rate")[(seed + RECURRENT_RULES.index(rule)) % 2], rule, seed)
    first, row = record(begun, begun.blocks(FIRST)), dict[str, Any]()
    unseen = [begun.extremes(FURTHER), begun.blocks(FURTHER), begun.blocks(FURTHER)]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plans = {"blocks": begun.blocks(FURTHER), "independent": begun.rng.uniform(*AMPLITUDES, unseen[0].shape)}
        early, began = fit(first, folder), time.perf_counter()
        plans["suggested"] = early.suggest(FURTHER, **BOUNDS).protocol
        row["suggest_seconds"] = time.perf_counter() - began
        for arm, plan in plans.items():
            experiment = copy.deepcopy(begun)
            run = fit(arrays := record(experiment, plan, first), folder)
            row |= {f"{arm}_{name}": value for name, value in forecast_errors(run, experiment, unseen).items()}
        row["designs"] = designs(run, experiment, folder)
        before, last = ({key: values[part] for key, values in arrays.items()} for part in (slice(-1), slice(-1, None)))
        later = updated(fit(before, folder), last, folder)
        changes = [(weights - weights.mean(0)).ravel() for weights in (run.connectivity(), later.connectivity())]
        seconds = later.metrics["fit/seconds"] / run.metrics["fit/seconds"]
        return row | {"update_time": seconds, "update_correlation": float(np.corrcoef(*changes)[0, 1])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--set", choices=FIRST_SEEDS, default="report")
    parser.add_argument("--out", type=Path, default=Path("checkpoints/loop.jsonl"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    wanted = [Case(FIRST_SEEDS[options.set] + seed, rule) for seed in range(2) for rule in RECURRENT_RULES]
    rows = pd.DataFrame(kept_rows(measure, wanted, options.out, options.jobs))
    ratios = {"share of the error outside the motifs": rows.eval("suggested_outside / suggested_error")}
    for arm in ("blocks", "independent"):
        ratios[f"error, over that of {arm}"] = ratio = rows["suggested_error"] / rows[f"{arm}_error"]
        ratios[f"the same, each as a share of its change ({arm})"] = ratio * rows.eval(
            f"{arm}_change / suggested_change"
        )
    plans = pd.DataFrame(rows["designs"].sum()).eval("helped = designed > nothing")
    measures = rows[["update_time", "update_correlation", "suggest_seconds"]].assign(**ratios)
    closed = plans[["designed", "replanned", "replanned_without_refit", "nothing"]].add_prefix("closed, ")
    gain = plans.eval("replanned > designed").rename("replanning ends nearer")
    helped = {
        f"helped, {'with' if warned else 'without'} a warning": own for warned, own in plans.groupby("warned")["helped"]
    }
    columns = {**measures, **closed, gain.name: gain, **helped}
    table = pd.DataFrame({name: one.astype(float).agg(["median", "mean", "size"]) for name, one in columns.items()}).T
    if options.set == "report":
        keep_table("loop", table.rename_axis("measure"))
    print("Simulated circuits", table.round(3).to_string(), sep="\n")


if __name__ == "__main__":
    main()
