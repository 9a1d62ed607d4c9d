"""Designs with a limit on activity, each run on the simulated circuit for which it was made.

    python benchmarks/designs.py [--set develop|report] [--out FILE]

Results are appended to FILE, and circuits that it already holds are skipped. docs/benchmarks.md has the method.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from cohorts import FORMS, RULES
from workers import Row, fitted, kept_rows

import steer_pl
from steer_pl.analysis.measures import measured
from steer_pl.reproduction.benchmarks import keep_table
from steer_pl.simulators import instruments
from steer_pl.simulators.cohorts import NOISE
from steer_pl.simulators.experiment import AMPLITUDES, Experiment

FIRST_SEEDS = {"develop": 0, "report": 102}  # 100 and 101 showed a fault, and so helped to develop the remedy
RECORDED, PLANNED, TARGETS = 24, 12, 5
MARGINS = np.linspace(0.02, 0.1, TARGETS)  # beyond the activity that was recorded, as shares of its range
SLOPES_AT_REST = {"voltage": 1.0, "rate": 0.75}


class Case(NamedTuple):
    seed: int
    rule: str


def true_activity(experiment: Experiment, weights: np.ndarray, probe: np.ndarray) -> np.ndarray:
    """Each session's and channel's mean while the usual stimulus is on."""
    units, rng = weights.shape[1], np.random.default_rng(0)
    circuits = (replace(experiment.circuit, weights=own[:, :units], input_weights=own[:, units:]) for own in weights)
    padded = np.pad(probe, ((0, 1), (0, 0)))[None]
    return np.array([own.respond(padded, rng, noise_gain=0)[0, 1:][probe.any(1)].mean(0) for own in circuits])


def loop_gain(experiment: Experiment, weights: np.ndarray) -> float:
    return SLOPES_AT_REST[experiment.circuit.form] * np.linalg.eigvals(weights[..., : weights.shape[1]]).real.max()


def measure(case: Case) -> Row:
    """Each target is where two random blocks would lead, whether or not they keep within the limits."""
    experiment = Experiment(FORMS[(case.seed + RULES.index(case.rule)) % 2], case.rule, case.seed)
    (simulation, past), rng = experiment.run(experiment.blocks(RECORDED)), np.random.default_rng([case.seed, 15])
    activity, units, rows = instruments.with_noise(simulation.activity, rng, NOISE), past.shape[1], []
    with fitted(steer_pl.Recordings(activity, simulation.stimulus, protocol=simulation.protocol)) as run:
        own = measured(run._stored, *run.subjects)
        probe, seen = own.probe.numpy(), own.activity(own.fitted.states, own.last_drift(RECORDED)).numpy()

        def outcome(protocol: np.ndarray, limits: tuple[float, float]) -> tuple[np.ndarray, bool]:
            future = experiment.replayed(protocol)
            means, stable = true_activity(experiment, future, probe), max(1, loop_gain(experiment, past))
            within = limits[0] <= means.min() and means.max() <= limits[1] and loop_gain(experiment, future) <= stable
            return (future[-1] - past[-1])[:, :units], bool(within)

        for margin in MARGINS * np.ptp(seen):
            limits = float(seen.min() - margin), float(seen.max() + margin)
            levels = rng.uniform(*AMPLITUDES, (2, simulation.protocol.shape[1]))
            target, target_within = outcome(np.repeat(levels, PLANNED // 2, 0), limits)
            design = run.design(target, PLANNED, min=AMPLITUDES[0], max=AMPLITUDES[1], activity=limits)
            reached, within = outcome(design.protocol, limits)
            rows.append(
                {
                    "called safe": design.safe,
                    "called reachable": design.reachable,
                    "within the limits": within,
                    "the target's own protocol is": target_within,
                    "closed": float(1 - np.square(reached - target).sum() / np.square(target).sum()),
                }
            )
    return {"designs": rows}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--set", choices=FIRST_SEEDS, default="develop")
    parser.add_argument("--out", type=Path, default=Path("checkpoints/designs.jsonl"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    cases = [Case(FIRST_SEEDS[options.set] + seed, rule) for seed in range(2) for rule in RULES]
    rows = pd.DataFrame([one for row in kept_rows(measure, cases, options.out, options.jobs) for one in row["designs"]])
    parts = {"all": rows} | {name: rows[rows[name]] for name in ("called safe", "called reachable")}
    table = pd.DataFrame(
        {
            name: {"designs": len(own), **own.drop(columns="closed").sum(), "median closed": own["closed"].median()}
            for name, own in parts.items()
        }
    ).T
    print(f"Simulated circuits ({options.set})", table.round(2).to_string(), sep="\n")
    if options.set == "report":
        keep_table("designs", table.rename_axis("designs that were"))


if __name__ == "__main__":
    main()
