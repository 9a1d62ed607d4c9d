"""The pictures that every fit makes: motif scales, connectivity, and rollouts against the data."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.report.drawing import (
    BLUE,
    GREY,
    MOST_MOTIFS,
    ORANGE,
    VERMILION,
    draw_matrix,
    name_ticks,
    panels,
    short,
    styled,
    time_label,
    titled,
)
from steer_pl.runs.fitted import Fitted, in_chunks


def run_pictures(fitted: Fitted, example: dict[str, Tensor]) -> dict[str, Figure]:
    return {
        "motif_scales": scales_picture(fitted),
        "connectivity": connectivity_picture(fitted),
        "rollout": rollout_picture(fitted, example),
    }


@styled()
@torch.no_grad()
def scales_picture(fitted: Fitted) -> Figure:
    description, rank = fitted.description, fitted.scales.shape[1]
    noun = "motif" if fitted.model.settings.dynamics == "steer" else "code"
    title = f"{noun.capitalize()} scales" + (f", first {MOST_MOTIFS} of {rank}" if rank > MOST_MOTIFS else "")
    figure, grid = panels(titled(title, description, fitted.model.latent), min(rank, MOST_MOTIFS))
    times, alone = description.times, fitted.model.scales(fitted.history.alone)
    held_out = list(fitted.held_out())
    forecasts = [
        (later, fitted.free_run(a, later), fitted.free_run_band(a, later)) for a, later in held_out if fitted.has_law
    ]
    for motif, axes in enumerate(grid):
        for series in description.series:
            axes.plot(times[series], fitted.scales[series, motif], color=BLUE, linewidth=1.2, label="inferred")
        low, high = axes.get_ylim()
        axes.plot(
            times,
            alone[:, motif],
            ".",
            color=GREY,
            markersize=2,
            alpha=0.4,
            zorder=0,
            label="single sessions",
        )
        for later, forecast, band in forecasts:
            marker = "o" if len(later) < 5 else ""
            axes.plot(
                times[later],
                forecast[:, motif],
                f"{marker}--",
                color=VERMILION,
                linewidth=1.2,
                label="forecast, 90% band",
            )
            axes.fill_between(times[later], *band[..., motif], color=VERMILION, alpha=0.18, linewidth=0)
        if len(held_out) == 1:
            axes.axvspan(times[held_out[0][0]], times.max(), color=GREY, alpha=0.1, linewidth=0, label="held out")
        axes.set(title=f"{noun} {motif + 1}", xlabel=time_label(description), ylabel="scale c")
        axes.set_ylim(low - 0.25 * (high - low), high + 0.25 * (high - low))
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend_below(figure, grid[0])
    return figure


def legend_below(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    unique = dict(zip(labels, handles, strict=True))
    figure.legend(unique.values(), unique.keys(), loc="outside lower center", ncols=min(5, len(unique)))


@styled()
@torch.no_grad()
def connectivity_picture(fitted: Fitted) -> Figure:
    model, names = fitted.model, fitted.unit_names

    scored, seen = bool(fitted.split.test.size), fitted.split.seen
    early, late = (seen, fitted.split.test) if scored else (seen[:1], seen[-1:])

    def change(read: Any) -> Tensor:
        return mean_over(fitted, read, late) - mean_over(fitted, read, early)

    with_inputs = bool(model.settings.plastic_inputs and model.blueprint.stimuli)
    span = "training to held-out sessions" if scored else "the first session to the last"
    title = titled(f"Connectivity, and its change from {span}", fitted.description, model.latent)
    figure, grid = panels(title, 2 + with_inputs + bool(model.settings.plastic_bias), 2, (4.4, 3.5))
    heading = "W, mean of training sessions" if scored else "W in the first session"
    draw_matrix(grid[0], mean_over(fitted, model.connectivity, early), heading, names)
    draw_matrix(grid[1], change(model.connectivity), "ΔW, recurrent", names)
    if with_inputs:
        draw_matrix(grid[2], change(model.input_weights), "Δ input weights", names, fitted.description.stimulus_names)
    if model.settings.plastic_bias:
        grid[-1].bar(range(len(names)), change(model.excitability).numpy(), color=BLUE)
        grid[-1].set(
            title="Δ excitability",
            ylabel="latent drive" if model.latent else fitted.description.units or "drive",
        )
        name_ticks(grid[-1].xaxis, names, rotation=45, ha="right")
    return figure


def mean_over(fitted: Fitted, read: Any, sessions: Sessions) -> Tensor:
    """The mean of a matrix that `read` makes from scales, over at most 100 evenly spread sessions."""
    sessions = sessions[:: -(-len(sessions) // 100)]
    parts = in_chunks(sessions, len(fitted.unit_names))
    return sum(read(fitted.scales[part]).sum(0) for part in parts) / len(sessions)  # type: ignore[return-value]


@styled()
def rollout_picture(fitted: Fitted, example: dict[str, Tensor]) -> Figure:
    description, (windows, length, _) = fitted.description, example["data"].shape
    session = (
        "held-out " * bool(fitted.split.test.size) + f"session {short(description.session_names[example['session']])}"
    )
    title = f"{length - 1}-step rollouts in {session}"
    figure, grid = panels(titled(title, description), len(example["channels"]), 1, (9, 1.6))
    time = np.arange(windows * length) / (description.sample_rate or 1)
    for index, axes in enumerate(grid):
        axes.plot(time, example["data"][..., index].flatten(), color="black", linewidth=0.8, label="data")
        for name, colour, line in (("inferred", BLUE, "-"), ("frozen", ORANGE, "--")):
            broken = torch.nn.functional.pad(example[name][..., index], (1, 0), value=torch.nan)
            axes.plot(time, broken.flatten(), line, color=colour, linewidth=1.3, label=f"{name} scales")
        name = short(description.channel_names[int(example["channels"][index])])
        axes.set_ylabel(f"{name}\n({short(description.units)})" if description.units else name)
    grid[-1].set_xlabel(f"{'seconds' if description.sample_rate else 'samples'}, windows end to end")
    legend_below(figure, grid[0])
    return figure
