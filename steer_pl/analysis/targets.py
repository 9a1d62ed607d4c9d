"""What a design aims at, as a squared distance that is quadratic in the change of the motif scales."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.future import Future
from steer_pl.analysis.posterior import Posterior
from steer_pl.errors import SteerError, naming, suggest
from steer_pl.model.dynamics import LowRankDynamics


class Target(NamedTuple):
    """The distance left by a change d, as a share of that at the start, is 1 - 2 d·overlap + dᵀ gram d."""

    gram: Float[Tensor, "rank rank"]
    overlap: Float[Tensor, "rank"]
    wanted: Float[Tensor, "units units"] | None = None  # the change of connectivity, if that is what was given
    pattern_variance: Float[Tensor, "rank"] | float = (
        0.0  # what the uncertainty of a motif's pattern adds, per squared change
    )

    def left(self, change: Float[Tensor, "*batch rank"]) -> Float[Tensor, "*batch"]:
        change = change.double()
        return 1 + (change * (change @ self.gram - 2 * self.overlap)).sum(-1)

    def expected(self, change: Float[Tensor, "*batch rank"]) -> Float[Tensor, "*batch"]:
        return self.left(change) + (self.pattern_variance * change**2).sum(-1)

    @property
    def best_change(self) -> Float[Tensor, "rank"]:
        return torch.linalg.pinv(self.gram, hermitian=True) @ self.overlap


def make_target(future: Future, wanted: Any, back_to: Any) -> Target:
    """From an (N, N) change of connectivity, a vector of motif scales, or a recorded session's name."""
    fitted, dynamics = future.fitted, future.fitted.model.dynamics
    if (wanted is None) == (back_to is None):
        raise SteerError("Give one target: a change of connectivity, motif scales, or a session to go back to.")
    if not isinstance(dynamics, LowRankDynamics) or dynamics.signs is not None:
        raise SteerError("Design needs W to be linear in the motif scales. Fit STEER without a Dale mask.")
    post, pre = (factor.detach().double() for factor in dynamics.motifs.factors())
    if back_to is not None:
        names = [fitted.description.session_names[session] for session in future.series]
        if str(back_to) not in names:
            raise SteerError(f"There is no session {back_to!r} to go back to. {suggest(str(back_to), names)}")
        wanted = fitted.scales[future.series[names.index(str(back_to))]].numpy()
    with naming(wanted if isinstance(wanted, str | Path) else "The target"):
        values, units = _as_array(wanted), len(fitted.unit_names)
        if values.shape == (dynamics.rank,):
            gram, change = (post.T @ post) * (pre.T @ pre), values - future.start_scales
            overlap, distance = gram @ change, change @ gram @ change
        elif values.shape == (units, units):
            patterns = (posterior := Posterior(fitted)).patterns.flatten(1)
            gram, overlap, distance = patterns @ patterns.T, patterns @ values.flatten(), values.square().sum()
        else:
            raise SteerError(
                f"it has shape {tuple(values.shape)}. Give the change of connectivity as ({units}, {units}), "
                f"or motif scales as ({dynamics.rank},)."
            )
        if distance == 0:  # stay put: distances are measured against the spread of the recorded sessions
            spread = (fitted.scales - future.start_scales).double()
            return Target(gram / ((spread @ gram) * spread).sum(1).mean().clamp(min=1e-30), overlap)
    if values.ndim == 1:
        return Target(gram / distance, overlap / distance)
    return Target(gram / distance, overlap / distance, values, posterior.pattern_variances() / distance)


def drawn_distances(
    future: Future, target: Target, moves: Float[Tensor, "protocols members rank"], sessions: int
) -> Float[Tensor, "protocols members"]:
    """The share of the squared distance that is left. Each member has motifs of its own, and a missed one."""
    if target.wanted is None:
        return target.left(moves)
    posterior, count = Posterior(future.fitted), moves.shape[1]
    missed = torch.randn(moves.shape[:2], generator=torch.Generator().manual_seed(0))
    moves = torch.cat([moves.double(), missed[..., None] * posterior.missed(torch.tensor([sessions])).sqrt()], -1)
    ends = (
        torch.tensordot(moves[:, member], patterns, 1)
        for member, patterns in enumerate(posterior.drawn_patterns(count))
    )
    return torch.stack([(end - target.wanted).square().sum((1, 2)) for end in ends], 1) / target.wanted.square().sum()


def _as_array(wanted: Any) -> Float[Tensor, "..."]:
    try:
        if isinstance(wanted, str | Path):
            wanted = np.lib.format.open_memmap(wanted, mode="r")
        values = np.asarray(wanted).astype(float, casting="same_kind")
    except (ValueError, TypeError, EOFError) as error:
        raise SteerError("it is not a plain array of real numbers. Save one with numpy.save.") from error
    if not np.isfinite(values).all():
        raise SteerError("it has missing or infinite values. Give 0 where nothing should change.")
    return torch.from_numpy(values)
