"""Whether groups and behaviour are judged rightly, in cohorts that are drawn from a pool of simulated animals.

    python benchmarks/groups.py [--set develop|report] [--out FOLDER]

Each animal is fitted once, and its run is kept in FOLDER. docs/benchmarks.md has the method.
"""

import argparse
import copy
import gc
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from cohorts import FIRST_SEEDS, FORMS, RULES
from workers import workers

import steer_pl
from steer_pl.analysis.effects import LESS, effects, subject_changes
from steer_pl.analysis.measures import Measured, measured
from steer_pl.analysis.outcomes import links
from steer_pl.analysis.verdicts.claims import ALPHA
from steer_pl.reproduction.benchmarks import keep_table
from steer_pl.runs.directory import load_run
from steer_pl.runs.stored import StoredRun, corrected_for_their_number
from steer_pl.simulators.cohorts import simulate_cohort

COHORTS, ANIMALS, BLOCKED, CORRELATION = 200, 12, 3, 0.6  # of each rule, so many animals learn, and so many do not


class Animal(NamedTuple):
    run: StoredRun
    measured: Measured
    change: np.ndarray  # the root mean square of the true ΔW since the first session


def fit_animal(rule: str, seed: int, index: int, out: Path) -> tuple[Path, np.ndarray]:
    """Groups and behaviour are judged by each subject's own motifs, so one fit serves every cohort that has it."""
    recordings, truth = simulate_cohort(FORMS[RULES.index(rule) % 2], rule, seed, ANIMALS, BLOCKED)
    name, weights = list(truth.items())[index]
    if not ((path := out / f"{rule}-{seed}-{index}") / "metrics.json").is_file():
        warnings.simplefilter("ignore", steer_pl.SteerWarning)
        quiet = {"tracking.mode": "disabled", "enable_progress_bar": False}
        steer_pl.fit(recordings.subject(name), run_dir=path, local_rule=False, **quiet)
    return path, np.sqrt(np.square(weights - weights[0]).mean((1, 2)))


def loaded(path: Path, change: np.ndarray) -> Animal:
    own = measured(run := load_run(path), *run.subjects)
    own.changes(0, -1)  # its responses are worked out once, and copies keep them
    return Animal(run, own, change)


def as_cohort(animals: list[Animal], outcomes: list[np.ndarray] | None = None) -> list[Measured]:
    """The first half is one group, and the second half another."""
    circuits, subjects = corrected_for_their_number([one.run.circuit for one in animals]), []
    for place, (animal, circuit) in enumerate(zip(animals, circuits, strict=True)):
        own, sessions = copy.copy(animal.measured), len(animal.change)
        labels = replace(
            own.labels.all_of(str(place)),
            groups=["ab"[2 * place // len(animals)]] * sessions,
            outcomes={"score": list(outcomes[place])} if outcomes else {},
        )
        vars(own).update(labels=labels, fitted=circuit.fitted)
        subjects.append(own)
    return subjects


def groups_differ(animals: list[Animal]) -> bool:
    table = effects(subject_changes(as_cohort(animals)))
    return bool((table[table["group"].str.contains(LESS)]["p_value"] <= ALPHA).any())


def is_linked(animals: list[Animal], signals: list[np.ndarray], rng: np.random.Generator) -> bool:
    """The outcome correlates with the signal by CORRELATION. A third of the rest is the animal's own level."""
    noise = np.concatenate(signals).std() * np.sqrt(1 / CORRELATION**2 - 1)
    outcomes = [own + noise * (rng.normal(0, 3**-0.5) + rng.normal(0, 1.5**-0.5, len(own))) for own in signals]
    return any(row["p_value"] <= ALPHA for row in links(as_cohort(animals, outcomes)))


def followed(animals: list[Animal]) -> dict[str, list[np.ndarray]]:
    """What behaviour may follow. The last is the part of the true change that time and dose do not give."""
    changes = [one.change for one in animals]
    times = [np.sqrt(np.arange(len(own))) for own in changes]
    doses = [np.append(0, one.run.description.protocol.sum(1).cumsum()[:-1]) for one in animals]
    change, time, dose = map(np.concatenate, (changes, times, doses))
    given = np.column_stack([np.ones_like(time), time, dose])
    left = change - given @ np.linalg.lstsq(given, change)[0]
    beyond = np.split(left, np.cumsum([len(own) for own in changes])[:-1])
    return {"time": times, "dose": doses, "change": changes, "change beyond those": beyond}


def judge(rule: str, pool: dict[str, list[tuple[Path, np.ndarray]]], seed: int) -> pd.DataFrame:
    """The animals of a cohort learn by one rule. Those whose learning is blocked are of circuits of the same form."""
    rng, rows = np.random.default_rng([seed, RULES.index(rule)]), []
    alike = [one for other in RULES[RULES.index(rule) % 2 :: 2] for one in pool[other][ANIMALS:]]
    learning, blocked = ([loaded(*one) for one in own] for own in (pool[rule][:ANIMALS], alike))
    gc.freeze()  # statsmodels collects garbage in every correction
    for _ in range(COHORTS // len(RULES)):
        cohort, controls = ([own[k] for k in rng.permutation(len(own))] for own in (learning, blocked))
        rows.append(
            {
                "rule": rule,
                "alike groups differ": groups_differ(cohort),
                "blocked group differs": groups_differ(cohort[: ANIMALS // 2] + controls[: ANIMALS // 2]),
            }
            | {f"link, by {name}": is_linked(cohort, own, rng) for name, own in followed(cohort).items()}
        )
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--set", choices=FIRST_SEEDS, default="develop")
    parser.add_argument("--out", type=Path, default=Path("checkpoints/groups"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    seeds = {rule: FIRST_SEEDS[options.set] + place for place, rule in enumerate(RULES)}
    with workers(options.jobs) as processes:
        jobs = {
            rule: [processes.submit(fit_animal, rule, seed, index, options.out) for index in range(ANIMALS + BLOCKED)]
            for rule, seed in seeds.items()
        }
        pool = {rule: [job.result() for job in own] for rule, own in jobs.items()}
        rows = pd.concat(processes.map(judge, RULES, [pool] * len(RULES), seeds.values()))
    table = rows.groupby("rule", sort=False).mean()
    table.loc["all"] = table.mean()
    print(f"Shares of {len(rows)} simulated cohorts ({options.set})", table.round(3).to_string(), sep="\n")
    if options.set == "report":
        keep_table("groups", table)


if __name__ == "__main__":
    main()
