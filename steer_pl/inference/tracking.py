"""What a finished generative model makes of each session: its slow state and its drift.

A session's likelihood is linearised where the causal filter puts it, a few times over. So no estimate that a
forecast starts from owes anything to a later session.
"""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions, within
from steer_pl.data.stretches import Stretches
from steer_pl.data.windows import WindowSource
from steer_pl.inference.history import Calibration, Drifts, History
from steer_pl.inference.kalman import DriftStates, PerMode, follow, follow_drift, weigh
from steer_pl.inference.likelihood import NUDGE, Factored, Network, Noise, read_stretches, session_spread, unspoiled
from steer_pl.inference.spike_tracking import track_spike_sessions
from steer_pl.inference.weighting import relative_rates, squared_slopes, weighted
from steer_pl.kernels.filtering import Filter, Samples
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.encoders import Embeddings, Evidence
from steer_pl.model.observation import Drift
from steer_pl.model.standardise import Standardised
from steer_pl.model.steer import Prediction, Steer

_LINEARISATIONS = 4
_FEWEST_SAMPLES = 4_000  # of a long session, however many share `most_samples`
_VALUES_PER_CHUNK = 1 << 20


class Reader:
    """The evidence in some sessions' stretches, near given embeddings and drift."""

    def __init__(self, model: Steer, data: Stretches, network: Network | None = None) -> None:
        assert model.observation is not None
        self.model, self.data, self.observation = model, data, model.observation
        self.network = network or Network.of(model)
        assert isinstance(model.dynamics, LowRankDynamics)
        post, pre = model.dynamics.motifs.factors()
        matrices = torch.cat([model.dynamics.shared()[None], post.T[:, :, None] * pre.T[:, None]])
        self.matrices = matrices.detach() * self.network.step[:, None]
        self.whitening = torch.linalg.cholesky(self.observation.precision.double()).float()

    def slow(self, embeddings: Embeddings, drift: Drift) -> Evidence:
        """Gauss-Newton, by finite differences."""
        errors, noise = self._errors_and_noise(embeddings, drift)
        nudged = (self._errors(embeddings + nudge, drift) for nudge in NUDGE * torch.eye(embeddings.shape[1]))
        changes = [self._whitened(other.sub_(errors)) for other in nudged]
        columns = torch.stack([*changes, self._whitened(errors)]).split(np.diff(self.data.session_edges).tolist(), 1)
        moments = torch.stack([part @ part.T for part in (own.flatten(1).double() for own in columns)]).nan_to_num(
            0, 0, 0
        )
        ridge = 1e-9 * moments.diagonal(dim1=1, dim2=2).sum(1)[:, None, None] + 1e-30
        best = torch.linalg.solve(moments[:, :-1, :-1] + ridge * torch.eye(len(changes)), moments[:, :-1, -1])
        sums = torch.stack([own.sum(1) for own in columns]).double()
        left = (sums[:, -1] - (best[..., None] * sums[:, :-1]).sum(1)).square().mean(1)
        moments *= (noise.trust * unspoiled(left / torch.from_numpy(np.diff(self.data.session_edges))))[:, None, None]
        precision, pulls = moments[:, :-1, :-1] / NUDGE**2, -moments[:, :-1, -1] / NUDGE
        return Evidence(precision, pulls + (precision @ embeddings.double()[..., None])[..., 0])

    def drift(self, embeddings: Embeddings, drift: Drift) -> tuple[PerMode, PerMode]:
        """The precision of each mode of the drift, and the likelihood's pull on it."""
        (errors, noise), own = self._errors_and_noise(embeddings, drift), self.observation
        with torch.enable_grad():
            free = drift.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(noise.loss(self._filter(embeddings, free), self.data), free)
        pull, strengths = -(gradient.flatten(1) @ own.drift_modes.T).nan_to_num(0, 0, 0), own.drift_strengths

        def shown(amounts: PerMode) -> Float[Tensor, "sessions 1"]:
            """How much more or less a session shows of these amounts than an average one is expected to."""
            amounts = amounts * NUDGE / own.drift(amounts).abs().amax((1, 2)).clamp(min=1e-20)[:, None]
            change = self._whitened(self._errors(embeddings, drift + own.drift(amounts)).sub_(errors))
            curvature = self.data.session_sums(change.square_().sum(1)) * noise.trust
            return (curvature / (amounts**2 @ strengths).clamp(min=1e-20)).nan_to_num(0, 0)[:, None]

        # The strengths are approximate. Where they are too low along the step to come, it would overshoot.
        overall = shown((strengths + 1e-2 * strengths.mean() + 1e-20).rsqrt()[None])
        step = pull / (overall * strengths + 1 / own.drift_noise.sum())
        return overall.maximum(shown(step)) * strengths, pull

    def _filter(self, embeddings: Embeddings, drift: Drift) -> Filter:
        return self.network.filter(Factored(self.matrices, self.model.scales(embeddings).detach()), drift, self.data)

    def _errors(self, embeddings: Embeddings, drift: Drift) -> Samples:
        return self._filter(embeddings, drift).record(self.data)[0]

    def _whitened(self, errors: Samples) -> Samples:
        return self.data.weighted(errors) @ self.whitening

    def _errors_and_noise(self, embeddings: Embeddings, drift: Drift) -> tuple[Samples, Noise]:
        model, own, precision = self._filter(embeddings, drift), self.network.instrument, self.observation.precision
        errors, states = model.record(self.data)
        if growth := float(self.observation.growth):
            if self.model.settings.observation == "counts":
                relative = relative_rates(self.data, errors, own.level + own.knee / 2)
            else:
                relative = squared_slopes(model, self.data, errors, states)
            self.data = weighted(self.data, relative, growth)
        trust = self.observation.usual_spread / session_spread(errors, self.data, precision)
        return errors, Noise(precision, trust.nan_to_num(1).clamp(max=1))


