"""The report's main pictures, each with the numbers that it shows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from steer_pl.analysis.findings import by_site, kinds_found
from steer_pl.analysis.pathways import Grouping, change_between, first_sessions
from steer_pl.analysis.posterior import Moves
from steer_pl.analysis.response import respond
from steer_pl.data.description import Description
from steer_pl.data.windows import WindowSource
from steer_pl.finishing.uncertainty import ONE_SIDED
from steer_pl.report.drawing import (
    COLOURS,
    GREY,
    VERMILION,
    draw_matrix,
    name_ticks,
    panels,
    short,
    styled,
    time_label,
    titled,
)
from steer_pl.report.pictures import legend_below
from steer_pl.report.recordings import draw_raster, draw_traces, first_rows
from steer_pl.runs.fitted import Fitted

_TRACES, _SAMPLES, _BINS, _MOTIFS, _FEATURES = 6, 200, 100, 4, 10
_NO_UNIT = "weight (no unit)"


class Shown(NamedTuple):
    figure: Figure
    numbers: pd.DataFrame


@styled()
@torch.no_grad()
def examples_picture(fitted: Fitted, source: WindowSource) -> Shown:
    """The start of the first subject's first and last session. The model hears the stimulus and nothing else."""
    recordings, known, spiking = source.recordings, fitted.description, fitted.model.spiking
    sessions, rate, tables = known.series[0][[0, -1]], known.sample_rate or 1, []
    figure = Figure((9, 5), layout="constrained")
    figure.suptitle(titled("The recordings, and the model's response", known), fontweight="bold")
    grid = figure.subplots(2 + spiking, 2, sharex="col", sharey="row", height_ratios=[5, *[2] * spiking, 1])
    rows = [first_rows(recordings, session, _BINS if spiking else _SAMPLES) for session in sessions]
    pooled = np.ma.masked_invalid(np.concatenate([recordings._samples[own] for own in rows]))
    shown = np.sort(np.argsort(-pooled.std(0).filled(0), kind="stable")[:_TRACES])
    scaling = pooled.mean(0).filled(0)[shown], 5 * pooled.std(0).filled(0)[shown]
    for session, own, column in zip(sessions, rows, grid.T, strict=True):
        activity, stimulus = (part.numpy() for part in source.rows(np.arange(own.start, own.stop)))
        stimulus[: source.stimulus_lag] *= spiking  # the rows before a trial are not its own
        drift = fitted.history.drift and fitted.history.drift.pooled[[session]]
        model = respond(
            fitted, np.nan_to_num(stimulus), fitted.states[[session]], known.subject_index[[session]], drift=drift
        )[0].numpy()
        times, names = np.arange(len(activity)) / rate, [known.channel_names[index] for index in shown]
        if spiking:
            draw_raster(column[0], recordings, own)
            activity, model, names = np.nanmean(activity, 1)[:, None] * rate, model.mean(1)[:, None] * rate, ["mean"]
            column[1].plot(times, activity, color="black", linewidth=0.7)
            column[1].plot(times, model, color=VERMILION, linewidth=1)
        else:
            activity, model = activity[:, shown], model[:, shown]
            draw_traces(column[0], times, activity, *scaling, color="black")
            draw_traces(column[0], times, model, *scaling, color=VERMILION, linewidth=1.1)
        for values, name in zip(stimulus.T[: len(COLOURS)], known.stimulus_names, strict=False):
            column[-1].plot(times, values, drawstyle="steps-pre", linewidth=0.8, label=f" {short(name)}")
        column[0].set_title(short(f"{known.subjects[session]} session {known.session_names[session]}".strip()))
        column[-1].set_xlabel("seconds" if known.sample_rate else "samples")
        index = pd.MultiIndex.from_product(
            [[known.session_names[session]], times, names], names=["session", "time", "channel"]
        )
        tables.append(pd.DataFrame({"recorded": activity.ravel(), "model": model.ravel()}, index).reset_index())
    if spiking:
        name_ticks(grid[0, 0].yaxis, known.channel_names)
        grid[1, 0].set_ylabel("mean rate (Hz)")
    else:
        grid[0, 0].set_yticks(-np.arange(len(shown)), map(short, names))
        grid[0, 0].set_ylabel("activity (5 sd between rows)")
    grid[-1, 0].set_ylabel("stimulus" if known.stimulus_names else "no stimulus")
    if known.stimulus_names:
        legend_below(figure, grid[-1, 0])
    return Shown(figure, pd.concat(tables))


