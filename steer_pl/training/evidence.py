"""The controls and the report of a stored run. Both need its recordings, which only their dataset can find again."""

import warnings
from pathlib import Path
from typing import Any

from steer_pl._files import read_json, write_json, write_text
from steer_pl.analysis.controls import CLAIMS, gather_evidence
from steer_pl.data.dataset import SessionData
from steer_pl.errors import SteerError, SteerWarning
from steer_pl.report.drawing import save_figure
from steer_pl.report.page import report_page
from steer_pl.report.plots import evidence_picture
from steer_pl.runs.directory import EVIDENCE, StoredRun
from steer_pl.training.reopen import refit_shuffled, reopen_data
from steer_pl.training.tracking import log_later


def write_evidence(run: StoredRun, data: SessionData, retrain: bool = False) -> dict[str, Any]:
    evidence = gather_evidence(run, data.source, data.contents[1])
    if retrain or (run.path / "shuffled" / "metrics.json").exists():
        evidence["training_shuffle"] = refit_shuffled(run, getattr(data, "path", None), run.path / "shuffled")
    write_json(run.path / EVIDENCE, evidence)
    save_figure(evidence_picture(evidence, run.scored), picture := run.path / "figures" / "evidence.png")
    verdicts = {f"verdict/{name}": evidence[name]["supported"] for name in CLAIMS}
    log_later(run, {name: float(verdict) for name, verdict in verdicts.items() if verdict is not None}, picture)
    return read_json(run.path / EVIDENCE)


def write_report(run: StoredRun, data_path: str | Path | None, out: Path | None, groups: Any) -> Path:
    """The controls are run first, unless they have been."""
    evidence, source = run.evidence(), None
    try:
        source = (data := reopen_data(run, data_path)).source
        evidence = evidence or write_evidence(run, data)
    except (SteerError, PermissionError) as error:
        lacking = "shows no recording" if evidence else "has no verdict"
        warnings.warn(f"The report {lacking}. {error}", SteerWarning, stacklevel=1)
    write_text(out := out or run.path / "report.html", report_page(run, evidence, source, groups))
    return out
