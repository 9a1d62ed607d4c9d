"""Configs and flags, parsed and checked by LightningCLI before anything slow happens."""

import json
import re
import warnings
from argparse import ArgumentError
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser, Namespace
from lightning import seed_everything
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from steer_pl.data.dataset import SessionData
from steer_pl.datasets import DATASETS
from steer_pl.errors import SteerError, suggest
from steer_pl.presets import SECTIONS, flattened, inline_configs
from steer_pl.readers.settings import Reading, names_a_table
from steer_pl.training.module import SteerModule
from steer_pl.training.tracking import Tracking

_TRAINER_DEFAULTS = {
    "accelerator": "cpu",
    "max_epochs": 6,
    "gradient_clip_val": 1.0,
    "log_every_n_steps": 10,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}


class FitConfig(LightningCLI):
    """Parses and builds the module and the data. The trainer waits until there is a run directory."""

    model: SteerModule
    datamodule: SessionData

    def __init__(self, arguments: list[str]) -> None:
        arguments, self.files = inline_configs(arguments)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            super().__init__(
                SteerModule,
                save_config_callback=None,
                trainer_defaults=_TRAINER_DEFAULTS,
                seed_everything_default=0,
                parser_kwargs={
                    "prog": "steer-pl fit",
                    "exit_on_error": False,
                    "description": "Fit a model and score it.",
                },
                args=arguments,
                run=False,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """As LightningCLI's, but a dataset is no LightningDataModule, so that reading it needs no Lightning."""
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in self.trainer_defaults.items()})
        parser.add_lightning_class_args(SteerModule, "model")
        parser.add_subclass_arguments(SessionData, "data", fail_untyped=False, required=True)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--run_dir",
            type=str | None,
            help="Null: a new folder under checkpoints/. An unfinished run resumes.",
        )
        parser.add_argument("--label", type=str, default="steer", help="The model's name in tables and dashboards.")
        parser.add_class_arguments(Tracking, "tracking")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except (ArgumentError, AttributeError, TypeError) as error:
            raise SteerError(self._explained(str(error))) from error
        for section in (*SECTIONS, "data.init_args.read"):
            if section in self.config and not isinstance(self.config[section], Namespace):
                raise SteerError(self._explained(f"{section.replace('.init_args', '')} must hold 'name: value' lines."))
        seed = self.config["seed_everything"]
        if seed is False or seed is None or not 0 <= seed < 2**32:
            raise SteerError(f"seed_everything is {seed}. Give a whole number from 0 to {2**32 - 1}.")

    def _set_seed(self) -> None:
        seed_everything(self.config["seed_everything"], verbose=False)

    def instantiate_classes(self) -> None:
        try:
            self.config_init = self.parser.instantiate(self.config)
        except SteerError:
            raise
        except ValueError as error:  # a class's further arguments are checked only now
            raise SteerError(self._explained(str(error))) from error
        self.datamodule, self.model = self.config_init["data"], self.config_init["model"]
        self.tracking: Tracking = self.config_init["tracking"]

    def resolved(self) -> dict[str, Any]:
        """Every setting as plain data, with paths made absolute so that the run can find its data later."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        arguments = config["data"]["init_args"]
        for section, key in (
            (arguments, "path"),
            (arguments, "cache_dir"),
            (arguments.get("read", {}), "protocol"),
            (arguments.get("read", {}), "events"),
            (arguments.get("read", {}), "unit_map"),
        ):
            if section.get(key) and (key != "events" or names_a_table(section[key])):
                section[key] = str(Path(section[key]).absolute())
        return config

    def _explained(self, message: str) -> str:
        unknown = re.search(
            r"(?:[Oo]ption|[Kk]ey) '([^']+)'(?: is not accepted|$)|[Uu]nrecognized arguments: (\S+)",
            message,
            re.M,
        )
        where = f" (in {', '.join(map(str, self.files))} or on the command line)"
        if unknown is None:
            lines = [line.strip() for line in message.splitlines() if line.strip()]
            return f"A setting is not valid{where}: {' '.join(lines[:6])[:600]} See steer-pl fit --help."
        key = (unknown[1] or unknown[2]).lstrip("-").split("=")[0]
        known = [name for name in flattened(self.parser.get_defaults().as_dict()) if name != "config"]
        known += [f"data.{name}" for name in data_settings()]
        known += [f"data.read.{field.name}" for field in fields(Reading)]
        if key.startswith("read."):
            key = f"data.{key}"
        if "." not in key:
            key = next(
                (
                    f"{section}.{key}"
                    for section in ("model", "data", "trainer")
                    if f"'{section}'" in message or f'"{section}"' in message
                ),
                key,
            )
        if key in known:
            return f"{key} does not apply to this kind of data{where}. Remove it, or choose another --config."
        return f"There is no setting {key!r}{where}. {suggest(key, known) if '.' in key else suggest(key, known[:4])}"


def as_flags(settings: dict[str, Any]) -> list[str]:
    def spelled(value: Any) -> str:
        return str(value) if isinstance(value, str | Path) else json.dumps(value, default=lambda array: array.tolist())

    return [f"--{key}={spelled(value)}" for key, value in settings.items()]


def data_settings() -> set[str]:
    names: set[str] = set()
    for dataset in DATASETS.values():
        names.update(ArgumentParser().add_class_arguments(dataset))
    return names
