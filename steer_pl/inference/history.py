"""Where the circuit was in each recorded session, and forecasts that start from there."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions, within
from steer_pl.data.windows import MOST_TILES, WindowSource
from steer_pl.inference.doubts import WRONG_FORM, Doubts
from steer_pl.inference.smoothing import filter_forward, smooth
from steer_pl.model.encoders import Embeddings, Evidence
from steer_pl.model.laws import MEMBERS, Law, PolynomialLaw
from steer_pl.model.observation import Drift
from steer_pl.model.steer import Steer

LEAD = 5
BAND = (0.05, 0.95)
_PINNED = 1e13


@dataclass(frozen=True)
class Calibration:
    """What the sessions before the held-out ones showed about step sizes and forecast errors."""

    step_variance: float
    filter_variance: float
    forecast_error: Float[Tensor, "leads rank rank"]  # a square root of the scales' error covariance
    # Of a generative model: the variances of each motif's noise per step, and of its fluctuation.
    noise: Float[Tensor, "rank"] | None = None
    fluctuation: Float[Tensor, "rank"] | None = None
    doubts: Doubts | None = None

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"doubts": self.doubts and list(self.doubts)}

    @classmethod
    def from_dict(cls, parts: dict[str, Any]) -> "Calibration":
        return replace(cls(**parts), doubts=Doubts(*parts["doubts"]) if parts.get("doubts") else None)


class Drifts(NamedTuple):
    """Each session's gains and baselines, and the evidence for them."""

    causal: Drift
    pooled: Drift
    precision: Float[Tensor, "sessions modes"]
    information: Float[Tensor, "sessions modes"]


@dataclass(frozen=True)
class History:
    """Three estimates of each session's embedding. They differ only where the encoder is the solver."""

    alone: Embeddings  # from that session
    pooled: Embeddings  # with its neighbours: what a run reports
    causal: Embeddings  # with earlier sessions and the law: where forecasts start
    evidence: Evidence | None
    drift: Drifts | None = None

    def to_dict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)} | {
            "evidence": self.evidence and list(self.evidence),
            "drift": self.drift and list(self.drift),
        }

    @classmethod
    def from_dict(cls, parts: dict[str, Any]) -> "History":
        evidence = parts["evidence"] and Evidence(*parts["evidence"])
        return cls(
            parts["alone"],
            parts["pooled"],
            parts["causal"],
            evidence,
            Drifts(*parts["drift"]) if parts.get("drift") else None,
        )


@torch.no_grad()
def infer(
    model: Steer, source: WindowSource, sessions: Sessions, tiles: int = MOST_TILES
) -> tuple[Embeddings, Evidence | None]:
    """Embeddings, and evidence if there is any, with a row per recorded session. Only `sessions` are read."""
    count, size = source.recordings.sessions, model.embedding_size
    alone, total = torch.zeros(count, size), None
    for part, windows in source.chunks(sessions, tiles):
        data = model.standardiser(windows)
        evidence = model.evidence(data)
        alone[part] = model.embed(data) if evidence is None else evidence.estimate().float()
        if evidence is not None:
            total = total or Evidence(*(x.new_zeros(count, *x.shape[1:]) for x in evidence))
            total.precision[part], total.information[part] = model.discounted(evidence, data)
    return alone, total


def track(
    law: Law,
    description: Description,
    seen: Sessions,
    alone: Embeddings,
    evidence: Evidence | None,
    calibration: Calibration,
    first_added: int | None = None,
) -> History:
    if evidence is None:
        return History(alone, alone, alone, None)
    drive = law.recorded_drive(description)
    variance = torch.tensor([calibration.filter_variance], dtype=torch.float64)
    causal = filter_forward(law, evidence, description.series, drive, variance, first_added)[0]
    # A series' last session has no later neighbours. It is pinned to where forecasts start, so the two join.
    pinned, last = Evidence(*(part.clone() for part in evidence)), [one[-1] for one in description.series]
    pinned.precision[last] = _PINNED * torch.eye(alone.shape[1], dtype=torch.float64)
    pinned.information[last] = _PINNED * causal[last]
    pooled = smooth(pinned, description.series, drive[:, -1], calibration.step_variance)
    # Held-out sessions must not colour the estimates of the earlier ones.
    pooled[seen] = smooth(evidence, within(description.series, seen), drive[:, -1], calibration.step_variance)[seen]
    return History(alone, pooled.float(), causal.float(), evidence)


def approaches(description: Description, sessions: Sessions, lead: int) -> Int[np.ndarray, "sessions lead+1"]:
    """For each session that has `lead` before it: those, and then itself."""
    rows = [np.lib.stride_tricks.sliding_window_view(one, lead + 1) for one in description.series if len(one) > lead]
    paths = np.concatenate(rows)
    paths = paths[np.isin(paths[:, -1], sessions)]
    return paths[paths[:, -1].argsort()]


def longest_lead(description: Description, sessions: Sessions) -> int:
    """Five sessions, or fewer if one of `sessions` has fewer before it."""
    return min(
        LEAD,
        *(int(np.isin(one, sessions).argmax()) for one in description.series if np.isin(one, sessions).any()),
    )


def forecast_along(
    law: Law,
    anchors: Float[Tensor, "*batch sessions embedding"],
    drive: Float[Tensor, "sessions drive"],
    paths: np.ndarray,
) -> Float[Tensor, "*batch paths embedding"]:
    start = anchors[..., paths[:, 0], :].float()
    return law.run(start, drive[paths[:, :-1]].expand(*start.shape[:-1], -1, -1))[..., -1, :]


def sample_paths(
    model: Steer,
    calibration: Calibration,
    start: Float[Tensor, "embedding"],
    drive: Float[Tensor, "steps drive"],
) -> Float[Tensor, "members steps rank"]:
    """Plausible courses of the scales: the law's members, each with a draw of its noise and of its form's error."""
    options = {"coefficients": model.law.members} if isinstance(model.law, PolynomialLaw) else {}
    paths = model.scales(model.law.run(start.expand(MEMBERS, -1), drive.expand(MEMBERS, -1, -1), **options))
    error = calibration.forecast_error
    leads = torch.arange(1, len(drive) + 1)
    # Past the longest run that was checked, errors grow as a wrong drift's would, unless the law forgets.
    shape = model.blueprint.law_shape
    forgets = shape.coupling_degree < 0 and shape.leak * len(error) > 1
    growth = (leads / len(error)).clamp(min=1) ** (0 if forgets else 1)
    error = error[leads.clamp(max=len(error)) - 1] * growth[:, None, None]
    generator = torch.Generator().manual_seed(0)

    def drawn() -> Float[Tensor, "members rank"]:
        draws = torch.randn(MEMBERS // 2, error.shape[-1], generator=generator)
        return torch.cat([draws, -draws]) / draws.square().mean(0).sqrt()

    errors = torch.einsum("sij,mj->msi", error, drawn())
    if calibration.doubts is not None:
        errors += WRONG_FORM * drawn()[:, None] * (paths.mean(0) - model.scales(start))
    return paths + errors
