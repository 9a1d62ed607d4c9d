"""The figures of forecasts, designs, controls, comparisons and cohorts."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from steer_pl.analysis.cohort import Cohort
from steer_pl.analysis.compare import FLOORS, Comparison
from steer_pl.analysis.forecast import Forecast
from steer_pl.analysis.verdicts.change import KINDS
from steer_pl.analysis.verdicts.claims import ALPHA
from steer_pl.data.description import Description
from steer_pl.metrics.headlines import SHORT_NAMES, VERDICTS
from steer_pl.report.drawing import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    MOST_MOTIFS,
    VERMILION,
    draw_matrix,
    name_ticks,
    panels,
    short,
    styled,
    titled,
)
from steer_pl.report.pictures import legend_below


@styled()
@torch.no_grad()
def forecast_picture(forecast: Forecast, title: str = "Forecast", target: pd.Series | None = None) -> Figure:
    fitted, series = forecast._future.fitted, forecast._future.series
    motifs, ahead = forecast.motif_scales.columns[:MOST_MOTIFS], forecast.motif_scales.index.to_numpy()
    figure, grid = panels(titled(title, fitted.description, fitted.model.latent), len(motifs) + 2)
    recent = series[-max(20, 2 * len(ahead)) :]
    past = np.arange(1 - len(recent), 1)
    for index, (motif, axes) in enumerate(zip(motifs, grid, strict=False)):
        axes.plot(past, fitted.scales[recent, index], color=BLUE, label="recorded")
        axes.plot(
            ahead,
            forecast.motif_scales[motif],
            ".-" if len(ahead) < 5 else "-",
            color=VERMILION,
            label="forecast, 90% band",
        )
        axes.fill_between(ahead, forecast.lower[motif], forecast.upper[motif], color=VERMILION, alpha=0.18, linewidth=0)
        if target is not None:
            axes.plot(ahead[-1], target[motif], "*", color=GREEN, markersize=11, label="target")
        axes.set(title=motif.replace("_", " "), xlabel="sessions after the last recorded", ylabel="scale c")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    for index, name in enumerate(forecast.protocol.columns[: len(COLOURS)]):
        grid[-2].step(
            ahead,
            forecast.protocol[name],
            where="mid",
            label=f" {short(name)}",
            linestyle=("-", "--")[index % 2],
        )
    grid[-2].set(title="protocol" if len(forecast.protocol.columns) else "no protocol", xlabel="future session")
    grid[-2].xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if len(forecast.protocol.columns):
        grid[-2].legend()
    start, end = fitted.model.connectivity(torch.stack([forecast._outlook.start, forecast._outlook.states[-1]]))
    lower, upper = forecast.connectivity_band([-1])[:, 0] - start.numpy(force=True)
    heading = "ΔW by the end; pale if its band includes 0"
    draw_matrix(grid[-1], end - start, heading, fitted.unit_names, certain=(lower > 0) | (upper < 0))
    legend_below(figure, grid[0])
    return figure


@styled()
def activity_picture(forecast: Forecast, activity: np.ndarray, band: np.ndarray) -> Figure:
    description = forecast._future.fitted.description
    channels = np.ptp(activity, axis=0).sum(0).argsort()[::-1][:3]
    figure, grid = panels(titled("Forecast response, on the channels that change most", description), len(channels))
    time = np.arange(1, activity.shape[1] + 1) / (description.sample_rate or 1)
    for channel, axes in zip(channels, grid, strict=True):
        for session, colour in ((0, BLUE), (len(activity) - 1, VERMILION)):
            axes.plot(time, activity[session, :, channel], color=colour, label=f"after future session {session + 1}")
            axes.fill_between(time, *band[:, session, :, channel], color=colour, alpha=0.18, linewidth=0)
        axes.set(title=short(description.channel_names[channel]), ylabel=description.units or "activity")
        axes.set_xlabel("seconds" if description.sample_rate else "samples")
    legend_below(figure, grid[0])
    return figure


@styled()
def evidence_picture(evidence: dict[str, Any], description: Description) -> Figure:
    figure, grid = panels(titled("Controls", description), 3 + bool(evidence["evaluation_shuffle"]), 2, (4.4, 2.7))
    kinds = [name for name in KINDS if name in evidence]
    for place, claim in enumerate(map(evidence.__getitem__, kinds)):
        shown = -np.log10(claim["p_value"] or 1)
        grid[0].barh(place, shown, color=BLUE if claim["supported"] else GREY)
        grid[0].text(max(shown, -np.log10(ALPHA)) + 0.05, place, VERDICTS[claim["supported"]], va="center")
    grid[0].axvline(-np.log10(ALPHA), color=VERMILION)
    grid[0].set_yticks(range(len(kinds)), kinds)
    grid[0].set_xticks([0, -np.log10(ALPHA), 3], ["1", f"{ALPHA}", "≤ 0.001"])
    grid[0].set(title="what changed", xlabel="p", xlim=(0, 4.2), ylim=(len(kinds) - 0.5, -0.5))
    for name, key, axes in (("predictable", "blocks", grid[1]), ("stimulus_driven", "ahead", grid[2])):
        claim = evidence[name]
        axes.set_title(f"{name}: {VERDICTS[claim['supported']]}")
        if not claim.get(key):
            axes.text(0.5, 0.5, _wrapped(claim["reason"]), ha="center", va="center", transform=axes.transAxes)
            axes.set_axis_off()
        elif name == "predictable":
            _draw_blocks(axes, claim)
        else:
            axes.hist(-np.array(claim[key], float), 20, color=GREY, label="other orders")
            axes.axvline(0, color=VERMILION, label="the true protocol")
            axes.set(xlabel="log evidence, less the true protocol's", ylabel="orders")
            axes.margins(y=0.3)
            axes.legend(loc="upper left", ncols=2)
    if evidence["evaluation_shuffle"]:
        _draw_shuffle(grid[3], pd.DataFrame(evidence["evaluation_shuffle"]).T.astype(float))
    return figure


def _draw_shuffle(axes: Axes, shuffle: pd.DataFrame) -> None:
    places = np.arange(len(shuffle))
    axes.bar(places - 0.2, shuffle["ordered"], 0.4, color=BLUE, label="in order")
    axes.bar(
        places + 0.2,
        shuffle["shuffled_mean"],
        0.4,
        yerr=shuffle["shuffled_sd"].to_numpy(),
        color=GREY,
        label="shuffled ± sd",
    )
    axes.set_xticks(places, [_wrapped(SHORT_NAMES[f"test/{name}"], 14) for name in shuffle.index], fontsize=7)
    axes.set_title("the paper's shuffle of session order")
    axes.margins(y=0.3)
    axes.legend(ncols=2, loc="upper left")


def _draw_blocks(axes: Axes, claim: dict[str, Any]) -> None:
    blocks = 100 * np.array(claim["blocks"], float)
    axes.bar(np.arange(1, len(blocks) + 1), blocks, color=BLUE)
    axes.axhline(100 * claim["effect"], color=VERMILION, label="effect, 90% interval")
    axes.axhspan(*100 * np.array(claim["interval"], float), color=VERMILION, alpha=0.15, linewidth=0)
    axes.axhline(100 * claim["straight_line_effect"], color=GREEN, linestyle="--", label="straight line")
    axes.axhline(0, color="black", linewidth=0.8)
    axes.set(xlabel="block of held-out sessions", ylabel="% less error than\n'no change'")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(y=0.3)
    axes.legend(loc="upper left", ncols=2)


def draw_scores(axes: Axes, runs: pd.DataFrame, key: str, floor: float | None = None, letter: str = "") -> None:
    """Each model's seeds as dots, over their mean ± sd."""
    groups = runs.groupby("model", sort=False)[key]
    for place, (name, values) in enumerate(groups):
        if values.notna().any():
            axes.errorbar(
                values.mean(),
                place,
                xerr=np.nan_to_num(values.std()),
                fmt="D",
                color=BLUE,
                capsize=3,
                markersize=4,
            )
            axes.plot(values, [place + 0.2] * len(values), ".", color=GREY, markersize=4, label=f"_{name}")
    if floor is not None and np.isfinite(floor):
        axes.axvline(floor, color=VERMILION, linestyle=":", label="floor")
    axes.set_yticks(range(groups.ngroups), [_wrapped(str(name), 26) for name, _ in groups], fontsize=8)
    axes.set(title=letter + SHORT_NAMES[key], ylim=(groups.ngroups - 0.4, -0.6))
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.grid(axis="y", alpha=0.2)


