"""The posterior of a change in connectivity, entry by entry or by pathway.

A change is Σ_r Δc_r a_r b_rᵀ. The scales and the two factors of each motif are independent, so its variance has a
closed form. One more motif, which the fit may have missed, has factors of mean zero and a course of unit spread.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.errors import SteerWarning
from steer_pl.finishing.uncertainty import ONE_SIDED
from steer_pl.model.point_process import PointProcess
from steer_pl.runs.blend import SIZE_ERROR
from steer_pl.runs.fitted import Fitted

Members = Float[Tensor, "units groups"]  # 1 where a channel is in a group

_ROUNDING = 1e-3


@dataclass(frozen=True)
class Change:
    """A change of the weights, [to, from], with its 90% band. `names` are those of the channels or the groups."""

    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    names: list[str]


@dataclass(frozen=True)
class Moves:
    """Changes of the motifs' scales, and the time that each spans, in typical intervals."""

    mean: Float[Tensor, "changes rank"]
    covariance: Float[Tensor, "changes rank rank"]
    elapsed: Float[Tensor, "changes"]
    corrections: Float[Tensor, "changes n"] | None = None  # the change of the local rule's
    motif_share: Float[Tensor, "changes"] | None = None  # in the estimate, beside the rule

    @classmethod
    @torch.no_grad()
    def between(cls, fitted: Fitted, start: np.ndarray, end: np.ndarray) -> "Moves":
        """Of recorded sessions. Those that lie close together err alike, by what the wander allows."""
        scales, own, length = fitted.scales.double(), fitted.calibration, fitted.step_lengths.sum()
        clock, gaps = np.zeros(len(scales)), np.ones(len(scales))
        for series in (one for one in fitted.description.series if len(one) > 1):
            clock[series[1:]] = fitted.step_lengths[series[:-1]].cumsum()
            gaps[series] = np.gradient(clock[series])
        same = fitted.description.subject_index[start] == fitted.description.subject_index[end]
        apart = torch.from_numpy(np.where(same, np.abs(clock[end] - clock[start]), length))
        if fitted.history.evidence is None or own.wander is None or own.fluctuation is None:
            errors = fitted.model.scales(fitted.history.alone).double() - scales
            scatter = errors.var(0, correction=min(1, len(errors) - 1)).diag()
            return cls(scales[end] - scales[start], 2 * scatter * (apart > 0)[:, None, None], apart)
        spread, gap = (own.wander + own.fluctuation).sqrt(), torch.from_numpy(gaps)[:, None]
        precision, axes = torch.linalg.eigh(fitted.history.evidence.precision * spread * spread[:, None])
        # The variance of a smoothed random walk, in that of a typical interval's step.
        steps = (gap * ((precision * gap).clamp(min=0) * (2 + precision * gap)).rsqrt()).clamp(max=length / 4)
        identity = torch.eye(len(spread))
        readout = (fitted.model.scales(identity) - fitted.model.scales(0 * identity)).double().T * spread

        def covariance(sessions: np.ndarray) -> Tensor:
            turned, variance = readout @ axes[sessions], steps[sessions]
            return (turned * (variance * -torch.expm1(-apart[:, None] / variance / 2))[:, None]) @ turned.mT

        blend = fitted.blend
        beside = (
            (blend.corrections[end] - blend.corrections[start], blend.motif_share(np.maximum(start, end)))
            if blend
            else ()
        )
        return cls(scales[end] - scales[start], covariance(start) + covariance(end), apart, *beside)

    @classmethod
    def of_paths(
        cls, mean: Float[Tensor, "changes rank"], paths: Float[Tensor, "members changes rank"], elapsed: Tensor
    ) -> "Moves":
        errors = (paths - paths.mean(0)).double().nan_to_num(0, 1e15, -1e15).transpose(0, 1)
        return cls(mean.double(), errors.mT @ errors / len(paths), elapsed)

    def __getitem__(self, chosen: np.ndarray) -> "Moves":
        return Moves(self.mean[chosen], self.covariance[chosen], self.elapsed[chosen])


def warn_if_partial(fitted: Fitted) -> None:
    if fitted.calibration.uncertainty is None and not fitted.learner:
        warnings.warn(
            "This run's bands take its motifs as known, so they are too narrow. A fit with today's default model would "
            "add the uncertainty about the motifs, about the law's form and about change that was not seen.",
            SteerWarning,
            stacklevel=3,
        )


