"""One function per command. Each imports what it needs, since PyTorch and Lightning are slow to load."""

import warnings
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from steer_pl._files import require_new, to_json, write_csv
from steer_pl._process import importing
from steer_pl.cli.printing import (
    print_comparison,
    print_design,
    print_effects,
    print_forecast,
    print_pathways,
    print_scores,
    print_shuffles,
    print_subjects,
    print_summary,
    print_update,
)
from steer_pl.errors import SteerError, SteerWarning, command_line

if TYPE_CHECKING:
    from steer_pl.api import Run
    from steer_pl.runs.stored import StoredRun


def fit(options: Namespace) -> None:
    with importing():
        from steer_pl.analysis.findings import what_was_found
        from steer_pl.runs.choices import choices
        from steer_pl.runs.directory import load_run
        from steer_pl.training.config import FitConfig
        from steer_pl.workflows.runner import run_fit

    notes: list[str] = []
    run_dir = run_fit(FitConfig(options.settings), notes)
    if run_dir is not None:
        run = load_run(run_dir)
        for circuit in run.circuits:
            if chosen := choices(run.config["model"], circuit.fitted.model):
                print(f"Set by the data{f' of {circuit.subjects[0]}' * (len(run.circuits) > 1)}: {chosen}")
        print_scores(run.metrics, means=len(run.circuits) > 1)
        print(*notes, f"Run: {run_dir}", "", what_was_found(run), _next(run_dir), sep="\n")


def _next(run_dir: Path) -> str:
    return f"Next, to test it and see it: {command_line('report', run_dir)}"


def _print_verdict(run: "StoredRun", subject: str | None = None) -> None:
    """What a forecast, a design or a rule is worth rests on the controls."""
    from steer_pl.analysis.findings import answer

    run = run if subject is None else run.of_subject(subject)
    if evidence := run.evidence():
        print("The controls of this run:", *answer(run, evidence))
    else:
        print(f"Whether to believe this run has not been tested. To test it: {command_line('report', run.path)}")


def update(options: Namespace) -> None:
    with importing():
        from steer_pl.analysis.findings import what_was_found
        from steer_pl.runs.directory import load_run
        from steer_pl.workflows.updating import update_run

    notes: list[str] = []
    record = update_run(load_run(options.run), options.data_path, options.run_dir, options.settings, notes)
    run = load_run(options.run_dir)
    print_update(record, run.metrics)
    print(*notes, f"Run: {run.path}", "", what_was_found(run), _next(run.path), sep="\n")


def suggest(options: Namespace) -> None:
    require_new(options.out)
    from steer_pl.api import load

    run, names = load(options.run), ("min", "max", "budget", "max_step", "rest", "subject")
    result = run.suggest(options.sessions, **{name: getattr(options, name) for name in names})
    write_csv(options.out, result.protocol)
    print(*["The data are simulated."] * run.metrics["simulated"], result.purpose, sep="\n")
    print(
        f"It should give {result.information:.1f} bits about the rule, where repeating the last session would give "
        f"{result.information_of_repeating:.1f}.\nWrote {options.out}"
    )


def validate(options: Namespace) -> None:
    from steer_pl.runs.directory import load_run
    from steer_pl.workflows.reopen import scores_again

    run = load_run(options.run)
    scores = scores_again(run, options.data_path, options.command)
    labels = {label: run.metrics[label] for label in ("simulated", "latent")}
    print_scores(scores | labels, everything=True, means=len(run.circuits) > 1)


test = validate


def simulate(options: Namespace) -> None:
    require_new(options.out)
    from steer_pl.cli.data_config import configured_data
    from steer_pl.datasets.simulated import Simulated
    from steer_pl.readers.npz import write_npz

    data = configured_data(["--config", options.config, *options.settings])
    if not isinstance(data, Simulated):
        raise SteerError(
            f"{options.config} is not a simulator. Give --config bcm, bcm_protocols, lorenz, spiking or task_learning."
        )
    recordings, truth = data.read()
    write_npz(options.out, recordings, truth)
    print(f"Wrote {recordings} to {options.out}")