@styled()
def comparison_picture(comparison: Comparison) -> Figure:
    keys, runs = [key for key in comparison.metrics if key.startswith("test/")], comparison.runs
    title = "Held-out scores, mean ± sd over seeds; dotted: the floor" + " (simulated data)" * comparison.simulated
    figure, grid = panels(title, len(keys), size=(4, 1.2 + 0.35 * runs["model"].nunique()))
    for key, axes in zip(keys, grid, strict=True):
        draw_scores(axes, runs, key, runs[FLOORS[key]].mean() if key in FLOORS else None if "/ev_" in key else 0)
    return figure


@styled()
def cohort_picture(cohort: Cohort) -> Figure:
    groups = list(dict.fromkeys(cohort.steps["group"]))
    title = "Cohort" + " (simulated data)" * cohort.summary["simulated"]
    figure, grid = panels(title, min(3, len(groups)) + 3, size=(3.7, 3))
    for group, axes in zip(groups[:3], grid, strict=False):
        rows = cohort.trajectories[cohort.trajectories["group"] == group]
        rows = rows[rows["subject"] == rows["subject"].iloc[0]]
        axes.plot(rows["fc_1"], rows["fc_2"], "o-", color=BLUE, label="FC")
        axes.plot(rows["c_1"], rows["c_2"], "s--", color=VERMILION, label="aligned c")
        for row in rows.head(8).itertuples():
            axes.annotate(
                short(row.session),
                (row.fc_1, row.fc_2),
                xytext=(4, 4),
                textcoords="offset points",
                fontsize=7,
            )
        axes.set(title=f"{short(group)}: subject {short(rows['subject'].iloc[0])}", xlabel="PC 1", ylabel="PC 2")
        axes.margins(0.15)
        axes.legend()
    subjects = (
        cohort.steps.groupby(["group", "subject"], sort=False).mean(numeric_only=True).groupby("group", sort=False)
    )
    bars = {"cosine": "data", "cosine_valid_null": "valid null", "cosine_paper_shuffle": "paper's shuffle"}
    for index, (column, label) in enumerate(bars.items()):
        places = np.arange(len(groups)) + 0.27 * (index - 1)
        grid[-3].bar(
            places,
            subjects[column].mean(),
            0.27,
            yerr=subjects[column].sem().fillna(0),
            label=label,
            color=(BLUE, GREEN, GREY)[index],
        )
    grid[-3].set(title="Δc-ΔFC cosine, mean ± sem", ylim=(0, 1.25))
    grid[-3].legend(ncols=3, loc="upper center", fontsize=7, columnspacing=0.8, handlelength=1)
    compared = cohort.steps[cohort.steps["compared"]]
    for axes, column, label in (
        (grid[-2], "delta_c_aligned", "aligned, scaled by FC"),
        (grid[-1], "delta_c", "unaligned"),
    ):
        for place, group in enumerate(groups):
            values = compared.loc[compared["group"] == group, column]
            axes.bar(
                place,
                values.mean(),
                0.6,
                yerr=np.nan_to_num(values.sem()),
                color=COLOURS[place % len(COLOURS)],
                alpha=0.6,
            )
            axes.plot(place + np.linspace(-0.15, 0.15, len(values)), values, ".", color="black")
        axes.set_title(f"‖Δc‖ up to {short(cohort.summary['until'])}, {label}")
    for axes in grid[-3:]:
        name_ticks(axes.xaxis, groups, 12)
    return figure


def _wrapped(text: str, width: int = 40) -> str:
    return textwrap.fill(text, width)
