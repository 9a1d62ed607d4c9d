"""Whether the verdicts and the bands can be believed, on simulated circuits whose truth is known.

    python benchmarks/calibration.py [--part nulls|others|power|bands ...] [--set develop|report] [--out FOLDER]

Results are appended to a file in FOLDER, and those that it already holds are skipped. docs/controls.md has the method.
"""

import argparse
import os
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import stress
from matplotlib.figure import Figure
from workers import kept_rows

import steer_pl
from steer_pl.analysis.controls import CLAIMS, judge_claims
from steer_pl.finishing.uncertainty import ONE_SIDED
from steer_pl.report.drawing import save_figure, styled
from steer_pl.reproduction.benchmarks import keep_table
from steer_pl.simulators.circuits import simulate_circuit
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.nulls import DISTURBANCES, unchanging
from steer_pl.workflows.reopen import reopen_data

FIRST_SEEDS = {"develop": 0, "report": 100}
RECURRENT_RULES, NULLS = stress.RULES[:5], DISTURBANCES[:5]


class Case(NamedTuple):
    part: str
    kind: str
    sessions: int
    seed: int
    level: Any  # the noise of a null, the size of a change, or how a circuit is seen


def cases(first: int) -> list[Case]:
    nulls = [
        Case("nulls", kind, (12, 20, 40)[n % 3], first + n, (0, 0.25, 0.8)[n // 3 % 3])
        for n in range(21)
        for kind in NULLS
    ]
    others = [
        Case("others", kind, 40, first + n, 0)
        for n in range(8)
        for kind in ("excitability", "input_hebbian", "drifting")
    ]
    grid = product(range(3), (12, 40), (1, 0.5, 0.25), RECURRENT_RULES)
    power = [Case("power", rule, sessions, first + n, size) for n, sessions, size, rule in grid]
    cells = tuple(stress.Cell(*cell) for cell in product(("clean", "noise 0.8"), (12, 40, 100, 400)))
    bands = [
        Case("bands", one.rule, one.sessions, one.seed, one.seen_as)
        for one in stress.cases(cells, RECURRENT_RULES, first)
    ]
    return nulls + others + power + bands


def verdicts(run: steer_pl.Run) -> dict[str, Any]:
    data, began = reopen_data(run._stored), time.perf_counter()
    claims = judge_claims(run._stored, data)[0]
    found = {name: claim.supported for name, claim in claims.items()}
    cost = (time.perf_counter() - began) / run.metrics["fit/seconds"]
    return found | {"smallest": claims["change"].details["smallest_detectable"], "cost": cost}


def coverage(band: Any, true: np.ndarray, name: str) -> dict[str, float]:
    """The width is relative to that of a band which knows only the true change's root mean square."""
    inside = (band.lower <= true) & (true <= band.upper)
    width = (band.upper - band.lower).mean() / (2 * ONE_SIDED * np.sqrt(np.square(true).mean()))
    return {f"{name}_coverage": float(inside.mean()), f"{name}_width": float(width)}


def bands(run: steer_pl.Run, weights: np.ndarray, protocol: np.ndarray, future: np.ndarray) -> dict[str, float]:
    """Of the change from the first session to the last, and of that forecast for an unseen protocol."""
    weights, future = (part[..., : len(run.unit_names)] for part in (weights, future))
    past = coverage(run.change(), weights[-1] - weights[0], "past")
    return past | coverage(run.forecast(protocol).change(), future - weights[-1], "forecast")


def measure(case: Case) -> dict[str, Any]:
    warnings.simplefilter("ignore", steer_pl.SteerWarning)
    known: dict[str, Any] = {}
    if case.part == "bands":
        recordings, *truth = stress.simulate(stress.Case(case.level, case.sessions, case.kind, case.seed))
    elif case.kind in DISTURBANCES:
        recordings = unchanging(case.kind, case.seed, case.sessions, case.level)
    elif case.kind == "drifting":
        recordings = simulate_circuit("drifting", case.seed, case.seed % 2 == 1, case.sessions).observe()[0]
    else:
        form = ("voltage", "rate")[(case.seed + stress.RULES.index(case.kind)) % 2]
        experiment = Experiment(form, case.kind, case.seed, size=case.level or 1)
        recordings, truth = experiment.run(experiment.blocks(case.sessions))[0].observe()
        known["norm"] = float(np.sqrt(truth.connectivity.var(0).sum()))
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"tracking.mode": "disabled", "enable_progress_bar": False}
        run = steer_pl.fit(recordings, run_dir=Path(folder) / "run", **quiet)
        return known | (bands(run, *truth) if case.part == "bands" else verdicts(run))


@styled()
def power_picture(rows: pd.DataFrame) -> Figure:
    figure = Figure((6.5, 3.4), layout="constrained")
    axes = figure.add_subplot(xscale="log", ylim=(-0.05, 1.05), title="Power to find a change (simulated data)")
    for sessions, own in rows.groupby("sessions"):
        cells = own.groupby("level").agg({"norm": "median", "change": "mean"})
        axes.plot(cells["norm"], cells["change"], "o-", label=f"{sessions} sessions")
    axes.set_xticks([0.02, 0.05, 0.1, 0.2], ["0.02", "0.05", "0.1", "0.2"])
    axes.set(xlabel="norm of ΔW, as a standard deviation over the sessions", ylabel="share of circuits")
    axes.minorticks_off()
    axes.legend()
    return figure


def summarise(part: str, rows: pd.DataFrame, out: Path) -> pd.DataFrame:
    if part == "bands":
        groups = rows.groupby(["level", "sessions"])
        measures = {"coverage": "mean", "width": "median"}
        return groups.agg({f"{when}_{what}": how for what, how in measures.items() for when in ("past", "forecast")})
    rows[list(CLAIMS)] = rows[list(CLAIMS)].eq(True)
    if part == "power":
        save_figure(power_picture(rows), out / "power.png")
    groups = rows.groupby(["sessions", "level"] if part == "power" else "kind")
    medians = groups[[name for name in ("norm", "smallest", "cost") if name in rows]].median()
    return groups[list(CLAIMS)].sum().assign(circuits=groups.size()).join(medians)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--part", nargs="+", default=["nulls", "others", "power", "bands"])
    parser.add_argument("--set", choices=FIRST_SEEDS, default="report")
    parser.add_argument("--out", type=Path, default=Path("checkpoints/calibration"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    for part in options.part:
        wanted = [case for case in cases(FIRST_SEEDS[options.set]) if case.part == part]
        rows = kept_rows(measure, wanted, options.out / "results.jsonl", options.jobs)
        table = summarise(part, pd.DataFrame(rows), options.out)
        if options.set == "report":
            keep_table(part, table)
        print(f"\nSimulated circuits: {part}", table.round(2).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
