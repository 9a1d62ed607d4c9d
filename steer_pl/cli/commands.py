"""One function per command. Each imports what it needs, since PyTorch and Lightning are slow to load."""

from argparse import Namespace

from steer_pl._files import require_new
from steer_pl.cli.printing import print_choices, print_scores
from steer_pl.errors import SteerError


def fit(options: Namespace) -> None:
    from steer_pl.training.config import FitConfig
    from steer_pl.training.run_directory import load_run
    from steer_pl.training.runner import run_fit

    notes: list[str] = []
    run_dir = run_fit(FitConfig(options.settings), notes)
    if run_dir is not None:
        run = load_run(run_dir)
        print_choices(run)
        print_scores(run.metrics)
        print(*notes, f"Run: {run_dir}", sep="\n")


def validate(options: Namespace) -> None:
    from steer_pl.training.reopen import reopen_data
    from steer_pl.training.run_directory import load_run
    from steer_pl.training.runner import evaluate

    run = load_run(options.run)
    scores = evaluate(run.fitted, reopen_data(run, options.data_path), options.command)
    print_scores(scores | {label: run.metrics[label] for label in ("simulated", "latent")}, everything=True)


test = validate


def simulate(options: Namespace) -> None:
    require_new(options.out)
    from steer_pl.data.npz import write_npz
    from steer_pl.datasets.simulated import Simulated
    from steer_pl.training.config import FitConfig

    data = FitConfig(["--config", options.config, *options.settings]).datamodule
    if not isinstance(data, Simulated):
        raise SteerError(
            f"{options.config} is not a simulator. Give --config bcm, bcm_protocols, lorenz or task_learning."
        )
    recordings, truth = data.read()
    write_npz(options.out, recordings, truth)
    print(f"Wrote {recordings} to {options.out}")
