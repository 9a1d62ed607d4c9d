"""The one model. The paper's architecture, its extensions and the baselines are choices of its parts.

z^k = encoder(session k)     c^k = M z^k + b     z^{k+1} ≈ law(z^k, ū^k)     ŷ = decode(dynamics(c^k))
"""

from dataclasses import replace
from typing import Any

import geotorch
import torch
from jaxtyping import Float
from torch import Tensor, nn

from steer_pl.data.windows import Windows
from steer_pl.model.baselines import HierarchicalPlrnn, MetaDynamical, SessionRidge
from steer_pl.model.dynamics import Dynamics, HiddenDynamics, LowRankDynamics, Scales
from steer_pl.model.encoders import Embeddings, Evidence, LearnedEncoder, Solver, overdispersion
from steer_pl.model.laws import build_law
from steer_pl.model.observations.network import Network
from steer_pl.model.observations.rig import Drift, Rig
from steer_pl.model.point_process import PointProcess
from steer_pl.model.settings import Blueprint
from steer_pl.model.standardise import Standardised, Standardiser
from steer_pl.model.state import STATES, PooledState

_DYNAMICS = {
    "steer": LowRankDynamics,
    "plrnn": HierarchicalPlrnn,
    "mdssm": MetaDynamical,
    "ridge": SessionRidge,
}

Prediction = Float[Tensor, "sessions windows horizon channels"]


