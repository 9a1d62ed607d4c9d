"""The tables that the scripts in benchmarks/ leave for `reproduce`, and a figure of the stress benchmark."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from steer_pl._files import write_csv
from steer_pl.report.drawing import COLOURS, panels

FOLDER = Path("checkpoints/benchmarks")
TARGETS = {
    **dict.fromkeys(("stress", "rivals", "spiking", "cohorts", "cohorts_by_rule", "faults"), "make stress"),
    **dict.fromkeys(("nulls", "others", "power", "bands", "loop"), "make calibrate"),
}


def keep_table(name: str, table: pd.DataFrame) -> None:
    write_csv(FOLDER / f"{name}.csv", table.round(3).reset_index().assign(simulated=True))


def kept_tables() -> dict[str, pd.DataFrame]:
    paths = {name: FOLDER / f"{name}.csv" for name in TARGETS}
    return {name: pd.read_csv(path).fillna("") for name, path in paths.items() if path.is_file()}


def stress_figure(table: pd.DataFrame) -> Figure:
    figure, grid = panels(
        "The stress benchmark: the median of six circuits in each cell (simulated data)", 2, size=(5.2, 5)
    )
    cells = [f"{row.seen_as}, {row.sessions} sessions" for row in table.itertuples()]
    for axes, score, title in zip(grid, ("delta_w", "skill"), ("ΔW correlation", "forecast skill"), strict=True):
        for column, marker, colour in zip(table.filter(like=score), "osxv^+d", COLOURS, strict=False):
            model = column.partition(", ")[2] or "our defaults"
            axes.plot(
                table[column].clip(lower=-1), table.index, marker, color=colour, markerfacecolor="none", label=model
            )
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set(title=title, xlabel="values below -1 are drawn at -1")
        axes.set_yticks(table.index, cells)
        axes.invert_yaxis()
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure
