"""The regression for traces, with the slow parts of the rig's state estimated anew beside each rule.

The fit's drift may have taken up some of a rule's work, and a changing reference may have passed for some. Once they
are `freed`, they explain what they can of the recordings, and of each column.

They make no such room for the other change, which would flatter a rule in a test. So a rule is tested before, and this
only gives its size and its shape.
"""

import copy
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from steer_pl.inference.relevance import posterior, wide
from steer_pl.inference.traces.factor import KroneckerFactor
from steer_pl.model.interference.response import STRONG_EVIDENCE
from steer_pl.model.observations.trace_factor import Quadratic
from steer_pl.rules.regression import ROUGHLY, UPDATES, Courses, System
from steer_pl.rules.rig_ways import Part
from steer_pl.rules.textbook import Prior
from steer_pl.rules.trace_regression import TraceRegression

Coefficients = Float[Tensor, "*batch modes*ways"]

_WIDTHS = (0.0, 0.1, 0.3, 1.0)  # that a part's prior may have, as shares of its widest


class _Rig(NamedTuple):
    """The coefficients' posterior covariance is spreads (root rootᵀ)⁻¹ spreads, among those that are `used`."""

    used: Int[Tensor, "used"]
    spreads: Float[Tensor, "used"]
    root: Float[Tensor, "used used"]

    @classmethod
    def of(cls, precision: Float[Tensor, "n n"], spreads: Coefficients) -> "_Rig":
        own = spreads[used := spreads.nonzero()[:, 0]]
        return cls(
            used, own, torch.linalg.cholesky(precision[used][:, used] * own * own[:, None] + torch.eye(len(own)))
        )

    def white(self, overlaps: Float[Tensor, "columns n"]) -> Float[Tensor, "used columns"]:
        return torch.linalg.solve_triangular(self.root, (overlaps[:, self.used] * self.spreads).T, upper=False)

    def imitating(self, overlaps: Float[Tensor, "columns n"]) -> Float[Tensor, "columns n"]:
        solved = torch.linalg.solve_triangular(self.root.T, self.white(overlaps), upper=True).T * self.spreads
        return torch.zeros_like(overlaps).index_copy_(1, self.used, solved)


