"""Finding configs, the packaged ones among them, and reading them into a command line."""

import json
from pathlib import Path
from typing import Any

from steer_pl.errors import SteerError, suggest
from steer_pl.readers.text import read_yaml

SECTIONS = ("data", "model", "trainer", "tracking")
_PACKAGE = Path(__file__).parent
# A wheel holds conf/ inside the package; a checkout holds it alongside.
PRESETS = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def preset_names() -> list[str]:
    return sorted(path.relative_to(PRESETS).with_suffix("").as_posix() for path in PRESETS.rglob("*.yaml"))


def find_config(name: str | Path) -> Path:
    """A file, or else the preset of that name. `conf/bcm.yaml` works outside the checkout too."""
    if Path(name).is_file():
        return Path(name)
    bare = Path(name).as_posix()
    if bare.startswith("conf/"):
        bare = bare.removeprefix("conf/").removesuffix(".yaml")
    if bare not in preset_names():
        raise SteerError(f"{name} is neither a file nor a preset. {suggest(bare, preset_names())}")
    return PRESETS / f"{bare}.yaml"


def inline_configs(arguments: list[str]) -> tuple[list[str], list[Path]]:
    """Replace each config's name by its content, so that presets and any text encoding work."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    files, configs, flags = [], [], []
    while words:
        word = words.pop(0)
        if word in ("--config", "-c") and words:
            files.append(find_config(words.pop(0)))
        else:
            flags.append(word)
    files = files or [find_config("recordings")]
    contents = [  # a section whose lines were all deleted says nothing
        {key: value for key, value in read_yaml(file).items() if value is not None or key not in SECTIONS}
        for file in files
    ]
    if not any({"data", "data.class_path"} & flattened(content).keys() for content in contents):
        configs += ["--data", "steer_pl.datasets.Recorded"]
    for content in contents:
        configs += ["--config", json.dumps(content, default=str, ensure_ascii=False)]
    # Configs come first, so that a flag wins wherever it stands.
    return configs + flags, files


def flattened(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested sections as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
