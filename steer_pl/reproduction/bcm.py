"""The paper's BCM figures."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from steer_pl.analysis import reliability
from steer_pl.metrics.connectivity import norms, pearson
from steer_pl.report.drawing import BLUE, COLOURS, GREY, VERMILION, draw_matrix, panels
from steer_pl.report.plots import draw_scores
from steer_pl.reproduction.drawing import (
    draw_inferred_and_ahead,
    draw_mean_and_sd,
    draw_series,
    sampled_connectivity,
    shade_held_out,
    z_scored,
)
from steer_pl.reproduction.plan import OURS, PAPER, TRAINED_BASELINES
from steer_pl.reproduction.results import Results


def figure_4(results: Results) -> Figure:
    figure, grid = panels("Figure 4: a BCM network (simulated data)", 6, size=(4.6, 3.1))
    truth, rows = results.data("bcm").contents[1], results.rows("bcm")
    assert truth.connectivity is not None and truth.parameters is not None
    sessions = np.arange(0, len(truth.connectivity), 10)  # of one parity, since the protocol alternates
    for model, colour in zip((OURS, PAPER, *TRAINED_BASELINES), COLOURS, strict=False):
        curves = [
            z_scored(norms(sampled_connectivity(run.scored, sessions))[:, 0]) for run in results.runs("bcm", model)
        ]
        draw_mean_and_sd(grid[0], sessions + 1, curves, model, colour)
    true = [z_scored(norms(torch.tensor(weights[sessions]))[:, 0]) for weights in results.true_weights("bcm")]
    grid[0].plot(sessions + 1, np.mean(true, 0), "k--", label="truth")
    grid[0].set(title="c  ‖W‖₂, z-scored, odd sessions, mean ± sd", xlabel="session")
    grid[0].margins(y=0.25)
    grid[0].legend(fontsize=6.5, ncols=2, loc="upper left")
    draw_scores(grid[1], rows, "test/w_norm_alignment", rows["test/w_norm_alignment_line"].mean(), "c  ")
    draw_scores(grid[2], rows, "test/ev_inferred", rows[rows["model"] == OURS]["test/ev_frozen"].mean(), "d  ")
    for axes, model in zip(grid[3:5], (PAPER, OURS), strict=True):
        scales = results.run("bcm", model).scored.scales.numpy()
        pairs = [
            (c, pc, pearson(scales[:, c], truth.parameters[:, pc])) for c in range(scales.shape[1]) for pc in range(3)
        ]
        motif, component, r = max(pairs, key=lambda pair: abs(pair[2]))
        axes.plot(truth.parameters[:, component], scales[:, motif], ".", color=BLUE, markersize=2, label="_sessions")
        axes.set(
            title=f"e  {model}: the best pair, r = {r:.3f}",
            xlabel=f"PC {component + 1} of θ",
            ylabel=f"c{motif + 1}",
        )
    draw_scores(grid[5], rows, "test/delta_w_correlation", 0, "not in the paper: ")
    return figure


def selectivity(results: Results) -> Figure:
    figure, grid = panels("BCM: each module's response as the circuit learns (simulated data)", 3, size=(4, 2.7))
    recordings = results.data("bcm").contents[0]
    activity, stimulus = (
        x.reshape(recordings.sessions, -1, x.shape[1]) for x in (recordings._samples, recordings._stimulus)
    )
    # Sessions favour one channel in turn, so a pair of them shows both.
    responses = [(activity[channel::2] * (stimulus[channel::2, :, [channel]] > 0)).mean(1) * 2 for channel in (0, 1)]
    prefers_first = responses[0][0] > responses[1][0]
    for axes, pair in zip(grid, (0, len(responses[1]) - 1), strict=False):
        draw_matrix(axes, activity[2 * pair].T, f"activity in session {2 * pair + 1}")
        axes.set(xlabel="step", ylabel="unit")
    pairs = len(responses[1])
    for name, units, colour in (("module 1", prefers_first, BLUE), ("module 2", ~prefers_first, VERMILION)):
        for channel, line in enumerate(("-", "--")):
            grid[2].plot(
                2 * np.arange(pairs) + 1,
                responses[channel][:pairs, units].mean(1),
                line,
                color=colour,
                linewidth=1,
                label=f"{name} to channel {channel + 1}",
            )
    grid[2].set(title="mean response", xlabel="session")
    grid[2].legend(fontsize=7)
    return figure


def weights(results: Results) -> Figure:
    models = (OURS, PAPER, *TRAINED_BASELINES, "per-session ridge")
    figure, grid = panels(
        "BCM: mean held-out W, and ΔW from the training sessions (simulated data)",
        2 * len(models) + 2,
        4,
        (3.4, 2.6),
    )
    data = results.data("bcm")
    parts = [part[:: -(-len(part) // 50) | 1] for part in (data.split.seen, data.split.test)]
    means = {"truth": [np.asarray(data.contents[1].connectivity)[part].mean(0) for part in parts]}
    for model in models:
        fitted = results.run("bcm", model).scored
        means[model + " (latent)" * fitted.model.latent] = [
            sampled_connectivity(fitted, part).mean(0).numpy() for part in parts
        ]
    for index, (name, (early, late)) in enumerate(means.items()):
        draw_matrix(grid[2 * index], late, f"W: {name}")
        draw_matrix(grid[2 * index + 1], late - early, f"ΔW: {name}")
    return figure


def shuffle_table(results: Results, benchmark: str, model: str) -> pd.DataFrame:
    run, truth = results.run(benchmark, model), results.data(benchmark).contents[1]
    return results.kept(
        run,
        "shuffle",
        lambda: (
            pd.DataFrame(reliability.evaluation_shuffle([reliability.shuffled_scores(run.scored, truth)]))
            .T.rename_axis("score")
            .reset_index()
        ),
    )


def evaluation_shuffle(results: Results) -> Figure:
    figure, grid = panels("BCM: the evaluation-stage shuffle (simulated data)", 6, size=(4.2, 2.8))
    for row, model in enumerate((PAPER, OURS)):
        fitted = results.run("bcm", model).scored
        draw_inferred_and_ahead(grid[3 * row], fitted, f"a  {model}, in order")
        scales = fitted.model.scales(fitted.history.alone).numpy()
        draw_series(grid[3 * row + 1], np.random.default_rng(0).permutation(scales)[:, :2], f"b  {model}, shuffled")
        table, axes = (
            shuffle_table(results, "bcm", model)
            .set_index("score")
            .loc[["w_norm_alignment", "parameter_max_correlation"]],
            grid[3 * row + 2],
        )
        axes.plot([0, 1], table["ordered"], "D", color=BLUE, label="in order")
        axes.errorbar([0, 1], table["shuffled_mean"], table["shuffled_sd"], fmt="none", color=GREY, capsize=4)
        axes.plot([0, 1], table["shuffled_mean"], "o", color=GREY, label="shuffled ± sd")
        axes.set_xticks([0, 1], ["‖W‖₂ alignment", "greatest r with θ"])
        axes.set(title=f"c  {model}", xlim=(-0.5, 1.5))
        axes.legend(loc="center")
    return figure


def training_shuffle(results: Results) -> Figure:
    figure, grid = panels("BCM: trained and scored on sessions in random order (simulated data)", 2, size=(4.8, 2.9))
    for axes, model in zip(grid, (PAPER, OURS), strict=True):
        fitted = results.run("bcm", model, "shuffled").scored
        draw_series(axes, fitted.model.scales(fitted.history.alone)[:, :2], model)
        shade_held_out(axes, fitted)
    return figure


def joint_and_staged(results: Results) -> Figure:
    figure, grid = panels("BCM: joint against staged training (simulated data)", 4, 2, (4.8, 2.8))
    studies = [(model, study) for model in (PAPER, OURS) for study in ("main", "staged")]
    for axes, (model, study) in zip(grid, studies, strict=True):
        draw_inferred_and_ahead(
            axes, results.run("bcm", model, study).scored, f"{model}, {study.replace('main', 'joint')}"
        )
    return figure
