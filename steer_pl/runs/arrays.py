"""A fitted model as named arrays and a JSON header. docs/format.md describes every name."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.parametrize import is_parametrized

from steer_pl.data.description import Description
from steer_pl.data.split import Split
from steer_pl.finishing.history import Calibration, Drifts, History
from steer_pl.finishing.support import Support
from steer_pl.finishing.uncertainty import Uncertainty
from steer_pl.model.encoders import Evidence
from steer_pl.model.settings import Blueprint
from steer_pl.model.steer import Steer
from steer_pl.rules.account import Account
from steer_pl.rules.finding import Finding
from steer_pl.rules.learner import Learner, Members
from steer_pl.rules.replay import Replay
from steer_pl.rules.terms import Cells
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.stored import Circuit

Arrays = dict[str, Tensor]

_LEARNER_PARTS = {"members": Members, "cells": Cells, "replay": Replay}
_HIGHEST_DEGREE = 10  # of a law; no fit has gone beyond 3


def circuit_parts(circuit: Circuit) -> tuple[dict[str, Any], Arrays]:
    header = {name: getattr(circuit, name) for name in ("metrics", "set_aside", "digests")}
    arrays = prefixed("example", circuit.example)
    for name, fitted in (("final", circuit.fitted), ("scored", circuit.scored)):
        if fitted is not None:
            header[name] = {
                "blueprint": fitted.model.blueprint.to_dict(),
                "description": fitted.description.to_dict(),
                "split": {part: sessions.tolist() for part, sessions in vars(fitted.split).items()},
                "refitted_on": fitted.refitted_on,
            }
            arrays |= prefixed(name, _arrays_of(fitted))
    return header, arrays


def circuit_from(header: dict[str, Any], arrays: Arrays) -> Circuit:
    final = _fitted_from(header["final"], under("final", arrays))
    scored = _fitted_from(header["scored"], under("scored", arrays)) if "scored" in header else None
    texts = ([*map(str, header[name])] for name in ("set_aside", "digests"))
    return Circuit(final, scored, header["metrics"], under("example", arrays), *texts)


def finding_parts(finding: Finding) -> tuple[dict[str, Any], Arrays]:
    parts = finding._asdict()
    arrays = {name: torch.from_numpy(value) for name, value in parts.items() if isinstance(value, np.ndarray)}
    return {name: value for name, value in parts.items() if name not in arrays}, arrays


def finding_from(header: dict[str, Any], arrays: Arrays) -> Finding:
    return Finding(**header, **{name: value.numpy() for name, value in arrays.items()})  # type: ignore[arg-type]


def prefixed(prefix: object, arrays: dict[str, Any]) -> Arrays:
    return {f"{prefix}/{name}": value for name, value in arrays.items() if value is not None}


def under(prefix: object, arrays: Arrays) -> Arrays:
    return {name.partition("/")[2]: value for name, value in arrays.items() if name.startswith(f"{prefix}/")}


def model_arrays(model: Steer) -> Arrays:
    """A parameter that is kept on a sphere is stored as its value, and not in the optimiser's coordinates."""
    arrays = {name: value for name, value in model.state_dict().items() if ".parametrizations." not in name}
    return arrays | {path: getattr(module, name).detach().clone() for path, module, name in _constrained(model)}


def empty_model(blueprint: Blueprint, arrays: Arrays) -> Steer:
    """A damaged number could ask for a model that takes hours to build, only to find that the arrays do not fit it."""
    longest, shape = max(size for one in arrays.values() for size in (1, *one.shape)), blueprint.law_shape
    sizes = [blueprint.channels, blueprint.stimuli, blueprint.protocol_features, blueprint.sources, blueprint.pools]
    if blueprint.settings.dynamics == "steer":
        sizes.append(blueprint.settings.rank or 1)
    if max(sizes) > longest or max(shape.degree, shape.coupling_degree) > _HIGHEST_DEGREE:
        raise ValueError("the model is larger than its weights")
    with torch.random.fork_rng(devices=[]):
        return Steer(blueprint).eval().requires_grad_(False)


def _constrained(model: Steer) -> list[tuple[str, torch.nn.Module, str]]:
    modules: Any = [(path, module) for path, module in model.named_modules() if is_parametrized(module)]
    return [(f"{path}.{name}", module, name) for path, module in modules for name in module.parametrizations]


def _arrays_of(fitted: Fitted) -> Arrays:
    history, own = fitted.history, fitted.calibration
    variances = {name: torch.tensor(getattr(own, name)).double() for name in ("step_variance", "filter_variance")}
    groups: dict[str, Any] = {
        "model": model_arrays(fitted.model),
        "scales": {name: getattr(history, name) for name in ("alone", "pooled", "causal")},
        "likelihood": history.evidence and history.evidence._asdict(),
        "drift": history.drift and history.drift._asdict(),
        "errors": variances | {name: getattr(own, name) for name in ("forecast_error", "wander", "fluctuation")},
        "uncertainty": own.uncertainty and own.uncertainty._asdict(),
        "support": own.support and own.support._asdict(),
        "account": fitted.account and fitted.account._asdict(),
    }
    if fitted.learner:
        groups["learner"] = fitted.learner._asdict()
        groups |= {name: groups["learner"].pop(name)._asdict() for name in _LEARNER_PARTS}
    return {name: value for group, parts in groups.items() for name, value in prefixed(group, parts or {}).items()}


def _fitted_from(header: dict[str, Any], arrays: Arrays) -> Fitted:
    def group(kind: Any, name: str) -> Any:
        return kind(**parts) if (parts := under(name, arrays)) else None

    blueprint, errors = Blueprint.from_dict(header["blueprint"]), under("errors", arrays)
    variances = {name: float(errors.pop(name)) for name in ("step_variance", "filter_variance")}
    known_errors: dict[str, Any] = variances | errors
    fitted = Fitted(
        _model_from(blueprint, under("model", arrays)),
        known := Description.from_dict(header["description"]),
        Split(**{name: np.array(sessions, int) for name, sessions in header["split"].items()}),
        Calibration(**known_errors, uncertainty=group(Uncertainty, "uncertainty"), support=group(Support, "support")),
        History(**under("scales", arrays), evidence=group(Evidence, "likelihood"), drift=group(Drifts, "drift")),
        int(header["refitted_on"]),
        group(partial(Learner, **{name: group(kind, name) for name, kind in _LEARNER_PARTS.items()}), "learner"),
        group(Account, "account"),
    )
    described = len(known.times), len(known.channel_names), len(known.stimulus_names), len(known.protocol_names)
    if described != (len(fitted.history.pooled), blueprint.channels, blueprint.stimuli, blueprint.protocol_features):
        raise ValueError("the model and the description differ in size")
    if not all(np.isin(sessions, np.arange(len(known.times))).all() for sessions in vars(fitted.split).values()):
        raise ValueError("the split names sessions that there are not")
    return fitted


@torch.no_grad()
def _model_from(blueprint: Blueprint, arrays: Arrays) -> Steer:
    model = empty_model(blueprint, arrays)
    with torch.random.fork_rng(devices=[]):
        for path, module, name in _constrained(model):
            setattr(module, name, arrays.pop(path))
    constrained = {name: value for name, value in model.state_dict().items() if ".parametrizations." in name}
    model.load_state_dict(arrays | constrained)
    return model
