"""A fit of the point process to some of the sessions. It has the stages of `JointFit`, and the same objective.

A round reads every session once, takes a Newton step in what they share and in each one's gains and baselines, and
then moves the motifs, their courses and the law to their posteriors.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.inference.course import Course, Timeline
from steer_pl.inference.doubts import Sight, doubts_about
from steer_pl.inference.estimate import grown_motifs, slow_walk
from steer_pl.inference.export import Exported, assign_motifs, blank_model
from steer_pl.inference.fitted_law import likeliest_law
from steer_pl.inference.history import History
from steer_pl.inference.joint_fit import CONVERGED, linear_algebra
from steer_pl.inference.motif_posterior import Motif
from steer_pl.inference.plain_state import from_plain, motifs_from, motifs_to, to_plain
from steer_pl.inference.relevance import Matrix
from steer_pl.inference.spike_motifs import SpikeSweep, coupling_moments, factor_shapes
from steer_pl.inference.spike_sessions import (
    LONGEST_STEP,
    DriftPrior,
    Local,
    SessionReader,
    Theta,
    in_threads,
)
from steer_pl.inference.spike_trains import companions, log_rates, read_trains
from steer_pl.inference.timelines import candidates, in_order, prior_timeline
from steer_pl.kernels.spike_scan import LAGS
from steer_pl.model.point_process import FILTERS, KNOTS, PointProcess
from steer_pl.model.steer import Steer

_START_SPIKES, _START_STEPS = 100_000, 7
# Weak priors, in log odds. That on the coupling only serves to find each pair's own.
_COUPLING_SPREAD, _FILTER_SPREAD, _CONSTANT_SPREAD = 1.0, 2.0, 30.0
# A synapse acts after a delay, for a few ticks. What shows in the very next tick is shared input.
_USUAL_PROFILE = np.tile(np.arange(LAGS) ** 2 * np.exp(2 - np.arange(LAGS) / 1.5) / 9, 2)
_PROFILE_SPREAD = 0.3 * (_USUAL_PROFILE > 0) + 1e-6
_LEAST_COUPLING, _VANISHED = 0.01, 1e-3


@dataclass
class SpikeEstimate:
    theta: Theta
    profile: Float[np.ndarray, "lags"]
    gate: Matrix
    drift: Float[np.ndarray, "sessions units rows"]
    motifs: list[Motif] = field(default_factory=list)
    law: int = 0
    objective: float = np.nan
    converged: bool = False
    firmness: float = 0.0  # the likelihood's curvature along the coupling within one site's units, at unit norm

    @property
    def patterns(self) -> Float[np.ndarray, "rank units units"]:
        outer = [np.outer(motif.post.mean, motif.pre.mean) for motif in self.motifs]
        return np.reshape(outer, (len(outer), *self.gate.shape)) * self.gate

    @property
    def courses(self) -> Float[np.ndarray, "sessions rank"]:
        return np.reshape([motif.course.mean for motif in self.motifs], (len(self.motifs), len(self.drift))).T

    def changes(self) -> Float[np.ndarray, "sessions units units"]:
        return np.tensordot(self.courses, self.patterns, 1)


class SpikeFit:
    """Reads `sessions` and no others. `scaffold` gives the settings and the usual pulses."""

    estimate: SpikeEstimate

    def __init__(self, scaffold: Steer, source: WindowSource, sessions: Sessions, seed: int) -> None:
        assert isinstance(scaffold.dynamics, PointProcess)
        self.scaffold, self.source, self.seed = scaffold, source, seed
        self.order, self.sources = in_order(source.description, sessions), scaffold.dynamics.sources.double().numpy()
        self.trains = read_trains(source.recordings, self.order, self.sources)
        self.laws, self.reader = candidates(source.description, sessions), SessionReader(scaffold.dynamics)

    def start(self) -> None:
        """A network that never changes, fitted to a few sessions."""
        # The reader shares these two with the scaffold, so a checkpoint and the refit have them.
        self.reader.companions[:], self.reader.rest[:] = companions(self.trains), log_rates(self.trains)
        columns, spikes = self.reader.columns, sum(len(one.spike_ticks) for one in self.trains)
        theta = np.zeros((columns.units, columns.size))
        theta[:, columns.constant] = self.reader.rest
        drift = np.array([self.reader.first_drift(one) for one in self.trains])
        self.estimate = SpikeEstimate(theta, _USUAL_PROFILE, np.zeros((columns.units, columns.units)), drift)
        count = min(len(drift), 2 + len(drift) * _START_SPIKES // (spikes + 1))
        with linear_algebra():
            for _ in range(_START_STEPS):
                self._step(np.linspace(0, len(drift) - 1, count).round().astype(int), with_motifs=False)
            self._step(np.arange(len(drift)), with_motifs=False)
            self._step(np.arange(len(drift)), self.scaffold.settings.encoder != "none")

    def round(self) -> float:
        """The objective before it, per spike. Once a round has changed little, the others do nothing."""
        estimate = self.estimate
        if not estimate.converged:
            before = estimate.changes()
            with linear_algebra():
                self._step(np.arange(len(self.trains)), self.scaffold.settings.encoder != "none")
            old, new = (changes - changes.mean(0) for changes in (before, estimate.changes()))
            estimate.converged = bool(np.linalg.norm(old - new) <= CONVERGED * np.linalg.norm(new))
        return estimate.objective

    @torch.no_grad()
    def export(self) -> Exported:
        estimate, peak = self.estimate, self.estimate.profile[:LAGS].max()
        model = blank_model(self.scaffold, {"rank": len(estimate.motifs) or 1}, self.seed)
        dynamics, units = model.dynamics, len(estimate.theta)
        assert isinstance(dynamics, PointProcess) and dynamics.base is not None
        size = np.sqrt(np.mean(estimate.gate**2)) + 1e-30
        values = {
            "base": estimate.theta[:, :units] * peak,
            "companions": self.reader.companions,
            "drift_prior": np.array(self.reader.prior),
            "sources": self.sources,
            "filters": estimate.theta,
            "gate": estimate.gate / size,
            "profile": estimate.profile / peak,
            "rest": self.reader.rest,
        }
        for name, value in values.items():
            getattr(dynamics, name).copy_(torch.from_numpy(value))
        dynamics.summarise_inputs()
        calibration, embeddings = assign_motifs(
            model, estimate.motifs, peak * size, self.laws, estimate.law, self.source.description, self.order, self.seed
        )
        if estimate.motifs:  # spikes visit every direction, but errors are shared by the units that change together
            together = sum(
                np.outer(f.mean, f.mean) / (f.mean @ f.mean + 1e-30) for m in estimate.motifs for f in (m.post, m.pre)
            )
            sight = Sight(together + 2 * len(estimate.motifs) * np.eye(units) / units, estimate.firmness / peak**2)
            calibration = replace(calibration, doubts=doubts_about(estimate.motifs, np.ones(units), sight))
        drift = torch.zeros(len(embeddings), *estimate.drift.shape[:0:-1])
        drift[self.order] = torch.from_numpy(estimate.drift).mT.float()
        return Exported(model, calibration, embeddings, drift)

    def on(self, sessions: Sessions, history: History) -> "SpikeFit":
        """A fit to other sessions that starts from this one. `history` is what this one's model made of them."""
        assert history.drift is not None
        other, old = SpikeFit(self.scaffold, self.source, sessions, self.seed), self.estimate
        law, known = old.law if len(other.laws) == len(self.laws) else 0, history.pooled[other.order].double().numpy()
        courses = (Course.through(other._timeline(law), values).improved() for values in known.T)
        motifs = [Motif(motif.post, motif.pre, course) for motif, course in zip(old.motifs, courses, strict=False)]
        drift = history.drift.pooled[other.order].mT.double().numpy()
        other.estimate = replace(old, motifs=motifs, law=law, drift=drift, converged=False)
        other.reader.prior = self.reader.prior
        other.round()
        other.estimate.converged = False
        return other

    def state(self) -> dict[str, Any]:
        return to_plain(vars(self.estimate) | {"motifs": motifs_to(self.estimate.motifs), "prior": self.reader.prior})

    def restore(self, state: dict[str, Any]) -> None:
        parts = from_plain(state)
        self.reader.prior = DriftPrior(*parts.pop("prior"))
        parts["motifs"] = motifs_from(parts["motifs"], self._timeline(parts["law"]))
        self.estimate = SpikeEstimate(**parts)

    def _timeline(self, law: int) -> Timeline:
        return prior_timeline(self.laws[law], self.scaffold.settings)

    def _step(self, sessions: Sessions, with_motifs: bool) -> None:
        estimate, units = self.estimate, self.reader.columns.units
        changes, before = estimate.changes(), estimate.theta

        def read(session: int) -> Local:
            theta = before.copy()
            theta[:, :units] += changes[session]
            return self.reader.local(self.trains[session], theta, estimate.profile, estimate.drift[session])

        curvature, parts = np.zeros((*before.shape, before.shape[1])), []
        coupling = np.empty((len(sessions), units, units, units), np.float32)
        for index, local in enumerate(in_threads(read, sessions.tolist())):
            curvature += local.scan.curvature
            coupling[index] = local.scan.curvature[:, :units, :units]
            parts.append(local._replace(scan=local.scan._replace(curvature=np.zeros(0))))
        sizes = coupling.trace(0, 2, 3, float).clip(0) + 1e-12
        shares, pulls = sizes / sizes.sum(0), np.array([part.scan.gradient for part in parts])
        spikes = sum(len(self.trains[session].spike_ticks) for session in sessions)
        estimate.objective = -float(sum(part.scan.value for part in parts)) / max(spikes, 1)

        usual = (shares[..., None] * changes[sessions]).sum(0)
        theta = before.copy()
        theta[:, :units] += usual
        theta, estimate.gate = self._shared(theta, pulls.sum(0), curvature)
        if with_motifs:
            away = (before[:, :units] + changes - theta[:, :units]).astype(np.float32)
            bare = pulls[..., :units] + (coupling @ away[..., None])[..., 0]
            self._update_motifs(theta, bare, shares, coupling)
        moved = estimate.changes()
        theta[:, :units] -= (shares[..., None] * moved[sessions]).sum(0)
        estimate.theta, estimate.drift = theta, estimate.drift.copy()
        for session, part in zip(sessions, parts, strict=True):
            step = theta - before
            step[:, :units] += moved[session] - changes[session]
            estimate.drift[session] += part.drift_after(step)
        if len(sessions) == len(self.trains):
            rates, variances = map(self.reader.log_rate, self.trains), [part.drift_variance for part in parts]
            self.reader.prior = self.reader.prior.improved(estimate.drift, np.array(variances), np.array([*rates]))
        gradient = np.sum([part.scan.profile_gradient for part in parts], 0)
        firmness = np.sum([part.scan.profile_curvature for part in parts], 0)
        estimate.profile = _next_profile(estimate.profile, gradient, firmness)

    def _shared(self, theta: Theta, gradient: Theta, curvature: np.ndarray) -> tuple[Theta, Matrix]:
        """The posterior mean of what all sessions share, and the gate. Each pair's prior is as wide as its gate."""
        columns, units = self.reader.columns, len(theta)
        spreads = np.full(theta.shape, _FILTER_SPREAD)
        spreads[:, columns.constant], others = _CONSTANT_SPREAD, 1 - np.eye(units)

        def solved(coupling_spreads: Matrix | float) -> tuple[Theta, Matrix]:
            spreads[:, :units] = coupling_spreads * others + 1e-9
            pull = gradient - theta / spreads**2
            # A rare feature may have no spike to show its curvature. What it pulls with is then about as large.
            firmness = 1 + np.abs(pull) * spreads**2 / 2 * (np.arange(columns.size) >= units)
            precision = curvature * spreads[:, None] * spreads[..., None] + firmness[..., None] * np.eye(columns.size)
            covariance = np.linalg.inv(precision)
            step = spreads * (covariance @ (spreads * pull)[..., None])[..., 0]
            return step, covariance.diagonal(0, 1, 2)[:, :units]

        step, left = solved(_COUPLING_SPREAD)
        unshrunk = (theta + step)[:, :units] / (1 - left).clip(1e-6)
        above, below = coupling_moments(unshrunk, (1 / left - 1).clip(0) / _COUPLING_SPREAD**2)
        step = solved(np.sqrt(above + below) + _LEAST_COUPLING)[0]
        theta = theta + step / (np.abs(step).max(1, keepdims=True) / LONGEST_STEP).clip(1)
        return theta, np.sqrt(np.where(_excitatory(theta), above, below)) * others

    def _update_motifs(self, theta: Theta, pulls: np.ndarray, shares: np.ndarray, curvature: np.ndarray) -> None:
        """`pulls` are those without any motif."""
        estimate, columns, gate = self.estimate, self.reader.columns, self.estimate.gate
        filters = theta[:, columns.stimulus].reshape(columns.units, columns.sources, FILTERS)
        direct = np.exp(filters[:, : self.scaffold.blueprint.stimuli]) @ (np.gradient(KNOTS) * (KNOTS < LAGS))[:-1]
        answers = np.log(direct / np.gradient(KNOTS)[KNOTS < LAGS].sum()).clip(0)
        # A unit belongs with the site that it answers most, since the others reach it through the network.
        answers = answers * (answers / (answers.max(1, keepdims=True, initial=0) + 1e-12)) ** 4
        shapes = factor_shapes(answers, _excitatory(theta))
        curvature *= np.float32(gate[:, None] * gate[..., None])
        pathway = answers[:, :1] / (answers[:, :1].max() + 1e-12) if answers[:, :1].any() else np.ones((len(gate), 1))
        pattern = np.float32(pathway * pathway.T / (np.linalg.norm(pathway * pathway.T * gate) + 1e-30))
        estimate.firmness = float(np.einsum("ij,ijk,ik->", pattern, curvature.sum(0), pattern))
        sweep = SpikeSweep(pulls * gate, shares, curvature, *shapes)
        for motif in estimate.motifs:
            sweep.shift(motif, 1)
        if estimate.motifs and len(self._timeline(estimate.law).shapes):
            estimate.law = likeliest_law(self.laws, [motif.course for motif in estimate.motifs])
        timeline = self._timeline(estimate.law)
        motifs = grown_motifs(sweep, estimate.motifs, timeline, slow_walk(timeline), self.scaffold.settings.rank)
        if motifs[0].gain <= 0 and not self.scaffold.settings.rank:  # no change; only its direction is of use, to tests
            motifs = [replace(motifs[0], pre=motifs[0].pre.times(_VANISHED))]
        sizes = [np.linalg.norm(np.outer(one.post.mean, one.pre.mean) * gate) * one.course.mean.std() for one in motifs]
        estimate.motifs = [motifs[index].upright() for index in np.argsort(sizes)[::-1]]


def _excitatory(theta: Theta) -> Bool[np.ndarray, "units"]:
    return theta[:, : len(theta)].sum(0) >= 0


def _next_profile(profile: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> Float[np.ndarray, "lags"]:
    """A Newton step that leaves the profile's size to the coupling."""
    precision = curvature + np.eye(len(profile)) / _PROFILE_SPREAD**2
    step = np.linalg.solve(precision, gradient - (profile - _USUAL_PROFILE) / _PROFILE_SPREAD**2)
    step -= profile * (step @ precision @ profile) / (profile @ precision @ profile)
    moved = profile + step.clip(-_PROFILE_SPREAD, _PROFILE_SPREAD) / 2  # the filters' step may mend the same errors
    moved = moved.clip(0)
    return moved * np.linalg.norm(profile) / np.linalg.norm(moved)
