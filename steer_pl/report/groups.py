"""A cohort's pictures: the groups with a point for each subject, and behaviour."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from steer_pl.analysis.cohort_words import CohortResults
from steer_pl.analysis.outcomes import regressions
from steer_pl.analysis.verdicts.claims import ALPHA, spelled
from steer_pl.data.description import Description
from steer_pl.report.drawing import COLOURS, GREY, panels, short, styled
from steer_pl.report.overview import Shown
from steer_pl.report.pictures import legend_below

_MOST_OUTCOMES = 6
_MARKERS = "osD^v<>P"


def measure_label(measure: str, known: Description) -> str:
    unit = short(known.units) or "recorded units"
    return {
        "connections": "RMS of ΔW (no unit)",
        "inputs": f"RMS change ({unit}\nper unit of stimulus)",
        "excitability": f"change in activity at rest\n({unit})",
        "response": f"change in mean response\n({unit})",
        "log_response": "log of the responses' ratio",
    }[measure]


def cohort_pictures(results: CohortResults) -> dict[str, Shown]:
    pictures = {
        "groups": groups_picture(results) if len(results.changes) else None,
        "behaviour": behaviour_picture(results),
    }
    return {name: picture for name, picture in pictures.items() if picture}


@styled()
def groups_picture(results: CohortResults) -> Shown:
    changes, rows, known = results.changes, results.of_groups, results.run.description
    groups = list(changes["group"].unique())
    measures = [name for name, own in rows.groupby("measure", sort=False) if own["estimate"].any()] or [
        rows["measure"].iloc[0]
    ]
    title = "Each subject's change, and each group's mean with its 90% band" + " (simulated data)" * known.simulated
    figure, grid = panels(
        title, len(measures), 2 if len(groups) > 4 or len(measures) == 4 else 3, (3.2 + 0.2 * len(groups), 2.9)
    )
    for measure, axes in zip(measures, grid, strict=True):
        axes.axhline(0, color=GREY, linewidth=0.6)
        for row in rows[rows["measure"] == measure].itertuples():
            own = changes.loc[(changes["measure"] == measure) & (changes["group"] == row.group), "change"]
            place = groups.index(row.group)
            axes.plot(place + np.linspace(-0.28, 0.02, len(own)), own, "o", color=_colour(place), markersize=4)
            axes.plot(place + 0.2, row.estimate, "_", color="black", markersize=12)
        axes.set_ylim(*axes.get_ylim())  # two subjects give a band that would dwarf all else
        for row in rows[rows["measure"] == measure].itertuples():
            axes.vlines(groups.index(row.group) + 0.2, row.lower, row.upper, color="black", linewidth=1.2)
        slanted: Any = {"rotation": 30, "ha": "right"} if len(groups) > 3 else {}
        axes.set_xticks(range(len(groups)), map(short, groups), **slanted)
        axes.set(
            title=str(measure).replace("_", " "),
            ylabel=measure_label(str(measure), known),
            xlim=(-0.6, len(groups) - 0.4),
        )
    return Shown(figure, changes.drop(columns=["family", "shown"]))


@styled()
def behaviour_picture(results: CohortResults) -> Shown | None:
    """For each outcome, its clearest predictor."""
    known, links = results.run.description, results.links.dropna(subset="p_value")
    links = links.sort_values("p_value", kind="stable").drop_duplicates("outcome").head(_MOST_OUTCOMES)
    if links.empty:
        return None
    title = "Behaviour beside the change" + " (simulated data)" * known.simulated
    (figure, grid), tables = panels(title, len(links), 2, (5, 3.8)), []
    fits = {(outcome, predictor): own for outcome, predictor, own in regressions(results.subjects)}
    for link, axes in zip(links.itertuples(), grid, strict=True):
        own = fits[link.outcome, link.predictor]
        table = pd.DataFrame(
            {"subject": np.array(own.names)[own.owners], "change": own.left(own.x), "value": own.left(own.y)}
        )
        _draw_subjects(axes, table, known)
        ends = table["change"].agg(["min", "max"])
        axes.plot(ends, link.estimate * ends, "-" if link.p_value <= ALPHA else ":", color="black")
        axes.set_title(f"{short(link.outcome)} and {link.predictor}: {spelled(link.p_value)}")
        axes.set(
            xlabel=measure_label(link.predictor, known).replace("\n", " ") + ", beyond time, dose and group",
            ylabel=f"{short(link.outcome)} (as measured), beyond those",
        )
        tables.append(table.assign(outcome=link.outcome, predictor=link.predictor))
    legend_below(figure, grid[0])
    return Shown(figure, pd.concat(tables))


def _draw_subjects(axes: Axes, table: pd.DataFrame, known: Description) -> None:
    """A colour for each group, and a shape for each of its subjects."""
    subjects = pd.Series({name: known.group_of(name) for name in known.subject_names})
    colours, shapes = subjects.groupby(subjects, sort=False).ngroup(), subjects.groupby(subjects).cumcount()
    for name, own in table.groupby("subject", sort=False):
        style: Any = {"color": _colour(colours[name]), "marker": _MARKERS[shapes[name] % len(_MARKERS)]}
        axes.plot(own["change"], own["value"], linestyle="", markersize=3.5, label=f" {short(str(name))}", **style)


def _colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]
