"""The controls and the report of a stored run. Both need its recordings, which only a DataModule can find again."""

import warnings
from pathlib import Path
from typing import Any

from steer_pl._files import read_json, write_json, write_text
from steer_pl.analysis.controls import gather_evidence
from steer_pl.errors import SteerError, SteerWarning
from steer_pl.report.page import report_page
from steer_pl.report.pictures import save_figure
from steer_pl.report.plots import evidence_picture
from steer_pl.runs.directory import EVIDENCE, StoredRun
from steer_pl.training.reopen import refit_shuffled, reopen_data


def write_evidence(run: StoredRun, data_path: str | Path | None, retrain: bool = False) -> dict[str, Any]:
    data = reopen_data(run, data_path)
    evidence = gather_evidence(run, data.source, data.contents[1])
    if retrain or (run.path / "shuffled" / "metrics.json").exists():
        evidence["training_shuffle"] = refit_shuffled(run, data_path, run.path / "shuffled")
    write_json(run.path / EVIDENCE, evidence)
    save_figure(evidence_picture(evidence, run.scored), run.path / "figures" / "evidence.png")
    return read_json(run.path / EVIDENCE)


def write_report(run: StoredRun, data_path: str | Path | None, out: Path | None, groups: Any) -> Path:
    """The controls are run first, unless they have been."""
    evidence = None
    try:
        evidence = read_json(run.path / EVIDENCE) if (run.path / EVIDENCE).exists() else write_evidence(run, data_path)
    except (SteerError, PermissionError) as error:
        warnings.warn(f"The report has no verdict. {error}", SteerWarning, stacklevel=1)
    write_text(out := out or run.path / "report.html", report_page(run, evidence, groups))
    return out