class Posterior:
    @torch.no_grad()
    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.uncertainty, dynamics = fitted, fitted.calibration.uncertainty, fitted.model.dynamics
        scale = fitted.model.unit_scale().double()
        self.weights = scale[:, None] / scale * (dynamics.gate if isinstance(dynamics, PointProcess) else 1)
        if self.uncertainty is not None:
            factors = (
                torch.nn.functional.pad(part[: len(scale)].T.double(), (0, 0, 0, 1)) for part in fitted.model.factors()
            )
            self.means, within = tuple(factors), self.uncertainty.within_pools
            self._within_pools = (
                torch.zeros(dynamics.rank + 1) if within is None else torch.cat([within, 0 * within[:1]])
            )

    @torch.no_grad()
    def half_width(self, moves: Moves, members: Members | None = None) -> Float[np.ndarray, "changes n n"]:
        """Of the 90% band. With `members`, of each pathway's mean over its pairs of different channels."""
        patterns, weights = self.patterns, self.weights
        if members is not None:
            members, others = members.double(), 1 - torch.eye(len(weights)).double()
            weights = weights * others / (members @ (members.T @ others @ members) @ members.T).clamp(min=1)
            patterns = members.T @ (patterns * others) @ members / (members.T @ others @ members)
        flat = patterns.flatten(1)
        variance = torch.stack([((covariance @ flat) * flat).sum(0) for covariance in moves.covariance])
        if self.uncertainty is not None:
            squares = torch.column_stack(
                [moves.mean**2 + moves.covariance.diagonal(0, 1, 2), self.missed(moves.elapsed)]
            )
            variance += squares @ torch.stack(
                [self._of_factors(motif, weights, members) for motif in range(len(flat) + 1)]
            ).flatten(1)
        estimate = moves.mean @ flat
        whole: Iterator[Tensor] = (torch.tensordot(move, self.patterns, 1) for move in moves.mean)
        if moves.corrections is not None and moves.motif_share is not None:
            state = self.fitted.model.state
            added = state.between_channels(moves.corrections.double().unflatten(1, (state.units, -1)))
            whole = map(torch.add, whole, added * self.weights)
            added = (added * weights if members is None else members.T @ (added * weights) @ members).flatten(1)
            # How far the rule moves the motifs' estimate shows what it adds to the error. Both take the change's size
            # from one fast model, so that stays in doubt. Since one entry says little, half is spread over those that
            # can change.
            estimate, share = estimate + added, moves.motif_share[:, None]
            apart = added.square() + (1 - share) * (SIZE_ERROR * estimate).square()
            room = weights.flatten().square() if self.fitted.model.spiking and members is None else torch.ones(1)
            variance = variance * share**2 + (apart + apart.nanmean(1, keepdim=True) * room / room.mean()) / 2
        if self.uncertainty is not None and self.uncertainty.pairs is not None:
            unsure = self.uncertainty.pairs * (weights / self.weights.clamp(min=1e-30)) ** 2
            each = (one.square() * unsure for one in whole)
            variance += torch.stack([(one if members is None else members.T @ one @ members).flatten() for one in each])
        half = ONE_SIDED * variance.clamp(min=0).sqrt()
        if support := self.fitted.calibration.support:
            # Where "no change" keeps over 5% of the posterior, it lies in the band. So it always does for a unit's
            # connection to itself, which cannot be told from its decay.
            unshown = torch.eye(len(patterns[0])).flatten() * (members is None) if support.shows("recurrent") else 1
            half = half.maximum((1 + _ROUNDING) * estimate.abs() * unshown)
        return half.unflatten(1, patterns.shape[1:]).float().numpy()

    def pattern_variances(self) -> Float[Tensor, "rank"]:
        """Of each motif's pattern, summed over its entries."""
        rank = len(self.patterns)
        if self.uncertainty is None:
            return torch.zeros(rank)
        return torch.stack([self._of_factors(motif, self.weights, None).sum() for motif in range(rank)])

    def missed(self, elapsed: Float[Tensor, "changes"]) -> Float[Tensor, "changes"]:
        """The variance of the missed motif's change. Its course forgets within a third of the experiment."""
        length = self.fitted.step_lengths.sum() / len(self.fitted.description.series)
        return -2 * torch.expm1(-3 * elapsed.double() / length)

    def drawn_patterns(self, count: int) -> Iterator[Float[Tensor, "rank+1 units units"]]:
        """Each motif's change of connectivity per unit of its scale. Draws come in opposite pairs."""
        if self.uncertainty is None:
            yield from [torch.cat([self.patterns, 0 * self.patterns[:1]])] * count
            return
        generator = torch.Generator().manual_seed(0)
        roots = [
            self.fitted.model.state.onto_channels(axes * sizes.clamp(min=0).sqrt()[:, None])
            for sizes, axes in (torch.linalg.eigh(part.double()) for part in self.uncertainty[:2])
        ]
        for draw in range(count):
            if not draw % 2:
                errors = [
                    (root @ torch.randn(len(root), root.shape[2], 1, generator=generator).double())[..., 0]
                    for root in roots
                ]
                if self.uncertainty.within_pools is not None:
                    errors[0] += self._within_pools.sqrt()[:, None] * torch.randn(errors[0].shape, generator=generator)
            post, pre = (mean + (-1) ** draw * error for mean, error in zip(self.means, errors, strict=True))
            yield post[:, :, None] * pre[:, None] * self.weights

    @cached_property
    @torch.no_grad()
    def patterns(self) -> Float[Tensor, "rank units units"]:
        """Per unit of each scale. A baseline's connectivity need not be linear in them, so it is differenced."""
        if self.uncertainty is not None:
            return (self.means[0][:, :, None] * self.means[1][:, None] * self.weights)[:-1]
        middle = self.fitted.scales.mean(0)
        step = 0.01 * middle.abs().max().clamp(min=1)
        moved = self.fitted.model.connectivity(torch.cat([middle[None], middle + step * torch.eye(len(middle))]))
        return (moved[1:] - moved[0]).double() / step

    def _of_factors(self, motif: int, weights: Tensor, members: Members | None) -> Float[Tensor, "n n"]:
        """The variance that the uncertainty about one motif's factors gives, at a scale of 1."""
        assert self.uncertainty is not None
        a, b = (part[motif] for part in self.means)
        da, db = (self.fitted.model.state.between_channels(part[motif].double()) for part in self.uncertainty[:2])
        da = da + self._within_pools[motif] * torch.eye(len(da))
        if members is None:
            return (torch.outer(da.diagonal(), b**2 + db.diagonal()) + torch.outer(a**2, db.diagonal())) * weights**2
        together = members @ members.T
        terms = ((da, torch.outer(b, b) + db), (torch.outer(a, a), db))
        return (
            members.T
            @ sum((left * together) @ weights @ (right * together) * weights for left, right in terms)
            @ members
        )
