"""The tables and the picture of connectivity by pathway."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from steer_pl._files import write_csv
from steer_pl.analysis.forecast import Forecast
from steer_pl.analysis.pathways import Grouping, change_bands
from steer_pl.report.drawing import BLUE, GREY, VERMILION, panels, save_figure, short, styled, time_label, titled
from steer_pl.report.pictures import legend_below

_MOST_PATHWAYS = 16


def save_pathways(by: Grouping, table: pd.DataFrame, out: Path, forecast: Forecast | None = None) -> None:
    write_csv(out / "pathways.csv", table.assign(simulated=by.fitted.description.simulated))
    write_csv(out / "groups.csv", by.groups.reset_index())
    save_figure(pathways_picture(by, forecast), out / "pathways.png")


@styled()
def pathways_picture(by: Grouping, forecast: Forecast | None = None) -> Figure:
    """On one scale, so that a pathway that hardly changes looks so. Of many, those that change most."""
    fitted, description = by.fitted, by.fitted.description
    weights, labels = by.weights(fitted.states).reshape(len(fitted.scales), -1), list(by.labels)
    shown = np.sort(np.argsort(-np.nan_to_num(weights.std(0)), kind="stable")[:_MOST_PATHWAYS])
    title = "Change by pathway" + f", the {len(shown)} largest of {len(labels)}" * (len(shown) < len(labels))
    figure, grid = panels(titled(title, description), len(shown), min(4, len(by.names)), (3.0, 1.9))
    future = None if forecast is None else forecast.pathways(by.groups)[["weight", "lower", "upper"]].to_numpy()
    half = change_bands(by).reshape(weights.shape)
    for axes, pathway in zip(grid, shown, strict=True):
        axes.axhline(0, color=GREY, linewidth=0.6)
        for series in description.series if forecast is None else [forecast._future.series]:
            times, first = description.times[series], weights[series[0], pathway]
            axes.plot(times, weights[series, pathway] - first, color=BLUE, linewidth=1.2, label="recorded sessions")
            ends = (weights[series, pathway] - first + side * half[series, pathway] for side in (-1, 1))
            axes.fill_between(times, *ends, color=BLUE, alpha=0.18, linewidth=0)
        if forecast is not None and future is not None:
            middle, lower, upper = future[pathway :: len(labels)].T - first
            later = times[-1] + forecast._outlook.elapsed.numpy()
            axes.plot(later, middle, ".--", color=VERMILION, linewidth=1.2, label="forecast, 90% band")
            axes.fill_between(later, lower, upper, color=VERMILION, alpha=0.18, linewidth=0)
        axes.set_title(" → ".join(map(short, labels[pathway][::-1])))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    limits = np.array([axes.get_ylim() for axes in grid])
    for axes in grid:
        axes.set_ylim(limits.min(), limits.max())
    figure.supylabel("mean weight, less the first session's (no unit)", fontsize=9)
    for axes in grid[-min(4, len(by.names)) :]:
        axes.set_xlabel(time_label(description))
    legend_below(figure, grid[0])
    return figure
