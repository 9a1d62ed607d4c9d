"""What a fit decided for itself, in words."""

from typing import Any

from steer_pl.model.steer import Steer


def choices(given: dict[str, Any], model: Steer) -> str:
    """What the data set, of the settings that a config left open."""
    settings, shape = model.settings, model.blueprint.law_shape
    if settings.start == "random":
        return ""
    names: tuple[str, ...] = ("form", "ridge") if settings.dynamics == "ridge" else ("rank", "form", "tau")
    names += ("ridge",) * (settings.start == "ridge_cp")
    chosen = {name: getattr(settings, name) for name in names if given.get(name) is None}
    chosen = {name: value for name, value in chosen.items() if value is not None}
    if settings.law == "polynomial" and shape.memory:
        chosen["law memory"] = shape.memory
    parts = [f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}" for name, value in chosen.items()]
    if model.blueprint.generative:
        parts.append(f"observation {settings.observation} ({model.blueprint.observation_reason})")
    if model.blueprint.pools:
        parts.append(f"the {model.blueprint.channels} channels pooled into {model.blueprint.pools} units")
    return ", ".join(parts)
