"""The controls and the report of a stored run. Both need its recordings, which only their dataset can find again."""

import warnings
from pathlib import Path
from typing import Any

from steer_pl._files import read_json, require_new, write_json, write_text
from steer_pl.analysis.controls import CLAIMS, gather_evidence
from steer_pl.data.dataset import SessionData
from steer_pl.errors import SteerError, SteerWarning
from steer_pl.report.drawing import save_figure
from steer_pl.report.page import report_page
from steer_pl.report.plots import evidence_picture
from steer_pl.runs.stored import EVIDENCE, StoredRun
from steer_pl.training.tracking import log_later
from steer_pl.workflows.reopen import refit_shuffled, reopen_data


def write_evidence(run: StoredRun, data: SessionData, notes: list[str], retrain: bool = False) -> dict[str, Any]:
    """`notes` gains lines to show."""
    evidence = gather_evidence(run, data)
    if retrain or (run.path / "shuffled" / "metrics.json").exists():
        evidence["training_shuffle"] = refit_shuffled(run, getattr(data, "path", None), run.path / "shuffled")
    write_json(run.path / EVIDENCE, evidence)
    save_figure(evidence_picture(evidence, run.description), picture := run.path / "figures" / "evidence.png")
    verdicts = {f"verdict/{name}": evidence[name]["supported"] for name in CLAIMS}
    log_later(run, {name: float(verdict) for name, verdict in verdicts.items() if verdict is not None}, picture, notes)
    return read_json(run.path / EVIDENCE)


def write_report(
    run: StoredRun, data_path: str | Path | None, out: Path | None, groups: Any, subject: str | None, notes: list[str]
) -> Path:
    """Of the whole run, or of one subject. The controls are run first, unless they have been."""
    shown, data = run if subject is None else run.of_subject(subject), None
    try:
        data = reopen_data(run, data_path)
        if not run.evidence():
            write_evidence(run, data, notes)
    except (SteerError, PermissionError) as error:
        lacking = "shows no recording" if run.evidence() else "has no verdict"
        warnings.warn(f"The report {lacking}. {error}", SteerWarning, stacklevel=1)
    name = "report.html" if shown is run else f"report_subject_{run.subjects.index(shown.subjects[0]) + 1}.html"
    figures = (page := out or run.path / name).with_name(f"{page.stem}_figures")
    if out:
        require_new(figures, folder=True)
    write_text(page, report_page(shown, data, groups, figures))
    return page
