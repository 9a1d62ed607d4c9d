"""The appendix's sweeps: one setting at a time, about each preset."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from steer_pl.metrics.headlines import SHORT_NAMES
from steer_pl.report.drawing import BLUE, VERMILION, panels
from steer_pl.reproduction.plan import OURS, PAPER
from steer_pl.reproduction.results import Results
from steer_pl.runs.directory import load_run

_SCORES = {
    "lorenz": ("test/ev_forecast",),
    "bcm": ("test/parameter_max_correlation", "test/w_norm_alignment", "test/ev_inferred"),
    "task_learning": ("test/delta_w_correlation", "test/ev_inferred"),
    "pd_dbs": ("test/ev_inferred", "test/cosine"),
}


def draw_sweep(axes: Axes, results: Results, benchmark: str, setting: str, key: str, letter: str = "") -> None:
    ticks = set()
    for model, colour in ((PAPER, VERMILION), (OURS, BLUE)):
        rows = results.rows(benchmark, model, "sweep")
        rows = rows[rows["setting"].isin([setting, "preset"])]
        if len(rows) > 1:
            # A preset may leave a setting to the fit, so only its run knows the value.
            presets = rows.loc[rows["setting"] == "preset", "path"]
            own = presets.map(lambda path: getattr(load_run(path).scored.model.settings, setting))
            rows = rows.assign(x=rows["value"].fillna(own)).sort_values("x")
            axes.plot(
                rows["x"],
                rows[key],
                "o-",
                color=colour,
                markersize=4,
                label=model + ", shortened" * (model == PAPER),
            )
            ticks |= set(rows["x"])
    axes.set(title=f"{letter}{SHORT_NAMES.get(key, 'Δc-ΔFC cosine')}", xlabel=setting, xscale="log")
    axes.set_xticks(sorted(ticks), [f"{tick:g}" for tick in sorted(ticks)], fontsize=7, rotation=45 * (len(ticks) > 4))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(fontsize=7)


def sweep_figure(results: Results, benchmark: str) -> Figure:
    rows = results.rows(benchmark, study="sweep")
    settings, scores = [name for name in rows["setting"].unique() if name != "preset"], _SCORES[benchmark]
    title = f"{benchmark}: one setting at a time, one seed" + " (simulated data)" * bool(rows["simulated"].all())
    figure, grid = panels(title, len(settings) * len(scores), len(settings), (3.3, 2.5))
    for axes, (key, setting) in zip(grid, ((key, setting) for key in scores for setting in settings), strict=True):
        draw_sweep(axes, results, benchmark, setting, key)
    return figure
