"""The default fit on simulated circuits that a faulty rig records: fixed ones, and ones that learn.

    python benchmarks/faults.py [--quick] [--set develop|report] [--only FAULT ...] [--out FILE]

Results are appended to FILE, and fits that it already holds are skipped. docs/rig.md has the method.
"""

import argparse
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from workers import fitted, kept_rows

import steer_pl
from steer_pl.analysis.findings import kinds_found
from steer_pl.analysis.verdicts.change import judge_changes
from steer_pl.reproduction.benchmarks import keep_table
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.faults import FAULTS, RESERVED_FAULTS, recorded_with
from steer_pl.simulators.spike_faults import RESERVED_SPIKE_FAULTS, SPIKE_FAULTS
from steer_pl.simulators.spiking import simulate_spiking
from steer_pl.workflows.reopen import reopen_data

FIRST_SEEDS = {"develop": 0, "report": 100}
RULES, FORMS = ("bcm", "oja", "covariance"), ("voltage", "rate")  # rules whose change a clean recording shows well
KINDS = {
    "traces": ("none", *FAULTS),
    "traces, reserved": tuple(RESERVED_FAULTS),
    "spikes": ("none", *SPIKE_FAULTS),
    "spikes, reserved": tuple(RESERVED_SPIKE_FAULTS),
}
FIXED, PLASTIC, RESERVED_FIXED = 10, 5, 7  # circuits of each kind
FIXED_SESSIONS, PLASTIC_SESSIONS = (8, 12, 20), 20
SECONDS, SPIKING_UNITS = 30, 24


class Case(NamedTuple):
    recorded: str
    fault: str
    plastic: bool
    seed: int


def cases(first: int, quick: bool) -> list[Case]:
    """Each fault meets fixed circuits of its own, and the same plastic ones as the others."""
    kinds = [(recorded, fault) for recorded, faults in KINDS.items() for fault in faults]
    return [
        Case(recorded, fault, plastic, first + index + (0 if plastic else FIXED * place))
        for index in range(1 if quick else FIXED)
        for place, (recorded, fault) in enumerate(kinds)
        for plastic in (False, True)
        if index < (PLASTIC if plastic else RESERVED_FIXED if "reserved" in recorded else FIXED)
        and not (quick and (plastic or place % 3))
    ]


def simulate(case: Case) -> tuple[steer_pl.Recordings, np.ndarray]:
    fault = None if case.fault == "none" else case.fault
    sessions = PLASTIC_SESSIONS if case.plastic else FIXED_SESSIONS[case.seed % 3]
    if case.recorded.startswith("spikes"):
        recordings, truth = simulate_spiking(sessions, SECONDS, SPIKING_UNITS, case.seed, case.plastic, fault)
        return recordings, truth.connectivity
    experiment = Experiment(FORMS[case.seed % 2], RULES[case.seed % 3], case.seed, size=case.plastic)
    simulation, _ = experiment.run(experiment.blocks(sessions))
    activity, stimulus = recorded_with(fault, simulation.activity, simulation.stimulus, case.seed)
    recordings = steer_pl.Recordings(activity, stimulus, protocol=simulation.protocol, simulated=True)
    return recordings, simulation.truth.connectivity


def measure(case: Case) -> dict[str, Any]:
    """A spiking network's weights are in other units, which the mean weights convert. Its change is that between the
    two sessions whose true weights differ most, since a protocol's effect fades."""
    (recordings, weights), ends = simulate(case), (0, -1)
    with fitted(recordings) as run:
        if case.recorded.startswith("spikes") and case.plastic:
            ends = divmod(int(np.square(weights[:, None] - weights).sum((2, 3)).argmax()), len(weights))
            mean = weights.mean(0).clip(0)
            weights = weights * np.vdot(run.connectivity().mean(0), mean) / np.vdot(mean, mean)
        change, true = run.change(*ends), weights[ends[1]] - weights[ends[0]]
        claims = judge_changes(run._stored.fitted, reopen_data(run._stored), "")
        varies, excluded = change.estimate.std() > 0 and true.std() > 0, (change.lower > 0) | (change.upper < 0)
        shown = bool(claims["change"].supported)
        return {
            "rule": run.rule().supported,
            "change": shown,
            "input_change": bool(claims["input_change"].supported),
            "excitability_change": bool(claims["excitability_change"].supported),
            "contradicts": bool(excluded.any() > shown or ("change" in kinds_found(run._stored.fitted)) != shown),
            "exclude_zero": float(excluded.mean()),
            "correlation": float(np.corrcoef(change.estimate.ravel(), true.ravel())[0, 1]) if varies else 0.0,
            "coverage": float(np.mean((change.lower <= true) & (true <= change.upper))),
        }


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    rows["false"] = rows["change"] | rows["input_change"]
    fixed, plastic = (
        rows[rows["plastic"] == kind].groupby(["recorded", "fault"], sort=False) for kind in (False, True)
    )
    table = fixed.agg(
        fixed=("seed", "size"),
        said_to_change=("false", "sum"),
        rules=("rule", "sum"),
        exclude_zero=("exclude_zero", "median"),
    )
    return table.join(
        plastic.agg(
            plastic=("seed", "size"),
            found=("change", "sum"),
            delta_w=("correlation", "median"),
            coverage=("coverage", "mean"),
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one fixed circuit for every third fault")
    parser.add_argument("--set", choices=FIRST_SEEDS, default="develop")
    parser.add_argument("--only", nargs="+", metavar="FAULT")
    parser.add_argument("--out", type=Path, default=Path("checkpoints/faults.jsonl"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    wanted = [one for one in cases(FIRST_SEEDS[options.set], options.quick) if one.fault in (options.only or one)]
    wanted = [one for one in wanted if options.set == "report" or "reserved" not in one.recorded]
    table = summary(rows := pd.DataFrame(kept_rows(measure, wanted, options.out, options.jobs)))
    print(f"Simulated circuits with a rig's faults ({options.set})", table.round(2).to_string(), sep="\n")
    print(f"Fits whose bands or first lines contradict their verdict: {rows['contradicts'].sum()}")
    if options.set == "report" and not (options.quick or options.only):
        keep_table("faults", table)


if __name__ == "__main__":
    main()