class Steer(nn.Module):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.blueprint, self.settings = blueprint, blueprint.settings
        settings = self.settings
        self.standardiser = Standardiser(blueprint.channels, blueprint.stimuli, bool(settings.stimulus_products))
        self.state = (PooledState if blueprint.pools else STATES[settings.state])(blueprint)
        self.spiking, sizes = settings.observation == "spikes", (self.state.units, self.standardiser.inputs)
        dynamics = HiddenDynamics if blueprint.generative else _DYNAMICS[settings.dynamics]
        self.dynamics: Dynamics = (
            PointProcess(settings, *sizes, blueprint.sources) if self.spiking else dynamics(settings, *sizes)
        )
        self.observation = Rig(self.state.units) if blueprint.generative and not self.spiking else None
        rank = self.dynamics.rank
        learned = settings.encoder in ("mlp", "gru")
        self.embedding_size = settings.embedding_size if learned and settings.dynamics == "steer" else rank
        self.encoder: LearnedEncoder | Solver | None = None
        if learned:
            inputs = 2 * blueprint.channels + self.standardiser.inputs
            outputs = self.embedding_size * (2 if settings.dynamics == "mdssm" else 1)
            self.encoder = LearnedEncoder(settings.encoder == "gru", inputs, settings.encoder_size, outputs)
        elif settings.encoder == "solver" and settings.dynamics == "steer" and not blueprint.generative:
            self.encoder = Solver(settings.span or 1)
        self.readout: nn.Linear | None = None
        if settings.dynamics == "steer":
            self.readout = nn.Linear(self.embedding_size, rank).requires_grad_(learned)
            if learned:  # unit rows, or the slow loss is met by shrinking z and growing M
                geotorch.sphere(self.readout, "weight")
            else:
                nn.init.eye_(self.readout.weight)
        self.law = build_law(blueprint, self.embedding_size)

    @property
    def latent(self) -> bool:
        return self.settings.state != "recording"

    def blank(self, seed: int, **settings: Any) -> "Steer":
        """A new model with this one's sizes, scaling and state, and with these settings changed."""
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            model = Steer(replace(self.blueprint, settings=replace(self.settings, **settings)))
        model.standardiser, model.state = self.standardiser, self.state
        return model

    def of_subject(self, index: int) -> "Steer":
        """With that subject's read-in and read-out as its only ones."""
        own = self.blank(0)
        own.blueprint = replace(self.blueprint, subjects=1)
        own.state, whole = type(self.state)(own.blueprint), self.state_dict()
        own.load_state_dict({name: x[[index]] if name.startswith("state.subject_") else x for name, x in whole.items()})
        return own.eval().requires_grad_(False)

    def network(self) -> Network:
        """Of a model of traces."""
        own, rig = self.dynamics, self.observation
        assert rig is not None
        step, gain, centre, origin = (x.detach() for x in (own.step(), own.log_gain.exp(), own.centre, own.origin))
        return Network(
            own.rate_form, step, gain, centre, origin, rig.instrument, rig.axes, rig.feedback, self.settings.fused
        )

    def evidence(self, data: Standardised) -> Evidence | None:
        """How firmly each session's data fix its embedding. Only the solver knows."""
        if not isinstance(self.encoder, Solver):
            return None
        return self.encoder(self.dynamics, self.readout, self.state.encode(data.activity, data.subject), data)

    def discounted(self, evidence: Evidence, data: Standardised) -> Evidence:
        """The same estimates, held less firmly in sessions that the model cannot fit."""
        assert isinstance(self.encoder, Solver) and isinstance(self.dynamics, LowRankDynamics)
        states, scales = self.state.encode(data.activity, data.subject), self.scales(evidence.estimate())
        factor = overdispersion(self.dynamics, self.encoder, scales, states, data)
        return Evidence(evidence.precision / factor[:, None, None], evidence.information / factor[:, None])

    def embed(self, data: Standardised) -> Embeddings:
        if isinstance(self.encoder, LearnedEncoder):
            return self.encode(data)[:, : self.embedding_size]
        if isinstance(self.dynamics, SessionRidge):
            return self.dynamics.solve(self.state.encode(data.activity, data.subject), data)
        evidence = self.evidence(data)
        if evidence is None:
            return data.activity.new_zeros(len(data.activity), self.embedding_size)
        return evidence.estimate().to(data.activity.dtype)

    def encode(self, data: Standardised) -> Float[Tensor, "sessions outputs"]:
        """A learned encoder's output: the embedding, and for MD-SSM its log variance after it."""
        assert isinstance(self.encoder, LearnedEncoder)
        activity = self.state.read_in(data.activity, data.subject)
        changes = activity.diff(dim=-2) / self.standardiser.step_size
        steps = torch.cat([activity[..., :-1, :], changes, data.inputs], -1)
        return self.encoder(steps, data.observed[..., 0, :].amax(-1))

    def scales(self, embeddings: Float[Tensor, "*batch embedding"]) -> Float[Tensor, "*batch rank"]:
        return embeddings if self.readout is None else self.readout(embeddings.to(self.readout.bias.dtype))

    def predict(
        self, data: Standardised, scales: Scales, forcing: float = 0.0, drift: Drift | None = None
    ) -> Prediction:
        """Roll out from each window's first sample. Only the PLRNN, and only in training, uses `forcing`."""
        if isinstance(self.dynamics, PointProcess):  # a count says too little of its state to start from
            return self.dynamics.counts(data.inputs, scales, drift)
        start = self.state.encode(data.activity[:, :, 0], data.subject)
        if self.observation is not None:
            start, trace = self.observation.first_state(start, drift)
            return self.state.decode(
                self.observation(self.dynamics(start, data.inputs, scales), trace, drift), data.subject
            )
        if forcing and isinstance(self.dynamics, HierarchicalPlrnn):
            teacher = self.state.encode(data.activity, data.subject)
            return self.state.decode(self.dynamics(start, data.inputs, scales, teacher, forcing), data.subject)
        return self.state.decode(self.dynamics(start, data.inputs, scales), data.subject)

    def predict_recorded(self, windows: Windows, scales: Scales) -> Prediction:
        return self.standardiser.restore(self.predict(self.standardiser(windows), scales))

    def cross_predict(self, data: Standardised) -> Prediction:
        """Predict the even windows with scales inferred from the odd ones, and the reverse."""
        predicted = torch.empty_like(data.activity[..., 1:, :])
        for scored, other in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
            predicted[:, scored] = self.predict(data.part(scored), self.scales(self.embed(data.part(other))))
        return predicted

    def ones(self) -> Float[Tensor, "units"]:
        """What the state gains if every channel's recorded value rises by 1."""
        return self.state.encode(1 / self.standardiser.scale, torch.zeros(1).long())

    def unit_scale(self) -> Float[Tensor, "units"]:
        """Recorded units per standardised unit of each channel; ones where the state is latent."""
        return torch.ones_like(self.dynamics.centre) if self.latent else self.standardiser.scale

    def factors(self) -> tuple[Float[Tensor, "shown rank"], Float[Tensor, "shown+inputs rank"]]:
        """The motifs, over the units that `connectivity` shows and then the inputs."""
        assert isinstance(self.dynamics, LowRankDynamics)
        (post, pre), lifted = self.dynamics.motifs.factors(), self.state.onto_channels
        return lifted(post), torch.cat([lifted(pre[: len(post)]), pre[len(post) :]])

    def connectivity(self, scales: Scales) -> Float[Tensor, "sessions units units"]:
        """[post, pre], in recorded units unless latent."""
        scale = self.unit_scale()
        return self.state.between_channels(self.dynamics.weights(scales)) * (scale[:, None] / scale)

    def input_weights(self, scales: Scales) -> Float[Tensor, "sessions units stimuli"]:
        """The response to each stimulus channel, at the mean stimulus."""
        weights = self.dynamics.weights(scales)[..., self.state.units :][..., : self.blueprint.stimuli]
        return self.state.onto_channels(weights) * self.unit_scale()[:, None] / self.standardiser.stimulus_scale

    def excitability(self, scales: Scales) -> Float[Tensor, "sessions units"]:
        """The constant drive to each unit."""
        return self.state.onto_channels(self.dynamics.weights(scales)[..., -1:])[..., 0] * self.unit_scale()


def squared_error(data: Standardised, predicted: Prediction) -> Float[Tensor, "sessions"]:
    """Each session's mean over all entries, with zero for the missing: batches of one size then average exactly."""
    error = predicted - data.activity[..., 1:, :]
    if data.observed.stride(-1):
        error = error * data.observed[..., 1:, :]
    return error.square().mean((1, 2, 3))
