"""The regression for traces, with the channels' gains and offsets estimated anew beside each rule.

The fit's drift may have taken up some of a rule's work. Held fixed, it would say that the rule did less. So it is
written as the weights that would do the same. It then explains what it can of the recordings, and of each column.

It makes no such room for the other change, which would flatter a rule in a test. So this only gives the size and the
shape of a rule that has been shown with the drift held fixed.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.traces.factor import KroneckerFactor
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.model.observations.trace_factor import Quadratic
from steer_pl.rules.regression import Courses, System
from steer_pl.rules.trace_regression import TraceRegression

Coefficients = Float[Tensor, "*batch modes*ways"]

_MOST_COEFFICIENTS = 1500  # which bounds the time. Faster modes stay as the fit found them


class DriftModes(NamedTuple):
    """A session's drift is courses · coefficients · ways, and the coefficients' prior is standard normal."""

    courses: Float[Tensor, "sessions modes"]
    fitted: Float[Tensor, "modes ways"]  # the fit's coefficients
    ways: Float[Tensor, "ways units features"]

    @classmethod
    def of(cls, own: TraceObservation, local: Quadratic) -> "DriftModes":
        drift = own.drift_posterior(local.drift_score, local.drift)
        count = max(1, _MOST_COEFFICIENTS // len(drift.found.basis))
        return cls(
            torch.from_numpy((own.problem.walk.modes * drift.scale.T)[:, :count]),
            drift.block.start[:count],
            local.drift_as_weights.changes(torch.from_numpy(drift.found.basis.T)),
        )


class BesideDrift(TraceRegression):
    def __init__(
        self,
        factor: KroneckerFactor,
        local: Quadratic,
        weights: np.ndarray,
        courses: Courses,
        stimuli: int,
        drift: DriftModes,
    ) -> None:
        super().__init__(factor, local, weights, courses, stimuli)
        read, self._shares = self.read, torch.from_numpy(self.shares[self.read])
        self._courses, self._ways = drift.courses[read] - self._shares @ drift.courses[read], self.turned(drift.ways)
        self._grams = torch.from_numpy(local.grams[read]).double()  # drift does not answer for faint patterns
        each = torch.stack([self._bent(session) @ self._ways.flatten(1).T for session in range(len(self._grams))])
        precision = torch.einsum("kmn,kuv->munv", self._courses[..., None] * self._courses[:, None], each)
        self._root = torch.linalg.cholesky(precision.flatten(2).flatten(0, 1) + torch.eye(drift.fitted.numel()))

        turned = self.turned(torch.from_numpy(weights[read]))
        mean = torch.tensordot(self._shares, turned, 1)
        scores = torch.from_numpy(factor.axes.T @ local.score[read]) / self.root.clamp(min=1e-30)
        self._of_mean, given = (
            (self._courses.T @ part.flatten(1) @ self._ways.flatten(1).T).flatten()
            for part in (mean @ self._grams, (turned - mean) @ self._grams + scores)
        )
        moved = self._solved(given - drift.fitted.flatten())
        self.informations -= self.root * torch.stack([*self._explained(moved)])

    def systems(self, sessions: Iterable[Float[Tensor, "sets columns units features"]]) -> list[System]:
        overlaps, mean, count = torch.zeros(()), torch.zeros(()), len(self._grams)

        def passed() -> Iterator[Tensor]:
            nonlocal overlaps, mean
            for columns, session, read in zip(sessions, self.read.cumsum() - 1, self.read, strict=True):
                if read:
                    overlaps = overlaps + self._overlap(session, given := columns.double())
                    mean = mean + self._shares[session] * given
                yield columns

        plain = super().systems(passed())
        overlaps = overlaps - sum(self._overlap(session, mean) for session in range(count))
        return [self._less_imitation(*pair) for pair in zip(plain, overlaps, strict=True)]

    def _less_imitation(self, system: System, overlaps: Coefficients) -> System:
        imitation = self._solved(overlaps)
        bent, along = torch.zeros(()), []
        for part in self._explained(imitation):
            bent = bent + part
            along.append(part @ torch.from_numpy(self.patterns))
        other = torch.einsum("kt,kcup->cutp", torch.from_numpy(self.times), torch.stack(along))
        return System(
            system.own - imitation @ overlaps.T,
            system.information - imitation @ self._of_mean,
            system.cross - self._cross(bent, other.flatten(2)),
        )

    def _bent(self, session: int) -> Float[Tensor, "ways units*features"]:
        return (self._ways @ self._grams[session]).flatten(1)

    def _overlap(self, session: int, columns: Float[Tensor, "*batch units features"]) -> Coefficients:
        return (self._courses[session, :, None] * (columns.flatten(-2) @ self._bent(session).T)[..., None, :]).flatten(
            -2
        )

    def _solved(self, overlaps: Coefficients) -> Coefficients:
        """The drift that imitates whatever has these overlaps with it."""
        return torch.cholesky_solve(overlaps.reshape(-1, len(self._root)).T, self._root).T.reshape(overlaps.shape)

    def _explained(self, coefficients: Coefficients) -> Iterator[Float[Tensor, "*batch units features"]]:
        """Of each session's information."""
        for session, course in enumerate(self._courses):
            amounts = course @ coefficients.unflatten(-1, (len(course), -1))
            yield (amounts @ self._bent(session)).unflatten(-1, self._ways.shape[1:])
