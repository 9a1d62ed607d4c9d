"""Short tables for the terminal."""

from typing import TYPE_CHECKING, Any

from steer_pl.metrics.headlines import headlines, shown

if TYPE_CHECKING:
    from steer_pl.training.run_directory import StoredRun


def print_scores(metrics: dict[str, Any], everything: bool = False) -> None:
    labels = ["simulated data"] * metrics["simulated"] + ["latent connectivity"] * metrics["latent"]
    print(f"\nScores{' (' + '; '.join(labels) + ')' if labels else ''}")
    if everything:
        rows = [(key, shown(value), "") for key, value in metrics.items() if "/" in key]
    else:
        rows = [(row.key, row.value, row.floors) for row in headlines(metrics)]
    for key, value, floors in rows:
        print(f"  {key:36} {value:>8}  {floors}".rstrip())
    print()


def print_choices(run: "StoredRun") -> None:
    from steer_pl.training.selection import choices

    chosen = choices(run.config["model"], run.fitted.model)
    if chosen:
        print(
            "Chosen on validation sessions:", ", ".join(f"{name} {value}" for name, value in chosen.items())
        )
