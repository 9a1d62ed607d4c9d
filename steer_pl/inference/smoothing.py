"""Pooling the evidence of neighbouring sessions.

A session says little about a motif that it hardly excited. `smooth` bridges such sessions with a
random-walk prior, which owes nothing to the law. `filter_forward` uses the law and earlier sessions
only, so forecasts can start from it.
"""

import numpy as np
import torch
from jaxtyping import Float
from scipy.linalg import solveh_banded
from scipy.stats import chi2
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.model.encoders import PRIOR_VARIANCE, Embeddings, Evidence
from steer_pl.model.laws import Law

# Variances of one step of z, which has about unit spread over the training sessions.
STEP_VARIANCES = 10.0 ** np.arange(1.0, -6.1, -0.5)
# No model is exact, so no session is trusted beyond this variance when laws are compared.
_MODEL_VARIANCE = 0.03**2


def smooth(
    evidence: Evidence, series: list[Sessions], intervals: Float[Tensor, "sessions"], variance: float
) -> Embeddings:
    """The posterior mean: one block-tridiagonal solve per series. Sessions outside `series` get zero."""
    size = evidence.information.shape[1]
    result = np.zeros(evidence.information.shape)
    rows, columns = np.tril_indices(size)
    for one in series:
        link = 1 / (variance * intervals[one[:-1]].double().numpy())
        bands = np.zeros((size + 1, len(one), size))
        bands[rows - columns, :, columns] = evidence.precision[one].numpy()[:, rows, columns].T
        bands[0] += (np.append(link, 0) + np.append(1 / PRIOR_VARIANCE, link))[:, None]
        bands[size, :-1] = -link[:, None]
        bands = bands.reshape(size + 1, -1)[: len(one) * size]
        solved = solveh_banded(bands, evidence.information[one].numpy().ravel(), lower=True)
        result[one] = solved.reshape(len(one), size)
    return torch.from_numpy(result)


def choose_step_variance(evidence: Evidence, series: list[Sessions], intervals: Float[Tensor, "sessions"]) -> float:
    """The variance with which sessions that were left out are best bridged by their neighbours."""
    sessions = np.concatenate(series)
    errors = np.zeros(len(STEP_VARIANCES))
    for fold in range(3):
        hidden = sessions[fold::3]
        rest = Evidence(*(part.index_fill(0, torch.from_numpy(hidden), 0) for part in evidence))
        own = Evidence(*(part[hidden] for part in evidence))
        errors += [float(misfit(own, smooth(rest, series, intervals, v)[hidden]).sum()) for v in STEP_VARIANCES]
    return float(STEP_VARIANCES[errors.argmin()])


def tempered(evidence: Evidence) -> Evidence:
    """The same estimates, with the model's own error added to their variance and a floor under precision."""
    identity = torch.eye(evidence.information.shape[1], dtype=torch.float64)
    damping = torch.linalg.inv(identity + _MODEL_VARIANCE * evidence.precision)
    return Evidence(damping @ evidence.precision + 1e-9 * identity, (damping @ evidence.information[..., None])[..., 0])


def misfit(evidence: Evidence, embeddings: Float[Tensor, "*batch embedding"]) -> Float[Tensor, "*batch"]:
    """Twice the negative log likelihood, up to a constant per session."""
    z = embeddings.double()
    return (z * ((evidence.precision @ z[..., None])[..., 0] - 2 * evidence.information)).sum(-1)


@torch.no_grad()
def filter_forward(
    law: Law,
    evidence: Evidence,
    series: list[Sessions],
    drive: Float[Tensor, "sessions drive"],
    variances: Float[Tensor, "candidates"],
    wary_from: int | None = None,
) -> Float[Tensor, "candidates sessions embedding"]:
    """A Kalman filter around the law, for several step variances at once. Its Jacobian is taken as I.

    From session `wary_from` on, which no variance was calibrated on, data that refute the law overrule it.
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
            covariance = covariance + (variances * drive[session, -1])[:, None, None] * identity
    return result
