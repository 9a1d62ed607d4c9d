"""One subject's spike times, with the coupling and filters that its sessions share, and each one's gains and baselines.

A round reads every spike once, and is a Newton step in all of those.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.inference.factor import Means, Motif, Priors
from steer_pl.inference.observation import Likelihood, Observation, Update
from steer_pl.inference.problem import Problem
from steer_pl.inference.relevance import Matrix
from steer_pl.inference.spikes.factor import RowFactor
from steer_pl.inference.spikes.priors import coupling_moments, motif_priors
from steer_pl.kernels.spike_scan import LAGS, Trains
from steer_pl.model.observations.rig import Drift
from steer_pl.model.observations.spike_factor import LONGEST_STEP, DriftPrior, Local, SessionReader, Theta, in_threads
from steer_pl.model.observations.spike_trains import read_trains
from steer_pl.model.point_process import FILTERS, KNOTS, PointProcess
from steer_pl.model.steer import Steer

# Weak priors, in log odds. That on the coupling only serves to find each pair's own.
_COUPLING_SPREAD, _FILTER_SPREAD, _CONSTANT_SPREAD = 1.0, 2.0, 30.0
# A synapse acts after a delay, for a few ticks. What shows in the very next tick is shared input.
USUAL_PROFILE = np.tile(np.arange(LAGS) ** 2 * np.exp(2 - np.arange(LAGS) / 1.5) / 9, 2)
_PROFILE_SPREAD = 0.3 * (USUAL_PROFILE > 0) + 1e-6
_LEAST_COUPLING = 0.01


class _Reading(NamedTuple):
    parts: list[Local]
    curvature: Float[np.ndarray, "units features features"]
    coupling: Float[np.ndarray, "sessions units units units"]


@dataclass
class SpikeObservation(Observation):
    scaffold: Steer
    problem: Problem
    trains: list[Trains]
    theta: Theta
    profile: Float[np.ndarray, "lags"]
    gate: Matrix
    drift: Float[np.ndarray, "sessions units rows"]
    drift_prior: DriftPrior
    log_likelihood: float = np.nan  # when the spikes were last read
    pathway_precision: float = 0.0  # of the coupling within one site's units, at unit norm
    dilution: float = 0.0  # the power of a unit's rate with which its coupling falls
    unused: list[_Reading] = field(default_factory=list)  # the one that judged the last round, for the next step

    def read(self, motifs: list[Motif]) -> _Reading:
        """Every spike, under the present weights. This also measures `log_likelihood`."""
        changes, units, reader = self._changes(motifs), len(self.theta), self.reader

        def local(session: int) -> Local:
            theta = self.theta.copy()
            theta[:, :units] += changes[session]
            return reader.local(self.trains[session], theta, self.profile, self.drift[session])

        curvature, parts = np.zeros((*self.theta.shape, self.theta.shape[1])), []
        coupling = np.empty((len(self.trains), units, units, units), np.float32)
        for session, own in enumerate(in_threads(local, range(len(self.trains)))):
            curvature += own.scan.curvature
            coupling[session] = own.scan.curvature[:, :units, :units]
            parts.append(own._replace(scan=own.scan._replace(curvature=np.zeros(0))))
        self.log_likelihood = float(sum(part.scan.value for part in parts))
        return _Reading(parts, curvature, coupling)

    def step(self, motifs: list[Motif], update: Update | None) -> tuple[RowFactor, list[Motif]]:
        changes, before, units, reader = self._changes(motifs), self.theta, len(self.theta), self.reader
        parts, curvature, coupling = self.unused.pop() if self.unused else self.read(motifs)
        sizes = coupling.trace(0, 2, 3, float).clip(0) + 1e-12
        shares, scores = sizes / sizes.sum(0), np.array([part.scan.gradient for part in parts])
        rates = np.array([*map(reader.log_rate, self.trains)])
        diluted = self._step_dilution(rates, before[:, :units] + changes, scores[..., :units], coupling)

        theta = before.copy()
        theta[:, :units] += (shares[..., None] * changes).sum(0)
        theta, self.gate = self._moved_baseline(theta, scores.sum(0), curvature)
        away = (before[:, :units] + changes - theta[:, :units]).astype(np.float32)
        without_motifs = (scores[..., :units] + (coupling @ away[..., None])[..., 0]) * self.gate
        coupling *= np.float32(self.gate[:, None] * self.gate[..., None])
        factor = RowFactor(without_motifs, coupling, shares, self._priors(theta, coupling))
        for motif in motifs:
            factor.add(motif, 1)
        motifs = update(factor) if update else motifs

        moved = self._changes(motifs)
        theta[:, :units] -= (shares[..., None] * moved).sum(0)
        self.theta, self.drift = theta, self.drift.copy()
        for session, part in enumerate(parts):
            step = theta - before
            step[:, :units] += moved[session] - changes[session] + diluted[session]
            self.drift[session] += part.drift_after(step)
        variances = [part.drift_variance for part in parts]
        self.drift_prior = self.drift_prior.improved(self.drift, np.array(variances), rates)
        gradient = np.sum([part.scan.profile_gradient for part in parts], 0)
        self.profile = _next_profile(self.profile, gradient, np.sum([part.scan.profile_curvature for part in parts], 0))
        return factor, motifs

    def likelihood(self, factor: RowFactor, motifs: list[Motif]) -> Likelihood:
        return _LaplaceLikelihood(self, factor, motifs)

    def deviance(self, motifs: list[Motif]) -> float:
        return -self.log_likelihood

    @property
    def values(self) -> float:
        return max(1, sum(len(one.spike_ticks) for one in self.trains))

    def weights(self, motifs: list[Motif]) -> Float[Tensor, "sessions units units"]:
        return torch.from_numpy(self.theta[:, : len(self.theta)] + self._changes(motifs))

    def size(self, motif: Motif) -> float:
        return float(np.linalg.norm(np.outer(motif.post.mean, motif.pre.mean) * self.gate))

    def on(
        self, source: WindowSource, order: Sessions, problem: Problem, motifs: list[Motif], drift: Drift
    ) -> "SpikeObservation":
        trains = trains_of(self.scaffold, source, order)
        return replace(self, problem=problem, trains=trains, drift=drift.mT.double().numpy(), unused=[])

    @classmethod
    def restored(
        cls,
        state: dict[str, Any],
        scaffold: Steer,
        source: WindowSource,
        order: Sessions,
        problem: Problem,
        motifs: list[Motif],
        device: torch.device,
    ) -> "SpikeObservation":
        parts: dict[str, Any] = state | {"drift_prior": DriftPrior(*state["drift_prior"])}
        return cls(scaffold, problem, trains_of(scaffold, source, order), **parts)

    @property
    def reader(self) -> SessionReader:
        assert isinstance(self.scaffold.dynamics, PointProcess)
        return SessionReader(self.scaffold.dynamics, self.drift_prior, self.dilution)

    def means(self, motifs: list[Motif]) -> Means:
        return Means.of(motifs, (len(self.gate), len(self.gate), len(self.trains)))

    def _changes(self, motifs: list[Motif]) -> Float[np.ndarray, "sessions units units"]:
        post, pre, scales = (part.numpy() for part in self.means(motifs))
        return np.tensordot(scales.T, post[:, :, None] * pre[:, None] * self.gate, 1)

    def _step_dilution(
        self, rates: np.ndarray, weights: np.ndarray, scores: np.ndarray, curvature: np.ndarray
    ) -> np.ndarray:
        """A Newton step, ahead of the motifs. It is taken out of `scores`. Returns what it does to the weights."""
        direction = (-rates[:, None] * weights).astype(np.float32)
        bent = (curvature @ direction[..., None])[..., 0]
        step = (np.vdot(scores, direction) - self.dilution) / (np.vdot(bent, direction) + 1)
        step = float(np.clip(self.dilution + step, 0, 1)) - self.dilution
        self.dilution += step
        scores -= step * bent
        return step * direction

    def _moved_baseline(self, theta: Theta, gradient: Theta, curvature: np.ndarray) -> tuple[Theta, Matrix]:
        """The posterior mean of what all sessions share, and the gate. Each pair's prior is as wide as its gate."""
        columns, units = self.reader.columns, len(theta)
        spreads = np.full(theta.shape, _FILTER_SPREAD)
        spreads[:, columns.constant], others = _CONSTANT_SPREAD, 1 - np.eye(units)

        def solved(coupling_spreads: Matrix | float) -> tuple[Theta, Matrix]:
            spreads[:, :units] = coupling_spreads * others + 1e-9
            score = gradient - theta / spreads**2
            # A rare feature may have no spike to show its curvature. Its score is then about as large.
            floor = 1 + np.abs(score) * spreads**2 / 2 * (np.arange(columns.size) >= units)
            precision = curvature * spreads[:, None] * spreads[..., None] + floor[..., None] * np.eye(columns.size)
            covariance = np.linalg.inv(precision)
            step = spreads * (covariance @ (spreads * score)[..., None])[..., 0]
            return step, covariance.diagonal(0, 1, 2)[:, :units]

        step, left = solved(_COUPLING_SPREAD)
        unshrunk = (theta + step)[:, :units] / (1 - left).clip(1e-6)
        above, below = coupling_moments(unshrunk, (1 / left - 1).clip(0) / _COUPLING_SPREAD**2)
        step = solved(np.sqrt(above + below) + _LEAST_COUPLING)[0]
        theta = theta + step / (np.abs(step).max(1, keepdims=True) / LONGEST_STEP).clip(1)
        return theta, np.sqrt(np.where(_excitatory(theta), above, below)) * others

    def _priors(self, theta: Theta, curvature: Float[np.ndarray, "sessions units units units"]) -> Priors:
        """Also measures `pathway_precision`."""
        columns = self.reader.columns
        filters = theta[:, columns.stimulus].reshape(columns.units, columns.sources, FILTERS)
        direct = np.exp(filters[:, : self.scaffold.blueprint.stimuli]) @ (np.gradient(KNOTS) * (KNOTS < LAGS))[:-1]
        answers = np.log(direct / np.gradient(KNOTS)[KNOTS < LAGS].sum()).clip(0)
        # A unit belongs with the site that it answers most, since the others reach it through the network.
        answers = answers * (answers / (answers.max(1, keepdims=True, initial=0) + 1e-12)) ** 4
        pathway = answers[:, :1] / (answers[:, :1].max() + 1e-12) if answers[:, :1].any() else np.ones((len(theta), 1))
        pattern = np.float32(pathway * pathway.T / (np.linalg.norm(pathway * pathway.T * self.gate) + 1e-30))
        self.pathway_precision = float(np.einsum("ij,ijk,ik->", pattern, curvature.sum(0), pattern))
        return motif_priors(answers, _excitatory(theta))


