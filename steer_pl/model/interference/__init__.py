"""What the rig added to each session, as the filter's errors show it. Each part is free in every session.

trigger.py     the lag between the saved stimulus and the given one
artefacts.py   signals of known time course and unknown size: the stimulator's, and a trend such as bleaching
reference.py   the share of the other channels that each of them takes in or loses
shared.py      signals of unknown time course that the channels share: arousal, neuropil, hum and movement
tails.py       noise that is larger in some channel, or in some sample

A part is taken only where the evidence for it is strong, so a clean recording is left as it is. Gains and offsets are
slow, and are fitted across the sessions in `inference.traces.drift`.
"""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Samples
from steer_pl.model.interference.artefacts import Artefacts, Found
from steer_pl.model.interference.reference import Reference, taken_in
from steer_pl.model.interference.response import Response, whitening
from steer_pl.model.interference.shared import Directions, SharedSignals
from steer_pl.model.interference.tails import noisiness, tail_weights
from steer_pl.model.interference.trigger import delayed, lag_evidence, likeliest_lags
from steer_pl.model.observations.link import Link
from steer_pl.model.observations.network import NUDGE, Factored, Network
from steer_pl.model.observations.noise import weighted
from steer_pl.model.observations.rig import Drift, PerUnit, Usual

_IMITATED = 4
_REPEATS = 2  # the filter's response is known only roughly, so what is left is taken out again
KINDS = ("lag", "artefact", "trend", "reference", "shared", "noisy", "outlying")


