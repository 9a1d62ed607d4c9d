"""The style that all figures share, and the parts that they are drawn from."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from steer_pl._files import atomic
from steer_pl.data.description import Description

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PINK, SKY, GREY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#777777",
)
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PINK, SKY, "#000000", GREY)
MOST_MOTIFS = 6
_STYLE: Any = {
    "text.parse_math": False,  # users' names may hold dollar signs
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "font.size": 9,
    "svg.fonttype": "none",  # so that the labels can be edited
    "axes.titlesize": 9.5,
    "legend.frameon": False,
    "legend.fontsize": 8,
}


def styled() -> Any:
    """A decorator or context for anything that makes or renders a figure."""
    return matplotlib.rc_context(_STYLE)


def panels(
    title: str, count: int, columns: int = 3, size: tuple[float, float] = (3.6, 2.5)
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((max(6.5, size[0] * columns), size[1] * rows + 0.5), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def titled(title: str, description: Description, latent: bool = False) -> str:
    labels = ["latent units"] * latent + ["simulated data"] * description.simulated
    if len(subjects := description.subject_names) == 1 and subjects[0]:
        group = short(description.group_of(subjects[0]))
        title = short(subjects[0]) + f" ({group})" * bool(group) + f": {title}"
    return f"{title} ({'; '.join(labels)})" if labels else title


def rendered(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format=kind, dpi=110)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(rendered(figure, path.suffix[1:]))


def short(name: str) -> str:
    return name if len(name) <= 24 else f"{name[:23]}…"


def time_label(description: Description) -> str:
    counted = all(np.array_equal(description.times[one], np.arange(1, len(one) + 1)) for one in description.series)
    return description.time_unit or ("session" if counted else "session time")


def name_ticks(axis: Any, names: list[str], most: int = 7, **style: Any) -> None:
    ticks = np.unique(np.linspace(0, len(names) - 1, min(len(names), most)).round().astype(int))
    axis.set_ticks(ticks, [short(names[tick]) for tick in ticks], fontsize=7, **style)


def draw_matrix(
    axes: Axes,
    matrix: Any,
    title: str,
    rows: list[str] | None = None,
    columns: list[str] | None = None,
    certain: Any = None,
    unit: str = "",
) -> None:
    """Entries that are not `certain` are drawn pale."""
    matrix = np.asarray(matrix)
    limit = float(np.quantile(np.abs(np.nan_to_num(matrix)), 0.995)) or 1.0
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, shrink=0.85, label=unit)
    if certain is not None:
        image.set_alpha(np.where(certain, 1, 0.2))
    axes.set(title=title, xlabel="from", ylabel="to")
    if rows:
        name_ticks(axes.yaxis, rows)
        name_ticks(axes.xaxis, columns or rows, rotation=45, ha="right")
