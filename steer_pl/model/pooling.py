"""Which channels to pool, where there are more than the network may have units.

Hundreds of channels hold far fewer signals. Channels that carry the same one also lie on the same part of their curves,
so their mean behaves as one unit does, with less noise. A principal component would not.
"""

import warnings

import torch
from jaxtyping import Float
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform
from torch import Tensor

from steer_pl.errors import SteerWarning
from steer_pl.model.standardise import Standardised
from steer_pl.model.state import PooledState

_LEAST_KEPT = 0.5  # of the activity that lasts from one sample to the next


@torch.no_grad()
def fit_pools(state: PooledState, sample: Standardised) -> None:
    """Ward's clustering, on what lasts from one sample to the next: that is the circuit's, and not the instrument's."""
    rows = sample.activity * sample.observed
    lasting = _lasting(rows)
    apart = (lasting.diagonal() + lasting.diagonal()[:, None] - 2 * lasting).clamp(min=0).sqrt()
    tree = linkage(squareform(apart.numpy(), checks=False), "ward")
    state.pool.copy_(torch.from_numpy(cut_tree(tree, state.units)[:, 0]))

    # Each channel is its pool's mean, and what the other pools say of its distance from that.
    pools = state.encode(sample.activity, sample.subject).flatten(0, -2)
    own = torch.nn.functional.normalize(torch.eye(state.units)[state.pool], dim=0)
    gram = (pools.T @ pools).double()
    cross = (pools.T @ sample.activity.flatten(0, -2)).double() - gram @ own.T.double()
    ridge = 1e-2 * gram.diagonal().mean() * torch.eye(state.units) / state.units**0.5 + 1e-12
    state.lift.copy_(own + torch.linalg.solve(gram + ridge, cross).T)

    lost = torch.eye(len(own)) - state.lift @ own.T
    if (kept := 1 - float((lost @ lasting * lost).sum() / lasting.trace().clamp(min=1e-12))) < _LEAST_KEPT:
        warnings.warn(
            f"The {len(own)} channels were pooled into {state.units} units, which hold only {kept:.0%} of their "
            "lasting activity. A change in the rest is not seen. Raise model.most_units, or choose fewer channels.",
            SteerWarning,
            stacklevel=1,
        )


def _lasting(rows: Float[Tensor, "sessions windows time channels"]) -> Float[Tensor, "channels channels"]:
    moment = sum(one[:, 1:].flatten(0, 1).T @ one[:, :-1].flatten(0, 1) for one in rows.flatten(0, 1).split(64))
    return (moment + moment.T) / 2  # type: ignore[union-attr]
