"""Maps between standardised recordings y and the network's state h."""

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from steer_pl.errors import SteerError
from steer_pl.model.settings import Blueprint

Activity = Float[Tensor, "sessions *time channels"]
States = Float[Tensor, "sessions *time units"]
Subjects = Int[Tensor, "sessions"]


class RecordedState(nn.Module):
    """h = y, so that connectivity is between the recorded channels."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.units = blueprint.channels

    def read_in(self, activity: Activity, subject: Subjects) -> Activity:
        return activity

    def encode(self, activity: Activity, subject: Subjects) -> States:
        return activity

    def decode(self, states: States, subject: Subjects) -> Activity:
        return states

    def onto_channels(self, rows: Float[Tensor, "*batch units n"]) -> Float[Tensor, "*batch shown n"]:
        """From the state's units to those between which connectivity is shown."""
        return rows

    def between_channels(self, weights: Float[Tensor, "*batch units features"]) -> Float[Tensor, "*batch shown shown"]:
        """The recurrent weights, which are the first columns."""
        return self.onto_channels(self.onto_channels(weights[..., : self.units].mT).mT)

    def pooled_mean(self, values: Float[Tensor, "*batch channels"]) -> Float[Tensor, "*batch units"]:
        return values

    @property
    def sizes(self) -> Float[Tensor, "units"]:
        """How many channels each unit stands for."""
        return torch.ones(self.units)


class PooledState(RecordedState):
    """h = E y, where a row of E has unit norm and is even over one pool of like channels, and y ≈ L h.

    Connectivity between the channels is then L W Lᵀ, which is formed only when it is asked for.
    """

    pool: Int[Tensor, "channels"]
    lift: Float[Tensor, "channels units"]

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        self.units = blueprint.pools
        self.register_buffer("pool", torch.arange(blueprint.channels) % self.units)
        self.register_buffer("lift", torch.zeros(blueprint.channels, self.units))

    def encode(self, activity: Activity, subject: Subjects | None = None) -> States:
        """A pool is missing only where all of its channels are."""
        members = torch.eye(self.units).to(activity)[self.pool]
        if not activity.sum().isnan():
            return activity @ (members / members.sum(0).sqrt())
        return activity.nan_to_num() @ members / ((~activity.isnan()).to(members) @ members) * members.sum(0).sqrt()

    def decode(self, states: States, subject: Subjects) -> Activity:
        return states @ self.lift.T

    def onto_channels(self, rows: Float[Tensor, "*batch units n"]) -> Float[Tensor, "*batch channels n"]:
        return self.lift.to(rows) @ rows

    def pooled_mean(self, values: Float[Tensor, "*batch channels"]) -> Float[Tensor, "*batch units"]:
        return self.encode(values) / self.sizes.sqrt()

    @property
    def sizes(self) -> Float[Tensor, "units"]:
        return self.pool.bincount().float()


class LiftedState(RecordedState):
    """h = E y + e for a fixed random E and e. Many tanh units can then bend the flow of a few channels."""

    lift: Float[Tensor, "units channels"]
    offset: Float[Tensor, "units"]
    projection: Float[Tensor, "channels units"]

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        self.units = blueprint.settings.hidden_size
        if self.units < blueprint.channels:
            raise SteerError(f"A lifted state needs a model.hidden_size of at least {blueprint.channels}.")
        self.register_buffer("lift", torch.randn(self.units, blueprint.channels) / blueprint.channels**0.5)
        self.register_buffer("offset", 2 * torch.randn(self.units))
        self.register_buffer("projection", torch.linalg.pinv(self.lift))

    def encode(self, activity: Activity, subject: Subjects) -> States:
        return activity @ self.lift.T + self.offset

    def decode(self, states: States, subject: Subjects) -> Activity:
        return (states - self.offset) @ self.projection.T


class LearnedState(RecordedState):
    """The paper's: an MLP encoder and a linear or identity decoder, optionally wrapped per subject."""

    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__(blueprint)
        settings, channels = blueprint.settings, blueprint.channels
        linear = settings.decoder == "linear"
        self.units = settings.hidden_size if linear else channels
        self.encoder = nn.Sequential(nn.Linear(channels, self.units), nn.ELU(), nn.Linear(self.units, self.units))
        self.decoder = nn.Linear(self.units, channels) if linear else nn.Identity()
        self.subject_in = _SubjectAffine(blueprint) if settings.per_subject else None
        self.subject_out = _SubjectAffine(blueprint) if settings.per_subject else None

    def read_in(self, activity: Activity, subject: Subjects) -> Activity:
        return activity if self.subject_in is None else self.subject_in(activity, subject)

    def encode(self, activity: Activity, subject: Subjects) -> States:
        return self.encoder(self.read_in(activity, subject))

    def decode(self, states: States, subject: Subjects) -> Activity:
        shared = self.decoder(states)
        return shared if self.subject_out is None else self.subject_out(shared, subject)


class _SubjectAffine(nn.Module):
    def __init__(self, blueprint: Blueprint) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.eye(blueprint.channels).repeat(blueprint.subjects, 1, 1))
        self.bias = nn.Parameter(torch.zeros(blueprint.subjects, 1, blueprint.channels))

    def forward(self, activity: Activity, subject: Subjects) -> Activity:
        return torch.baddbmm(self.bias[subject], activity.flatten(1, -2), self.weight[subject]).view_as(activity)


STATES = {"recording": RecordedState, "lifted": LiftedState, "mlp": LearnedState}
