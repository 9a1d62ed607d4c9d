"""Whether the default fit finds the local rule of simulated circuits, and only where there is one.

    python benchmarks/rules.py [--quick] [--set develop|report] [--only PART ...] [--out FILE]

Results are appended to FILE, and fits that it already holds are skipped. docs/rule.md has the method.
"""

import argparse
import copy
import os
from pathlib import Path
from typing import NamedTuple

import nest_networks
import numpy as np
import pandas as pd
import stress
import torch
from rule_rivals import RIVALS, Circuit
from workers import Row, fitted, kept_rows

import steer_pl
from steer_pl.reproduction.benchmarks import keep_table
from steer_pl.simulators import instruments
from steer_pl.simulators.circuits import simulate_circuit
from steer_pl.simulators.experiment import AMPLITUDES, Experiment
from steer_pl.simulators.observation import Simulation

FIRST_SEEDS = {"develop": 0, "report": 100}
NAMES = {
    "bcm": "BCM",
    "oja": "Oja",
    "covariance": "covariance",
    "scaling": "synaptic scaling",
    "inhibitory": "homeostatic inhibition",
    "input_hebbian": "Hebbian inputs",
    "timing": "timing",
    "heterosynaptic": "heterosynaptic",
}
UNNAMED = ("thresholds", "overdriven", "mismatch")  # nothing may be tuned on the last two
NULLS = ("driven", "drifting", "spontaneous")
ANIMALS, ANIMAL_NOISE, SUGGESTED = 5, 0.8, 6
SYNAPSES, WINDOW_SESSIONS, LAG = tuple(nest_networks.PLASTICITIES), (10, 20), 0.01
TIED = 0.5  # of the first candidate's probability


class Case(NamedTuple):
    part: str
    rule: str
    seed: int
    sessions: int


def cases(first: int, report: bool) -> list[Case]:
    textbook = tuple(NAMES) if report else stress.RULES
    parts = {
        "naming": (textbook, 2, (20,)),
        "unnamed": (UNNAMED if report else UNNAMED[:1], 4, (20,)),
        "no rule": (NULLS, 10, (20,)),
        "cohort": (stress.RULES, 1, (12,)),
        "blocked": (stress.RULES[:3], 1, (8,)),
        "rivals": (stress.RULES, 1, (12, 40)),
        "suggest": (stress.RULES[:5], 4, (12,)),
    }
    return [
        Case(part, rule, first + seed, sessions)
        for part, (rules, seeds, lengths) in parts.items()
        for seed in range(seeds)
        for sessions in lengths
        for rule in rules
    ] + [Case("window", SYNAPSES[index % 3], first + index, max(WINDOW_SESSIONS)) for index in range(10)]


def skill(run: steer_pl.Run, experiment: Experiment, weights: np.ndarray, rule: str) -> float:
    """On a protocol that the recordings never had. `weights` are those of the last recorded session."""
    experiment = copy.deepcopy(experiment)
    protocol = experiment.extremes(stress.FUTURE_SESSIONS)
    future = experiment.replayed(protocol) - weights
    columns = slice(None if rule == "input_hebbian" else len(weights))
    return stress.agreement(stress.forecast_change(run, protocol)[..., columns], future[..., columns])["skill"]


def recorded(*parts: Simulation) -> steer_pl.Recordings:
    activity, stimulus, protocol = (
        np.concatenate([getattr(one, name) for one in parts]) for name in ("activity", "stimulus", "protocol")
    )
    return steer_pl.Recordings(activity, stimulus, protocol=protocol, simulated=True)


def naming(case: Case) -> Row:
    """The true rule and the found one are also applied to a session of another circuit, of the same form."""
    form = stress.form_of(case.rule, case.seed)
    experiment, other = (Experiment(form, case.rule, case.seed + offset) for offset in (0, 1000))
    simulation, weights = experiment.run(experiment.blocks(case.sessions))
    activity, stimulus = other._stimulate(other.blocks(1)[0])
    true = other._direction(activity, stimulus)[:, : activity.shape[-1]]
    with fitted(recorded(simulation)) as run:
        rule = run.rule()
        shares, found = rule.candidates.set_index("rule")["probability"], rule.change(activity).estimate
        return {
            "supported": rule.supported,
            "first": shares.index[0],
            "named": bool(shares.get(NAMES.get(case.rule, "none of these"), 0) >= TIED * shares.iloc[0]),
            "transfer": float(np.nan_to_num(np.corrcoef(found.ravel(), true.ravel())[0, 1])) if true.any() else np.nan,
            "skill": skill(run, experiment, weights[-1], case.rule),
        }


