from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from steer_pl.reproduction.drawing import numbers_of
from steer_pl.reproduction.plan import MODELS, Plan
from steer_pl.training.config import FitConfig


def test_every_planned_fit_has_valid_settings():
    fits = Plan(quick=True, cultures=Path("cultures"), rats=Path("rats")).first_round()
    assert {fit.model for fit in fits} == set(MODELS)
    for fit in fits:
        assert FitConfig(fit.job.arguments()).config["trainer.max_epochs"] <= 1


def test_real_data_is_planned_only_where_it_is_present():
    benchmarks = {fit.benchmark for fit in Plan(quick=False, cultures=None, rats=None).first_round()}
    assert benchmarks == {"bcm", "bcm_protocols", "lorenz", "task_learning"}


def test_a_figures_numbers_are_those_that_it_draws():
    figure = Figure()
    line, matrix = figure.subplots(1, 2)
    line.plot([1, 2], [5, 7], label="c1")
    line.axhline(0)
    matrix.imshow(np.array([[3.0, 4.0]]))
    table = numbers_of(figure)
    assert table["y"][:2].tolist() == [5, 7] and table["value"][2:].tolist() == [3, 4]
