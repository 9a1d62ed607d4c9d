"""The commands and their options."""

from argparse import ArgumentParser
from pathlib import Path

from steer_pl import __version__

# These also take a fit's settings, such as --data.sessions, which LightningCLI parses.
PASS_THROUGH = ("simulate", "inspect")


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

    command("fit", "Fit a model, score it on held-out sessions and save a run directory.")
    command("validate", "Score a run on its validation sessions.", run=True, data=True)
    command("test", "Score a run on its held-out sessions.", run=True, data=True)

    simulate = command("simulate", "Write a simulated benchmark to an .npz. Takes --data.* settings.")
    simulate.add_argument("--config", default="bcm", help="a preset or config file (default: bcm)")
    simulate.add_argument("--out", type=Path, required=True, help="the .npz to write")
    return parser