def no_rule(case: Case) -> Row:
    """Weights that follow the protocol or drift, along patterns of their own. Or fixed ones, without any stimulus."""
    if case.rule == "spontaneous":
        experiment = Experiment(stress.form_of("", case.seed), "bcm", case.seed, spontaneous=True, size=0)
        simulation = experiment.run(experiment.blocks(case.sessions))[0]
    else:
        simulation = simulate_circuit(case.rule, case.seed, sessions=case.sessions)  # type: ignore[arg-type]
    recordings = steer_pl.Recordings(
        simulation.activity, simulation.stimulus, protocol=simulation.protocol, simulated=True
    )
    with fitted(recordings) as run:
        return {"supported": run.rule().supported, "log_evidence": run.rule()._finding.log_evidence}


def animals(case: Case, sizes: list[float], lengths: list[int], groups: list[str]) -> tuple[steer_pl.Recordings, list]:
    """Each has its own cells, and learns and forgets at its own rate. Their experiments and last weights come too."""
    rng, columns, ends = np.random.default_rng([case.seed, 13]), [], []
    for index, (size, sessions, group) in enumerate(zip(sizes, lengths, groups, strict=True)):
        experiment = Experiment(
            stress.form_of(case.rule, case.seed), case.rule, 100 * case.seed + index, size=size, stimuli=2
        )
        simulation, weights = experiment.run(experiment.blocks(sessions))
        activity = instruments.with_noise(simulation.activity, rng, ANIMAL_NOISE)
        columns += zip(
            activity, simulation.stimulus, simulation.protocol, [str(index)] * sessions, [group] * sessions, strict=True
        )
        ends.append((experiment, weights[-1]))
    activity, stimulus, protocol, subjects, groups = map(list, zip(*columns, strict=True))
    return steer_pl.Recordings(
        activity, stimulus, protocol=protocol, subjects=subjects, groups=groups, simulated=True
    ), ends


def cohort(case: Case) -> Row:
    """One more animal has only a baseline recording."""
    recordings, ends = animals(case, [1] * (ANIMALS + 1), [case.sessions] * ANIMALS + [1], [""] * (ANIMALS + 1))
    with fitted(recordings) as run:
        skills = [skill(run.subject(name), *end, case.rule) for name, end in zip(run.subjects, ends, strict=True)]
        named = run.rule().candidates["rule"].iloc[0] == NAMES[case.rule]
        return {
            "skill": float(np.median(skills[:-1])),
            "skills": skills[:-1],
            "new_animal": skills[-1],
            "named": bool(named),
        }


def blocked(case: Case) -> Row:
    recordings, _ = animals(case, [1, 1, 1, 0, 0, 0], [case.sessions] * 6, ["control"] * 3 + ["drug"] * 3)
    with fitted(recordings) as run:
        control, drug = run.rule("control"), run.rule("drug")
        return {"supported": control.supported, "inherited": drug.supported, "differs": drug.differs}


def rivals(case: Case) -> Row:
    own = stress.Case("clean", case.sessions, case.rule, case.seed)
    data, row = stress.simulate(own), {}
    for name, local in (("skill", True), ("motifs", False)):
        with fitted(data.recordings, local_rule=local) as run:
            row[name] = stress.score(own, run, data)["skill"]
    activity, stimulus = (
        np.array([own[k] for k in range(case.sessions)], np.float32)
        for own in (data.recordings.activity, data.recordings.stimulus)
    )
    circuit = Circuit(activity, stimulus, stress.form_of(case.rule, case.seed) == "rate")
    columns = slice(None if case.rule == "input_hebbian" else activity.shape[-1])
    for name, rival in RIVALS.items():
        found, true = torch.from_numpy(rival(circuit, data.protocol)), data.future - data.weights[-1]
        row[name] = stress.agreement(found[..., columns], true[..., columns])["skill"]
    return row


