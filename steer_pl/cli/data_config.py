"""The `data` section of a command line, for commands that only read and should not wait for PyTorch."""

import json

from jsonargparse import ArgumentError, ArgumentParser

from steer_pl.datasets import SessionData
from steer_pl.presets import inline_configs


def configured_data(arguments: list[str]) -> SessionData:
    """Flags of other sections, and mistakes, go to the fit's parser, which knows them all."""
    words = inline_configs(arguments)[0]
    for index in (index + 1 for index, word in enumerate(words[:-1]) if word == "--config"):
        sections = json.loads(words[index]).items()
        words[index] = json.dumps({key: value for key, value in sections if key.split(".")[0] == "data"})
    parser = ArgumentParser(exit_on_error=False, add_help=False)
    parser.add_argument("--config", action="config")
    parser.add_subclass_arguments(SessionData, "data", fail_untyped=False, required=True)
    try:
        return parser.instantiate(parser.parse_args(words))["data"]
    except (ArgumentError, TypeError):
        from steer_pl.training.config import FitConfig

        return FitConfig(arguments).datamodule
