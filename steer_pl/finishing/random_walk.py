"""The sessions' scales under a random walk, which owes nothing to the law or the protocol.

It bridges sessions that say little about a motif, and it is what the law's forecasts have to beat.
"""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.inference.smoother import Smoother
from steer_pl.model.encoders import PRIOR_VARIANCE, Embeddings, Evidence

# Variances of one step of z, which has about unit spread over the training sessions.
STEP_VARIANCES = 10.0 ** np.arange(1.0, -6.1, -0.5)
# No model is exact, so no session is trusted beyond this variance when laws are compared.
_MODEL_VARIANCE = 0.03**2


def smooth(
    evidence: Evidence,
    series: list[Sessions],
    intervals: Float[Tensor, "sessions"],
    variance: float,
    causal: bool = False,
) -> Embeddings:
    """The posterior mean, or if `causal` that given each session and earlier ones. Those outside `series` get zero."""
    order, result = np.concatenate(series), np.zeros(evidence.information.shape)
    precision, information = (part.numpy()[order] for part in evidence)
    kept = np.ones_like(information) * ~np.isin(order, [one[0] for one in series])[:, None]
    steps = variance * intervals.double().numpy()[np.roll(order, 1), None]
    smoother = Smoother(kept, np.where(kept, steps, PRIOR_VARIANCE), precision)
    result[order] = smoother.filtered(information)[0] if causal else smoother.smoothed(information[..., None])[..., 0]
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