class _LaplaceLikelihood(Likelihood):
    """The round's Gaussian factor stands in for the spikes, since reading them again costs as much as a round."""

    def __init__(self, own: SpikeObservation, factor: RowFactor, motifs: list[Motif]) -> None:
        self.own, self.factor, self.motifs, self.start = own, factor, motifs, factor.change(own.means(motifs))

    def loss(self, moves: list[Tensor], means: Means) -> Float[Tensor, ""]:
        change = self.factor.change(means) - self.start
        bent = (change.float()[..., None, :] @ torch.from_numpy(self.factor.curvature))[..., 0, :]
        return (change * (bent / 2 - torch.from_numpy(self.factor.score))).sum() - self.own.log_likelihood

    def accept(self, moves: list[Tensor], motifs: list[Motif]) -> float:
        moved = self.own._changes(motifs) - self.own._changes(self.motifs)
        self.own.theta[:, : len(self.own.theta)] -= (self.factor.shares[..., None] * moved).sum(0)
        self.own.unused = [self.own.read(motifs)]
        return 0.0


def trains_of(scaffold: Steer, source: WindowSource, order: Sessions) -> list[Trains]:
    assert isinstance(scaffold.dynamics, PointProcess)
    return read_trains(source.recordings, order, scaffold.dynamics.sources.double().numpy())


def _excitatory(theta: Theta) -> Bool[np.ndarray, "units"]:
    return theta[:, : len(theta)].sum(0) >= 0


def _next_profile(profile: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> Float[np.ndarray, "lags"]:
    """A Newton step that leaves the profile's size to the coupling."""
    precision = curvature + np.eye(len(profile)) / _PROFILE_SPREAD**2
    step = np.linalg.solve(precision, gradient - (profile - USUAL_PROFILE) / _PROFILE_SPREAD**2)
    step -= profile * (step @ precision @ profile) / (profile @ precision @ profile)
    moved = profile + step.clip(-_PROFILE_SPREAD, _PROFILE_SPREAD) / 2  # the filters' step may mend the same errors
    moved = moved.clip(0)
    return moved * np.linalg.norm(profile) / np.linalg.norm(moved)
