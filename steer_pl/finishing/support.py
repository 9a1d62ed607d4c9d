"""How much likelier the recordings are with each kind of change than without it. Bands and verdicts both read this.

It is worked out on the fit's last Gaussian factor. The motifs of that kind are taken out, and everything else gets the
chance to explain what they did: motifs of the other kinds, and each unit's own gain, bias and decay along the same
trajectories.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from statsmodels.stats.multitest import multipletests
from torch import Tensor

from steer_pl.finishing.own_changes import OwnChanges
from steer_pl.finishing.uncertainty import best_seen
from steer_pl.inference.estimate import Estimate
from steer_pl.inference.factor import Motif
from steer_pl.inference.fit import linear_algebra
from steer_pl.inference.motifs import COST_OF_A_MOTIF, refined, updated_motifs
from steer_pl.inference.problem import Fixed
from steer_pl.inference.spikes.observation import SpikeObservation
from steer_pl.inference.traces.factor import KroneckerFactor
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.inference.trajectory import Trajectory
from steer_pl.model.interference import KINDS as INTERFERENCES
from steer_pl.model.observations.trace_factor import Quadratic

ALPHA = 0.05
LEAST_GAIN = 0.01  # a smaller change in the units' gains or baselines does not count, since no model is exact
KINDS: tuple[Fixed, ...] = ("recurrent", "inputs", "excitability")
_POWER = 1.25  # four times in five, chance takes no more than a fifth of the evidence for a change
_ROUNDS = 3  # of updates, in which motifs take the place of the drift
_NEEDED = 2 * _POWER * (COST_OF_A_MOTIF - np.log(ALPHA))


class Support(NamedTuple):
    """For each of `KINDS`. NaN where it is not judged here."""

    log_evidence: Float[Tensor, "3"]
    smallest: Float[Tensor, "3"]  # as a standard deviation over the sessions, along the pattern that shows best
    by_own_changes: Float[Tensor, "3"]  # 1 where they were the best other explanation
    values: Float[Tensor, ""]  # how many the evidence comes from
    shown: Bool[Tensor, "3"]

    def shows(self, kind: Fixed) -> bool:
        return bool(self.shown[KINDS.index(kind)])


def among(supports: list[Support]) -> list[Support]:
    """Under the null, a Bayes factor reaches 1 / p with a probability of at most p (Markov's inequality). Those of
    several subjects get Holm's correction."""
    p_values = np.exp(-np.reshape([one.log_evidence.numpy() for one in supports], (-1, len(KINDS))).clip(0))
    shown = np.zeros(p_values.shape, bool)
    for own, judged, column in zip(p_values.T, ~np.isnan(p_values.T), shown.T, strict=True):
        if judged.any():
            column[judged] = multipletests(own[judged], ALPHA, "holm")[0] if judged.sum() > 1 else own[judged] <= ALPHA
    return [one._replace(shown=torch.from_numpy(own)) for one, own in zip(supports, shown, strict=True)]


@torch.no_grad()
@linear_algebra()
def support_for(estimate: Estimate, local: Quadratic | None) -> Support:
    """`local` is the factor of traces at the estimate."""
    own = estimate.observation
    rows = _of_spikes(own, estimate.motifs) if isinstance(own, SpikeObservation) else _Traces(estimate, local).rows()
    columns = torch.tensor(rows, dtype=torch.float64).T
    return among([Support._make([*columns, torch.tensor(float(own.values)), torch.zeros(0)])])[0]


def _of_spikes(own: SpikeObservation, motifs: list[Motif]) -> list[list[float]]:
    """Every gain and baseline is free in every session, so the motifs' evidence is already beyond them."""
    size = np.sqrt(_NEEDED / (own.pathway_precision + 1e-30)) / (np.linalg.norm(own.gate) + 1e-30)
    return [[sum(max(motif.gain, 0) for motif in motifs), size, 0], *2 * [[np.nan] * 3]]


class _Traces:
    def __init__(self, estimate: Estimate, local: Quadratic | None) -> None:
        assert isinstance(estimate.observation, TraceObservation) and local is not None
        self.own, self.motifs, self.law = estimate.observation, estimate.motifs, estimate.law
        self.local, self.units = local, len(self.own.baseline)
        self.problem = replace(self.own.problem, settings=replace(self.own.problem.settings, rank=None))
        shares = self.own.interference[:, INTERFERENCES.index("reference")].double()
        self.mixing = torch.nn.functional.normalize(shares - shares.mean(), dim=0).numpy()

    def rows(self) -> list[list[float]]:
        own, units, scaling = self.own, self.units, self.own.scaffold.standardiser
        recurrent, inputs = np.arange(units), units + np.arange(own.scaffold.blueprint.stimuli)
        gram, step = self.local.grams.sum(0, dtype=float), own.network.step.double().numpy()
        scale = own.scaffold.state.pooled_mean(scaling.scale).double().numpy()
        post = np.linalg.eigh(gram[:units, :units])[1][:, -1]
        precision = (step * post) @ self.local.metric @ (step * post)

        def row(
            kind: Fixed, features: np.ndarray, others: np.ndarray, spreads: np.ndarray, usual: float
        ) -> list[float]:
            pre, left = best_seen(gram, features, np.append(others, -1))
            size = np.sqrt(_NEEDED / max(precision * left, 1e-30))
            evidence, by_own = self._evidence(kind, slice(units) if kind == "recurrent" else slice(units, -1))
            return [evidence, size * np.linalg.norm(scale * post) * np.linalg.norm(pre / spreads) / usual, by_own]

        rows = 2 * [[np.nan] * 3]
        if own.layout.link.remembers:
            rows[0] = row("recurrent", recurrent, inputs, scale, 1)
        if len(inputs):
            spreads = scaling.stimulus_scale.double().numpy()
            usual = float(np.linalg.norm(own.baseline[:, inputs] * (scale / step)[:, None] / spreads)) + 1e-30
            rows[1] = row("inputs", inputs, recurrent[: units * own.layout.link.remembers], spreads, usual)
        in_gains = own.data.sessions * np.linalg.eigvalsh(self.local.drift[:units, :units]).clip(0).mean()
        return [*rows, [self._of_excitability(), np.sqrt(_NEEDED / (in_gains * np.sqrt(units) + 1e-30)), 0]]

    def _evidence(self, kind: Fixed, features: slice) -> tuple[float, bool]:
        tested = [motif for motif in self.motifs if motif.gain > 0 and motif.pre.mean[features].any()]
        if not tested:
            return 0.0, False
        trajectories, factor, with_them = [one.trajectory for one in tested], self._without(tested, None), 0.0
        for motif in sorted(tested, key=lambda motif: -motif.gain):
            if (motif := refined(factor, motif)).gain > 0:
                factor.add(motif, 1)
                factor.update_baseline()
                with_them += motif.gain
        with_them += OwnChanges(self.own, factor).add(trajectories) + self._added(factor)
        factor = self._without(tested, kind)
        own_first = OwnChanges(self.own, factor).add(trajectories) + self._added(factor)
        factor = self._without(tested, kind)
        motifs_first = self._added(factor) + OwnChanges(self.own, factor).add(trajectories)
        return with_them - max(own_first, motifs_first), own_first > 0 and own_first >= motifs_first

    def _of_excitability(self) -> float:
        """Of the drift, less what motifs that leave the biases alone could explain in its place."""
        own = self.own
        if not len(own.drift) or own.session_drift().square().mean((0, 2)).sqrt().max() < LEAST_GAIN:
            return 0.0
        found = own.drift_posterior(self.local.drift_score, self.local.drift)
        still = replace(own, drift=own.drift[:0], problem=replace(self.problem, fixed="excitability"))
        local = still.quadratic(motifs := self.motifs)
        factor = still.factor(local, still.problem)
        for _ in range(_ROUNDS):
            factor.update_baseline()
            motifs = updated_motifs(factor, motifs, self.problem, self.law)
        still.baseline = factor.baseline
        instead = np.fmin(local.loss, float(still.noise.loss(still.filter(motifs), still.data)))
        gained = float(instead) - self.local.loss - own.drift_cost
        return min(found.log_evidence(), gained - found.prior.cost)

    def _without(self, motifs: list[Motif], fixed: Fixed) -> KroneckerFactor:
        """Channels that take each other in do so unevenly. So what keeps step with that stays in, as the rig's."""
        local: Quadratic = self.local._replace(score=copy.copy(self.local.score))
        factor = self.own.factor(local, replace(self.problem, fixed=fixed))
        for motif in motifs:
            factor.add(motif, -1)
            if self.mixing.any():
                along = self.mixing * (self.mixing @ motif.trajectory.mean)
                factor.add(replace(motif, trajectory=Trajectory.through(self.problem.timeline(0).lawless, along)), 1)
        factor.update_baseline()
        return factor

    def _added(self, factor: KroneckerFactor) -> float:
        """The evidence of as many further motifs as raise it."""
        gained = 0.0
        for _ in range(len(self.motifs)):
            new = [motif.gain for motif in updated_motifs(factor, [], self.problem, self.law) if motif.gain > 0]
            gained += sum(new)
            if len(new) < 2:
                break
        return gained