class Interference:
    """`remove` leaves the rest in `data`, with each sample's weight."""

    data: Stretches
    errors: Samples
    states: Samples

    def __init__(
        self, recorded: Stretches, network: Network, weights: Factored, drift: Drift, link: Link, stimuli: int
    ) -> None:
        self.network, self.weights, self.drift, self.link, self.stimuli = network, weights, drift, link, stimuli
        self.response, self.usual = Response.of(network), Usual.none(len(network.step))
        self.cost = 0.0  # in log evidence, of all that was taken out
        # A lag in samples, the root mean square of each signal, and the shares of the channels and of the samples.
        self.sizes: Float[Tensor, "sessions kinds"] = torch.zeros(recorded.sessions, len(KINDS))
        self._read(recorded)

    def remove(self, zero: PerUnit, ones: PerUnit, shared: bool = True, known: Usual | None = None) -> Samples:
        """Returns the errors that a response has to stand out of, which include some of the shared signals.

        `zero` is where a recorded zero lies, and `ones` is how far a recorded 1 lies from it."""
        self.known, self.usual = known, known or self.usual
        if timed := self.link.additive and self.link.remembers:
            self._remove_timed()
            self._remove_reference(ones)
        errors, model = self.errors, self.network.filter(self.weights, self.drift, self.data)
        if (relative := self.link.relative_variance(model, self.data, errors, self.states, zero)) is not None:
            growth = known.growth if known else self.link.growth(self.data, errors, relative, zero)
            self.data, self.usual = weighted(self.data, relative, growth), self.usual._replace(growth=growth)
        if timed and shared:
            errors = self._remove_shared()
        if self.link.additive:
            self._weigh()
        return errors

    def _remove_timed(self) -> None:
        """Both show at the stimulus's edges. Artefacts can imitate a lag, but a lag only a little of an artefact."""
        artefacts = Artefacts(self.data, self.response, self.stimuli)
        found, (lags, evidence) = self._artefacts(artefacts), self._lags()
        if lag_first := evidence > found.evidence / _IMITATED:
            self._delay(lags)
            found = self._artefacts(artefacts := Artefacts(self.data, self.response, self.stimuli))
        before = self.data
        for remaining in range(_REPEATS, -1, -1) if found.evidence else ():
            parts = artefacts.signals(found.sizes)
            self._read(_less(before, parts[0] + parts[1]))
            if remaining:
                found = self._artefacts(artefacts, found.sizes)
            else:
                self.cost += found.cost
                self._note("artefact", parts[0])
                self._note("trend", parts[1])
        if evidence and not lag_first:
            self._delay(self._lags()[0])

    def _artefacts(self, artefacts: Artefacts, removed: Tensor | None = None) -> Found:
        if not self.known:
            white = whitening(self.errors)
            if removed is None:
                trend = artefacts.trend(self.errors, white)
            else:
                trend = normalize(torch.linalg.solve(self.usual.whitening.T, self.usual.trend) @ white, dim=0)
            self.usual = self.usual._replace(whitening=white, trend=trend)
        return artefacts.fitted(self.errors, self.usual.whitening, self.usual.trend, removed)

    def _remove_reference(self, ones: PerUnit) -> None:
        """Without the motifs and the channels' gains, which would have taken up a part of it."""
        data, known = self.data, self.known
        if not (self.stimuli and self.usual.loadings.numel()) or (known and not known.reference):
            return
        offsets = self.drift * torch.tensor([[0], [1]])
        model = self.network.filter(self.weights._replace(scales=0 * self.weights.scales), offsets, data)
        errors, signal = model.record(data)[0], taken_in(data, ones, self.usual.unevenness)

        def effect(signal: Samples) -> Samples:
            return (errors - model.record(_less(data, NUDGE * signal))[0]) / NUDGE

        reference = Reference(data, self.response, self.stimuli, self.usual.whitening, effect)
        if known:
            shares = reference.known(errors, signal, known.reference)
        elif found := reference.found(errors, signal):
            self.usual = self.usual._replace(reference=found.variance, unevenness=found.unevenness)
            shares, signal, self.cost = (
                found.of_sessions,
                taken_in(data, ones, found.unevenness),
                self.cost + found.cost,
            )
        else:
            return
        self._read(_less(data, shares[data.session_of_sample, None] * signal))
        self.sizes[:, KINDS.index("reference")] = shares

    def _remove_shared(self) -> Samples:
        data, network = self.data, self.network._replace(feedback=0 * self.network.feedback)
        errors = network.filter(self.weights, self.drift, data).record(data)[0]
        known = self.known and Directions(*self.known[-4:])
        if (found := SharedSignals(errors, data, self.response, self.stimuli).found(known)) is None:
            return self.errors
        self.usual, self.cost = self.usual._replace(**found.directions._asdict()), self.cost + found.cost
        self._read(_less(data, found.whole))
        self._note("shared", found.whole)
        return self.errors + self.response.to_errors(found.harmful, data) * data.predicted

    def _weigh(self) -> None:
        """A noisy channel counts for less, and corrects the state less, unless only its gain is larger."""
        data, gains = self.data, self.drift[:, 0].exp()
        times, variance = noisiness(data.weighted(self.errors), data, self.known and self.known.variance)
        self.usual = self.usual._replace(variance=variance)
        if (times > 1).any():
            weights = data.weights * times.rsqrt()[data.session_of_sample]
            data = replace(data, weights=weights, clarity=(gains / times.sqrt()).clamp(max=1) ** (times > 1))
        if (tails := tail_weights(data.weighted(self.errors), data)) is not None:
            data = replace(data, weights=data.weights * tails)
            self.sizes[:, KINDS.index("outlying")] = data.session_means((tails < 0.5).float().mean(1))
        self.data, self.sizes[:, KINDS.index("noisy")] = data, (times > 2).float().mean(1)

    def _lags(self) -> tuple[Float[Tensor, "sessions"], float]:
        if not self.data.inputs[:, : (stimuli := self.stimuli)].any():
            return torch.zeros(self.data.sessions), 0.0
        silent = self.data.inputs * (torch.arange(self.data.inputs.shape[1]) >= stimuli)
        evoked = self._record(replace(self.data, inputs=silent))[0].sub_(self.errors)
        white = self.usual.whitening
        evidence = lag_evidence(self.errors @ white, evoked @ white, self.data, self.response, stimuli)
        lags, usual, gained = likeliest_lags(evidence, self.known and self.known.lag)
        self.usual = self.usual._replace(lag=usual)
        return lags, gained

    def _delay(self, lags: Float[Tensor, "sessions"]) -> None:
        if lags.any():
            self._read(replace(self.data, inputs=delayed(self.data.inputs, self.data, lags)))
            self.sizes[:, KINDS.index("lag")] = lags
            self.cost += 3 * float(lags.count_nonzero())

    def _read(self, data: Stretches) -> None:
        self.data, (self.errors, self.states) = data, self._record(data)

    def _record(self, data: Stretches) -> tuple[Samples, Samples]:
        return self.network.filter(self.weights, self.drift, data).record(data)

    def _note(self, kind: str, signals: Samples) -> None:
        self.sizes[:, KINDS.index(kind)] = self.data.session_means(signals.square().mean(1)).sqrt()


def _less(data: Stretches, signals: Samples) -> Stretches:
    return replace(data, activity=data.activity - signals)
