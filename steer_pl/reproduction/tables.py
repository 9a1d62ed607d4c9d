"""The tables: every entry is mean ± sd over datasets, from the runs' metrics.json."""

import pandas as pd

from steer_pl.analysis.compare import COMPARED, mean_and_sd
from steer_pl.metrics.headlines import SHORT_NAMES
from steer_pl.reproduction.bcm import shuffle_table
from steer_pl.reproduction.misses import EXPERIMENTS
from steer_pl.reproduction.ours import design_rows, forecast_rows
from steer_pl.reproduction.plan import OURS, PAPER
from steer_pl.reproduction.results import Results
from steer_pl.workflows.reopen import reopen_data

_FURTHER = (
    "ev_frozen",
    "ev_persistence",
    "w_norm_alignment_line",
    "dsa_random_walk",
    "dsa_random_walk_p",
    "dsa_shuffle",
    "parameter_r2",
    "parameter_max_correlation",
    "scale_correlation",
    "scale_correlation_all_sessions",
    "band_coverage",
)


def _summary(rows: pd.DataFrame, by: list[str], keys: list[str]) -> pd.DataFrame:
    table = rows.groupby(by, sort=False)[keys].agg(mean_and_sd)
    return table.rename(columns=lambda key: SHORT_NAMES.get(key, key.removeprefix("test/"))).reset_index()


def models(results: Results) -> pd.DataFrame:
    """A star marks the best mean of a benchmark."""
    rows = results.rows()
    rows = rows[rows.groupby("benchmark")["model"].transform("nunique") > 1].sort_values("benchmark", kind="stable")
    table = _summary(rows, ["benchmark", "model"], list(COMPARED))
    means = rows.groupby(["benchmark", "model"], sort=False)[list(COMPARED)].mean().reset_index()
    for key in (key for key in COMPARED if key.startswith("test/")):
        best = means.groupby("benchmark")[key].transform("min" if key == "test/dsa" else "max")
        table.loc[means[key] == best, SHORT_NAMES[key]] += " ★"
    return table


def floors(results: Results) -> pd.DataFrame:
    rows = results.rows()
    rows = rows[rows["simulated"] & rows["model"].isin([OURS, PAPER])].sort_values("benchmark", kind="stable")
    return _summary(rows, ["benchmark", "model"], [f"test/{name}" for name in _FURTHER])


def against_main(results: Results, study: str, main: str) -> pd.DataFrame:
    rows = pd.concat([results.rows("bcm", model, one) for model in (PAPER, OURS) for one in ("main", study)])
    keys = [
        "test/w_norm_alignment",
        "test/ev_inferred",
        "test/scale_correlation_all_sessions",
        "test/scale_correlation",
    ]
    return _summary(rows.assign(training=rows["study"].replace("main", main)), ["model", "training"], keys)


def evaluation_shuffles(results: Results) -> pd.DataFrame:
    pairs = [(benchmark, model) for benchmark in ("lorenz", "bcm") for model in (PAPER, OURS)]
    tables = [shuffle_table(results, *pair) for pair in pairs]
    return pd.concat(tables, keys=pairs, names=["benchmark", "model", "row"]).reset_index().drop(columns="row").round(3)


def tuning(results: Results) -> pd.DataFrame:
    best = sorted(results.tuned().items())
    return pd.DataFrame([{"benchmark": benchmark, "model": model} | tried for (benchmark, model), tried in best])


def claims(results: Results) -> pd.DataFrame:
    """The published architectures, on more datasets than the other tables have."""
    keys = ["ev_inferred", "ev_frozen", "w_norm_alignment", "w_norm_alignment_line", "dsa", "dsa_random_walk"]
    return _summary(results.rows(study="claims"), ["benchmark"], [f"test/{key}" for key in keys])


def misses(results: Results) -> pd.DataFrame:
    rows = [
        {"benchmark": benchmark, "experiment": name, "result": value}
        for benchmark, experiment in EXPERIMENTS.items()
        for run in results.runs(benchmark, PAPER, "claims")
        for name, value in experiment(run.scored, reopen_data(run)).items()
    ]
    rows += [
        {"benchmark": "task_learning", "experiment": "EV with the held-out sessions drawn at random", "result": value}
        for value in results.rows("task_learning", PAPER, "shuffled")["test/ev_inferred"]
    ]
    return _summary(pd.DataFrame(rows), ["benchmark", "experiment"], ["result"])


def observation(results: Results) -> pd.DataFrame:
    clean = results.rows("bcm", OURS).head(1).assign(setting="as simulated", value=0.0)
    keys = ["test/ev_inferred", "test/w_norm_alignment", "test/delta_w_correlation", "test/forecast_skill"]
    return _summary(pd.concat([clean, results.rows(study="observation")]), ["setting", "value"], keys)


def forecasts(results: Results) -> pd.DataFrame:
    rows = forecast_rows(results)
    groups = pd.concat([rows, rows.assign(family="all three")]).groupby(["family", "seed"], sort=False)
    scores = pd.DataFrame(
        {
            "skill": 1 - groups["error"].sum() / groups["change"].sum(),
            "band coverage": groups["covered"].mean(),
        }
    )
    return _summary(scores.reset_index(), ["family"], list(scores))


def designs(results: Results) -> pd.DataFrame:
    groups = design_rows(results).groupby("plan", sort=False)
    columns = {
        "median closed": groups["closed"].median(),
        "least closed": groups["closed"].min(),
        "median dose": groups["dose"].median(),
        "within constraints": groups["within_constraints"].all(),
    }
    return pd.DataFrame(columns).round(2).reset_index()


def cultures(results: Results) -> pd.DataFrame:
    keys = ["test/ev_inferred", "test/ev_forecast", "test/ev_frozen", "test/ev_persistence"]
    return _summary(results.rows(study="cultures"), ["benchmark"], keys)
