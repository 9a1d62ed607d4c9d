"""From one subject's fit to traces to its evidence on the rule."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import ndtr
from torch import Tensor

from steer_pl.inference.fit import Fit
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.model.interference.response import STRONG_EVIDENCE
from steer_pl.rules.beside_rig import BesideRig
from steer_pl.rules.circuit import Circuit, Units, cell_scale
from steer_pl.rules.finding import ACTIVITY_EDGES, Setting
from steer_pl.rules.paces import KEPT, Evidence
from steer_pl.rules.pooling import pooled
from steer_pl.rules.regression import System
from steer_pl.rules.replay import Protocol, Replay, Stimuli
from steer_pl.rules.rig_ways import rig_parts
from steer_pl.rules.schedule import Schedule
from steer_pl.rules.terms import STIMULUS_GROUPS, TERMS, Activity, Cells, term_pushes
from steer_pl.rules.textbook import Prior, priors

_MEASURED = 64  # the most sessions that give the terms' sizes
_RIVAL_MODES, _RIVAL_MOTIFS = 4, 2  # the courses that a rival may take
_SAMPLES, _COUNTED_SAMPLES = 2000, 100  # of a session: for the rule's means, and to show where there were data


class TraceSubject:
    """Ask it for its units, and then for its evidence. It reads only the sessions that the fit saw."""

    def __init__(self, fit: Fit) -> None:
        assert isinstance(fit.estimate.observation, TraceObservation)
        self.own, self.motifs = own, motifs = fit.estimate.observation, fit.estimate.motifs
        self.description, network = fit.source.description.of_sessions(fit.order), own.network
        self.weights = own.weights(motifs)
        self.weights[..., -1] -= network.resting
        self.states = own.filter(motifs).record(own.data)[1] / network.gain + network.centre - network.origin
        self.outputs = self.states if network.rate_form else network.curve(self.states)
        scale = own.scaffold.standardiser.stimulus_scale
        self.stimulus = own.recorded.inputs[:, : len(scale)] * scale
        lengths = np.diff(own.data.session_edges)[:, None]
        moments = (own.data.session_sums(self.stimulus.abs() ** power).double().numpy() / lengths for power in (1, 2))
        self.stimuli = Stimuli(self.description.protocol, *moments)
        self.noise = float(own.scaffold.standardiser.scale.median())  # of a typical channel, in recorded units

    def units(self) -> Units:
        """A run's are the medians of its subjects'. The interval is left to the run."""
        network, model, scale = self.own.network, self.own.scaffold, cell_scale(self.own.scaffold)
        activity = float((self.outputs * scale).square().mean().sqrt()) or 1.0
        resting, active = (network.instrument.link(network.origin + level / scale) * scale for level in (0, activity))
        rest, slope = (
            (resting + model.state.pooled_mean(model.standardiser.mean)).median(),
            (active - resting) / activity,
        )
        steepness, tilt = (network.gain * activity / scale).median(), network.tilt.median()
        curve = (1e-2, 0.0) if network.rate_form else (float(steepness), float(tilt))
        stimulus = float(np.sqrt(self.stimuli.power.mean())) if self.stimuli.power.any() else 1.0
        return Units(
            activity,
            stimulus,
            float(rest),
            float(slope.median()),
            *curve,
            max(1.0, 0.5 / float(network.step.mean())),
            1.0,
        )

    def evidence(self, units: Units, of_run: Stimuli) -> tuple[Evidence, Setting]:
        """`of_run` has the sessions of all subjects that share this one's stimulus channels and protocol features."""
        own, data, count = self.own, self.own.data, len(self.own.baseline)
        self.circuit, self.schedule = (
            Circuit(own.network, own.scaffold, units),
            Schedule(self.description, units.interval),
        )
        features = data.by_session(torch.cat([self.outputs.roll(1, 0), data.inputs], 1))
        current = torch.cat([part @ weights.T for part, weights in zip(features, self.weights, strict=True)])
        kicks = self.states - self.circuit.stepped(self.states.roll(1, 0), current)
        self.replay = Replay.of(data, self.states, kicks, self.stimulus, self.stimuli, of_run.amplitude_slopes())
        self.replayable = torch.from_numpy((of_run.protocol != 0).any(0))
        local = own.quadratic(self.motifs)
        factor = own.factor(local._replace(score=local.score.copy()), own.problem)
        factor.update_baseline()
        weights, courses = self.weights.double().numpy(), self.schedule.courses(self.motifs)
        undrifted = replace(own, drift=0 * own.drift).quadratic(self.motifs) if own.drift.any() else local
        self.regression = BesideRig(
            factor, local, weights, courses, self.stimulus.shape[1], *rig_parts(own, local), undrifted
        )
        self.activities = list(self._activities())
        self.cells = self._first_cells(torch.from_numpy(of_run.protocol.mean(0)))
        systems, gram = self._systems(torch.from_numpy(local.score - local.score.mean(0)))
        tested = self._evidence(systems, priors(gram, spiking=False)[0])
        excitatory = 1 - self.cells.inhibitory
        synapse = self.cells.weights[:, :count].mean(0) @ excitatory / excitatory.sum().clamp(min=1e-6)
        typical = [self.cells.inhibitory.mean(), synapse, self.cells.usual.mean(), self.cells.threshold[0].mean()]
        shares = self.cells.responses @ self.cells.usual / self.cells.usual.square().sum().clamp(min=1e-12)
        return tested, Setting(gram, self._pairs_seen(), np.array([*typical, *shares], float))

    def _evidence(self, systems: list[System], any_rule: Prior) -> Evidence:
        """A rule is tested beyond the rivals. They would only blur its size, so its `estimate` is made without them."""
        length = self.schedule.intervals.sum()
        found, self.relevances = self.regression.evidence(systems, any_rule)
        tested = self.regression.beyond_rivals(found, systems[0], len(TERMS))
        if self.own.drift.any():  # it may be all the rule's work, so it needs strong evidence beside that too
            bare, own, level = self.regression.without_drift(systems)
            other, relevances = bare.evidence(own, any_rule)
            drifting, still = (pooled([one.of_first(len(TERMS))], [any_rule]).log_evidence for one in (found, other))
            if drifting - self.own.drift_cost * bare.read.mean() < still + level + STRONG_EVIDENCE:
                self.regression, systems, found, self.relevances = bare, own, other, relevances
        if freed := self.regression.freed(systems, any_rule):
            self.regression, systems = freed
            found, self.relevances = self.regression.evidence(systems, any_rule)
        found = found._replace(offset=found.offset - self.regression.without_rule.log_evidence)
        self.estimate = found.of_first(len(TERMS)).lasting(length)
        return tested.lasting(length)

    def _rivals(self) -> Iterator[Float[Tensor, "rivals units features"]]:
        """In each session. Another filter or a common gain moves all cells' decay, coupling or inputs together."""
        mean, courses = self.weights.mean(0), self.regression.courses
        recurrent = torch.arange(mean.shape[1]) < len(mean)
        driven = ~recurrent & (torch.arange(mean.shape[1]) < mean.shape[1] - 1)
        ways = self.regression.turned(torch.stack([torch.eye(*mean.shape), mean * recurrent, mean * driven]))
        for shares in as_floats(np.hstack([courses.wander[:, :_RIVAL_MODES], courses.found[:, :_RIVAL_MOTIFS]])):
            yield (shares[:, None, None, None] * ways).flatten(0, 1)

    def _systems(
        self, noise: Float[Tensor, "sessions units features"]
    ) -> tuple[list[System], Float[np.ndarray, "terms terms"]]:
        """For each lifetime, and the mean inner products of the terms' pushes.

        A session's noise is both in its pushes and in its score, and would seem to foretell the sessions around it. So
        the change of the weights that it imitates goes along as one more column, and is regressed out of each term.
        """
        factor, schedule, grams, overlaps = self.regression.factor, self.schedule, [], []
        gram = factor.gram / len(noise) + np.diag(factor.regulariser.mean(0) + 1e-9)
        rows, columns = (as_floats(np.linalg.pinv(one, 1e-6, hermitian=True)) for one in (factor.metric, gram))
        imitated = rows @ noise @ columns

        def measured(dose: int, pushes: Tensor) -> Tensor:
            if not dose % (1 + len(noise) // _MEASURED):
                grams.append((pushes.flatten(1).double() @ pushes.flatten(1).double().T).numpy())
            session, recorded = schedule.doses.after[dose], bool(schedule.recorded[dose])
            pushes = torch.cat([self.circuit.in_fit(pushes), imitated[[session]] * recorded])
            overlaps.append(pushes.flatten(1).double() @ noise[session].flatten().double() * recorded)
            return self.regression.turned(pushes)

        pushes = (measured(dose, one) for dose, (one, _) in enumerate(self.pushes()))
        sessions = zip(schedule.faded(pushes, KEPT[:, None, None, None]), self._rivals(), strict=True)
        systems = self.regression.systems(
            torch.cat([own, rig.expand(len(own), -1, -1, -1)], 1) for own, rig in sessions
        )
        overlap = torch.stack(overlaps).sum(0)
        purged = torch.column_stack([torch.eye(len(overlap) - 1), -overlap[:-1] / overlap[-1].clamp(min=1e-30)])
        purged = torch.block_diag(purged, torch.eye(len(systems[0].own) - len(overlap)).double())
        return [one.mixed(purged) for one in systems], np.mean(grams, 0)

    def _activities(self) -> Iterator[Activity]:
        data = self.own.data
        earlier = data.earlier(round(self.circuit.units.lag))
        for first, last in zip(data.session_edges[:-1], data.session_edges[1:], strict=True):
            rows = np.random.default_rng(0).permutation(np.arange(first, last - 1))[:_SAMPLES]
            # Row t of the inputs drives the step into sample t. Without a time course, that sample is its response.
            taken = (
                self.outputs[rows],
                self.outputs[earlier[rows]],
                self.stimulus[rows + self.own.layout.link.remembers],
            )
            yield self.circuit.activity(*taken, torch.full([len(rows)], 1 / len(rows)))

    def _first_cells(self, protocol: Protocol) -> Cells:
        """A sender inhibits if its mean weight onto the others is below zero."""
        factor, first = self.regression.factor, self.circuit.for_rule(self.weights[0])
        found, count = factor.posterior, len(first)
        variance = np.square(factor.axes.sum(0)) @ found.variances @ np.square(found.basis[:count]).T
        sent = (factor.baseline[:, :count] * (1 - np.eye(count))).sum(0)
        inhibitory, groups = as_floats(ndtr(-sent / np.sqrt(variance + 1e-30))), torch.arange(self.stimulus.shape[1])

        def with_halved(group: int) -> Activity:
            amplitudes = self.replay.amplitudes / (1 + (groups % STIMULUS_GROUPS == group))
            return self.circuit.replayed(self.replay._replace(amplitudes=amplitudes), self.weights[0], protocol)

        usual, *weaker = map(with_halved, range(-1, STIMULUS_GROUPS))
        responses = 2 * (usual.means - torch.stack([one.means for one in weaker]))
        return Cells(first * (1 - torch.eye(*first.shape)), inhibitory, usual.means, responses, usual.squares)

    def pushes(self) -> Iterator[tuple[Float[Tensor, "terms units units+stimuli"], Cells]]:
        """For each dose, with the cells before it. One between recordings is replayed, if its pulses are known."""
        cells, (_, protocols, sessions) = self.cells, self.schedule.doses
        inputs_learn = self.own.problem.settings.plastic_inputs is not False
        learns = torch.tensor(
            [self.own.layout.link.remembers] * len(cells.usual) + [inputs_learn] * self.stimulus.shape[1]
        )
        for protocol, session, recorded in zip(
            torch.from_numpy(protocols), sessions, self.schedule.recorded, strict=True
        ):
            known, activity = bool(recorded or protocol[self.replayable].any()), self.activities[session]
            if known and not recorded:
                activity = self.circuit.replayed(self.replay, self.weights[session], protocol)
            yield term_pushes(activity, cells) * (learns & known), cells
            cells = cells.after(activity) if known else cells

    def _pairs_seen(self) -> Float[np.ndarray, "bins bins"]:
        rates = torch.cat([one.rates[:_COUNTED_SAMPLES] for one in self.activities]).numpy()
        shares = np.diff([(rates < edge).mean(1) for edge in ACTIVITY_EDGES], axis=0)
        return shares @ shares.T / len(rates)


def as_floats(values: object) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float32)
