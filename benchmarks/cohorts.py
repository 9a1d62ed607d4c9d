"""The default fit on the two commonest experiments, simulated: a cohort, and one recording before and one after.

    python benchmarks/cohorts.py [--quick] [--set develop|report] [--only cohort|induction]

docs/benchmarks.md has the method.
"""

import argparse
import os

import numpy as np
import pandas as pd
from workers import Row, fitted, workers

import steer_pl
from steer_pl.reproduction.benchmarks import keep_table
from steer_pl.simulators.cohorts import simulate_cohort, simulate_induction

RULES = ("bcm", "oja", "covariance", "scaling", "inhibitory")  # those of stress.py that change W
FIRST_SEEDS = {"develop": 0, "report": 100}
FORMS = ("voltage", "rate")


def judged(run: steer_pl.Run, weights: np.ndarray) -> Row:
    """`run.change()` against the truth. An answer of "no change" has no correlation, and counts as 0."""
    change, true = run.change(), weights[-1] - weights[0]
    varies = change.estimate.std() > 0 and true.std() > 0
    return {
        "correlation": np.corrcoef(change.estimate.ravel(), true.ravel())[0, 1] if varies else 0.0,
        "coverage": np.mean((change.lower <= true) & (true <= change.upper)),
        "exclude_zero": np.mean((change.lower > 0) | (change.upper < 0)),
        "true_norm": np.linalg.norm(true),
    }


def cohort(form: str, rule: str, seed: int) -> list[Row]:
    recordings, truth = simulate_cohort(form, rule, seed)
    groups = dict(zip(recordings.subjects, recordings.groups, strict=True))
    with fitted(recordings) as run:
        verdicts = run.controls()["subjects"]
        return [
            {"experiment": "cohort", "circuit": groups[name], "rule": rule, "form": form, "seed": seed}
            | judged(run.subject(name), truth[name])
            | {"said_to_change": bool(verdicts[name]["change"]["supported"])}
            for name in run.subjects
        ]


def induction(form: str, rule: str, seed: int, plastic: bool) -> list[Row]:
    recordings, truth = simulate_induction(form, rule, seed, plastic)
    labels = {"experiment": "before and after", "circuit": "plastic" if plastic else "fixed", "rule": rule}
    with fitted(recordings) as run:
        verdict = {"said_to_change": bool(run.controls()["change"]["supported"])}
        return [labels | {"form": form, "seed": seed} | judged(run, truth) | verdict]


def summary(rows: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    return rows.groupby(by, sort=False).agg(
        circuits=("seed", "size"),
        correlation=("correlation", "median"),
        coverage=("coverage", "median"),
        least_coverage=("coverage", "min"),
        most_excluding_zero=("exclude_zero", "max"),
        said_to_change=("said_to_change", "sum"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="two cohorts and ten pairs of recordings")
    parser.add_argument("--set", choices=FIRST_SEEDS, default="develop")
    parser.add_argument("--only", choices=["cohort", "induction"])
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    first = FIRST_SEEDS[options.set]
    cases = [(FORMS[(seed + k) % 2], rule, first + seed) for seed in range(4) for k, rule in enumerate(RULES)]
    cohorts, pairs = (cases[:2], cases[:5]) if options.quick else (cases[:10], cases)
    with workers(options.jobs) as pool:
        jobs = [pool.submit(cohort, *case) for case in cohorts if options.only != "induction"]
        for plastic in () if options.only == "cohort" else (True, False):
            jobs += [pool.submit(induction, *case, plastic) for case in pairs]
        rows = pd.DataFrame([row for job in jobs for row in job.result()])
    table = summary(rows, ["experiment", "circuit"])
    by_rule = summary(rows[rows["true_norm"] > 0], ["experiment", "rule"])
    print(f"Simulated circuits ({options.set})", table.round(2).to_string(), by_rule.round(2).to_string(), sep="\n\n")
    if options.set == "report" and not (options.quick or options.only):
        keep_table("cohorts", table)
        keep_table("cohorts_by_rule", by_rule)


if __name__ == "__main__":
    main()
