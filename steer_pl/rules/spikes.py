"""From one subject's fit to spikes to its evidence on the rule.

Each pathway between the sites' units may change as it likes, with a rule or without. So a rule gains evidence only by
foretelling their courses, and the pairs within them. What the fit's motifs find beyond the pathways could line up with
a term by chance. It lies in a pattern of senders and one of receivers, so the evidence is discounted by what it adds to
the variance of each of their entries.
"""

import copy
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import product

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.spikes import TICK
from steer_pl.inference.factor import Motif
from steer_pl.inference.fit import Fit
from steer_pl.inference.motifs import COST_OF_A_MOTIF
from steer_pl.inference.relevance import Shapes
from steer_pl.inference.spikes.factor import RowFactor
from steer_pl.inference.spikes.observation import SpikeObservation
from steer_pl.kernels.spike_scan import LAGS
from steer_pl.rules import pairs
from steer_pl.rules.finding import LAG_EDGES, Setting
from steer_pl.rules.paces import KEPT, Evidence
from steer_pl.rules.regression import Courses, Regression, System
from steer_pl.rules.schedule import Schedule
from steer_pl.rules.textbook import priors

_PATTERNS, _MOTIFS, _COUNTED_SPIKES = 4, 4, 3000


class SpikeSubject:
    """It reads the sessions that the fit saw, and no others."""

    def __init__(self, fit: Fit) -> None:
        assert isinstance(fit.estimate.observation, SpikeObservation)
        self.own, self.motifs = copy.copy(fit.estimate.observation), fit.estimate.motifs
        self.description = fit.source.description.of_sessions(fit.order)

    def evidence(self, typical_interval: float) -> tuple[Evidence, Setting]:
        own = self.own
        self.schedule = schedule = Schedule(self.description, typical_interval)
        factor, count = own.step(self.motifs, None)[0], len(own.gate)
        noise = factor.score / (own.gate + 1e-30)
        for motif in self.motifs:
            factor.add(motif, -1)
        inhibitory = own.theta[:, :count].sum(0) < 0
        self._of_sessions = pushes = self._session_pushes(noise, inhibitory)
        flat = (pushes * own.gate).swapaxes(0, 1).reshape(len(pairs.TERMS), -1)
        gram = flat @ flat.T / len(pushes)
        regression = SpikeRegression(factor, schedule.courses([]), [])
        sessions = zip(schedule.faded(self.pushes(), KEPT[:, None, None, None]), self._rivals(), strict=True)
        systems = regression.systems(torch.cat([sums, rig.expand(len(sums), -1, -1, -1)], 1) for sums, rig in sessions)
        gates = own.gate[:, ~inhibitory]
        synapse = np.square(gates).sum() / (gates.sum() + 1e-30) * own.profile[:LAGS].max()
        setting = Setting(gram, self._lags_seen(), np.pad([inhibitory.mean(), synapse], (0, 5)))
        found = regression.evidence(systems, priors(gram, spiking=True)[0])[0]
        found = regression.beyond_rivals(found, systems[0], len(pairs.TERMS))
        motifs = [one for one in self.motifs[:_MOTIFS] if one.gain > 0]
        rival = SpikeRegression(factor, schedule.courses([]), motifs)
        beyond = rival.without_rule.log_evidence - COST_OF_A_MOTIF * len(motifs) - regression.without_rule.log_evidence
        self.regression = rival if beyond > 0 else regression  # which holds all the change that was found
        dispersion = 1 + max(beyond, 0) / count
        return Evidence._make(part / dispersion for part in found).lasting(schedule.intervals.sum()), setting

    def pushes(self) -> Iterator[Float[Tensor, "terms units units"]]:
        """For each dose. One between recordings has no spikes."""
        for session, recorded in zip(self.schedule.doses.after, self.schedule.recorded, strict=True):
            yield torch.from_numpy(self._of_sessions[session]) * bool(recorded)

    def _rivals(self) -> Iterator[Float[Tensor, "rivals units units"]]:
        """In each session. Spikes that are false or missed move a synapse's seeming size with the present rates."""
        own = self.own
        relative = own.theta[:, : len(own.gate)] / (own.gate + 1e-30) * (own.gate > 0)
        for rates in map(own.reader.log_rate, own.trains):
            yield torch.from_numpy(np.stack([relative * one for one in (rates, rates[:, None], rates.mean())])).float()

    def _session_pushes(
        self, noise: np.ndarray, inhibitory: np.ndarray
    ) -> Float[np.ndarray, "sessions terms units units"]:
        """Chance pairs just after a spike also pass for coupling in their own session, as its `noise`. They must not
        foretell other sessions, so that is regressed out."""
        given = (
            (one.spike_ticks, one.spike_units, len(inhibitory), (one.weights.sum() + 1) * TICK)
            for one in self.own.trains
        )
        pushes = np.array([pairs.pair_pushes(*one) for one in given], np.float32)
        slopes = np.einsum("kmij,kij->m", pushes - pushes.mean(0), noise) / (np.square(noise).sum() + 1e-30)
        pushes -= np.float32(slopes[:, None, None] * noise[:, None])
        return np.concatenate([pushes, pushes * inhibitory], 1)

    def _lags_seen(self) -> Float[np.ndarray, "bins"]:
        """The share of the pairs in each bin, among each session's last spikes."""
        counts = np.zeros(len(LAG_EDGES) - 1)
        for one in self.own.trains:
            ticks = one.spike_ticks[-_COUNTED_SPIKES:]
            counts += np.diff(np.searchsorted(ticks, ticks[:, None] + LAG_EDGES).sum(0))
            counts[len(counts) // 2] -= len(ticks)
        return counts / max(counts.sum(), 1)


class SpikeRegression(Regression):
    """W₀ holds each receiving unit's mean over the sessions, so every course is centred for each."""

    def __init__(self, factor: RowFactor, courses: Courses, motifs: list[Motif]) -> None:
        self.factor, self.curvature = factor, torch.from_numpy(factor.curvature)
        senders = np.vstack([_leading(factor.priors.pre[kind]) for kind in factor.priors.kinds])
        pathways = [np.outer(*pair) for pair in product(_leading(factor.priors.post), senders)]
        found = [np.outer(one.post.mean, one.pre.mean) for one in motifs]
        patterns = np.array([one / (np.linalg.norm(one) + 1e-30) for one in pathways + found])
        self.patterns, times = torch.from_numpy(patterns).float().transpose(0, 1), np.hstack(courses)
        self.times = torch.from_numpy(times[:, None] - factor.shares.T @ times)
        is_pathway = np.arange(len(patterns)) < len(pathways)
        self.shapes = np.array([np.outer(*pair).ravel() for pair in product(courses.kinds, (is_pathway, ~is_pathway))])
        self.rows, self.fixed = np.ones(1), np.zeros(self.shapes.shape[1])

    @cached_property
    def likelihood(self) -> tuple[np.ndarray, np.ndarray]:
        bent = torch.stack([self.patterns @ one @ self.patterns.mT for one in self.curvature]).double()
        precision = torch.einsum("kipq,kits->tpsq", bent, self.times[..., None] * self.times[..., None, :])
        along = (self.patterns.double() @ torch.from_numpy(self.factor.score).double()[..., None])[..., 0]
        information = torch.einsum("kip,kit->tp", along, self.times)
        return precision.reshape(2 * [len(self.fixed)]).numpy(), information.reshape(1, -1).numpy()

    def systems(self, sessions: Iterable[Float[Tensor, "sets columns units units"]]) -> list[System]:
        return list(self._systems(torch.stack(list(sessions))))

    def change(self, nuisances: Float[np.ndarray, "nuisances"]) -> Float[Tensor, "sessions units units"]:
        sizes = self.times @ torch.from_numpy(nuisances).view(self.times.shape[2], -1)
        return torch.einsum("kip,ipj->kij", sizes.float(), self.patterns)

    def _systems(self, sets: Float[Tensor, "sessions sets columns units units"]) -> Iterator[System]:
        shares, score = torch.from_numpy(self.factor.shares).float(), torch.from_numpy(self.factor.score)
        for columns in sets.unbind(1):
            rows = columns.transpose(1, 2)
            rows = rows - (shares[..., None, None] * rows).sum(0)
            bent = rows @ self.curvature
            own, along = (bent @ rows.mT).sum((0, 1), dtype=torch.float64), (bent @ self.patterns.mT).double()
            cross = torch.einsum("kimp,kit->mtp", along, self.times).reshape(len(own), 1, -1)
            yield System(own, torch.einsum("kimj,kij->m", rows.double(), score.double()), cross)


def _leading(shapes: Shapes) -> Float[np.ndarray, "patterns units"]:
    """Of the shapes but the first, which is white."""
    sizes, axes = np.linalg.eigh(shapes[1:].sum(0))
    return axes[:, sizes > 1e-6 * sizes.max()][:, -_PATTERNS:].T
