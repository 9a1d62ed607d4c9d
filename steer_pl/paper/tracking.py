"""Each session's embedding under a model that Adam trained."""

import torch
from jaxtyping import Float
from scipy.stats import chi2
from torch import Tensor

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions, within
from steer_pl.data.windows import MOST_TILES, WindowSource
from steer_pl.finishing.history import Calibration, History
from steer_pl.finishing.random_walk import smooth
from steer_pl.model.encoders import PRIOR_VARIANCE, Embeddings, Evidence
from steer_pl.model.laws import Law
from steer_pl.model.steer import Steer

_PINNED = 1e13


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
    pooled = smooth(pinned, description.series, law.intervals(drive), calibration.step_variance)
    # Held-out sessions must not colour the estimates of the earlier ones.
    pooled[seen] = smooth(evidence, within(description.series, seen), law.intervals(drive), calibration.step_variance)[
        seen
    ]
    return History(alone, pooled.float(), causal.float(), evidence)


@torch.no_grad()
def filter_forward(
    law: Law,
    evidence: Evidence,
    series: list[Sessions],
    drive: Float[Tensor, "sessions drive"],
    variances: Float[Tensor, "candidates"],
    wary_from: int | None = None,
) -> Float[Tensor, "candidates sessions embedding"]:
    """An extended Kalman filter around a law that may be nonlinear, for several step variances at once.

    Its Jacobian is taken as I. From session `wary_from` on, which no variance was calibrated on,
    data that refute the law overrule it.
    """
    size = evidence.information.shape[1]
    identity = torch.eye(size, dtype=torch.float64)
    result = torch.zeros(len(variances), *evidence.information.shape, dtype=torch.float64)
    for one in series:
        mean, covariance = result[:, one[0]], PRIOR_VARIANCE * identity.expand(len(variances), -1, -1)
        for session in one.tolist():
            precision = evidence.precision[session]
            if wary_from is not None and session >= wary_from:
                own = torch.linalg.inv(precision + identity / PRIOR_VARIANCE)
                miss = (own @ evidence.information[session] - mean)[..., None]
                refuted = miss.mT @ torch.linalg.solve(covariance + own, miss) > chi2.ppf(0.999, size)
                covariance = covariance + refuted * miss @ miss.mT
            covariance = torch.linalg.solve(identity + covariance @ precision, covariance)
            surprise = evidence.information[session] - mean @ precision
            result[:, session] = mean + (covariance @ surprise[..., None])[..., 0]
            mean = law(result[:, session].float(), drive[session].expand(len(variances), -1)).double()
            covariance = covariance + (variances * law.intervals(drive[session]))[:, None, None] * identity
    return result
