from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from steer_pl import SteerError
from steer_pl.reproduction import command
from steer_pl.reproduction.benchmarks import keep_table, kept_tables, stress_figure
from steer_pl.reproduction.drawing import numbers_of
from steer_pl.reproduction.plan import CULTURES, MODELS, PAPER, TRAINED_BASELINES, Plan
from steer_pl.training.config import FitConfig


def test_every_planned_fit_has_valid_settings():
    fits = Plan(quick=True, cultures=Path("cultures"), rats=Path("rats")).first_round()
    assert {fit.model for fit in fits} == set(MODELS)
    for fit in fits:
        assert FitConfig(fit.job.arguments()).config["trainer.max_epochs"] <= 1


def test_real_data_is_planned_only_where_it_is_present():
    benchmarks = {fit.benchmark for fit in Plan(quick=False, cultures=None, rats=None).first_round()}
    assert benchmarks == {"bcm", "bcm_protocols", "lorenz", "task_learning"}


def test_each_seed_is_another_dataset_and_every_model_gets_the_same_ones():
    plan = Plan(quick=False, cultures=Path("cultures"), rats=None)
    tuned = {(benchmark, model): {} for benchmark in plan.compared for model in TRAINED_BASELINES}
    datasets = defaultdict(lambda: defaultdict(set))
    for fit in plan.first_round() + plan.second_round(tuned):
        if fit.study == "main":
            datasets[fit.benchmark][fit.model].add(
                fit.job.settings.get("data.seed", fit.job.settings.get("data.culture"))
            )
    for benchmark, models in datasets.items():
        assert set(models) >= set(MODELS) - {PAPER}
        assert all(own == ({1, 2, 3} if benchmark in CULTURES else {100, 101, 102}) for own in models.values())


def test_a_tuned_baseline_that_diverges_is_fitted_again_at_lower_rates_until_none_is_left(monkeypatch):
    def sweep(sweep, out):
        finished.update(out / job.name for job in sweep.jobs if job.settings["model.learning_rate"] < stable_below)
        status = ["finished" if out / job.name in finished else "failed" for job in sweep.jobs]
        return pd.DataFrame({"run": [job.name for job in sweep.jobs], "status": status, "error": "It diverged."})

    finished, stable_below = set(), 0.005
    monkeypatch.setattr(command, "run_sweep", sweep)
    monkeypatch.setattr(command, "is_finished", finished.__contains__)
    fits = Plan(True, None, None).second_round({("bcm", "hierarchical PLRNN"): {"model.learning_rate": 0.02}})
    assert [fit.job.settings["model.learning_rate"] for fit in command._fit_all(fits, Path("runs"))] == [0.002]
    stable_below = 0
    with pytest.raises(SteerError, match="diverged"):
        command._fit_all(fits, Path("other"))


def test_the_stress_figure_draws_the_table_that_the_benchmark_kept():
    assert not kept_tables()
    cells = pd.MultiIndex.from_tuples([("clean", 12), ("counts", 40)], names=["seen_as", "sessions"])
    keep_table("rivals", pd.DataFrame({"delta_w": [0.7, 0.4], "skill": [0.1, 0.2], "skill, rival": [-9, 0.3]}, cells))
    lines = stress_figure(kept_tables()["rivals"]).axes[1].lines[:2]
    assert {line.get_label(): list(line.get_xdata()) for line in lines} == {
        "our defaults": [0.1, 0.2],
        "rival": [-1, 0.3],
    }


def test_a_figures_numbers_are_those_that_it_draws():
    figure = Figure()
    line, matrix = figure.subplots(1, 2)
    line.plot([1, 2], [5, 7], label="c1")
    line.axhline(0)
    matrix.imshow(np.array([[3.0, 4.0]]))
    table = numbers_of(figure)
    assert table["y"][:2].tolist() == [5, 7] and table["value"][2:].tolist() == [3, 4]