def suggest(case: Case) -> Row:
    """The circuit goes on under the suggested protocol, or under a random one. Each is then fitted afresh, and
    forecasts a protocol that neither had."""
    experiment = Experiment(stress.form_of(case.rule, case.seed), case.rule, case.seed)
    first, row = experiment.run(experiment.blocks(case.sessions))[0], {}
    with fitted(recorded(first)) as run:
        suggested = run.suggest(SUGGESTED, min=AMPLITUDES[0], max=AMPLITUDES[1]).protocol.to_numpy()
    random = np.random.default_rng([case.seed, 14]).uniform(*AMPLITUDES, suggested.shape)
    for name, protocol in (("suggested", suggested), ("random", random)):
        later, weights = (own := copy.deepcopy(experiment)).run(protocol)
        with fitted(recorded(first, later)) as run:
            row[name] = skill(run, own, weights[-1], case.rule)
    return row | {"suggestion_wins": row["suggested"] > row["random"]}


def window(case: Case) -> Row:
    """Of a network in NEST, from its first sessions. The sign is right only if the rule is supported too."""
    wiring, row = list(nest_networks.WIRINGS)[case.seed % 2], {}
    network, signs = (
        nest_networks.simulate(case.rule, wiring, case.seed, case.sessions),
        nest_networks.PLASTICITIES[case.rule].signs,
    )
    for count in WINDOW_SESSIONS:
        spikes = [
            {unit: own["time"].to_numpy().clip(0) for unit, own in one.groupby("unit")}
            for one in network.spikes[:count]
        ]
        with fitted(steer_pl.Recordings.from_spikes(spikes, 60, events=network.events[:count], simulated=True)) as run:
            rule = run.rule()
        found = rule.window([LAG, -LAG], inhibitory=case.rule == "inhibitory").estimate
        row |= {
            f"supported_{count}": rule.supported,
            f"right_{count}": bool(rule.supported and (found * signs > 0).all()),
        }
    return row | {"first": rule.candidates["rule"].iloc[0]}


PARTS = {
    "naming": naming,
    "unnamed": naming,
    "no rule": no_rule,
    "cohort": cohort,
    "blocked": blocked,
    "rivals": rivals,
    "suggest": suggest,
    "window": window,
}


def measure(case: Case) -> Row:
    return PARTS[case.part](case)


def summary(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    """Counts of what is true or false, and medians of the rest."""
    values = (
        rows.dropna(axis=1, how="all")
        .infer_objects()
        .set_index(by)
        .drop(columns=["seed", "sessions"], errors="ignore")
        .select_dtypes(["number", bool])
    )
    values = pd.concat([values, values.set_axis(["all"] * len(values))]).rename_axis(by)
    groups = values.groupby(level=0, sort=False)
    return groups.agg({name: "sum" if kind == "bool" else "median" for name, kind in values.dtypes.items()}).assign(
        circuits=groups.size()
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="one circuit each for BCM, thresholds and no rule")
    parser.add_argument("--set", choices=FIRST_SEEDS, default="develop")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--out", type=Path, default=Path("checkpoints/rules.jsonl"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    wanted = [one for one in cases(FIRST_SEEDS[options.set], options.set == "report") if one.part in options.only]
    if options.quick:
        wanted = [next(one for one in wanted if one.part == part) for part in options.only[:3]]
    for part, rows in pd.DataFrame(kept_rows(measure, wanted, options.out, options.jobs)).groupby("part", sort=False):
        table = summary(rows, "sessions" if part == "rivals" else "rule")
        print(f"\nSimulated circuits ({options.set}): {part}", table.round(2).to_string(), sep="\n")
        if options.set == "report" and not options.quick:
            keep_table(f"rules_{part.replace(' ', '_')}", table)


if __name__ == "__main__":
    main()
