"""The slow parts of a rig's state, each as the change of the weights that would do the same."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.model.interference import KINDS
from steer_pl.model.observations.trace_factor import Quadratic

_MOST_COEFFICIENTS = 1200  # which bounds the time. Faster modes stay as the fit found them
_WIDEST_SHARE = 0.2  # of the channels' mean, as a spread over the sessions


class Part(NamedTuple):
    """In a session, each way has the size modes · coefficients."""

    ways: Float[Tensor, "ways units features"]
    spreads: Float[Tensor, "modes ways"]  # of the coefficients' widest prior
    fitted: Float[Tensor, "modes ways"]  # the coefficients that the fit has taken out


def rig_parts(own: TraceObservation, local: Quadratic) -> tuple[Float[Tensor, "sessions modes"], list[Part]]:
    """The modes. Then the share of their mean that all channels take in, each one's own share, and any drift."""
    walk, ones, as_weights = own.problem.walk, own.scaffold.ones().double().flatten(), local.drift_as_weights
    count = max(1, _MOST_COEFFICIENTS // (3 * len(ones)))
    each = as_weights.taken_in(torch.diag(ones)[..., None] / ones / len(ones))
    spreads = torch.from_numpy(_WIDEST_SHARE * np.sqrt(walk.variances[:count, None] / walk.spread))
    modes, shares = torch.from_numpy(walk.modes[:, :count]), own.interference[:, [KINDS.index("reference")]].double()
    of_each = spreads.expand(-1, len(each))
    parts = [Part(each.sum(0, keepdim=True), spreads, modes.T @ shares), Part(each, of_each, 0 * of_each)]
    if own.drift.any():
        drift = own.drift_posterior(local.drift_score, local.drift)
        ways = as_weights.changes(torch.from_numpy(drift.found.basis.T))
        spreads = torch.from_numpy(drift.scale[:count]).expand(-1, len(ways))
        parts.append(Part(ways, spreads, spreads * drift.block.start[:count]))
    return modes, parts
