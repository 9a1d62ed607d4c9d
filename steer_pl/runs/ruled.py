"""A finished model beside its subject's local rule."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from scipy.interpolate import make_interp_spline
from torch import Tensor

from steer_pl.data.description import Description
from steer_pl.model.dynamics import Scales
from steer_pl.model.steer import Steer
from steer_pl.rules.circuit import Circuit, Units
from steer_pl.rules.learner import RETRACED, Learner
from steer_pl.runs.blend import FORM_ERROR, SIZE_ERROR, Blend, rule_share

Changes = Float[Tensor, "*batch units features"]  # of the model's own weights
Each = Float[Tensor, "members steps units features"]
Moved = Float[Tensor, "draws steps rank"]  # the change of the scales, under the motifs' law

_BOUNDED = 0.5  # the doubt about a forecast's size, as a variance, at a learned coupling of 1
_FAINT = 0.005  # the spread of the scale of a motif that has all but vanished


class Ruled:
    """Sessions that came after the rule's fit are replayed from their protocols. `by_law` gives what the motifs' law
    expects of them."""

    def __init__(
        self,
        model: Steer,
        learner: Learner,
        description: Description,
        scales: Scales,
        by_law: Callable[[], Moved | None],
    ) -> None:
        self._by_law = by_law
        self.model, self.learner, self.scales, self.count = model, learner, scales, len(learner.course)
        self.circuit = Circuit(model.network(), model, Units(*learner.units.tolist()))
        self.doses, self.step = description.doses(np.arange(len(scales))), self.circuit.network.step[:, None]
        self._times, gaps = description.times, np.diff(description.times)
        self.typical_interval = float(np.median(gaps)) if len(gaps) else self.circuit.units.interval

    def run(self, learner: Learner, protocols: Float[Tensor, "doses features"], gaps: np.ndarray) -> Iterator[Learner]:
        """After each dose and the gap that follows it, which is in the recordings' unit of time."""
        generator = torch.Generator().manual_seed(0)
        for protocol, gap in zip(protocols, gaps.tolist(), strict=True):
            yield (learner := learner.after(self.circuit, protocol, gap / self.circuit.units.interval, generator))

    def forecast(
        self, changes: Each, origin: Learner, elapsed: Float[np.ndarray, "steps"], by_law: Moved | None
    ) -> Each:
        """From the closed loop's changes since `origin`. The motifs' law forecasts their scales too, and each of the
        two counts by its precision. How far they differ is added to the error of the law, which has seen less."""
        changes = self._doubted(changes, origin, elapsed)
        if by_law is None or not by_law.isfinite().all():
            return changes
        by_rule = self.seen(changes)
        doubts = [(one.var(0) + (SIZE_ERROR * one.mean(0)).square()).sum() for one in (by_rule, by_law)]
        apart = by_law.mean(0) - by_rule.mean(0)
        share = doubts[0] / (apart.square().sum() + doubts[0] + doubts[1] + 1e-30)
        return changes + share * torch.tensordot(apart, self._patterns, 1)

    def _doubted(self, changes: Each, origin: Learner, elapsed: Float[np.ndarray, "steps"]) -> Each:
        """A forecast is drawn towards no change by the doubt about its size. The members keep their spread.

        A learned coupling of 1 would keep activity going by itself. The nearer it comes to that, the likelier it is
        that a bound sets in, which the recordings did not show."""
        coupling = (changes.mean(0) + origin.members.changed.mean(0) / self.step)[..., : len(self.step)]
        weights, strayed = changes[..., : self.circuit.size], self._strayed(elapsed)
        size = (mean := weights.mean(0)).square().sum((1, 2)) + 1e-30
        doubt = ((weights * mean).sum((2, 3)) / size).var(0, correction=0)
        doubt += _BOUNDED * torch.linalg.matrix_norm(coupling, 2) ** 2
        doubt += strayed[..., : self.circuit.size].square().mean(0).sum((1, 2)) / size
        return changes + strayed + self._misjudged(elapsed) - changes.mean(0) / (1 + 1 / doubt)[:, None, None]

    def _misjudged(self, elapsed: Float[np.ndarray, "steps"]) -> Each:
        """A forecast that is too small would err by too little. So each member also errs by a share of what some
        stretch of the recorded sessions changed in as long a time."""
        times, pairs = self._times[: self.count], len(self.learner.members.kept) // 2
        room = (np.ptp(times) - elapsed).clip(0)
        starts = times[0] + np.linspace(0, 1, pairs)[:, None] * room
        course = make_interp_spline(times, self.learner.course / self.step, min(1, self.count - 1))
        errors = SIZE_ERROR * torch.from_numpy(course((starts + elapsed).clip(max=times[-1])) - course(starts)).float()
        return torch.stack([errors, -errors], 1).flatten(0, 1)

    def _strayed(self, elapsed: Float[np.ndarray, "steps"]) -> Each:
        """The members stray along the motifs, at the pace at which the closed loop missed the recorded sessions."""
        first, last = max(0, self.count - 1 - RETRACED), self.count - 1
        missed = (self.scales[last] - self.scales[first] - self.seen(self.learner.retraced / self.step)).square()
        pairs, generator = len(self.learner.members.kept) // 2, torch.Generator().manual_seed(0)
        draws = torch.randn(pairs, len(missed), generator=generator)
        draws = torch.stack([draws, -draws], 1).flatten(0, 1) / draws.square().mean(0).sqrt()
        strayed = torch.tensordot(draws * ((missed + missed.mean()) / 2).sqrt(), self._patterns, 1)
        shares = torch.from_numpy(elapsed / ((self._times[last] - self._times[first]) or np.inf)).float()
        return shares.sqrt()[:, None, None] * strayed[:, None]

    @property
    def present(self) -> Learner:
        """As the last recorded session began."""
        return self._since[0]

    @property
    def later(self) -> Float[Tensor, "later units features"]:
        """The forecast change from the fit's last session to each that came after."""
        return self._since[1]

    @property
    def later_spread(self) -> Float[Tensor, "later rank"]:
        """That of the scales."""
        return self._since[2]

    @property
    def blend(self) -> Blend:
        """After the fit, the rule adds only what the motifs miss."""
        size, course = self.circuit.size, self.learner.course.clone()
        members = (self.learner.members.changed / self.step)[..., :size]
        by_motifs = self.model.dynamics.weights(self.scales[: self.count])
        share = rule_share(
            (by_motifs[-1] - by_motifs[0])[:, :size], members.mean(0), members.var(0, correction=0).sum()
        )
        course[..., -1] += self.circuit.network.resting
        fitted = course / self.step - by_motifs
        unseen = self.later - torch.tensordot(self.seen(self.later), self._patterns, 1)
        return Blend(share * torch.cat([fitted, fitted[-1] + unseen]).flatten(1), share, self.count)

    @cached_property
    def foretold(self) -> Float[Tensor, "sessions rank"]:
        """The scales that the rule gives, up to a constant. They owe nothing to that session's own recording."""
        fitted = self.seen(self.learner.learned / self.step)
        return torch.cat([fitted, fitted[-1] + self.seen(self.later)])

    def seen(self, changes: Changes) -> Float[Tensor, "*batch rank"]:
        """The change of the motifs' scales that a recording would take them for."""
        return changes.flatten(-2) @ self._reader

    def visible(self, changes: Changes) -> Float[Tensor, "*batch units*features"]:
        """In standard errors of a usual session."""
        rows, columns = self._roots
        return (rows.T @ (changes * self.step) @ columns).flatten(-2)

    @cached_property
    def _since(self) -> tuple[Learner, Tensor, Tensor]:
        times, protocols, after = self.doses
        first, last = np.searchsorted(after, [self.count - 1, after[-1]])
        present, later = self.learner, [self.learner.members.changed[:, None][:, :0]]
        path = self.run(present, torch.from_numpy(protocols[first:last]), np.diff(times)[first:last])
        for present, ends in zip(path, np.diff(after)[first:last], strict=True):
            later += [(present.members.changed - self.learner.members.changed)[:, None] / self.step] * int(ends)
        if len(later) == 1:
            return present, later[0][0], self.scales[:0]
        elapsed = self._times[self.count :] - self._times[self.count - 1]
        changes = self.forecast(torch.cat(later, 1), self.learner, elapsed, self._by_law())
        return present, changes.mean(0), spread_of(self.seen(changes), ())

    @cached_property
    def _patterns(self) -> Float[Tensor, "rank units features"]:
        identity, weights = torch.eye(self.scales.shape[1]), self.model.dynamics.weights
        real = self.scales[: self.count].std(0, correction=0) > _FAINT
        return (weights(identity) - weights(0 * identity)) * real[:, None, None]

    @cached_property
    def _reader(self) -> Float[Tensor, "units*features rank"]:
        patterns = (self._patterns * self.step).double()
        bent = self.learner.metric.double() @ patterns @ self.learner.gram.double()
        inverse = torch.linalg.pinv(bent.flatten(1) @ patterns.flatten(1).T, 1e-5, hermitian=True)
        return ((bent * self.step).flatten(1).T @ inverse).float()

    @cached_property
    def _roots(self) -> list[Tensor]:
        parts = (torch.linalg.eigh(part.double()) for part in (self.learner.metric, self.learner.gram))
        return [(axes * sizes.clamp(min=0).sqrt()).float() for sizes, axes in parts]


def with_form_error(
    members: Float[Tensor, "members *shape"], across: tuple[int, ...]
) -> Float[Tensor, "members *shape"]:
    """With draws of the rule's own error: half in the size of the change, and half spread `across` these axes."""
    mean, generator = members.mean(0, keepdim=True), torch.Generator().manual_seed(0)
    shapes = [[size if axis in (0, *own) else 1 for axis, size in enumerate(members.shape)] for own in ((), across)]
    size, anywhere = (torch.randn(shape, generator=generator) for shape in shapes)
    return members + SIZE_ERROR * (size * mean + anywhere * mean.square().mean(across, keepdim=True).sqrt())


def spread_of(members: Float[Tensor, "members *shape"], across: tuple[int, ...]) -> Float[Tensor, "*shape"]:
    """Of anything that the members' changes give. Half of the rule's own error is spread evenly `across` these axes."""
    squares = members.mean(0).square()
    evenly = squares.nanmean(across, keepdim=True) if across else squares
    return (members.var(0, correction=0) + FORM_ERROR**2 * (squares + evenly) / 2).sqrt()
