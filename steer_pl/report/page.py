"""One self-contained HTML page about a run."""

import base64
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from jinja2 import Environment, PackageLoader

from steer_pl import __version__
from steer_pl._files import csv_text, read_json
from steer_pl.analysis.controls import CLAIMS
from steer_pl.analysis.explain import explain
from steer_pl.analysis.findings import answer, by_site, kinds_found
from steer_pl.analysis.pathways import grouping, recorded_pathways
from steer_pl.data.windows import WindowSource
from steer_pl.metrics.headlines import headlines
from steer_pl.presets import flattened
from steer_pl.report import plots
from steer_pl.report.drawing import rendered
from steer_pl.report.overview import Shown, change_picture, course_picture, examples_picture
from steer_pl.report.pathways import pathways_picture
from steer_pl.report.pictures import scales_picture
from steer_pl.runs.choices import choices
from steer_pl.runs.directory import UPDATES, StoredRun

_PLACES = ("run_dir", ".path", ".cache_dir", ".protocol", ".events", ".unit_map", ".default_root_dir")
_MOST_ROWS = 100_000  # of a table in the page


def render(template: str, **values: Any) -> str:
    environment = Environment(loader=PackageLoader("steer_pl.report"), autoescape=True)
    return environment.get_template(template).render(**values)


def report_page(
    run: StoredRun, evidence: dict[str, Any] | None, source: WindowSource | None, groups: Any = None
) -> str:
    fitted, description = run.fitted, run.fitted.description
    # The page is for sending on, so it names files and not the folders of whoever made it.
    settings = {
        k: Path(v).name if k.endswith(_PLACES) and isinstance(v, str) else v
        for k, v in flattened(run.config).items()
        if v is not None
    }
    return render(
        "report.html",
        title=f"{run.config['label']}: {run.path.resolve().name}",
        description=description,
        model=fitted.model,
        held_out=len(run.scored.split.test),
        refitted=bool(fitted.refitted_on),
        banded=fitted.calibration.doubts is not None,
        changed=evidence and evidence["change"]["supported"],
        driven=evidence and evidence["stimulus_driven"]["supported"],
        answer=answer(run, evidence),
        claims=evidence
        and [
            (plots.VERDICTS[evidence[name]["supported"]], evidence[name]["sentence"])
            for name in CLAIMS
            if name in evidence
        ],
        agreement=evidence and evidence["motif_agreement"]["sentence"],
        scores=headlines(run.metrics),
        updates=read_json(run.path / UPDATES)["updates"] if (run.path / UPDATES).exists() else [],
        pictures={
            name: _embedded(shown, description.simulated)
            for name, shown in _pictures(run, evidence, source, groups).items()
        },
        rule=explain(fitted) if fitted.has_law else None,
        chosen=choices(run.config["model"], fitted.model),
        settings=yaml.safe_dump(settings, sort_keys=False, allow_unicode=True),
        version=__version__,
    )


def _pictures(
    run: StoredRun, evidence: dict[str, Any] | None, source: WindowSource | None, groups: Any
) -> dict[str, Shown]:
    fitted, known = run.fitted, run.fitted.description
    sessions = pd.MultiIndex.from_arrays([known.subjects, known.session_names], names=["subject", "session"])
    pictures = {"examples": examples_picture(fitted, source)} if source else {}
    if fitted.model.settings.dynamics == "steer":
        pictures |= {"course": course_picture(fitted), "change": change_picture(fitted)}
        by = (
            grouping(fitted, groups)
            if groups is not None
            else by_site(fitted)
            if "change" in kinds_found(fitted)
            else None
        )
        if by:
            pictures["pathways"] = Shown(pathways_picture(by), recorded_pathways(by, sessions))
    scales = pd.DataFrame(run.scored.scales[:, :16].numpy(), sessions).rename(
        columns=lambda motif: f"motif_{motif + 1}"
    )
    pictures["held_out"] = Shown(scales_picture(run.scored), scales.reset_index())
    if evidence:
        rows = [
            {"claim": name} | {key: evidence[name][key] for key in ("supported", "p_value", "effect")}
            for name in CLAIMS
            if name in evidence
        ]
        pictures["evidence"] = Shown(plots.evidence_picture(evidence, run.scored), pd.DataFrame(rows))
    return pictures


def _embedded(shown: Shown, simulated: bool) -> dict[str, str]:
    numbers = csv_text(shown.numbers.assign(simulated=simulated), "%.5g") if len(shown.numbers) <= _MOST_ROWS else ""
    return {
        name: base64.b64encode(part).decode()
        for name, part in (("png", rendered(shown.figure)), ("csv", numbers.encode()))
    }