def inspect(options: Namespace) -> None:
    if options.plot:
        require_new(options.plot, flag="--plot")
        if options.plot.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise SteerError(f"{options.plot} is not the name of a picture. End it in .png, .pdf or .svg.")
    from steer_pl.cli.data_config import configured_data
    from steer_pl.data.summary import summarise
    from steer_pl.datasets import Recorded

    data = configured_data(["--config", options.config, f"--data.path={options.path}", *options.settings])
    with warnings.catch_warnings(record=True) as caught:
        summary = summarise(data)
    summary["warnings"] += [str(one.message) for one in caught if one.category is SteerWarning]
    if isinstance(data, Recorded):
        summary |= {"layout": data.found.layouts, "spikes": data.found.spikes, "passed_over": data.found.passed_over}
    if options.plot:
        from steer_pl.report.drawing import save_figure
        from steer_pl.report.recordings import recordings_picture

        save_figure(recordings_picture(data.contents[0], data.screened.recordings, summary["warnings"]), options.plot)
    if options.json:
        print(to_json(summary, ascii=True))
    else:
        print_summary(summary)


def controls(options: Namespace) -> None:
    from steer_pl.analysis.controls import CLAIMS
    from steer_pl.runs.directory import load_run
    from steer_pl.runs.stored import EVIDENCE
    from steer_pl.workflows.evidence import write_evidence
    from steer_pl.workflows.reopen import reopen_data

    run, notes = load_run(options.run), list[str]()
    evidence = write_evidence(run, reopen_data(run, options.data_path), notes, options.retrain)
    print(
        *["The data are simulated."] * evidence["simulated"],
        *(evidence[name]["sentence"] for name in CLAIMS),
        sep="\n",
    )
    print_subjects(evidence)
    print(f"\n{evidence['motif_agreement']['sentence']}")
    print_shuffles(evidence, run.metrics)
    print(*notes, f"Wrote {run.path / EVIDENCE} and figures/evidence.png", sep="\n")


def _load(options: Namespace) -> "Run":
    """The run, or the part of it that --subject names."""
    from steer_pl.api import load

    run = load(options.run)
    return run if options.subject is None else run.subject(options.subject)


def explain(options: Namespace) -> None:
    from steer_pl.analysis.future import why_no_law
    from steer_pl.analysis.rule import rules_of

    run = _load(options)
    if len(run.subjects) == 1 or run._stored.format_version < 3:
        print(run.explain())
    else:
        print(*(f"{rule}\n\n" for rule in rules_of(run._stored)), sep="", end="")
        for own in map(run.subject, run.subjects):
            text = (
                own.explain().of_motifs
                if own._fitted.has_law
                else f"Its motifs have no law: {why_no_law(own._fitted)}."
            )
            print(f"Subject {own.subjects[0]}", text, "", sep="\n")
    _print_verdict(run._stored)


def pathways(options: Namespace) -> None:
    if options.out:
        require_new(options.out, folder=True)
    from steer_pl.analysis.pathways import grouping
    from steer_pl.report.pathways import save_pathways

    run = _load(options)
    known, view = run._stored.description.subject_names, run._stored.view
    usual = "pathways" if view is None else f"pathways_subject_{known.index(view) + 1}"
    by, out = grouping(run._fitted, options.groups), options.out or run.path / usual
    table = run.pathways(by.groups)
    save_pathways(by, table, out)
    print_pathways(by.groups, table, run.metrics)
    print(f"Wrote {out}")


def forecast(options: Namespace) -> None:
    require_new(options.out, folder=True)
    from steer_pl.analysis.pathways import grouping
    from steer_pl.api import load
    from steer_pl.readers.protocols import read_protocol
    from steer_pl.readers.tables import Dialect
    from steer_pl.report.outputs import save_forecast
    from steer_pl.report.pathways import save_pathways

    run = load(options.run)
    description = run._stored.description
    dialect = Dialect(options.separator, options.decimal, options.encoding, options.day_first, "--")
    protocol = options.protocol and read_protocol(options.protocol, description.protocol_names, dialect)
    stimulus = options.stimulus and read_protocol(options.stimulus, description.stimulus_names, dialect).values
    result = run.forecast(protocol or options.sessions, subject=options.subject)
    by = options.groups and grouping(result._future.fitted, options.groups)
    save_forecast(result, options.out, stimulus)
    if by:
        save_pathways(by, result.pathways(by.groups), options.out, result)
    print_forecast(result, run.metrics)
    _print_verdict(run._stored, options.subject)
    print(f"Wrote {options.out}")


def design(options: Namespace) -> None:
    from steer_pl.api import load
    from steer_pl.report.outputs import design_files, save_design

    for path in design_files(options.out):
        require_new(path)
    run = load(options.run)
    names = ["back_to", "outcome", "min", "max", "budget", "max_step", "rest", "max_excursion", "subject"]
    names += ["activity", "confidence"]
    result = run.design(options.target, options.sessions, **{name: getattr(options, name) for name in names})
    save_design(result, options.out)
    print_design(result, run.metrics)
    _print_verdict(run._stored, options.subject)
    print(f"Wrote {options.out}, and beside it the predicted path, a plot and a summary.")


