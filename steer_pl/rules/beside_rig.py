"""The regression for traces, with the slow parts of the rig's state estimated anew beside each rule.

The fit's drift may have taken up some of a rule's work, and a changing reference may have passed for some. Once they
are `freed`, they explain what they can of the recordings, and of each column.

They make no such room for the other change, which would flatter a rule in a test. So a rule is tested before, and this
only gives its size and its shape.
"""

import copy
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.relevance import posterior, wide
from steer_pl.inference.traces.factor import KroneckerFactor
from steer_pl.model.interference.response import STRONG_EVIDENCE
from steer_pl.model.observations.trace_factor import Quadratic
from steer_pl.rules.regression import ROUGHLY, UPDATES, Courses, System
from steer_pl.rules.rig_ways import Coefficients, Part, RigPosterior, Ways
from steer_pl.rules.textbook import Prior
from steer_pl.rules.trace_regression import TraceRegression

_WIDTHS = (0.0, 0.1, 0.3, 1.0)  # that a part's prior may have, as shares of its widest


class BesideRig(TraceRegression):
    """A system's `rig` has each column's curvature with the coefficients, then its information in what the fit's drift
    took out, and last its curvature with the sessions' mean weights."""

    _posterior: RigPosterior | None = None  # once the rig is freed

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
        grams = torch.from_numpy(local.grams[read]).double()  # a rig does not answer for faint patterns
        centred = modes[read] - self._shares @ modes[read]
        self._ways = Ways(centred, self.turned(torch.cat([one.ways for one in parts])), grams)
        self._weights = self.turned(torch.from_numpy(weights[read]))
        self._mean = torch.tensordot(self._shares, self._weights, 1)
        self._score, self._taken = (
            torch.from_numpy(factor.axes.T @ score[read]) / self.root.clamp(min=1e-30)
            for score in (local.score, undrifted.score - local.score)
        )
        self._loss_without_drift = (undrifted.loss - local.loss) * read.mean()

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
        overlaps = overlaps - sum(self._overlap(session, mean) for session in range(len(self._shares)))
        return [self._less_imitation(one._replace(rig=own)) for one, own in zip(plain, overlaps, strict=True)]

    def without_drift(self, systems: list[System]) -> tuple["BesideRig", list[System], float]:
        """With the systems as they then are, and what is added to the log likelihood at weights of zero."""
        other, drift = self._with_score(self._taken), self._parts[-1]
        other._parts = [*self._parts[:-1], Part(drift.ways, 0 * drift.spreads, 0 * drift.fitted)]
        # The curvature is not exact, and could let free weights seem to fit better without the drift than with it.
        free = [(one._score.mT * torch.linalg.solve(self.grams, one._score.mT)).sum() / 2 for one in (self, other)]
        level = -max(self._loss_without_drift, float(free[1] - free[0])) - float((self._taken * self._weights).sum())
        return other, [one._replace(information=one.information + one.rig[:, -2]) for one in systems], level

    def freed(self, systems: list[System], any_rule: Prior) -> tuple["BesideRig", list[System]] | None:
        """With the systems as they then are. None if no part of the rig's state is called for."""
        if not any(widths := self._widths(systems[ROUGHLY], any_rule)) and not self._fitted.any():
            return None
        rig = RigPosterior.of(self._ways, self._parts, widths)
        moved = rig.mean(self._rig_information[None])[0] - self._fitted
        other = self._with_score(-torch.stack([*self._ways.explained(moved)]))
        other._posterior = rig
        return other, [other._less_imitation(one, one.rig[:, :-2] @ moved) for one in systems]

    @property
    def _fitted(self) -> Coefficients:
        return torch.cat([one.fitted for one in self._parts], 1).flatten()

    @property
    def _rig_information(self) -> Coefficients:
        """If nothing else changed."""
        scores = self._score + (self._weights - self._mean) @ self._ways.grams
        return self._ways.information(scores) + self._ways.precision @ self._fitted

    def _with_score(self, added: Float[Tensor, "sessions units features"]) -> "BesideRig":
        other = copy.copy(self)
        other._score, other.informations = self._score + added, self.informations + self.root * added
        for name in ("likelihood", "without_rule", "null"):
            vars(other).pop(name, None)
        return other

    def _overlap(self, session: int, columns: Float[Tensor, "*batch units features"]) -> Float[Tensor, "*batch n+2"]:
        others = torch.stack([self._taken[session], self._mean @ self.grams[session]], -1)
        return torch.cat([self._ways.overlap(session, columns), columns.flatten(-2) @ others.flatten(0, 1)], -1)

    def _less_imitation(self, system: System, explained: Tensor | float = 0.0) -> System:
        if self._posterior is None:
            return system
        imitation, bent, along = self._posterior.mean(overlaps := system.rig[:, :-2]), torch.zeros(()), []
        for part in self._ways.explained(imitation):
            bent = bent + part
            along.append(part @ torch.from_numpy(self.patterns))
        other = torch.einsum("kt,kcup->cutp", torch.from_numpy(self.times), torch.stack(along))
        return System(
            system.own - imitation @ overlaps.T,
            system.information - imitation @ self._ways.information(self._mean @ self._ways.grams) - explained,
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
                if (found := self._log_evidence(tried, systems, any_rule)) <= reached:
                    break
                moved, reached = tried, found
            if fitted or reached > best + STRONG_EVIDENCE:
                widths, best = moved, reached
        return widths

    def _log_evidence(self, widths: list[float], systems: list[System], any_rule: Prior) -> float:
        """Of the rig and a rule alone, with W₀ at the sessions' mean."""
        rig, terms = RigPosterior.of(self._ways, self._parts, widths), len(any_rule.root)
        seen, shapes, rules = rig.white(self._rig_information[None])[:, 0], (any_rule.root @ any_rule.root.T)[None], []
        for system in systems:
            overlaps, with_mean = system.rig[:terms, :-2], system.rig[:terms, -1]
            taken = rig.white(overlaps)
            precision = (system.own[:terms, :terms] - taken.T @ taken).numpy()
            information = system.information[:terms] - with_mean + overlaps @ self._fitted - taken.T @ seen
            rules.append(posterior(shapes, wide(shapes, precision, 100), precision, information[None].numpy(), UPDATES))
        return float(seen @ seen / 2 - rig.root.diagonal().log().sum()) + max(one.log_evidence for one in rules)