@styled()
@torch.no_grad()
def course_picture(fitted: Fitted) -> Shown:
    known, count = fitted.description, min(_MOTIFS, fitted.scales.shape[1])
    first = first_sessions(fitted)
    moves = Moves.between(fitted, first, np.arange(len(first)))
    course, half = (
        moves.mean.numpy()[:, :count],
        ONE_SIDED * moves.covariance.diagonal(0, 1, 2).sqrt().numpy()[:, :count],
    )
    figure = Figure((9, 4.8), layout="constrained")
    figure.suptitle(titled("What changed, and the protocol", known, fitted.model.latent), fontweight="bold")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    top.axhline(0, color=GREY, linewidth=0.6)
    for index, series in enumerate(known.series):
        times, hidden = known.times[series], "_" * bool(index)
        for motif, (middle, width) in enumerate(zip(course[series].T, half[series].T, strict=True)):
            top.plot(
                times,
                middle,
                ".-" if len(times) < 30 else "-",
                color=COLOURS[motif],
                label=f"{hidden}motif {motif + 1}",
            )
            top.fill_between(times, middle - width, middle + width, color=COLOURS[motif], alpha=0.18, linewidth=0)
    top.set_ylabel("scale, less the first session's (no unit)")
    top.legend(loc="upper left", bbox_to_anchor=(1, 1))
    _draw_protocol(bottom, known)
    numbers = pd.DataFrame({"subject": known.subjects, "session": known.session_names, "time": known.times})
    for motif, (middle, width) in enumerate(zip(course.T, half.T, strict=True), 1):
        numbers[[f"motif_{motif}{end}" for end in ("", "_lower", "_upper")]] = middle[:, None] + np.outer(
            width, [0, -1, 1]
        )
    return Shown(
        figure, numbers.join(pd.DataFrame(known.protocol, columns=known.protocol_names).add_prefix("protocol_"))
    )


def _draw_protocol(axes: Axes, known: Description) -> None:
    """The first subject's, with a row for each feature and a bar for each session or stimulation."""
    (times, protocol, _), names = known.doses(known.series[0]), known.protocol_names[:_FEATURES]
    width = np.diff(np.unique(times)).min(initial=1e30) * (0.5 if len(times) < 30 else 1)
    for row, values in enumerate(protocol.T[:_FEATURES]):
        heights = 0.85 * values / (np.abs(values).max() or 1)
        # One outline for all the bars, since a thousand rectangles take seconds to draw.
        edges = (times[:, None] + np.array([-0.5, 0.5]) * (width if np.ptp(times) else 1)).ravel()
        tops = np.column_stack([heights, 0 * heights]).ravel() - row
        axes.fill_between(edges, -row, tops, step="post", color=GREY, linewidth=0)
    axes.set_yticks(0.4 - np.arange(len(names)), map(short, names), fontsize=7)
    axes.set(xlabel=time_label(known), ylabel="" if names else "no protocol")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


@styled()
@torch.no_grad()
def change_picture(fitted: Fitted, by: Grouping | None = None) -> Shown:
    """Between the two sessions of the first subject that differ most, since a change may have faded by the last.

    The channels are ordered by their groups, which are by site unless others are given.
    """
    known, names, series = fitted.description, fitted.unit_names, fitted.description.series[0]
    apart = torch.cdist(fitted.scales[series], fitted.scales[series])
    start, end = np.sort(series[list(divmod(int(apart.argmax()), len(series))) if apart.any() else [0, -1]])
    change = change_between(fitted, start, end)
    by = by or by_site(fitted)
    places = by.members.argmax(1) + len(by.names) * (by.members.sum(1) == 0) if by else torch.zeros(len(names))
    order, edges = places.argsort(stable=True).numpy(), places.unique(return_counts=True)[1].cumsum(0)[:-1] - 0.5
    estimate, lower, upper = (part[order][:, order] for part in (change.estimate, change.lower, change.upper))
    names, unit = [names[place] for place in order], short(known.units) or "recorded units"
    with_inputs, certain = "input_change" in kinds_found(fitted), (lower > 0) | (upper < 0)
    span = f"Change from session {short(known.session_names[start])} to {short(known.session_names[end])}"
    with_connections = len(names) > 1 or not with_inputs
    figure, grid = panels(titled(span, known, fitted.model.latent), 2 * with_connections + with_inputs, 3, (4.3, 3.7))
    if with_connections:
        title = f"ΔW: {certain.mean():.0%} of the bands exclude zero"
        draw_matrix(grid[0], estimate, title, names, certain=certain, unit=_NO_UNIT)
        for edge in edges:
            grid[0].axhline(edge, color="black", linewidth=0.6)
            grid[0].axvline(edge, color="black", linewidth=0.6)
        widths = grid[1].imshow((upper - lower) / 2, cmap="Greys", vmin=0, aspect="auto")
        figure.colorbar(widths, ax=grid[1], shrink=0.85, label=_NO_UNIT)
        grid[1].set(title="half the width of each 90% band", xlabel="from", xticks=[], yticks=[])
    index = pd.MultiIndex.from_product([names, names], names=["to", "from"])
    numbers = pd.DataFrame(
        {"change": estimate.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}, index
    ).reset_index()
    if with_inputs:
        inputs = fitted.model.input_weights(fitted.states[[start, end]]).diff(dim=0)[0].numpy()[order]
        draw_matrix(
            grid[-1],
            inputs,
            "change in the input weights",
            names,
            known.stimulus_names,
            unit=f"{unit} per unit of stimulus",
        )
        index = pd.MultiIndex.from_product([names, known.stimulus_names], names=["to", "from"])
        numbers = pd.concat([numbers, pd.DataFrame({"change": inputs.ravel()}, index).reset_index()])
    return Shown(figure, numbers)
