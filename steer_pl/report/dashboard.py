"""A saved W&B workspace that compares runs by benchmark and model, and their rules by term and by group."""

from typing import Any

from steer_pl.analysis.compare import COMPARED, FLOORS
from steer_pl.analysis.controls import CLAIMS
from steer_pl.errors import SteerError
from steer_pl.metrics.headlines import SHORT_NAMES
from steer_pl.rules import terms

GROUPED_BY = ("benchmark", "label")
SCORES = tuple(key for key in COMPARED if key.startswith("test/"))
CURVES = ("train/loss", "val/loss")
PICTURES = tuple(
    f"figures/{name}" for name in ("rule", "course", "change", "evidence", "motif_scales", "connectivity", "rollout")
)
TERMS = tuple(f"rule/term/{name}" for name in terms.RECURRENT)
VERDICTS = tuple(f"verdict/{name}" for name in CLAIMS)


def build_workspace(entity: str, project: str) -> Any:
    try:
        import wandb_workspaces.reports.v2 as reports
        import wandb_workspaces.workspaces as workspaces
    except ImportError as error:
        raise SteerError(
            'The dashboard needs wandb-workspaces. In the checkout, run: pip install ".[dashboard]"'
        ) from error
    bars = [
        reports.BarPlot(
            title=SHORT_NAMES[key] + (", beside its floor" if key in FLOORS else ""),
            metrics=[key, *([FLOORS[key]] if key in FLOORS else [])],
            groupby_aggfunc="mean",
            groupby_rangefunc="stddev",
        )
        for key in SCORES
    ]
    sections: dict[str, Any] = {
        "Verdicts": [
            reports.BarPlot(
                title="Share of runs that support each claim", metrics=list(VERDICTS), groupby_aggfunc="mean"
            )
        ],
        "The rule": [
            reports.BarPlot(title="Its terms", metrics=list(TERMS), groupby_aggfunc="mean", groupby_rangefunc="stddev"),
            reports.WeavePanelSummaryTable(table_name="rule/terms_by_group"),
        ],
        "Held-out scores": bars,
        "Training": [reports.LinePlot(title=key, x="trainer/global_step", y=[key], log_y=True) for key in CURVES],
        "Pictures": [reports.MediaBrowser(title=key, media_keys=[key]) for key in PICTURES],
    }
    return workspaces.Workspace(
        entity=entity,
        project=project,
        name="steer-pl: models by benchmark",
        sections=[workspaces.Section(name=name, panels=panels, is_open=True) for name, panels in sections.items()],
        runset_settings=workspaces.RunsetSettings(groupby=[workspaces.Config(key) for key in GROUPED_BY]),
    )


def save_workspace(entity: str | None, project: str) -> str:
    """Its address."""
    import wandb

    build_workspace(entity or "", project)  # a missing extra is the first thing to say
    if not wandb.login(prompt=False, verify=False):
        raise SteerError("You are not logged in to W&B. Run wandb login, or see the panels with --dry-run.")
    try:
        return str(build_workspace(entity or wandb.Api(timeout=20).default_entity or "", project).save().url)
    except Exception as error:  # the client passes on its transport's own errors
        raise SteerError(
            f"W&B did not save the workspace ({error}). Check the connection, --entity and --project."
        ) from error


def describe(workspace: Any) -> str:
    lines = [f"{workspace.name}, in project {workspace.project}; runs are grouped by {' and '.join(GROUPED_BY)}"]
    for section in workspace.sections:
        lines.append(f"  {section.name}")
        lines += [f"    {type(panel).__name__}: {', '.join(panel_keys(panel))}" for panel in section.panels]
    return "\n".join(lines)


def panel_keys(panel: Any) -> list[str]:
    keys = (key for field in ("metrics", "y", "media_keys") for key in getattr(panel, field, ()))
    return [getattr(key, "name", key) for key in keys] or [panel.table_name]