def report(options: Namespace) -> None:
    if options.out:
        require_new(options.out)
    from steer_pl.runs.directory import load_run
    from steer_pl.workflows.evidence import write_report

    run, notes = load_run(options.run), list[str]()
    page = write_report(run, options.data_path, options.out, options.groups, options.subject, notes)
    _print_verdict(run, options.subject)
    print(*notes, f"Wrote {page}, and its figures to {page.with_suffix('')}_figures", sep="\n")


def cohort(options: Namespace) -> None:
    if options.out:
        require_new(options.out, folder=True)
    from steer_pl.analysis.cohort import analyse_cohort
    from steer_pl.analysis.cohort_words import CohortResults
    from steer_pl.report.outputs import save_cohort, save_effects
    from steer_pl.runs.directory import load_run
    from steer_pl.workflows.reopen import reopen_data

    run = load_run(options.run)
    if len(run.subjects) < 2:
        raise SteerError(f"{run.path} has one subject. For a cohort, give the manifest subject and group columns.")
    results, out = CohortResults(run), options.out or run.path / "cohort"
    try:
        of_paper = analyse_cohort(run, reopen_data(run, options.data_path), options.until)
        save_cohort(of_paper, out)
        lines = [f"The paper's analysis of the motifs' scales is in {out / 'cohort.json'}."]
        if options.until or len(run.circuits) == 1:  # it is meant for motifs that the subjects share
            lines += of_paper.summary["sentences"]
    except SteerError as error:
        if options.until or options.data_path:
            raise
        lines = [f"The paper's analysis of the motifs' scales is left out. {error}"]
    save_effects(results, out)
    print_effects(results)
    print(*lines, f"Wrote {out}", sep="\n")


def compare(options: Namespace) -> None:
    if options.out:
        require_new(options.out, folder=True)
    from steer_pl.analysis.compare import compare as compare_runs
    from steer_pl.report.outputs import save_comparison
    from steer_pl.runs.directory import finished_runs, load_run, new_directory

    result = compare_runs([load_run(path) for given in options.runs for path in finished_runs(given)])
    out = options.out or new_directory("comparison")
    save_comparison(result, out)
    print_comparison(result)
    print(f"Wrote {out}")


def sweep(options: Namespace) -> None:
    from steer_pl.presets import find_config
    from steer_pl.workflows.sweep import read_sweep, run_sweep

    plan = read_sweep(find_config(options.file))
    out = options.out or Path("checkpoints") / f"sweep-{Path(plan.name).name}"
    failed = (run_sweep(plan, out)["status"] != "finished").sum()
    print(f"Wrote {out / 'results.csv'}")
    if failed:
        raise SteerError(
            f"{failed} of {len(plan.jobs)} runs failed. Their causes are in the table and in {out / 'logs'}."
        )


def download(options: Namespace) -> None:
    from steer_pl.datasets import pd_dbs_download

    groups = dict(pair.partition("=")[::2] for pair in options.group)
    if not all(groups.values()):
        raise SteerError("--group takes a folder's name and its group, as in --group 'PD without DBS=PD'.")
    if options.local:
        pd_dbs_download.index_local_copy(options.out, groups=groups)
    else:
        # Whoever names a mirror does not want the original.
        url, zip_url = (
            options.url or pd_dbs_download.URL,
            options.zip_url or (None if options.url else pd_dbs_download.ZIP_URL),
        )
        pd_dbs_download.download(options.out, url, options.include, options.dry_run, zip_url=zip_url, groups=groups)


def dashboard(options: Namespace) -> None:
    from steer_pl.report.dashboard import build_workspace, describe, save_workspace
    from steer_pl.training.tracking import entity_and_project

    entity, project = entity_and_project(options.entity, options.project)
    if options.dry_run:
        print(describe(build_workspace(entity or "you", str(project))))
    else:
        print(save_workspace(entity, str(project)))


def reproduce(options: Namespace) -> None:
    from steer_pl.reproduction.command import reproduce as reproduce_figures

    runs = options.runs or Path("checkpoints") / ("reproduction-quick" if options.quick else "reproduction")
    reproduce_figures(options.out, runs, options.quick, options.cultures, options.rats)
