"""One subject's likelihood of a rule, from the Gaussian factor of its fit.

    weights in session k  =  W₀ + Σ_m θ_m X_mk + other change + the model's flaws

X_mk is what term m has pushed so far, less what has faded. The rest are Gaussian nuisances, and are integrated out.
After the terms come the `rivals`: what a rig could do to all weights at once. A rule counts as shown only beyond them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.relevance import Posterior, Relevances, posterior, wide
from steer_pl.rules.paces import Evidence
from steer_pl.rules.pooling import pooled
from steer_pl.rules.textbook import Prior

_FIRST_WIDTH = 100.0  # the priors start this much wider than the noise, and the evidence takes them down
_FIRST_UPDATES, UPDATES, _TURNS = 10, 4, 3
ROUGHLY = slice(1, 6, 2)  # these lifetimes are enough to set the nuisances' strengths
_FADED = 1e-4  # the data set less than this share of a nuisance whose prior has faded, and it is left out
_FLAT = 1e-4  # the precision of a rival's prior, as a share of the likelihood's


class Courses(NamedTuple):
    """The time courses that a change may take without the rule, a column each."""

    wander: Float[np.ndarray, "sessions modes"]
    found: Float[np.ndarray, "sessions motifs"]  # those of the fit's motifs, whatever moved them
    driven: Float[np.ndarray, "sessions doses"]  # by a trend, and by what is left of each component of the protocol
    flaws: Float[np.ndarray, "sessions components"]  # no model is exact, so weights seem to follow the present protocol

    @property
    def kinds(self) -> Float[np.ndarray, "4 columns"]:
        return np.repeat(np.eye(len(self)), [one.shape[1] for one in self], 1)


class System(NamedTuple):
    """Of some columns X, with the likelihood's curvature H and information b, before anything is integrated out.

    W₀ holds the sessions' mean, so X is centred. Or a term in the weights would gain by explaining W₀ itself.
    """

    own: Float[Tensor, "columns columns"]  # Xᵀ H X
    information: Float[Tensor, "columns"]  # Xᵀ b
    cross: Float[Tensor, "columns rows nuisances"]
    rig: Float[Tensor, "columns n"] = torch.zeros(0, 0)  # the curvature with the rig's state, where that is to be freed

    def mixed(self, shares: Float[Tensor, "others columns"]) -> "System":
        return System(
            shares @ self.own @ shares.T,
            shares @ self.information,
            torch.tensordot(shares, self.cross, 1),
            shares @ self.rig,
        )


class Regression(ABC):
    """The nuisances come in independent rows, which share a prior and, but for a factor, a curvature."""

    rows: Float[np.ndarray, "rows"]  # those factors
    shapes: Float[np.ndarray, "shapes nuisances"]  # variances, each set with a strength that the data give it
    fixed: Float[np.ndarray, "nuisances"]  # variances that are known

    @property
    @abstractmethod
    def likelihood(self) -> tuple[Float[np.ndarray, "nuisances nuisances"], Float[np.ndarray, "rows nuisances"]]:
        """The nuisances' precision and information."""

    @abstractmethod
    def systems(self, sessions: Iterable[Float[Tensor, "sets columns units features"]]) -> list[System]:
        """From each session's columns. Each set of them gets its own."""

    @cached_property
    def without_rule(self) -> Posterior:
        return self.nuisances(None, _FIRST_UPDATES)

    @cached_property
    def null(self) -> Posterior:
        """It gets as many updates as a rule does. Or a rule would gain from those."""
        return self.nuisances(self.without_rule.relevances, _TURNS * UPDATES)

    def evidence(self, systems: list[System], any_rule: Prior) -> tuple[Evidence, Relevances]:
        """From the system of each lifetime. The other change is as large as the data call for beside the likeliest
        rule, and its strengths come too. The offset is its log evidence, so it is not yet over no rule."""
        terms, some = len(any_rule.root), systems[ROUGHLY]
        nuisances = self.without_rule
        for _ in range(_TURNS):
            found = self._given(some, nuisances).of_first(terms)
            rule = pooled([found], [any_rule])
            cross = some[found.paces(rule.mean, rule.moment).likelihood.max(1).argmax()].cross[:terms]
            moved = self.nuisances(nuisances.relevances, UPDATES, np.tensordot(rule.mean, cross.numpy(), 1))
            nuisances = self.nuisances(moved.relevances, 0)
        return self._given(systems, nuisances), nuisances.relevances

    def _given(self, systems: list[System], nuisances: Posterior) -> Evidence:
        precision, information = map(np.array, zip(*(self.reduced(one, nuisances) for one in systems), strict=True))
        return Evidence(precision, information, np.full(len(systems), nuisances.log_evidence))

    def beyond_rivals(self, found: Evidence, system: System, terms: int) -> Evidence:
        """Over no rule, which has the rivals too, and the better of the two sets of strengths."""
        prior = np.diag(_FLAT * system.own.diagonal()[terms:].clamp(min=0).numpy() + 1e-12)

        def eliminated(precision: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
            sizes, axes = np.linalg.eigh(precision[terms:, terms:] + prior)
            root = axes / np.sqrt(sizes := sizes.clip(prior.diagonal().min()))
            taken, seen = precision[:terms, terms:] @ root, information[terms:] @ root
            gained = (seen @ seen - np.log(sizes).sum()) / 2
            return precision[:terms, :terms] - taken @ taken.T, information[:terms] - taken @ seen, gained

        precision, information, gained = map(np.array, zip(*map(eliminated, *found[:2]), strict=True))
        null = self.null.log_evidence + eliminated(*self.reduced(system, self.null))[2]
        return Evidence(precision, information, (found.offset + gained - null).clip(max=0))

    def nuisances(self, relevances: Relevances | None, updates: int, explained: np.ndarray | float = 0.0) -> Posterior:
        """Their posterior, once a rule has `explained` so much of the information. The priors' strengths take so many
        `updates` up the evidence."""
        shapes, (precision, information) = self.shapes[:, None] * np.eye(len(self.fixed)), self.likelihood
        if relevances is None:
            relevances = wide(shapes, precision * self.rows.mean(), _FIRST_WIDTH)
        return posterior(
            shapes, relevances, precision, information - explained, updates, self.rows, np.diag(self.fixed)
        )

    def reduced(self, system: System, nuisances: Posterior) -> tuple[np.ndarray, np.ndarray]:
        """The precision and the information that are left for the columns' coefficients."""
        used = nuisances.variances.min(0) < 1 - _FADED
        basis, spread = (
            torch.from_numpy(nuisances.basis[:, used]),
            torch.from_numpy(nuisances.variances[:, used] ** 0.5),
        )
        taken = (system.cross @ basis).mul_(spread).flatten(1)
        seen = (torch.from_numpy(self.likelihood[1]) @ basis * spread).flatten()
        precision = system.own - taken @ taken.T
        return (precision + precision.T).numpy() / 2, (system.information - taken @ seen).numpy()
