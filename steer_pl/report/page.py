"""One self-contained HTML page about a run."""

import base64
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from jinja2 import Environment, PackageLoader

from steer_pl import __version__
from steer_pl._files import csv_text
from steer_pl.analysis.controls import CLAIMS
from steer_pl.analysis.explain import explain
from steer_pl.analysis.findings import answer, by_site, kinds_found
from steer_pl.analysis.pathways import BY_SITE, grouping, recorded_pathways
from steer_pl.analysis.rule import rules_of
from steer_pl.data.dataset import SessionData
from steer_pl.data.windows import WindowSource
from steer_pl.metrics.headlines import VERDICTS, headlines
from steer_pl.presets import flattened
from steer_pl.report import plots
from steer_pl.report.drawing import rendered
from steer_pl.report.overview import Shown, change_picture, course_picture, examples_picture
from steer_pl.report.pathways import pathways_picture
from steer_pl.report.pictures import scales_picture
from steer_pl.report.rule import rule_picture
from steer_pl.runs.choices import choices
from steer_pl.runs.directory import update_history
from steer_pl.runs.stored import StoredRun

_PLACES = ("run_dir", ".path", ".cache_dir", ".protocol", ".events", ".unit_map", ".default_root_dir")
_MOST_ROWS = 100_000  # of a table in the page


def render(template: str, **values: Any) -> str:
    environment = Environment(loader=PackageLoader("steer_pl.report"), autoescape=True)
    return environment.get_template(template).render(**values)


def report_page(run: StoredRun, data: SessionData | None, groups: Any = None) -> str:
    """A cohort's page opens with what holds of all subjects, and then has a part for each."""
    # The page is for sending on, so it names files and not the folders of whoever made it.
    settings = {
        k: Path(v).name if k.endswith(_PLACES) and isinstance(v, str) else v
        for k, v in flattened(run.config).items()
        if v is not None
    }
    views = [run] if len(run.circuits) == 1 else [run.of_subject(name) for name in run.subjects]
    if len(views) > 1 and groups is not None and not (isinstance(groups, str) and groups == BY_SITE):
        raise run.which_subject()  # a table of groups is of one subject's cells
    parts, whole = [_verdicts(view) | _circuit(view, data, groups) for view in views], _verdicts(run)
    return render(
        "report.html",
        title=f"{run.config['label']}: {run.path.resolve().name}" + f", {run.view}" * bool(run.view),
        simulated=run.description.simulated,
        whole=whole | {"pictures": _embedded(_evidence_picture(run) if len(views) > 1 else {}, run)},
        parts=parts,
        rules=[
            (rule, _embedded({"rule": rule_picture(rule)}, run) if rule.supported else {}) for rule in rules_of(run)
        ],
        subjects=len(run.subjects),
        reading_warnings=run.reading_warnings,
        updates=update_history(run).get("updates", []),
        settings=yaml.safe_dump(settings, sort_keys=False, allow_unicode=True),
        version=__version__,
    )


def _verdicts(run: StoredRun) -> dict[str, Any]:
    evidence = run.evidence() or {}
    return {
        "answer": answer(run, evidence or None),
        "verdicts": {name: VERDICTS[evidence[name]["supported"]] for name in CLAIMS if name in evidence},
        "sentences": {name: own["sentence"] for name, own in evidence.items() if name in (*CLAIMS, "motif_agreement")},
        "scores": headlines(run.metrics),
        "not_scored": run.metrics.get("not_scored"),
    }


def _circuit(run: StoredRun, data: SessionData | None, groups: Any) -> dict[str, Any]:
    fitted = run.fitted
    return {
        "description": fitted.description,
        "model": fitted.model,
        "set_aside": run.circuit.set_aside,
        "held_out": len(fitted.split.test),
        "refitted": bool(fitted.refitted_on),
        "banded": fitted.calibration.uncertainty is not None,
        "pictures": _embedded(_pictures(run, run.circuit.data(data).source if data else None, groups), run),
        "rule": explain(fitted) if fitted.has_law else None,
        "chosen": choices(run.config["model"], fitted.model),
    }


def _pictures(run: StoredRun, source: WindowSource | None, groups: Any) -> dict[str, Shown]:
    fitted, known = run.fitted, run.fitted.description
    sessions = pd.MultiIndex.from_arrays([known.subjects, known.session_names], names=["subject", "session"])
    pictures = {"examples": examples_picture(fitted, source)} if source else {}
    if fitted.model.settings.dynamics == "steer" and len(known.times) > 1:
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
    if scored := run.circuit.scored:
        scales = pd.DataFrame(scored.scales[:, :16].numpy(), sessions).rename(
            columns=lambda motif: f"motif_{motif + 1}"
        )
        pictures["held_out"] = Shown(scales_picture(scored), scales.reset_index())
    return pictures | _evidence_picture(run)


def _evidence_picture(run: StoredRun) -> dict[str, Shown]:
    if not (evidence := run.evidence()):
        return {}
    keys, known = ("supported", "p_value", "effect"), run.fitted.description if run.view else run.description
    rows = [{"claim": name} | {key: evidence[name][key] for key in keys} for name in CLAIMS if name in evidence]
    return {"evidence": Shown(plots.evidence_picture(evidence, known), pd.DataFrame(rows))}


def _embedded(pictures: dict[str, Shown], run: StoredRun) -> dict[str, dict[str, str]]:
    embedded = {}
    for name, (figure, table) in pictures.items():
        numbers = (
            csv_text(table.assign(simulated=run.description.simulated), "%.5g") if len(table) <= _MOST_ROWS else ""
        )
        parts = {"png": rendered(figure), "csv": numbers.encode()}
        embedded[name] = {kind: base64.b64encode(part).decode() for kind, part in parts.items()}
    return embedded
