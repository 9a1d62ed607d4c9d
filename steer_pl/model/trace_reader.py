"""The Gaussian factor of traces on the scales and on the drift, under a model whose motifs are fixed."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Filter, Samples
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.encoders import Embeddings, Evidence
from steer_pl.model.interference import Interference
from steer_pl.model.observations import LINKS
from steer_pl.model.observations.link import Link
from steer_pl.model.observations.network import NUDGE, Factored, Network
from steer_pl.model.observations.noise import Noise, session_spread, unspoiled, weighted
from steer_pl.model.observations.rig import Drift
from steer_pl.model.standardise import Standardised
from steer_pl.model.steer import Steer

PerMode = Float[Tensor, "sessions modes"]


class TraceReader:
    """The evidence in some sessions' stretches, near given embeddings and drift."""

    def __init__(self, model: Steer, data: Stretches, network: Network | None = None) -> None:
        assert model.observation is not None
        self.model, self.data, self.observation = model, data, model.observation
        self.network, self.recorded, self.is_mended = network or model.network(), data, False
        assert isinstance(model.dynamics, LowRankDynamics)
        post, pre = model.dynamics.motifs.factors()
        matrices = torch.cat([model.dynamics.shared()[None], post.T[:, :, None] * pre.T[:, None]])
        self.matrices = matrices.detach() * self.network.step[:, None]
        self.whitening = torch.linalg.cholesky(self.observation.precision.double()).float()

    def mend(self, embeddings: Embeddings, drift: Drift) -> None:
        """Take out what the rig added, as the fit did."""
        if (usual := self.observation.usual).whitening.any():
            weights, link = Factored(self.matrices, self.model.scales(embeddings).detach()), self._link
            found = Interference(self.recorded, self.network, weights, drift, link, self.model.blueprint.stimuli)
            found.remove(self.network.instrument.level, self.model.ones(), known=usual)
            self.data, self.is_mended = found.data, True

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
        precision, score = moments[:, :-1, :-1] / NUDGE**2, -moments[:, :-1, -1] / NUDGE
        return Evidence(precision, score + (precision @ embeddings.double()[..., None])[..., 0])

    def drift(self, embeddings: Embeddings, drift: Drift) -> tuple[PerMode, PerMode]:
        """The precision of each mode of the drift, and the likelihood's score on it."""
        (errors, noise), own = self._errors_and_noise(embeddings, drift), self.observation
        with torch.enable_grad():
            free = drift.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(noise.loss(self._filter(embeddings, free), self.data), free)
        score, strengths = -(gradient.flatten(1) @ own.drift_modes.T).nan_to_num(0, 0, 0), own.drift_precision

        def shown(amounts: PerMode) -> Float[Tensor, "sessions 1"]:
            """How much more or less a session shows of these amounts than an average one is expected to."""
            amounts = amounts * NUDGE / own.drift(amounts).abs().amax((1, 2)).clamp(min=1e-20)[:, None]
            change = self._whitened(self._errors(embeddings, drift + own.drift(amounts)).sub_(errors))
            curvature = self.data.session_sums(change.square_().sum(1)) * noise.trust
            return (curvature / (amounts**2 @ strengths).clamp(min=1e-20)).nan_to_num(0, 0)[:, None]

        # The strengths are approximate. Where they are too low along the step to come, it would overshoot.
        overall = shown((strengths + 1e-2 * strengths.mean() + 1e-20).rsqrt()[None])
        step = score / (overall * strengths + 1 / own.drift_noise.sum())
        return overall.maximum(shown(step)) * strengths, score

    @property
    def _link(self) -> Link:
        return LINKS[self.model.settings.observation]

    def _filter(self, embeddings: Embeddings, drift: Drift) -> Filter:
        return self.network.filter(Factored(self.matrices, self.model.scales(embeddings).detach()), drift, self.data)

    def _errors(self, embeddings: Embeddings, drift: Drift) -> Samples:
        return self._filter(embeddings, drift).record(self.data)[0]

    def _whitened(self, errors: Samples) -> Samples:
        return self.data.weighted(errors) @ self.whitening

    def _errors_and_noise(self, embeddings: Embeddings, drift: Drift) -> tuple[Samples, Noise]:
        model, own, precision = self._filter(embeddings, drift), self.network.instrument, self.observation.precision
        errors, states = model.record(self.data)
        if not self.is_mended and (growth := self.observation.usual.growth):
            relative = self._link.relative_variance(model, self.data, errors, states, own.level + own.knee / 2)
            assert relative is not None
            self.data = weighted(self.recorded, relative, growth)
        trust = self.observation.usual_spread / session_spread(errors, self.data, precision)
        return errors, Noise(precision, trust.nan_to_num(1).clamp(max=1))


def window_reader(model: Steer, data: Standardised, drift: Drift) -> TraceReader:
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
    starts = torch.stack(model.observation.first_state(signal[:, :, 0], drift), 2).flatten(0, 1)
    return TraceReader(
        model,
        Stretches(signal.flatten(0, 2), weights, inputs, edges, first_stretch),
        model.network()._replace(starts=starts),
    )