@torch.no_grad()
def track_sessions(
    model: Steer,
    calibration: Calibration,
    description: Description,
    source: WindowSource,
    known: History | tuple[Embeddings, Drift],
    seen: Sessions,
) -> History:
    """`source` holds the last sessions of `description`. `known` is either the history of the earlier ones, or the
    embeddings and drift that the fit found for the `seen` sessions."""
    if model.spiking:
        return track_spike_sessions(model, calibration, description, source, known, seen)
    assert model.observation is not None
    count, size, units = len(description.times), model.embedding_size, model.state.units
    skipped, series, drive = (
        count - source.recordings.sessions,
        description.series,
        model.law.recorded_drive(description),
    )
    evidence = Evidence(torch.zeros(count, size, size).double(), torch.zeros(count, size).double())
    drift_evidence, observation = torch.zeros(2, count, 2 * units), model.observation
    plastic, each = calibration.noise is not None, max(_FEWEST_SAMPLES, model.settings.most_samples // count)

    def readers(sessions: Sessions) -> list[tuple[Sessions, Reader]]:
        samples = sum(map(len, source.stretches(sessions[0] - skipped, each)))
        chunks = np.array_split(sessions, min(len(sessions), 1 + len(sessions) * samples * units // _VALUES_PER_CHUNK))
        return [(part, Reader(model, read_stretches(model, source, part - skipped, each))) for part in chunks]

    def drift_states() -> DriftStates:
        return follow_drift(observation.drift_noise, drift_evidence[0], drift_evidence[1], series, drive[:, -1])

    def read_drift(part: Sessions, reader: Reader, embeddings: Embeddings, amounts: PerMode) -> None:
        precision, pull = reader.drift(embeddings[part], observation.drift(amounts[part]))
        drift_evidence[:, part] = torch.stack([precision, precision * amounts[part] + pull])

    if not plastic:
        nothing = torch.zeros(count, size)
        return History(nothing, nothing, nothing, None)
    if isinstance(known, History):
        assert known.evidence is not None and known.drift is not None
        evidence.precision[:skipped], evidence.information[:skipped] = known.evidence
        drift_evidence[:, :skipped] = torch.stack([known.drift.precision, known.drift.information])
        new = np.arange(skipped, count)
    else:
        amounts = (known[1].flatten(1).double() @ torch.linalg.pinv(observation.drift_modes.double())).float()
        for part, reader in readers(seen):
            evidence.precision[part], evidence.information[part] = reader.slow(known[0][part], known[1][part])
            read_drift(part, reader, known[0], amounts)
        new = np.setdiff1d(np.arange(count), seen)

    if len(new):
        reading, embeddings = readers(new), follow(model.law, calibration, evidence, series, drive).current
        for one in series:  # a long free run could start far off, so each starts from the last known session
            unknown = np.isin(one, new)
            latest = np.maximum.accumulate(np.where(unknown, 0, np.arange(len(one))))
            embeddings[one] = embeddings[one[latest]]
        for _ in range(_LINEARISATIONS):
            amounts = drift_states().current
            drift = observation.drift(amounts)
            for part, reader in reading:
                evidence.precision[part], evidence.information[part] = reader.slow(embeddings[part], drift[part])
            embeddings = follow(model.law, calibration, evidence, series, drive).current
            for part, reader in reading:
                read_drift(part, reader, embeddings, amounts)

    states = follow(model.law, calibration, evidence, series, drive)
    # Held-out sessions must not colour the estimates of the earlier ones.
    states.pooled[seen] = follow(model.law, calibration, evidence, within(series, seen), drive).pooled[seen]
    causal, _, pooled = drift_states()
    drifts = Drifts(observation.drift(causal), observation.drift(pooled), *drift_evidence)
    return History(evidence.estimate().float(), states.pooled, states.causal, evidence, drifts)


@torch.no_grad()
def cross_predict(
    model: Steer, data: Standardised, mean: np.ndarray, covariance: np.ndarray, drift: Drift
) -> Prediction:
    """Predict the even windows with what the odd ones add to the expected embeddings, and the reverse."""
    predicted = torch.empty_like(data.activity[..., 1:, :])
    for scored, other in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
        reader, embeddings = window_reader(model, data.part(other), drift), torch.from_numpy(mean).float()
        for _ in range(2):
            sessions = zip(mean, covariance, *(part.numpy() for part in reader.slow(embeddings, drift)), strict=True)
            embeddings = torch.from_numpy(np.array([weigh(*session)[0] for session in sessions])).float()
        predicted[:, scored] = model.predict(data.part(scored), model.scales(embeddings), drift=drift)
    return predicted


def window_reader(model: Steer, data: Standardised, drift: Drift) -> Reader:
    """Each window as a stretch. It may begin in the middle of a trial, so it starts from its first sample."""
    assert model.observation is not None
    signal = model.state.encode(data.activity, data.subject)
    sessions, windows, length, units = signal.shape
    weights = torch.ones(1, units)
    if data.observed.stride(-1):
        seen = data.observed.amin(-1, keepdim=True) if model.latent else model.state.pooled_mean(data.observed) > 0
        weights = seen.float().expand_as(signal).flatten(0, 2)
    inputs = torch.cat([data.inputs[:, :, :1], data.inputs], 2).flatten(0, 2)
    edges, first_stretch = np.arange(sessions * windows + 1) * length, np.arange(sessions + 1) * windows
    starts = torch.stack(model.observation.start(signal[:, :, 0], drift), 2).flatten(0, 1)
    return Reader(
        model,
        Stretches(signal.flatten(0, 2), weights, inputs, edges, first_stretch),
        Network.of(model)._replace(starts=starts),
    )
