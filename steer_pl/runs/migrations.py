"""Runs of formats 1 and 2, turned into format 3 as they are loaded. Their files are left as they are."""

from typing import Any

import torch

from steer_pl.model.observations.rig import Instrument
from steer_pl.model.settings import Blueprint
from steer_pl.runs.arrays import Arrays, empty_model, model_arrays, prefixed

_FORM_ERROR = 0.3  # what format 2 took for granted


def migrated(header: dict[str, Any], tensors: dict[str, Any], metrics: dict[str, Any]) -> tuple[dict[str, Any], Arrays]:
    """Both formats have one model for all subjects. Format 1 has only the one that was scored."""
    if header["format_version"] == 1:
        header, tensors = (
            header | {"scored_blueprint": header["blueprint"], "refitted": False},
            tensors | {"scored": tensors},
        )
    description = header["description"] | {"stimulations": [], "conditions": [], "outcomes": {}}
    circuit: dict[str, Any]
    circuit, arrays = {"metrics": metrics, "set_aside": [], "digests": []}, prefixed("example", tensors["example"])
    refitted_on = len(description["times"]) if header.get("refitted", True) else 0
    models = (
        ("final", header["blueprint"], tensors, refitted_on),
        ("scored", header["scored_blueprint"], tensors["scored"], 0),
    )
    for name, blueprint, own, seen in models:
        shape = {key: value for key, value in blueprint["law_shape"].items() if key != "ridge"}
        blueprint = blueprint | {"law_shape": shape | {"euler": True}}
        circuit[name] = {
            "blueprint": blueprint,
            "description": description,
            "split": header["split"],
            "refitted_on": seen,
        }
        arrays |= prefixed(name, _named(Blueprint.from_dict(blueprint), own))
    header = header | {"reading_warnings": [], "rules": [], "files": [], "links": []}
    return header | {"circuits": [circuit], "description": description, "horizon": metrics["test/horizon"]}, prefixed(
        0, arrays
    )


def _named(blueprint: Blueprint, tensors: dict[str, Any]) -> Arrays:
    weights, history, calibration = dict(tensors["weights"]), tensors["history"], tensors["calibration"]
    if "observation.constants" in weights:
        names = (f"observation.{name}" for name in Instrument._fields)
        weights |= dict(zip(names, weights.pop("observation.constants"), strict=True))
        weights["observation.usual_growth"] = weights.pop("observation.growth")
        weights["observation.drift_precision"] = weights.pop("observation.drift_strengths")
    model = empty_model(blueprint, weights)
    model.load_state_dict({k: v for k, v in model.state_dict().items() if "usual_" in k or "dilution" in k} | weights)

    def listed(parts: list[torch.Tensor] | None, *names: str) -> Arrays:
        return dict(zip(names, parts or [], strict=False))

    errors = {
        name: torch.tensor(calibration[name], dtype=torch.float64) for name in ("step_variance", "filter_variance")
    }
    errors |= {name: calibration.get(name) for name in ("forecast_error", "fluctuation")}
    uncertainty = listed(calibration.get("doubts"), "post", "pre", "leaks", "within_pools")
    groups = {
        "model": model_arrays(model),
        "scales": {name: history[name] for name in ("alone", "pooled", "causal")},
        "likelihood": listed(history["evidence"], "precision", "information"),
        "drift": listed(history.get("drift"), "causal", "pooled", "precision", "information"),
        "errors": errors | {"wander": calibration.get("noise")},
        "uncertainty": uncertainty and uncertainty | {"form_error": torch.tensor(_FORM_ERROR)},
    }
    return {name: value for group, parts in groups.items() for name, value in prefixed(group, parts).items()}
