"""The untouched `recordings` preset on simulated circuits that are short, noisy and indirectly seen.

    python benchmarks/stress.py [--quick] [--fewer] [--set develop|report|reserved] [--out FILE]
                                [--against BASELINE ...] [--model.KEY VALUE]

Results are appended to FILE, and fits that it already holds are skipped. docs/benchmarks.md has the method.
"""

import argparse
import os
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import yaml
from workers import fitted, kept_rows

import steer_pl
from steer_pl.metrics.connectivity import ChangeAgreement
from steer_pl.reproduction.benchmarks import keep_table
from steer_pl.simulators import instruments
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.rate_circuit import Form

RULES = ("bcm", "oja", "covariance", "scaling", "inhibitory", "input_hebbian")
# Nothing may be tuned on these two rules, or on seeds from 100.
RESERVED_RULES = ("timing", "heterosynaptic")
SETS = {"develop": (RULES, 0), "report": (RULES, 100), "reserved": (RESERVED_RULES, 100)}
SEEDS, FUTURE_SESSIONS = 3, 20
SCORES, COVERAGES = ["delta_w", "skill"], ["coverage", "forecast_coverage"]


class Cell(NamedTuple):
    seen_as: str
    sessions: int
    full: bool = False  # every rule with every seed; otherwise about six fits, in which the seeds take turns


CELLS = (
    Cell("clean", 12, full=True),
    Cell("clean", 40, full=True),
    Cell("noise 0.8", 12),
    Cell("noise 0.8", 40),
    Cell("noise 0.8", 100, full=True),
    Cell("noise 2.5", 40),
    Cell("noise 2.5", 400, full=True),
    Cell("indicator", 40),
    Cell("indicator", 400, full=True),
    Cell("counts", 40),
    Cell("counts", 400, full=True),
    Cell("spontaneous", 40),
    Cell("spontaneous", 400, full=True),
    Cell("half hidden", 100),
    Cell("turnover", 100),
    Cell("drift", 100),
    Cell("step", 100),
)
QUICK = (Cell("clean", 12), Cell("clean", 40), Cell("noise 0.8", 100), Cell("indicator", 40))


class Case(NamedTuple):
    seen_as: str
    sessions: int
    rule: str
    seed: int


class Simulated(NamedTuple):
    recordings: steer_pl.Recordings
    weights: np.ndarray  # [W, W_in] during each recorded session, in recorded units
    protocol: np.ndarray  # one that the recordings never had
    future: np.ndarray  # [W, W_in] after each of its sessions


def cases(cells: tuple[Cell, ...], rules: tuple[str, ...], first_seed: int) -> list[Case]:
    return [
        Case(cell.seen_as, cell.sessions, rule, first_seed + seed)
        for seed in range(SEEDS)
        for cell in cells
        for index, rule in enumerate(rules)
        if cell.full or len(rules) < SEEDS or seed == index // 2
    ]


def form_of(rule: str, seed: int) -> Form:
    return "rate" if (seed + sum(rule.encode())) % 2 else "voltage"


