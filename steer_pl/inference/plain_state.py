"""The state of a fit as tensors and plain values only, so that a checkpoint never needs unpickling."""

from typing import Any

import numpy as np
import torch

from steer_pl.inference.course import Course, CoursePrior, Timeline
from steer_pl.inference.motif_posterior import Factor, Motif


def to_plain(state: dict[str, Any]) -> dict[str, Any]:
    return {name: _plain(value) for name, value in state.items()}


def from_plain(state: dict[str, Any]) -> dict[str, Any]:
    return {name: _arrays(value) for name, value in state.items()}


def motifs_to(motifs: list[Motif]) -> list[tuple[Any, ...]]:
    return [(one.post, one.pre, one.course.prior, one.course.precision, one.course.information) for one in motifs]


def motifs_from(rows: list[Any], timeline: Timeline) -> list[Motif]:
    return [
        Motif(Factor(*post), Factor(*pre), Course(timeline, CoursePrior(*prior), *evidence))
        for post, pre, prior, *evidence in rows
    ]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"array": torch.from_numpy(value.copy())}
    return [_plain(part) for part in value] if isinstance(value, list | tuple) else value


def _arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return value["array"].numpy()
    return [_arrays(part) for part in value] if isinstance(value, list) else value
