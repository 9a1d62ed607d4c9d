"""Runs side by side: mean ± sd over seeds, and tests between models on the same data."""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from steer_pl.errors import SteerError
from steer_pl.presets import flattened
from steer_pl.runs.stored import StoredRun

COMPARED = (
    "test/ev_inferred",
    "test/ev_forecast",
    "test/w_norm_alignment",
    "test/dsa",
    "test/delta_w_correlation",
    "test/forecast_skill",
    "fit/parameters",
    "fit/seconds",
)
FLOORS = {
    "test/ev_inferred": "test/ev_persistence",
    "test/w_norm_alignment": "test/w_norm_alignment_line",
    "test/dsa": "test/dsa_random_walk",
}
_NOT_THE_MODEL = (
    "seed_everything",
    "run_dir",
    "tracking.",
    "trainer.enable_",
    "data.class_path",
    "data.init_args.path",
    "data.init_args.cache_dir",
)


@dataclass(frozen=True)
class Comparison:
    runs: pd.DataFrame  # a row per run
    tests: pd.DataFrame
    simulated: bool

    @property
    def metrics(self) -> list[str]:
        return [key for key in COMPARED if key in self.runs and self.runs[key].notna().any()]

    def summary(self) -> pd.DataFrame:
        groups = self.runs.groupby("model", sort=False)
        table = groups[self.metrics].agg(mean_and_sd)
        return table.assign(seeds=groups.size()).reset_index()


def mean_and_sd(values: pd.Series) -> str:
    values = values.dropna().astype(float)
    if values.empty:
        return "n/a"
    digits = 0 if str(values.name).startswith("fit/") or abs(values.mean()) >= 100 else 3
    spread = f" ± {values.std():.{digits}f}" if len(values) > 1 and (digits or values.std()) else ""
    return f"{values.mean():.{digits}f}{spread}"


def compare(runs: list[StoredRun]) -> Comparison:
    for run in runs:
        for aspect, value in _task(run).items():
            if value != _task(runs[0])[aspect]:
                raise SteerError(
                    f"{runs[0].path} and {run.path} differ in their {aspect}, so their scores cannot be ranked. "
                    "Compare runs on the same data."
                )
    rows = [
        {"model": name, "seed": run.config["seed_everything"], "run": str(run.path)}
        | {key: run.metrics.get(key) for key in (*COMPARED, *FLOORS.values())}
        for name, run in zip(_model_names(runs), runs, strict=True)
    ]
    # A seed that is given twice is one observation.
    table = (
        pd.DataFrame(rows)
        .drop_duplicates(["model", "seed"])
        .astype(dict.fromkeys((*COMPARED, *FLOORS.values()), float))
    )
    tests = []
    for key in (key for key in COMPARED if key.startswith("test/")):
        samples = {name: group.dropna().to_numpy() for name, group in table.groupby("model", sort=False)[key]}
        for a, b in combinations((name for name, values in samples.items() if len(values) > 1), 2):
            moments = (part for x in (samples[a], samples[b]) for part in (x.mean(), x.std(ddof=1) + 1e-12, len(x)))
            t, p_value = stats.ttest_ind_from_stats(*moments, equal_var=False)
            tests.append((key, a, b, np.mean(samples[a]) - np.mean(samples[b]), t, p_value))
    columns = ["metric", "first", "second", "difference", "t", "p_value"]
    return Comparison(table, pd.DataFrame(tests, columns=columns), runs[0].metrics["simulated"])


def _task(run: StoredRun) -> dict[str, Any]:
    return {
        "data": run.fingerprint,
        "held-out sessions": _held_out(run),
        "horizon": run.horizon,
        "stimulus lag": run.config["data"]["init_args"]["stimulus_lag"],
    }


def _held_out(run: StoredRun) -> list[int]:
    held_out = sorted(k for one in run.circuits for k in one.places(run.description)[one.fitted.split.test].tolist())
    if not held_out:
        raise SteerError(f"{run.path} has no scores to compare: {run.metrics['not_scored']}.")
    return held_out


def _model_names(runs: list[StoredRun]) -> list[str]:
    """The label, and after it the settings in which runs of that label differ."""
    configs = [{k: v for k, v in flattened(run.config).items() if not k.startswith(_NOT_THE_MODEL)} for run in runs]
    names = []
    for config in configs:
        alike = [other for other in configs if other["label"] == config["label"]]
        varied = [key for key in config if len(Counter(str(other.get(key)) for other in alike)) > 1]
        names.append(" ".join([config["label"], *(f"{key.rpartition('.')[2]}={config[key]}" for key in varied)]))
    return names