class BesideRig(TraceRegression):
    _rig: _Rig | None = None

    def __init__(
        self,
        factor: KroneckerFactor,
        local: Quadratic,
        weights: np.ndarray,
        courses: Courses,
        stimuli: int,
        modes: Float[Tensor, "sessions modes"],
        parts: list[Part],
        undrifted: Quadratic,
    ) -> None:
        """`undrifted` is the likelihood around the same weights without the fit's drift, which is the last part."""
        super().__init__(factor, local, weights, courses, stimuli)
        read, self._shares, self._parts = self.read, torch.from_numpy(self.shares[self.read]), parts
        self._modes = modes[read] - self._shares @ modes[read]
        self._ways = self.turned(torch.cat([one.ways for one in parts]))
        self._fitted = torch.cat([one.fitted for one in parts], 1).flatten()
        self._grams = torch.from_numpy(local.grams[read]).double()  # a rig does not answer for faint patterns
        each = torch.stack([self._bent(session) @ self._ways.flatten(1).T for session in range(len(self._grams))])
        precision = torch.einsum("kmn,kuv->munv", self._modes[..., None] * self._modes[:, None], each)
        self._precision = precision.flatten(2).flatten(0, 1)

        turned = self.turned(torch.from_numpy(weights[read]))
        self._mean = mean = torch.tensordot(self._shares, turned, 1)
        scores = torch.from_numpy(factor.axes.T @ local.score[read]) / self.root.clamp(min=1e-30)
        self._of_mean, given = (
            (self._modes.T @ part.flatten(1) @ self._ways.flatten(1).T).flatten()
            for part in (mean @ self._grams, (turned - mean) @ self._grams + scores)
        )
        self._information = given + self._precision @ self._fitted  # if nothing else changed
        self._local, self._undrifted, self._weights = local, undrifted, weights
        self._added = torch.from_numpy(factor.axes.T @ (undrifted.score - local.score)[read]) / self.root.clamp(
            min=1e-30
        )

    def systems(self, sessions: Iterable[Float[Tensor, "sets columns units features"]]) -> list[System]:
        overlaps = mean = torch.zeros(())

        def passed() -> Iterator[Tensor]:
            nonlocal overlaps, mean
            for columns, session, read in zip(sessions, self.read.cumsum() - 1, self.read, strict=True):
                if read:
                    overlaps = overlaps + self._overlap(session, given := columns.double())
                    mean = mean + self._shares[session] * given
                yield columns

        plain = super().systems(passed())
        overlaps = overlaps - sum(self._overlap(session, mean) for session in range(len(self._grams)))
        return [self._less_imitation(one._replace(rig=own)) for one, own in zip(plain, overlaps, strict=True)]

    def without_drift(self, systems: list[System]) -> tuple["BesideRig", list[System], float]:
        """With the systems as they then are, and what is added to the log likelihood at weights of zero."""
        other, drift, read = self._copy(), self._parts[-1], self.read
        other._parts = [*self._parts[:-1], Part(drift.ways, 0 * drift.spreads, 0 * drift.fitted)]
        other._fitted = torch.cat([one.fitted for one in other._parts], 1).flatten()
        other.informations = self.informations + self.root * self._added
        added = (self._modes.T @ self._added.flatten(1) @ self._ways.flatten(1).T).flatten()
        other._information = self._information + added + self._precision @ (other._fitted - self._fitted)
        # The curvature is not exact, and could let free weights seem to fit better without the drift than with it.
        scores = np.stack([one.score[read] for one in (self._local, self._undrifted)])
        turned = (torch.from_numpy(self.factor.axes.T @ scores) / self.root.clamp(min=1e-30)).mT
        free = (turned * torch.linalg.solve(self.grams, turned)).sum((1, 2, 3)) / 2
        lost = max((self._undrifted.loss - self._local.loss) * read.mean(), float(free[1] - free[0]))
        level = -lost - np.vdot(scores[1] - scores[0], self._weights[read])
        return other, [one._replace(information=one.information + one.rig[:, -2]) for one in systems], level

    def _copy(self) -> "BesideRig":
        other = copy.copy(self)
        for name in ("likelihood", "without_rule", "null"):
            vars(other).pop(name, None)
        return other

    def freed(self, systems: list[System], any_rule: Prior) -> tuple["BesideRig", list[System]] | None:
        """With the systems as they then are. None if no part of the rig's state is called for."""
        if not any(widths := self._widths(systems[ROUGHLY], any_rule)) and not self._fitted.any():
            return None
        other = self._copy()
        other._rig = rig = self._at(widths)
        moved = rig.imitating(self._information[None])[0] - self._fitted
        other.informations = self.informations - self.root * torch.stack([*self._explained(moved)])
        return other, [other._less_imitation(one, one.rig[:, :-2] @ moved) for one in systems]

    def _less_imitation(self, system: System, explained: Tensor | float = 0.0) -> System:
        if self._rig is None:
            return system
        overlaps = system.rig[:, :-2]
        imitation, bent, along = self._rig.imitating(overlaps), torch.zeros(()), []
        for part in self._explained(imitation):
            bent = bent + part
            along.append(part @ torch.from_numpy(self.patterns))
        other = torch.einsum("kt,kcup->cutp", torch.from_numpy(self.times), torch.stack(along))
        return System(
            system.own - imitation @ overlaps.T,
            system.information - imitation @ self._of_mean - explained,
            system.cross - self._cross(bent, other.flatten(2)),
        )

    def _widths(self, systems: list[System], any_rule: Prior) -> list[float]:
        """A part that the fit has narrows while the evidence rises. Any other widens, and needs strong evidence."""
        widths = [float(one.fitted.any()) for one in self._parts]
        best = self._log_evidence(widths, systems, any_rule)
        for index, fitted in enumerate(widths.copy()):
            moved, reached = widths, best
            for width in _WIDTHS[-2::-1] if fitted else _WIDTHS[1:]:
                tried = [*widths[:index], width, *widths[index + 1 :]]
                if (found := self._log_evidence(tried, systems, any_rule)) < reached:
                    break
                moved, reached = tried, found
            if fitted or reached > best + STRONG_EVIDENCE:
                widths, best = moved, reached
        return widths

    def _log_evidence(self, widths: list[float], systems: list[System], any_rule: Prior) -> float:
        """Of the rig and a rule alone, with W₀ at the sessions' mean."""
        rig, terms, shapes = self._at(widths), len(any_rule.root), (any_rule.root @ any_rule.root.T)[None]
        seen, rules = rig.white(self._information[None])[:, 0], []
        for system in systems:
            overlaps, with_mean = system.rig[:terms, :-2], system.rig[:terms, -1]
            taken = rig.white(overlaps)
            precision = (system.own[:terms, :terms] - taken.T @ taken).numpy()
            information = system.information[:terms] - with_mean + overlaps @ self._fitted - taken.T @ seen
            rules.append(posterior(shapes, wide(shapes, precision, 100), precision, information[None].numpy(), UPDATES))
        alone = float(seen @ seen / 2 - rig.root.diagonal().log().sum())
        return alone + max(one.log_evidence for one in rules)

    def _at(self, widths: list[float]) -> _Rig:
        spreads = [width * one.spreads for width, one in zip(widths, self._parts, strict=True)]
        return _Rig.of(self._precision, torch.cat(spreads, 1).flatten())

    def _bent(self, session: int) -> Float[Tensor, "ways units*features"]:
        return (self._ways @ self._grams[session]).flatten(1)

    def _overlap(self, session: int, columns: Float[Tensor, "*batch units features"]) -> Float[Tensor, "*batch n+2"]:
        """The curvature with each coefficient, the information that the drift took, and the curvature with W₀."""
        flat = columns.flatten(-2)
        with_rig = (self._modes[session, :, None] * (flat @ self._bent(session).T)[..., None, :]).flatten(-2)
        others = torch.stack([self._added[session], self._mean @ self.grams[session]], -1)
        return torch.cat([with_rig, flat @ others.flatten(0, 1)], -1)

    def _explained(self, coefficients: Coefficients) -> Iterator[Float[Tensor, "*batch units features"]]:
        """Of each session's information."""
        for session, modes in enumerate(self._modes):
            sizes = modes @ coefficients.unflatten(-1, (len(modes), -1))
            yield (sizes @ self._bent(session)).unflatten(-1, self._ways.shape[1:])
