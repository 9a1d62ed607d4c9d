"""The commands and their options."""

import os
from argparse import ArgumentParser, ArgumentTypeError
from pathlib import Path

from steer_pl import __version__

# These also take a fit's settings, such as --data.sessions, which LightningCLI parses.
PASS_THROUGH = ("simulate", "inspect", "update")
_GROUPS = "a CSV of channel and group, or the word site to group channels by the site that drives them"


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="steer-pl",
        description="Infer how a circuit's connectivity changes under stimulation, and by what rule.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, run: bool = False, data: bool = False) -> ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if run:
            added.add_argument("run", type=Path, metavar="RUN", help="a run directory")
        if data:
            added.add_argument(
                "--data.path",
                dest="data_path",
                metavar="PATH",
                help="the run's recordings, if they have moved",
            )
        return added

    inspect = command("inspect", "Show what is understood of recordings. Takes --data.* settings.")
    inspect.add_argument("path", metavar="PATH", help="a file, a folder or a manifest")
    inspect.add_argument("--config", default="recordings", help="a preset or config file with the settings")
    inspect.add_argument("--json", action="store_true", help="print JSON")
    inspect.add_argument("--plot", type=Path, metavar="F.png", help="draw the traces or rasters, with the stimulus")

    command("fit", "Fit a model, score it on held-out sessions and save a run directory.")
    update = command("update", "Score a run's forecast of new sessions, and refit with them.", run=True)
    update.add_argument(
        "--data.path",
        dest="data_path",
        type=Path,
        required=True,
        metavar="PATH",
        help="the new sessions, with or without the old. Takes --data.read.* settings",
    )
    update.add_argument("--run_dir", type=Path, required=True, help="a new folder; the old run is left alone")
    command("validate", "Score a run on its validation sessions.", run=True, data=True)
    command("test", "Score a run on its held-out sessions.", run=True, data=True)

    controls = command("controls", "Test whether to believe a run; writes RUN/evidence.json.", run=True, data=True)
    controls.add_argument("--retrain", action="store_true", help="also fit sessions in random order, in RUN/shuffled")

    explain = command(
        "explain", "Print the local rule with its candidates, and the motifs' law as short equations.", run=True
    )
    explain.add_argument("--subject", help="only this one, if the run has several")
    pathways = command("pathways", "Write connectivity and its change between groups of channels.", run=True)
    pathways.add_argument("--groups", default="site", help=f"{_GROUPS} (default)")
    pathways.add_argument("--subject", help="whose circuit, if the run has several")
    pathways.add_argument("--out", type=Path, help="a new folder (default: RUN/pathways)")
    _add_forecast(command("forecast", "Forecast what a protocol would do.", run=True))
    _add_design(command("design", "Design a protocol that reaches a target.", run=True))
    suggest = command("suggest", "Suggest the sessions that would teach most about the rule.", run=True)
    _add_constraints(suggest)
    suggest.add_argument("--out", type=Path, required=True, help="the protocol CSV")

    report = command("report", "Write one self-contained HTML page about a run.", run=True, data=True)
    report.add_argument("--out", type=Path, help="the page to write (default: RUN/report.html)")
    report.add_argument("--subject", help="only this one, if the run has several")
    report.add_argument("--groups", help=f"also show pathways: {_GROUPS}")

    cohort = command("cohort", "Compare the groups' changes, and relate them to behaviour.", run=True, data=True)
    cohort.add_argument(
        "--until",
        metavar="SESSION",
        help="for the paper's analysis, the step to this session (default: the last that most subjects took)",
    )
    cohort.add_argument("--out", type=Path, help="a new folder (default: RUN/cohort)")

    compare = command("compare", "Compare runs on the same data, over seeds.")
    compare.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="run directories, or a sweep's folder")
    compare.add_argument("--out", type=Path, help="a new folder (default: one under checkpoints/)")

    sweep = command("sweep", "Fit a grid of settings over seeds. Run it again to resume.")
    sweep.add_argument("file", metavar="FILE", help="a sweep's YAML file, or a preset such as sweeps/rank")
    sweep.add_argument("--out", type=Path, help="its folder (default: checkpoints/sweep-NAME)")

    simulate = command("simulate", "Write a simulated benchmark to an .npz. Takes --data.* settings.")
    simulate.add_argument("--config", default="bcm", help="a preset or config file (default: bcm)")
    simulate.add_argument("--out", type=Path, required=True, help="the .npz to write")

    download = command("download", "Download a dataset, and write its manifest.")
    download.add_argument("dataset", choices=["pd-dbs"])
    download.add_argument("--out", type=Path, default=Path("data/pd-dbs"), help="its folder (default: data/pd-dbs)")
    download.add_argument("--dry-run", action="store_true", help="list it and show the size, and fetch no recording")
    download.add_argument(
        "--include", action="append", default=[], metavar="PATTERN", help="also fetch paths that match"
    )
    download.add_argument(
        "--local", action="store_true", help="the folder holds a copy already; only write the manifest"
    )
    download.add_argument("--url", help="a mirror of the repository")
    download.add_argument("--zip-url", help="a mirror of the published zip, for when the repository cannot be listed")
    download.add_argument(
        "--group", action="append", default=[], metavar="FOLDER=NAME", help="the group of a folder's rats"
    )

    dashboard = command("dashboard", "Create a W&B workspace that compares runs.")
    dashboard.add_argument("--entity", help="the W&B user or team (default: yours)")
    dashboard.add_argument(
        "--project", default=os.environ.get("WANDB_PROJECT", "steer-pl"), help="(default: WANDB_PROJECT, or steer-pl)"
    )
    dashboard.add_argument("--dry-run", action="store_true", help="build and list the panels; needs no account")

    reproduce = command("reproduce", "Fit what is missing, and draw the paper's figures and tables.")
    reproduce.add_argument("--out", type=Path, default=Path("figures"), help="the figures' folder (default: figures)")
    reproduce.add_argument("--runs", type=Path, help="the runs' folder (default: checkpoints/reproduction)")
    reproduce.add_argument("--quick", action="store_true", help="a small version, labelled so")
    reproduce.add_argument("--cultures", type=Path, metavar="DIR", help="the folder of the cultures' .mat files")
    reproduce.add_argument("--rats", type=Path, default=Path("data/pd-dbs"), metavar="DIR", help="the PD-DBS download")
    return parser


