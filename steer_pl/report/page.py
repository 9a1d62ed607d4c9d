"""One self-contained HTML page about a run."""

import base64
import re
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from jinja2 import Environment, PackageLoader

from steer_pl import __version__
from steer_pl._files import csv_text
from steer_pl.analysis.cohort_words import CohortResults
from steer_pl.analysis.controls import CLAIMS
from steer_pl.analysis.explain import explain
from steer_pl.analysis.findings import answer, by_site, kinds_found
from steer_pl.analysis.pathways import BY_SITE, grouping, recorded_pathways
from steer_pl.analysis.rule import rules_of
from steer_pl.data.dataset import SessionData
from steer_pl.data.description import Description
from steer_pl.data.windows import WindowSource
from steer_pl.metrics.headlines import VERDICTS, headlines
from steer_pl.presets import flattened
from steer_pl.report import plots
from steer_pl.report.drawing import rendered
from steer_pl.report.groups import cohort_pictures
from steer_pl.report.outputs import save_shown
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
    said: set[str] = set()

    def once(text: str) -> str:
        """Only the sentences that the page has not had yet."""
        new = [one for one in dict.fromkeys(re.split(r"(?<=[.?])\s+", text.strip())) if one not in said]
        said.update(new)
        return type(text)(" ".join(new))  # markup stays markup, and text stays text

    environment.filters["once"] = once
    return environment.get_template(template).render(**values)


def report_page(run: StoredRun, data: SessionData | None, groups: Any = None, figures: Path | None = None) -> str:
    """A cohort's page opens with what holds of all subjects, and then has a part for each.

    The folder `figures` gets each figure as SVG, beside its numbers.
    """
    # The page is for sending on, so it names files and not the folders of whoever made it.
    settings = {
        k: Path(v).name if k.endswith(_PLACES) and isinstance(v, str) else v
        for k, v in flattened(run.config).items()
        if v is not None
    }

    def embedded(pictures: dict[str, Shown], prefix: str = "") -> dict[str, dict[str, str]]:
        if figures:
            save_shown({prefix + name: one for name, one in pictures.items()}, figures, run.description.simulated)
        return _embedded(pictures, run)

    cohort = CohortResults(run) if len(run.circuits) > 1 else None
    if cohort and groups is not None and not (isinstance(groups, str) and groups == BY_SITE):
        raise run.which_subject()  # a table of groups is of one subject's cells
    parts, rules = [], rules_of(run)
    for number, view in enumerate(map(run.of_subject, run.subjects) if cohort else [run], 1):
        pictures = _pictures(view, view.circuit.data(data).source if data else None, groups)
        own = embedded(pictures, f"subject_{number}_") if cohort else embedded(pictures | _of_evidence(view))
        parts.append(_verdicts(view) | _circuit(view) | {"pictures": own})
    drawn = (
        embedded({"rule": rule_picture(rule)}, f"group_{number}_" * (len(rules) > 1)) if rule.supported else {}
        for number, rule in enumerate(rules, 1)
    )
    of_all = embedded(cohort_pictures(cohort) | _evidence_picture(run)) if cohort else {}
    return render(
        "cohort.html" if cohort else "report.html",
        title=f"{run.config['label']}: {run.path.resolve().name}" + f", {run.view}" * bool(run.view),
        simulated=run.description.simulated,
        whole=_verdicts(run) | {"pictures": of_all},
        cohort=cohort,
        parts=parts,
        rules=list(zip(rules, drawn, strict=True)),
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


def _circuit(run: StoredRun) -> dict[str, Any]:
    fitted = run.fitted
    return {
        "description": fitted.description,
        "model": fitted.model,
        "set_aside": run.circuit.set_aside,
        "held_out": len(fitted.split.test),
        "refitted": bool(fitted.refitted_on),
        "banded": fitted.calibration.uncertainty is not None,
        "rule": explain(fitted) if fitted.has_law else None,
        "chosen": choices(run.config["model"], fitted.model),
    }


def _pictures(run: StoredRun, source: WindowSource | None, groups: Any) -> dict[str, Shown]:
    fitted, known = run.fitted, run.fitted.description
    pictures = {"examples": examples_picture(fitted, source)} if source else {}
    if fitted.model.settings.dynamics == "steer" and len(known.times) > 1:
        by = by_site(fitted) if groups is None else grouping(fitted, groups)
        pictures |= {"course": course_picture(fitted), "change": change_picture(fitted, by)}
        if by and (groups is not None or "change" in kinds_found(fitted)):
            pictures["pathways"] = Shown(pathways_picture(by), recorded_pathways(by, _sessions(known)))
    return pictures


def _sessions(known: Description) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([known.subjects, known.session_names], names=["subject", "session"])


def _of_evidence(run: StoredRun) -> dict[str, Shown]:
    pictures, sessions = {}, _sessions(run.fitted.description)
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
