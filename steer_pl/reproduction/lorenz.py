"""The paper's Lorenz figures."""

import numpy as np
import torch
from matplotlib.figure import Figure

from steer_pl.metrics.dsa import dsa
from steer_pl.metrics.explained_variance import ExplainedVariance
from steer_pl.report.drawing import BLUE, VERMILION, panels
from steer_pl.report.plots import draw_scores
from steer_pl.reproduction.drawing import draw_series, scales_ahead, shade_held_out, z_scored
from steer_pl.reproduction.plan import OURS, PAPER, TRAINED_BASELINES
from steer_pl.reproduction.results import Results
from steer_pl.reproduction.sweeps import draw_sweep


def figure_3(results: Results) -> Figure:
    figure, grid = panels("Figure 3: Lorenz systems with drifting parameters (simulated data)", 9, size=(4.3, 2.9))
    data, rows = results.data("lorenz"), results.rows("lorenz")
    truth = data.contents[1]
    draw_series(grid[0], z_scored(truth.parameters), "a  true parameters, z-scored", truth.parameter_names)
    draw_sweep(grid[1], results, "lorenz", "rank", "test/ev_forecast", "b  ")
    for axes, model in zip(grid[2:4], (PAPER, OURS), strict=True):
        run = results.run("lorenz", model)
        sessions, ahead = scales_ahead(run.scored)
        draw_series(
            axes,
            z_scored(ahead),
            f"c  {model}: forecast c\nDSA {run.metrics['test/dsa']:.3f}",
            first=sessions[0] + 1,
        )
        shade_held_out(axes, run.scored)
    for axes, key, floor in (
        (grid[4], "ev_inferred", None),
        (grid[5], "ev_forecast", "ev_frozen"),
        (grid[6], "dsa", "dsa_random_walk"),
    ):
        draw_scores(
            axes, rows, f"test/{key}", rows[rows["model"] == OURS][f"test/{floor}"].mean() if floor else None, "d  "
        )
    for axes, session in zip(grid[7:], data.split.test[[0, -1]], strict=True):
        windows = data.source.tiles(np.array([session]))
        axes.plot(windows.activity[0, :20, :, 0].flatten(), color="black", linewidth=0.8, label="data")
        for model, colour in ((PAPER, VERMILION), (OURS, BLUE)):
            fitted = results.run("lorenz", model).scored
            sessions, ahead = scales_ahead(fitted)
            predicted = fitted.model.predict_recorded(windows, ahead[sessions == session])
            score = float(ExplainedVariance(3)(predicted, windows.activity[:, :, 1:]))
            broken = torch.nn.functional.pad(predicted[0, :20, :, 0], (1, 0), value=torch.nan)
            axes.plot(broken.flatten(), "--", color=colour, linewidth=1, label=f"{model}: EV {score:.4f}")
        axes.set(title=f"e  system {session + 1}: 20-step rollouts of x", xlabel="step")
        axes.margins(y=0.6)
        axes.legend(fontsize=7, loc="upper right")
    return figure


def evaluation_shuffle(results: Results) -> Figure:
    figure, grid = panels("Lorenz: the evaluation-stage shuffle (simulated data)", 4, 2, (4.6, 2.6))
    parameters = np.asarray(results.data("lorenz").contents[1].parameters)
    order = np.random.default_rng(0).permutation(len(parameters))
    for row, model in enumerate((PAPER, OURS)):
        fitted = results.run("lorenz", model).scored
        scales, test = fitted.model.scales(fitted.history.alone).double().numpy(), fitted.split.test
        for axes, (name, values) in zip(
            grid[2 * row :], {"in order": scales, "shuffled": scales[order]}.items(), strict=False
        ):
            draw_series(
                axes,
                z_scored(values),
                f"{model}, {name}: held-out DSA {dsa(values[test], parameters[test]):.3f}",
            )
    return figure


def baselines_dsa(results: Results) -> Figure:
    figure, grid = panels("Lorenz: inferred session codes, z-scored (simulated data)", 6, size=(4, 2.6))
    truth = results.data("lorenz").contents[1]
    draw_series(grid[0], z_scored(truth.parameters), "true parameters", truth.parameter_names)
    for axes, model in zip(grid[1:], (PAPER, OURS, *TRAINED_BASELINES), strict=True):
        run = results.run("lorenz", model)
        draw_series(axes, z_scored(run.scored.scales), f"{model}: DSA {run.metrics['test/dsa_inferred']:.3f}")
        shade_held_out(axes, run.scored)
    return figure
