"""One self-contained HTML page about a run."""

import base64
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from jinja2 import Environment, PackageLoader

from steer_pl import __version__
from steer_pl.analysis.controls import CLAIMS
from steer_pl.analysis.explain import explain
from steer_pl.analysis.pathways import BY_SITE, grouping
from steer_pl.errors import SteerError
from steer_pl.metrics.headlines import headlines
from steer_pl.report import plots
from steer_pl.report.pathways import pathways_picture
from steer_pl.report.pictures import rendered, run_pictures
from steer_pl.runs.choices import choices
from steer_pl.runs.directory import StoredRun, flattened

_PLACES = ("run_dir", ".path", ".cache_dir", ".protocol", ".events", ".unit_map", ".default_root_dir")


def render(template: str, **values: Any) -> str:
    environment = Environment(loader=PackageLoader("steer_pl.report"), autoescape=True)
    return environment.get_template(template).render(**values)


def report_page(run: StoredRun, evidence: dict[str, Any] | None, groups: str | None = None) -> str:
    fitted, description = run.fitted, run.fitted.description
    figures = run_pictures(run.scored, run.example)
    if fitted.model.settings.dynamics == "steer":
        figures["motifs"] = plots.motifs_picture(fitted)
    if groups is not None or (fitted.model.spiking and description.stimulus_names):
        with suppress(*[SteerError] * (groups is None)):  # where no site drives anything
            figures["pathways"] = pathways_picture(grouping(fitted, BY_SITE if groups is None else groups))
    if evidence:
        figures["evidence"] = plots.evidence_picture(evidence, run.scored)
    # The page is for sending on, so it names files and not the folders of whoever made it.
    settings = {
        k: Path(v).name if k.endswith(_PLACES) and isinstance(v, str) else v
        for k, v in flattened(run.config).items()
        if v is not None
    }
    counts = {
        "subjects": len(description.series),
        "sessions": len(description.times),
        "channels": len(description.channel_names),
    }
    sizes = ", ".join(f"{count} {name}" for name, count in counts.items() if count > 1)
    return render(
        "report.html",
        title=f"{run.config['label']}: {run.path.resolve().name}",
        sizes=f"{sizes}; {len(fitted.split.test)} sessions were held out.",
        simulated=description.simulated,
        latent=fitted.model.latent,
        claims=evidence
        and [
            (plots.VERDICTS[evidence[name]["supported"]], evidence[name]["sentence"])
            for name in CLAIMS
            if name in evidence
        ],
        agreement=evidence and evidence["motif_agreement"]["sentence"],
        scores=headlines(run.metrics),
        pictures={name: base64.b64encode(rendered(figure)).decode() for name, figure in figures.items()},
        rule=str(explain(fitted)) if fitted.has_law else "",
        chosen=choices(run.config["model"], fitted.model),
        settings=yaml.safe_dump(settings, sort_keys=False, allow_unicode=True),
        version=__version__,
    )
