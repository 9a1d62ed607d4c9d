"""How differently the channels of one pool receive each motif. A pooled fit cannot see that, and its bands must say so.

What the pools leave of each channel is regressed on what each motif sends. The result only widens the bands, and never
moves an estimate, since the drift of single channels' gains would look the same.
"""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.finishing.export import Exported
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.reading import read_stretches

_SAMPLES, _MOST_SESSIONS = 30_000, 100
_BLOCK = 50  # samples. Alternate blocks give two estimates whose noise is independent


@torch.no_grad()
def variance_within_pools(fit: Exported, source: WindowSource, seen: Sessions) -> Float[Tensor, "rank"]:
    """For each motif, the variance over the channels of the part of its receiving pattern that the pools miss."""
    from steer_pl.kernels.fused_filter import pass_through

    model, sessions = fit.model, seen[:: -(-len(seen) // _MOST_SESSIONS)]
    assert isinstance(model.dynamics, LowRankDynamics)
    data, network = read_stretches(model, source, sessions, _SAMPLES // len(sessions)), model.network()
    scales, owner, own = model.scales(fit.embeddings[sessions]), data.session_of_sample, network.instrument
    weights = model.dynamics.weights(scales) * network.step[:, None]
    states = network.filter(weights, fit.drift[sessions], data).record(data)[1]
    features = network.features(states, data)
    sent = torch.cat([features @ model.dynamics.motifs.factors()[1] * scales[owner], features], 1)
    sent *= own.slope.mean() * ((1 - states.square()).mean().clamp(min=0.1) if network.rate_form else 1)
    for kept in (1 - float(network.step.mean()), float(own.kept.mean())):  # the unit, and then its indicator
        pass_through(sent.mul_(1 - kept).numpy(), data.edges, (kept, 0.0))

    rows = np.concatenate([one for session in sessions for one in source.stretches(session, _SAMPLES // len(sessions))])
    left = source.rows(rows)[0].sub_(model.standardiser.mean).div_(model.standardiser.scale)
    left -= model.state.decode(data.activity, torch.zeros(1))
    sent -= (data.session_sums(sent) / torch.from_numpy(np.diff(data.session_edges))[:, None])[owner]
    halves = []
    for half in range(2):
        part = sent * (torch.arange(len(rows)) // _BLOCK % 2 == half)[:, None]
        gram = (part.T @ part).double()
        gram += torch.diag(1e-4 * gram.diagonal() + 1e-9)
        halves.append(torch.linalg.solve(gram, (part.T @ left.nan_to_num_()).double())[: scales.shape[1]])
    (first, second), channels = halves, left.shape[1]
    doubt = (first - second).square().mean(1) / channels**0.5
    return ((first * second).mean(1).clamp(min=0) + doubt).clamp(max=1 / channels).float()  # at most the motif's size
