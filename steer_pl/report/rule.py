"""The picture of a local rule."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from steer_pl.analysis.rule import Rule, rules_of
from steer_pl.data.spikes import TICK
from steer_pl.report.drawing import BLUE, GREY, VERMILION, panels, save_figure, short, styled
from steer_pl.report.overview import Shown
from steer_pl.rules.finding import ACTIVITY_EDGES, LAG_EDGES
from steer_pl.runs.stored import StoredRun

_CANDIDATES = 7
_RARE = 1e-4  # of the pairs: a bin with fewer is drawn pale
_SENDERS = ("excitatory", "inhibitory")


@styled()
def rule_picture(rule: Rule) -> Shown:
    title = (
        "The local rule"
        + f" of {short(rule.group or '')}" * bool(rule.group)
        + ", not supported" * (not rule.supported)
    )
    with_inputs = bool(rule._description.stimulus_names) and not rule._finding.spiking
    figure, grid = panels(
        title + " (simulated data)" * rule._description.simulated, 3 + with_inputs, 3 - with_inputs, (4.2, 3.2)
    )
    shown = rule.candidates.head(_CANDIDATES)[::-1]
    grid[0].barh(shown["rule"], shown["probability"], color=BLUE if rule.supported else GREY)
    grid[0].set(title="candidates", xlabel="probability", xlim=(0, 1))
    return Shown(figure, (_draw_windows if rule._finding.spiking else _draw_surfaces)(rule, grid[1:]))


def save_rule_pictures(run: StoredRun) -> None:
    """Groups go by their number, since a name may not suit a folder."""
    rules = rules_of(run)
    for index, rule in enumerate(rules, 1):
        save_figure(
            rule_picture(rule).figure, run.path / "figures" / (f"group_{index}" * (len(rules) > 1)) / "rule.png"
        )


def _draw_surfaces(rule: Rule, grid: list[Axes]) -> pd.DataFrame:
    levels, seen = (ACTIVITY_EDGES[1:] + ACTIVITY_EDGES[:-1]) / 2, rule._finding.seen >= _RARE
    surfaces = np.array([rule._surface(levels, inhibitory) for inhibitory in (False, True)])
    limit, edges = np.abs(surfaces[..., :-1][:, seen]).max(initial=0) or 1, ACTIVITY_EDGES * rule._units.activity
    unit = f" ({short(rule._description.units)})" * bool(rule._description.units)
    for axes, surface, sender in zip(grid, surfaces, _SENDERS, strict=False):
        mesh = axes.pcolormesh(edges, edges, surface[:, :-1], cmap="RdBu_r", norm=Normalize(-limit, limit))
        mesh.set(alpha=np.where(seen, 1, 0.15))
        axes.contour(
            levels * rule._units.activity, levels * rule._units.activity, seen, [0.5], colors=GREY, linewidths=0.8
        )
        axes.set(
            title=f"{sender} sender; pale where there were no data",
            xlabel=f"pre's activity above rest{unit}",
            ylabel=f"post's activity above rest{unit}",
        )
        axes.figure.colorbar(mesh, ax=axes, label="ΔW in a session", shrink=0.85).solids.set_alpha(1)  # type: ignore[union-attr]
    for axes in grid[2:]:
        change = surfaces[0, :, -1] * rule._units.activity / rule._units.stimulus
        # On the connections' scale, or a change of no weight would fill the panel.
        reach = 1.1 * max(limit * rule._units.activity / rule._units.stimulus, np.abs(change).max())
        axes.set_ylim(-reach, reach)
        axes.axhline(0, color=GREY, linewidth=0.6)
        for style, values in ((":", change), ("-", np.where(seen.any(1), change, np.nan))):
            axes.plot(levels * rule._units.activity, values, style, color=VERMILION)
        axes.set(
            title="input weights; dotted where there were no data",
            xlabel=f"post's activity during a usual stimulus{unit}",
            ylabel="change in a session",
        )
    index = pd.MultiIndex.from_product(
        [_SENDERS, *2 * [levels * rule._units.activity]], names=["sender", "post", "pre"]
    )
    return pd.DataFrame(
        {"change": surfaces[..., :-1].ravel(), "had_data": np.tile(seen.ravel(), 2)}, index
    ).reset_index()


def _draw_windows(rule: Rule, grid: list[Axes]) -> pd.DataFrame:
    ticks, tables = np.arange(LAG_EDGES[0], LAG_EDGES[-1] + 1), []
    for axes, sender in zip(grid, _SENDERS, strict=True):
        window, pairs = rule.window(ticks * TICK, inhibitory=sender == "inhibitory"), axes.twinx()
        pairs.stairs(rule._finding.seen, LAG_EDGES, fill=True, color=GREY, alpha=0.25)
        pairs.set(yticks=[], ylim=(0, 4 * rule._finding.seen.max() + 1e-12))
        axes.axhline(0, color=GREY, linewidth=0.6)
        for side in (ticks < 0, ticks > 0):
            axes.plot(ticks[side], window.estimate[side], color=VERMILION)
            axes.fill_between(
                ticks[side], window.lower[side], window.upper[side], color=VERMILION, alpha=0.18, linewidth=0
            )
        axes.set(
            title=f"{sender} sender; grey counts the pairs",
            xlabel="post's spike less pre's (ms)",
            ylabel="ΔW for each pair of spikes",
        )
        tables.append(
            pd.DataFrame(
                {
                    "sender": sender,
                    "lag": ticks * TICK,
                    "change": window.estimate,
                    "lower": window.lower,
                    "upper": window.upper,
                }
            )
        )
    return pd.concat(tables)
