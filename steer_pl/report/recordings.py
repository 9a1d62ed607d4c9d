"""Pictures of the recordings themselves, which is how a person spots a misreading."""

import textwrap

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from steer_pl.data.recordings import Recordings
from steer_pl.data.spikes import TICK
from steer_pl.report.drawing import BLUE, COLOURS, VERMILION, name_ticks, short, styled, titled

MOST_TRACES, _MOST_SAMPLES, _RASTER_SECONDS = 12, 1500, 10
_MOST_WARNINGS = 12


@styled()
def recordings_picture(recordings: Recordings, screened: Recordings, warnings: list[str]) -> Figure:
    """The start of the first, the middle and the last session, each above its stimulus. Values that screening changed
    are shown as a fit gets them, in red, and those that it set aside are crosses."""
    known, driven = recordings._description, recordings.stimulus_channels > 0
    sessions = np.unique([0, recordings.sessions // 2, recordings.sessions - 1])
    width = max(6.5, 4.2 * len(sessions))
    lines = [
        line for one in warnings[:_MOST_WARNINGS] for line in textwrap.wrap(f"• {one}", int(14 * width), max_lines=3)
    ]
    figure = Figure((width, 5.5 + 0.16 * len(lines)), layout="constrained")
    if lines:
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize=8, color=VERMILION)
    figure.suptitle(titled("The recordings, as they were read", known), fontweight="bold")
    grid = figure.subplots(
        1 + driven, len(sessions), squeeze=False, sharex="col", sharey="row", height_ratios=[4, 1][: 1 + driven]
    )
    rate = known.sample_rate or 1
    most = _MOST_SAMPLES if recordings._spikes is None else round(_RASTER_SECONDS * rate)
    rows = [first_rows(recordings, session, most) for session in sessions]
    missing = np.all([np.isnan(recordings._samples[own]).all(0) for own in rows], 0)  # such as other subjects' cells
    present = np.flatnonzero(~missing | missing.all())
    shown = present[np.unique(np.linspace(0, len(present) - 1, MOST_TRACES).round().astype(int))]
    pooled = np.ma.masked_invalid(np.concatenate([screened._samples[own][:, shown] for own in rows]))
    centre, spacing = pooled.mean(0).filled(0), 6 * pooled.std(0).filled(0)
    for session, own, column in zip(sessions, rows, grid.T, strict=True):
        times = np.arange(own.stop - own.start) / rate
        if recordings._spikes is None:
            read, kept = (part._samples[own][:, shown].astype(float) for part in (recordings, screened))
            for values, colour in (
                (np.where(read == kept, kept, np.nan), BLUE),
                (np.where(read == kept, np.nan, kept), VERMILION),
            ):
                draw_traces(column[0], times, values, centre, spacing, color=colour)
            steps, traces = np.nonzero(np.isnan(kept) & ~np.isnan(read))
            column[0].plot(times[steps], -traces, "x", color=VERMILION, markersize=4)
        else:
            draw_raster(column[0], recordings, own)
        column[0].set_title(short(f"{known.subjects[session]} session {known.session_names[session]}".strip()))
        column[-1].set_xlabel("seconds" if known.sample_rate else "samples (the rate is not known)")
        for values, name in zip(recordings._stimulus[own].T[: len(COLOURS)], known.stimulus_names, strict=False):
            column[1].plot(times, values, drawstyle="steps-post", linewidth=0.8, label=short(name))
    if recordings._spikes is None:
        ranges = zip(shown, pooled.min(0).filled(np.nan), pooled.max(0).filled(np.nan), strict=True)
        labels = [f"{short(known.channel_names[i])}\n{low:.3g} to {high:.3g} {known.units}" for i, low, high in ranges]
        grid[0, 0].set_yticks(-np.arange(len(shown)), labels, fontsize=7)
    else:
        name_ticks(grid[0, 0].yaxis, known.channel_names, 16)
    if driven:
        grid[1, 0].set_ylabel("stimulus")
        figure.legend(*grid[1, 0].get_legend_handles_labels(), loc="outside right lower")
    return figure


def first_rows(recordings: Recordings, session: int, most: int) -> slice:
    _, start, stop = recordings._trials[recordings._trials[:, 0] == session][0]
    return slice(start, min(stop, start + most))


def draw_traces(
    axes: Axes,
    times: Float[np.ndarray, "time"],
    values: Float[np.ndarray, "time channels"],
    centre: Float[np.ndarray, "channels"],
    spacing: Float[np.ndarray, "channels"],
    **style: object,
) -> None:
    """One below the other, the first at 0 and the next at -1."""
    stacked = (values - centre) / np.where(spacing > 0, spacing, 1) - np.arange(values.shape[1])
    axes.plot(times, stacked, **{"linewidth": 0.7, **style})  # type: ignore[arg-type]


def draw_raster(axes: Axes, recordings: Recordings, rows: slice) -> None:
    spikes, rate = recordings._spikes, recordings._description.sample_rate or 1
    assert spikes is not None
    seconds = spikes.ticks * TICK - rows.start / rate
    within = (seconds >= 0) & (seconds < (rows.stop - rows.start) / rate)
    size = float(np.clip(150 / recordings.channels, 1, 8))
    axes.plot(seconds[within], spikes.channels[within], "|", color="black", markersize=size, markeredgewidth=0.5)
    axes.set_ylim(recordings.channels - 0.5, -0.5)