def simulate(case: Case) -> Simulated:
    experiment = Experiment(
        form_of(case.rule, case.seed), case.rule, case.seed, spontaneous=case.seen_as == "spontaneous"
    )
    rng = np.random.default_rng([case.seed, 1])
    step_at = round(rng.uniform(0.2, 0.8) * case.sessions) if case.seen_as == "step" else None
    simulation, weights = experiment.run(experiment.blocks(case.sessions), step_at)
    protocol = experiment.extremes(FUTURE_SESSIONS)
    future = experiment.replayed(protocol)

    activity, units = simulation.activity, len(weights[0])
    if case.seen_as == "counts":
        for truth in (weights, future):
            truth[..., units:] *= instruments.COUNTS_PER_SPREAD / instruments.spread(activity)
        activity = instruments.as_counts(activity, rng)
    elif case.seen_as.startswith("noise"):
        activity = instruments.with_noise(activity, rng, float(case.seen_as.split()[1]))
    elif case.seen_as != "clean":
        instrument = {
            "indicator": instruments.through_indicator,
            "turnover": instruments.with_turnover,
            "drift": instruments.with_drift,
        }.get(case.seen_as)
        activity = instruments.with_noise(instrument(activity, rng) if instrument else activity, rng, 0.25)
    kept = np.sort(rng.permutation(units)[: units // 2 if case.seen_as == "half hidden" else units])
    columns = np.append(kept, np.arange(units, weights.shape[2]))
    recordings = steer_pl.Recordings(
        activity[..., kept], simulation.stimulus, protocol=simulation.protocol, simulated=True
    )
    return Simulated(recordings, weights[:, kept[:, None], columns], protocol, future[:, kept[:, None], columns])


def agreement(inferred: torch.Tensor, true: np.ndarray) -> dict[str, float]:
    """An answer of "no change" has no correlation, and counts as 0."""
    metric = ChangeAgreement()
    metric.update(inferred, torch.tensor(true, dtype=torch.float32))
    return {name: float(np.nan_to_num(value, nan=0.0)) for name, value in metric.compute().items()}


@torch.no_grad()
def forecast_change(run: steer_pl.Run, protocol: np.ndarray) -> torch.Tensor:
    """Of [W, W_in], from the last recorded session."""
    model, states = run._fitted.model, torch.cat([run._fitted.states[-1:], run.forecast(protocol)._outlook.states])
    weights = torch.cat([model.connectivity(states), model.input_weights(states)], -1)
    return weights[1:] - weights[0]


@torch.no_grad()
def score(case: Case, run: steer_pl.Run, data: Simulated) -> dict[str, float]:
    """Where the input weights learn, they are scored with W, so that a change put in the wrong place costs."""
    with_inputs = case.rule == "input_hebbian" and data.recordings.stimulus_channels > 0
    columns = slice(None if with_inputs else data.recordings.channels)
    true, future = data.weights[..., columns], data.future[..., columns]

    def read(fitted: Any, scales: torch.Tensor) -> torch.Tensor:
        return torch.cat([fitted.model.connectivity(scales), fitted.model.input_weights(scales)], -1)[..., columns]

    scored, final = run._stored.scored, run._stored.fitted
    seen, test = scored.split.seen, scored.split.test
    inferred = read(scored, scored.states)
    change, true_change = inferred[test] - inferred[seen].mean(0), true[test] - true[seen].mean(0)
    recorded = read(final, final.states)
    forecast = torch.zeros(future.shape)  # a model without a law forecasts no change
    if final.has_law:
        forecast = forecast_change(run, data.protocol)[..., columns]
    if case.seen_as == "half hidden":  # an effective coupling has a scale of its own, taken from the recorded sessions
        own = (recorded - recorded.mean(0)).numpy()
        forecast *= abs(float((own * true).sum() / max(np.square(own).sum(), 1e-12)))
    if not np.ptp(true, axis=0).any():  # input weights learn, and no input is recorded
        return {"delta_w": np.nan, "skill": np.nan}
    return coverage(case, run, data) | {
        "delta_w": agreement(change, true_change)["correlation"],
        "skill": agreement(forecast, future - true[-1])["skill"],
    }


def coverage(case: Case, run: steer_pl.Run, data: Simulated) -> dict[str, float]:
    """Of the bands of W's change from the first session to the last, and of the forecast's."""
    if case.rule == "input_hebbian" or run._stored.fitted.calibration.uncertainty is None:
        return {}
    true, future = (part[..., : data.recordings.channels] for part in (data.weights, data.future))
    bands = (run.change(), true[-1] - true[0]), (run.forecast(data.protocol).change(), future - true[-1])
    return {
        name: float(np.mean((band.lower <= change) & (change <= band.upper)))
        for name, (band, change) in zip(COVERAGES, bands, strict=True)
    }


def measure(case: Case, settings: dict[str, Any]) -> dict[str, Any]:
    data, began = simulate(case), time.perf_counter()
    with fitted(data.recordings, **settings) as run:
        seconds = time.perf_counter() - began
    chosen = {name: getattr(run._stored.fitted.model.settings, name) for name in ("rank", "observation", "form")}
    return score(case, run, data) | chosen | {"seconds": seconds, "by_rule": run._fitted.learner is not None}


def medians(wanted: list[Case], settings: dict[str, Any], out: Path, jobs: int) -> pd.DataFrame:
    """A row per cell, after fitting what `out` lacks."""
    rows = kept_rows(partial(measure, settings=settings), wanted, out, jobs, settings=settings)
    table = pd.DataFrame(rows).filter([*Case._fields[:2], *SCORES, *COVERAGES, "rank", "seconds"])
    cells = table.groupby(["seen_as", "sessions"], sort=False)
    return cells.agg({name: "mean" if name in COVERAGES else "median" for name in table.columns[2:]}).assign(
        fits=cells.size()
    )


def best_rival(table: pd.DataFrame, score: str) -> pd.Series:
    """The static baseline needs no fit: it says "no change", which scores 0."""
    return table.filter(like=f"{score}, ").max(axis=1).clip(lower=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a subset of a few minutes")
    parser.add_argument("--fewer", action="store_true", help="six fits in every cell")
    parser.add_argument("--set", choices=SETS, default="develop")
    parser.add_argument("--only", nargs="+", metavar="CELL", help='such as "clean/40"')
    parser.add_argument("--against", nargs="+", default=[], metavar="BASELINE", help="such as ridge_cp")
    parser.add_argument("--out", type=Path, default=Path("checkpoints/stress.jsonl"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options, flags = parser.parse_known_args()
    settings = {key.lstrip("-"): yaml.safe_load(value) for key, value in zip(flags[::2], flags[1::2], strict=True)}
    chosen = [
        cell
        for cell in (QUICK if options.quick else CELLS)
        if not options.only or f"{cell.seen_as}/{cell.sessions}" in options.only
    ]
    every, six = (
        cases(tuple(cell._replace(full=cell.full and full) for cell in chosen), *SETS[options.set])
        for full in (not (options.fewer or options.quick), False)
    )
    kept = options.set == "report" and not (options.quick or options.only or settings)

    table = medians(every, settings, options.out, options.jobs)
    print(f"Medians on simulated circuits ({options.set})", table.round(2).to_string(), sep="\n", flush=True)
    if kept:
        keep_table("stress", table)
    if not options.against:
        return
    table = medians(six, settings, options.out, options.jobs)[SCORES]
    for name in options.against:
        rival = medians(six, {"config": f"baselines/{name}"}, options.out, options.jobs)
        table = table.join(rival[SCORES].add_suffix(f", {name}"))
    print("\nAgainst the baselines, on the same six circuits of each cell", table.round(2).to_string(), sep="\n")
    if kept:
        keep_table("rivals", table)
    ahead = pd.DataFrame({name: table[name].round(2) >= best_rival(table, name).round(2) for name in SCORES})
    for name, count in ahead.assign(both=ahead.all(axis=1)).sum().items():
        print(f"{name}: as good as every baseline in {count} of {len(table)} cells")


if __name__ == "__main__":
    main()