def _add_forecast(forecast: ArgumentParser) -> None:
    future = forecast.add_mutually_exclusive_group(required=True)
    future.add_argument("--protocol", type=Path, help="a CSV with a row per future session and a column per feature")
    future.add_argument("--sessions", type=int, help="how many sessions, for a run that has no protocol")
    forecast.add_argument("--out", type=Path, required=True, help="a new folder for the tables and the plot")
    forecast.add_argument("--stimulus", type=Path, help="a CSV with a row per sample: also simulate the response to it")
    forecast.add_argument("--groups", help=f"also forecast by pathway: {_GROUPS}")
    forecast.add_argument("--subject", help="whose circuit, if the run has several")
    forecast.add_argument("--separator", help="of the CSVs, if it is not recognised")
    forecast.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="of the CSVs, if it is ambiguous")
    forecast.add_argument("--encoding", help="of the CSVs, if neither Unicode nor Windows-1252")
    forecast.add_argument(
        "--day_first", type=_boolean, metavar="BOOL", help="whether 01/02/2024 is the first of February"
    )


def _add_design(design: ArgumentParser) -> None:
    target = design.add_mutually_exclusive_group(required=True)
    target.add_argument("--target", type=Path, help="an .npy: the (N, N) change from the last session, or motif scales")
    target.add_argument("--back_to", metavar="SESSION", help="return to the state of this recorded session")
    target.add_argument("--outcome", type=_named, metavar="NAME=VALUE", help="the behaviour to aim at")
    _add_constraints(design)
    design.add_argument(
        "--activity",
        type=float,
        nargs=2,
        metavar=("LEAST", "MOST"),
        help="the range in which each channel's mean activity must stay under the usual stimulus, in recorded units",
    )
    design.add_argument(
        "--confidence",
        type=float,
        default=0.9,
        help="the probability with which the circuit must stay stable and within that range (default: 0.9)",
    )
    design.add_argument(
        "--max_excursion",
        type=float,
        default=0.5,
        help="how far a scale may leave its recorded range, as a share of it (default: 0.5)",
    )
    design.add_argument(
        "--out", type=Path, required=True, help="the protocol CSV; its path, plot and summary go beside it"
    )


def _add_constraints(plan: ArgumentParser) -> None:
    plan.add_argument("--sessions", type=int, required=True, help="how many future sessions")
    for bound in ("min", "max"):
        plan.add_argument(
            f"--{bound}",
            type=float,
            nargs="+",
            help="one bound, or one per feature (default: the training range)",
        )
    plan.add_argument("--budget", type=float, help="the most that all entries' magnitudes may sum to")
    plan.add_argument("--max_step", type=float, help="the greatest change of a feature between future sessions")
    plan.add_argument("--rest", type=int, nargs="+", default=[], help="future sessions, from 1, without stimulation")
    plan.add_argument("--subject", help="whose circuit, if the run has several")


def _named(pair: str) -> dict[str, float]:
    name, _, value = pair.rpartition("=")
    try:
        return {name: float(value)}
    except ValueError:
        raise ArgumentTypeError("give a name and a number, as in score=12") from None


def _boolean(word: str) -> bool:
    if word.lower() not in ("true", "false"):
        raise ArgumentTypeError("give true or false")
    return word.lower() == "true"
