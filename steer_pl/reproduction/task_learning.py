"""The paper's task-learning figure."""

import numpy as np
from matplotlib.figure import Figure

from steer_pl.metrics.connectivity import pearson
from steer_pl.report.drawing import COLOURS, draw_matrix, panels
from steer_pl.report.plots import draw_scores
from steer_pl.reproduction.drawing import draw_mean_and_sd, sampled_connectivity
from steer_pl.reproduction.plan import OURS, PAPER, TRAINED_BASELINES
from steer_pl.reproduction.results import Results


def task_figure(results: Results) -> Figure:
    figure, grid = panels("Task learning through stimulation (simulated data)", 12, size=(4.4, 2.9))
    truths, rows = results.true_weights("task_learning"), results.rows("task_learning")
    truth = truths[0]
    cycles = np.array([0, len(truth) // 2, len(truth) - 1])
    shown = {"truth": truth[cycles]}
    for model, name in ((OURS, OURS), (PAPER, f"{PAPER} (latent)")):
        shown[name] = sampled_connectivity(results.run("task_learning", model).scored, cycles).numpy()
    matrices = (
        (f"a  {name}: W in cycle {cycle + 1}", one)
        for name, some in shown.items()
        for cycle, one in zip(cycles, some, strict=True)
    )
    for axes, (title, matrix) in zip(grid, matrices, strict=False):
        draw_matrix(axes, matrix, title)
    draw_scores(grid[9], rows, "test/ev_inferred", rows["test/ev_persistence"].mean(), "b  ")
    cycles = np.unique(np.linspace(0, len(truth) - 1, 40).astype(int))
    for model, colour in zip((OURS, PAPER, *TRAINED_BASELINES, "per-session ridge"), COLOURS, strict=False):
        inferred = (sampled_connectivity(run.scored, cycles) for run in results.runs("task_learning", model))
        curves = [list(map(pearson, one, true[cycles])) for one, true in zip(inferred, truths, strict=True)]
        draw_mean_and_sd(grid[10], cycles + 1, curves, model, colour)
    grid[10].set(title="c  correlation of W with the truth, mean ± sd", xlabel="cycle", ylim=(-0.9, 1.05))
    grid[10].legend(fontsize=6.5, ncols=2, loc="lower center")
    draw_scores(grid[11], rows, "test/delta_w_correlation", 0, "not in the paper: ")
    return figure
