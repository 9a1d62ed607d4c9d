"""Fit what is missing, then draw every figure and table, and an index page."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure

from steer_pl._files import write_csv, write_text
from steer_pl.analysis.cohort import Cohort, analyse_cohort
from steer_pl.datasets import mea
from steer_pl.errors import SteerError
from steer_pl.report.drawing import save_figure, styled
from steer_pl.report.page import render
from steer_pl.report.plots import cohort_picture
from steer_pl.reproduction import bcm, benchmarks, lorenz, ours, tables
from steer_pl.reproduction.drawing import numbers_of
from steer_pl.reproduction.plan import CULTURES, PAPER, PUBLISHED, Fit, Plan
from steer_pl.reproduction.results import Results
from steer_pl.reproduction.sweeps import sweep_figure
from steer_pl.reproduction.task_learning import task_figure
from steer_pl.runs.directory import is_finished, load_run
from steer_pl.workflows.reopen import reopen_data
from steer_pl.workflows.sweep import Sweep, run_sweep

_FIGURES: dict[str, Callable[[Results], Figure]] = {
    "figure_3_lorenz": lorenz.figure_3,
    "figure_4_bcm": bcm.figure_4,
    "figure_task_learning": task_figure,
    "appendix_bcm_selectivity": bcm.selectivity,
    "appendix_bcm_weights": bcm.weights,
    "appendix_lorenz_evaluation_shuffle": lorenz.evaluation_shuffle,
    "appendix_lorenz_baselines_dsa": lorenz.baselines_dsa,
    "appendix_bcm_evaluation_shuffle": bcm.evaluation_shuffle,
    "appendix_bcm_training_shuffle": bcm.training_shuffle,
    "appendix_bcm_joint_and_staged": bcm.joint_and_staged,
    **{f"appendix_sweep_{name}": partial(sweep_figure, benchmark=name) for name in PUBLISHED},
    "ours_unseen_protocols": ours.forecasts_figure,
    "ours_designed_protocols": ours.designs_figure,
}
_TABLES: dict[str, Callable[[Results], pd.DataFrame]] = {
    "table_shuffled_order": partial(tables.against_main, study="shuffled", main="in order"),
    "table_joint_and_staged": partial(tables.against_main, study="staged", main="joint"),
    "table_evaluation_shuffles": tables.evaluation_shuffles,
    "table_claims": tables.claims,
    "table_misses": tables.misses,
    "table_models": tables.models,
    "table_floors": tables.floors,
    "table_baseline_tuning": tables.tuning,
    "table_noise_and_fraction": tables.observation,
    "table_unseen_protocols": tables.forecasts,
    "table_designs": tables.designs,
}
_QUICK = "QUICK: small data, one seed, one epoch. These are not the results."
_NO_CULTURES = (
    "The cultures: put response_data_bic.mat and response_data_mix0.mat "
    f"from {mea.SOURCE} in a folder, and give it as --cultures."
)
_NO_RATS = "The PD-DBS figure and its sweep: run steer-pl download pd-dbs, and give the manifest walk labels."


def reproduce(out: Path, runs: Path, quick: bool, cultures: Path | None, rats: Path) -> None:
    began = time.perf_counter()
    plan = Plan(quick, _find_cultures(cultures), rats if (rats / "manifest.csv").is_file() else None)
    fits = _fit_all(plan.first_round(), runs)
    fits += _fit_all(plan.second_round(Results(fits, runs, quick).tuned()), runs)
    results, figures, tabled = Results(fits, runs, quick), dict(_FIGURES), dict(_TABLES)
    skipped = [_NO_CULTURES] * (not plan.cultures) + [_NO_RATS] * (not plan.rats)
    if plan.cultures:
        figures["ours_cultures"], tabled["table_cultures"] = ours.cultures_figure, tables.cultures
    measured, drawn = benchmarks.kept_tables(), []
    skipped += [f"The table of {name}: run {how}." for name, how in benchmarks.TARGETS.items() if name not in measured]
    if "rivals" in measured:
        figures["ours_stress"] = lambda _: benchmarks.stress_figure(measured["rivals"])
    with torch.no_grad(), styled():
        for name, draw in figures.items():
            drawn.append(_save(out, name, draw(results), quick))
        if plan.rats:
            drawn += _rat_figures(results, out)
        made = {name: make(results) for name, make in tabled.items()}
    made |= {f"benchmark_{name}": table for name, table in measured.items()}
    for name, table in made.items():
        write_csv(out / f"{name}.csv", table.assign(**{"quick": True} if quick else {}))
    page = {
        "figures": drawn,
        "tables": made,
        "skipped": skipped,
        "notice": _QUICK * quick,
        "image_sources": "'self' file:",
    }
    write_text(out / "index.html", render("figures.html", title="STEER, reproduced", **page))
    print(
        *(f"Skipped. {line}" for line in skipped),
        f"Wrote {out / 'index.html'} in {time.perf_counter() - began:.0f} s.",
        sep="\n",
    )


def _find_cultures(given: Path | None) -> Path | None:
    for folder in [given] if given else [mea.BESIDE_CHECKOUT, Path("data/mea")]:
        if all((folder / f"response_data_{condition}.mat").is_file() for condition in CULTURES):
            return folder
    if given:
        raise SteerError(f"{given} lacks response_data_bic.mat or response_data_mix0.mat. They are at {mea.SOURCE}.")
    return None


def _fit_all(fits: list[Fit], runs: Path) -> list[Fit]:
    """The fits as they were made. A setting that diverges has lost its trial, and a tuned baseline that does gets a
    lower learning rate. Any other failure would leave a hole in a figure."""
    table = run_sweep(Sweep("reproduction", list({fit.job.name: fit.job for fit in fits}.values())), runs)
    again = [fit if is_finished(runs / fit.job.name) else fit.gentler() for fit in fits]
    if again != fits:
        return _fit_all(again, runs)
    needed = {fit.job.name for fit in fits if fit.study not in ("tuning", "sweep")}
    for row in table[(table["status"] != "finished") & table["run"].isin(needed)].itertuples():
        raise SteerError(f"{row.run} failed: {row.error} Finished runs are kept; run this again once that is mended.")
    return fits


def _save(out: Path, name: str, figure: Figure, quick: bool, numbers: pd.DataFrame | None = None) -> str:
    if quick:
        figure.suptitle(f"{figure.get_suptitle()}\n{_QUICK}", fontweight="bold")
    for kind in ("png", "pdf"):
        save_figure(figure, out / f"{name}.{kind}")
    labels = {"simulated": "simulated" in figure.get_suptitle(), "quick": quick}
    write_csv(out / f"{name}.csv", (numbers_of(figure) if numbers is None else numbers).assign(**labels))
    return name


def _rat_figures(results: Results, out: Path) -> list[str]:
    """A simulated cohort is drawn under a name of its own, never the paper's."""

    def cohort_of(path: Path) -> Cohort:
        run = load_run(path)
        return analyse_cohort(run, reopen_data(run))

    cohort, swept = cohort_of(results.run("pd_dbs", PAPER).path), results.rows("pd_dbs", study="sweep")
    results.table.loc[swept.index, "test/cosine"] = [cohort_of(path).summary["cosine"] for path in swept["path"]]
    names = (
        ("simulated_cohort", "simulated_cohort_sweep")
        if cohort.summary["simulated"]
        else ("figure_5_pd_dbs", "appendix_sweep_pd_dbs")
    )
    return [
        _save(out, names[0], cohort_picture(cohort), results.quick, cohort.steps),
        _save(out, names[1], sweep_figure(results, "pd_dbs"), results.quick),
    ]
