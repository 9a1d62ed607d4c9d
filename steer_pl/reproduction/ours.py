"""What the paper does not show: unseen protocols, designed protocols and real cultures."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from steer_pl.report.drawing import BLUE, GREEN, GREY, ORANGE, VERMILION, draw_matrix, panels
from steer_pl.report.pictures import legend_below, mean_over
from steer_pl.reproduction.plan import FIRST_SEED, OURS
from steer_pl.reproduction.replay import Replay
from steer_pl.reproduction.results import Results
from steer_pl.runs.stored import StoredRun


def forecast_rows(results: Results) -> pd.DataFrame:
    def of(run: StoredRun) -> pd.DataFrame:
        return results.kept(run, "forecasts", lambda: Replay(run.path).forecasts()).assign(
            seed=run.config["seed_everything"]
        )

    return pd.concat(map(of, results.runs("bcm_protocols", OURS)), ignore_index=True)


def design_rows(results: Results) -> pd.DataFrame:
    run = results.run("bcm_protocols", OURS)
    return results.kept(run, "designs", lambda: Replay(run.path).designs(1 if results.quick else 10))


def forecasts_figure(results: Results) -> Figure:
    rows = forecast_rows(results).query(f"seed == {FIRST_SEED}")
    motifs = [name.removesuffix("_true") for name in rows if name.endswith("_true")]
    figure, grid = panels(
        "Forecasts of unseen protocols, against the simulator (simulated data)",
        3 * len(motifs),
        size=(4, 2.6),
    )
    for column, (family, own) in enumerate(rows.groupby("family", sort=False)):
        for motif, axes in zip(motifs, grid[column::3], strict=True):
            axes.plot(
                own["future_session"],
                own[f"{motif}_true"],
                color="black",
                linewidth=1,
                label="simulator, projected on the motifs",
            )
            axes.plot(own["future_session"], own[f"{motif}_forecast"], color=VERMILION, label="forecast, 90% band")
            axes.fill_between(
                own["future_session"],
                own[f"{motif}_lower"],
                own[f"{motif}_upper"],
                color=VERMILION,
                alpha=0.18,
                linewidth=0,
            )
            skill = 1 - own["error"].sum() / own["change"].sum()
            axes.set(
                title=f"{family} (skill {skill:.2f}): {motif.replace('_', ' ')}",
                xlabel="future session",
                ylabel="scale c",
            )
    legend_below(figure, grid[0])
    return figure


def designs_figure(results: Results) -> Figure:
    rows = design_rows(results)
    figure, grid = panels("Designed protocols, replayed in the simulator (simulated data)", 2, size=(5.2, 4))
    plans = (
        ("designed", "replanned", "no stimulation"),
        ("designed, on a budget", "best constant, on that budget"),
    )
    for axes, names, title in zip(
        grid, plans, ("within the bounds", "on half the dose that reached the target"), strict=True
    ):
        for name, marker, colour in zip(names, "osx", (BLUE, ORANGE, GREY), strict=False):
            own = rows[rows["plan"] == name]
            axes.plot(
                own["target"],
                own["closed"],
                marker,
                color=colour,
                markerfacecolor="none",
                label=f"{name}: median {own['closed'].median():.2f}",
            )
        axes.set(
            title=title,
            xlabel="target",
            ylabel="share of the squared distance closed",
            xticks=rows["target"].unique(),
        )
        axes.set_yscale("symlog", linthresh=1, linscale=2)
        axes.set_yticks([-10, -1, 0, 0.5, 1], ["-10", "-1", "0", "0.5", "1"])
        axes.set_ylim(1.5 * min(-1, rows["closed"].min()), 1.8)
        axes.axhline(0, color="black", linewidth=0.6)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2))
    return figure


def cultures_figure(results: Results) -> Figure:
    figure, grid = panels("Stimulated cortical cultures (data: Isomura et al. 2023)", 3, size=(4.5, 3.2))
    keys = {
        "test/ev_inferred": ("inferred", BLUE),
        "test/ev_forecast": ("forecast", GREEN),
        "test/ev_frozen": ("frozen", ORANGE),
    }
    rows = results.rows(study="cultures")
    for (key, (label, colour)), marker in zip(keys.items(), "os_", strict=True):
        grid[0].plot(
            np.arange(len(rows)),
            rows[key],
            marker,
            color=colour,
            markerfacecolor="none",
            markersize=7,
            label=label,
        )
    names = [f"{row.benchmark} {row.culture:.0f}" for row in rows.itertuples()]
    grid[0].set_xticks(range(len(rows)), names, rotation=45, ha="right")
    grid[0].set_title("held-out EV")
    grid[0].legend()
    fitted = results.run("bic", OURS, "cultures").scored
    for motif, column in enumerate(fitted.scales.T[:3]):
        grid[1].plot(fitted.description.times, column, linewidth=1, label=f"c{motif + 1}")
    grid[1].set(title="bic 1: the leading motif scales", xlabel="session")
    grid[1].legend()
    late, early = (
        mean_over(fitted, fitted.model.input_weights, part) for part in (fitted.split.test, fitted.split.seen)
    )
    draw_matrix(grid[2], late - early, "bic 1: Δ input weights", fitted.unit_names, fitted.description.stimulus_names)
    return figure
