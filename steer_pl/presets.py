"""The packaged configs."""

from pathlib import Path

from steer_pl.errors import SteerError, suggest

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
