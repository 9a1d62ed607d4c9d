"""Panels that several figures share, and the numbers that a figure shows."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from steer_pl.data.split import LEAD, approaches
from steer_pl.report.drawing import COLOURS, GREY
from steer_pl.runs.fitted import Fitted


def z_scored(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return (values - values.mean(0)) / (values.std(0) + 1e-30)


def scales_ahead(fitted: Fitted) -> tuple[np.ndarray, Float[Tensor, "sessions rank"]]:
    """The sessions that have five before them, and their scales as forecast from there."""
    paths = approaches(fitted.description, np.arange(len(fitted.scales)), LEAD)
    return paths[:, -1], fitted.model.scales(fitted.model.law.along(fitted.history.causal, fitted.drive, paths))


def draw_series(axes: Axes, values: Any, title: str, names: list[str] | None = None, first: int = 1) -> None:
    for index, column in enumerate(np.asarray(values).T[:4]):
        axes.plot(
            np.arange(len(column)) + first,
            column,
            linewidth=1,
            label=names[index] if names else f"c{index + 1}",
        )
    axes.set(title=title, xlabel="session")
    axes.legend()


def draw_inferred_and_ahead(axes: Axes, fitted: Fitted, title: str) -> None:
    sessions, ahead = scales_ahead(fitted)
    inferred = fitted.model.scales(fitted.history.alone)
    for motif, colour in zip(range(min(2, ahead.shape[1])), COLOURS, strict=False):
        axes.plot(
            np.arange(len(inferred)) + 1,
            inferred[:, motif],
            ".",
            color=colour,
            markersize=2,
            alpha=0.3,
            label=f"c{motif + 1} inferred",
        )
        axes.plot(sessions + 1, ahead[:, motif], color=colour, linewidth=0.8, label=f"c{motif + 1} five ahead")
    axes.set(title=title, xlabel="session")
    shade_held_out(axes, fitted)
    axes.legend(fontsize=7)


def shade_held_out(axes: Axes, fitted: Fitted) -> None:
    axes.axvspan(fitted.split.test[0] + 0.5, len(fitted.scales), color=GREY, alpha=0.1, linewidth=0)


def draw_mean_and_sd(axes: Axes, x: Any, curves: list[Any], label: str, colour: str) -> None:
    mean, spread = np.mean(curves, 0), np.std(curves, 0)
    axes.plot(x, mean, color=colour, linewidth=1.1, label=label)
    axes.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.15, linewidth=0)


def sampled_connectivity(fitted: Fitted, sessions: np.ndarray) -> Float[Tensor, "sessions units units"]:
    return torch.cat([fitted.model.connectivity(fitted.scales[[session]]) for session in sessions])


def numbers_of(figure: Figure) -> pd.DataFrame:
    """Every labelled line and every matrix, read back from the figure, so the two cannot disagree."""
    tables = []
    for number, axes in enumerate(figure.axes, 1):
        panel = {"panel": " ".join(axes.get_title().split()) or f"panel {number}"}
        for line in axes.get_lines():
            label = str(line.get_label())
            if not label.startswith(("_child", "_nolegend")):
                points = {"x": np.asarray(line.get_xdata(), float), "y": np.asarray(line.get_ydata(), float)}
                tables.append(pd.DataFrame(panel | {"series": label.lstrip("_")} | points))
        for image in axes.get_images():
            values = np.asarray(image.get_array())
            rows, columns = np.indices(values.shape).reshape(2, -1) + 1
            tables.append(pd.DataFrame(panel | {"series": "matrix", "x": columns, "y": rows, "value": values.ravel()}))
    return pd.concat(tables, ignore_index=True)
