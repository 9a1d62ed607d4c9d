"""The files that the analysis commands write."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from steer_pl._files import atomic, write_csv, write_json
from steer_pl.analysis.cohort import Cohort
from steer_pl.analysis.cohort_words import CohortResults
from steer_pl.analysis.compare import Comparison
from steer_pl.analysis.design import Design
from steer_pl.analysis.forecast import Forecast
from steer_pl.report import plots
from steer_pl.report.drawing import save_figure
from steer_pl.report.groups import cohort_pictures
from steer_pl.report.overview import Shown

_LARGEST_BAND_ENTRIES = 1 << 23


def design_files(out: Path) -> list[Path]:
    return [out, *(out.with_name(f"{out.stem}{ending}") for ending in (".path.csv", ".json", ".png"))]


def save_forecast(forecast: Forecast, out: Path, stimulus: np.ndarray | None) -> None:
    fitted = forecast._future.fitted
    if stimulus is not None:  # first, so that a wrong stimulus leaves nothing behind
        activity, band = forecast.activity(stimulus), forecast.activity_band(stimulus)
        axes = {
            "future_session": forecast.protocol.index,
            "sample": range(1, len(stimulus) + 1),
            "channel": fitted.description.channel_names,
        }
        write_csv(out / "activity.csv", _long(axes, activity=activity, lower=band[0], upper=band[1]))
        save_figure(plots.activity_picture(forecast, activity, band), out / "activity.png")
    write_csv(out / "motif_scales.csv", _path_table(forecast))
    if len(outcomes := forecast.outcomes()):
        write_csv(out / "outcomes.csv", outcomes)
    connectivity = forecast.connectivity()
    with atomic(out / "connectivity.npy") as scratch:
        np.save(scratch, connectivity)
    if connectivity.size <= _LARGEST_BAND_ENTRIES:
        with atomic(out / "connectivity_band.npy") as scratch:
            np.save(scratch, forecast.connectivity_band())
    lower, upper = forecast.connectivity_band([-1])[:, 0]
    axes = {"to": fitted.unit_names, "from": fitted.unit_names}
    write_csv(out / "final_connectivity.csv", _long(axes, weight=connectivity[-1], lower=lower, upper=upper))
    write_json(
        out / "forecast.json",
        _labels(forecast) | {"sessions": len(connectivity), "warnings": forecast.warnings},
    )
    save_figure(plots.forecast_picture(forecast), out / "forecast.png")


def save_design(design: Design, out: Path) -> None:
    protocol, path, summary, picture = design_files(out)
    write_csv(path, _path_table(design.forecast))
    fields = {
        "reachable": design.reachable,
        "probability": design.probability,
        "safe": design.safe,
        "safe_probability": design.safe_probability,
        "safety": design.safety.reset_index().to_dict("records"),
        "outcomes": design.forecast.outcomes().to_dict("records"),
        "comparison": design.comparison.to_dict("index"),
        "warnings": design.warnings,
    }
    level = design.constant.loc[design.constant.abs().sum(axis=1).idxmax()]  # any session but a rest
    write_json(summary, _labels(design.forecast) | fields | {"best_constant": level.to_dict()})
    save_figure(plots.forecast_picture(design.forecast, "Designed protocol", design.target_scales), picture)
    write_csv(protocol, design.protocol)


def save_comparison(comparison: Comparison, out: Path) -> None:
    for name, table in (
        ("summary", comparison.summary()),
        ("runs", comparison.runs),
        ("tests", comparison.tests),
    ):
        write_csv(out / f"{name}.csv", table.assign(simulated=comparison.simulated))
    save_figure(plots.comparison_picture(comparison), out / "comparison.png")


def save_shown(pictures: dict[str, Shown], out: Path, simulated: bool, kinds: tuple[str, ...] = ("svg",)) -> None:
    """Each figure beside its numbers."""
    for name, (figure, table) in pictures.items():
        write_csv(out / f"{name}.csv", table.assign(simulated=simulated))
        for kind in kinds:
            save_figure(figure, out / f"{name}.{kind}")


def save_effects(results: CohortResults, out: Path) -> None:
    simulated = results.run.description.simulated
    write_csv(out / "effects.csv", results.effects.assign(simulated=simulated))
    if results.run.links:
        write_csv(out / "outcomes.csv", results.links.assign(simulated=simulated))
    save_shown(cohort_pictures(results), out, simulated, ("svg", "png"))


def save_cohort(cohort: Cohort, out: Path) -> None:
    for name in ("trajectories", "steps", "group_tests"):
        write_csv(out / f"{name}.csv", getattr(cohort, name).assign(simulated=cohort.summary["simulated"]))
    write_json(out / "cohort.json", cohort.summary)
    save_figure(plots.cohort_picture(cohort), out / "cohort.png")


def _labels(forecast: Forecast) -> dict[str, Any]:
    fitted = forecast._future.fitted
    return {"simulated": fitted.description.simulated, "latent": fitted.model.latent}


def _path_table(forecast: Forecast) -> pd.DataFrame:
    parts = [forecast.motif_scales, forecast.lower.add_suffix("_lower"), forecast.upper.add_suffix("_upper")]
    return pd.concat([*parts, forecast.beyond_data.add_suffix("_beyond_data")], axis=1).reset_index()


def _long(axes: dict[str, Any], **columns: np.ndarray) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()
