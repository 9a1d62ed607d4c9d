"""Whole trials and unbroken runs of samples, end to end in one array. The likelihood reads these."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from steer_pl.data.tiling import running_total


@dataclass(frozen=True)
class Stretches:
    """In the model's units. A missing sample is zero, and has zero weight."""

    activity: Float[Tensor, "samples units"]
    weights: Float[Tensor, "#samples units"]
    inputs: Float[Tensor, "samples inputs"]  # row t drives the step into sample t
    edges: Int[np.ndarray, "stretches+1"]
    first_stretch: Int[np.ndarray, "sessions+1"]
    device: torch.device = torch.device("cpu")  # on which the filter runs over them
    clarity: Float[Tensor, "sessions units"] | None = None  # the share of its usual correction that a channel gives

    @cached_property
    def on_device(self) -> tuple[Tensor, ...]:
        """The activity, the weights and the inputs."""
        return tuple(part.to(self.device) for part in (self.activity, self.weights, self.inputs))

    @property
    def sessions(self) -> int:
        return len(self.first_stretch) - 1

    @cached_property
    def session_edges(self) -> Int[np.ndarray, "sessions+1"]:
        return self.edges[self.first_stretch]

    @cached_property
    def session_of_stretch(self) -> Int[np.ndarray, "stretches"]:
        return np.repeat(np.arange(self.sessions), np.diff(self.first_stretch))

    @cached_property
    def session_of_sample(self) -> Int[np.ndarray, "samples"]:
        return np.repeat(np.arange(self.sessions), np.diff(self.session_edges))

    @cached_property
    def predicted(self) -> Bool[Tensor, "samples units"]:
        """Where the filter makes a prediction that is scored: not at a stretch's start, nor at a missing value."""
        mask = (self.weights > 0).expand_as(self.activity).clone()
        mask[self.edges[:-1]] = False
        return mask

    @cached_property
    def scored_by_unit(self) -> Int[Tensor, "units"]:
        if len(self.weights) == 1:
            return (self.weights[0] > 0) * (len(self.activity) - len(self.edges) + 1)
        return torch.from_numpy(np.count_nonzero(self.predicted.numpy(), 0))

    @cached_property
    def scored_by_session(self) -> Float[Tensor, "sessions"]:
        seen = np.broadcast_to(np.count_nonzero(self.weights.numpy(), 1), len(self.activity)).astype(np.float32)
        seen[self.edges[:-1]] = 0
        return self.session_sums(torch.from_numpy(seen))

    def weighted(self, errors: Float[Tensor, "samples units"]) -> Float[Tensor, "samples units"]:
        """Perhaps `errors` itself."""
        return errors if len(self.weights) == 1 and self.weights.eq(1).all() else errors * self.weights

    def with_all_channels(self) -> "Stretches":
        """A channel that these sessions never had is given white noise. Unconstrained, its weights would run away."""
        absent = (self.weights.amax(0) == 0).nonzero()[:, 0]
        if not len(absent):
            return self
        noise = torch.randn(len(self.activity), len(absent), generator=torch.Generator().manual_seed(0))
        return replace(
            self, activity=self.activity.index_copy(1, absent, noise), weights=self.weights.index_fill(1, absent, 1)
        )

    def of_sessions(self, sessions: Int[np.ndarray, "some"]) -> "Stretches":
        """`sessions` must be in increasing order."""
        rows = np.flatnonzero(np.isin(self.session_of_sample, sessions))
        lengths = np.diff(self.edges)[np.isin(self.session_of_stretch, sessions)]
        return Stretches(
            self.activity[rows],
            self.weights[rows] if len(self.weights) > 1 else self.weights,
            self.inputs[rows],
            running_total(lengths),
            running_total(np.diff(self.first_stretch)[sessions]),
            self.device,
            None if self.clarity is None else self.clarity[sessions],
        )

    def spread_sessions(self, samples: int) -> Int[np.ndarray, "some"]:
        """Evenly spread sessions that hold about this many samples."""
        count = min(self.sessions, max(2, round(self.sessions * samples / len(self.activity))))
        return np.linspace(0, self.sessions - 1, count).round().astype(int)

    def session_sums(self, values: Float[Tensor, "samples *rest"]) -> Float[Tensor, "sessions *rest"]:
        owner = torch.from_numpy(self.session_of_sample)
        return values.new_zeros(self.sessions, *values.shape[1:]).index_add_(0, owner, values)

    def session_means(self, values: Float[Tensor, "samples"]) -> Float[Tensor, "sessions"]:
        return self.session_sums(values) / torch.from_numpy(np.diff(self.session_edges))

    def by_session(self, values: Float[Tensor, "samples *rest"]) -> tuple[Tensor, ...]:
        return values.split(np.diff(self.session_edges).tolist())

    def session_moments(
        self, left: Float[Tensor, "samples m"], right: Float[Tensor, "samples n"] | None = None
    ) -> Float[Tensor, "sessions m n"]:
        pairs = zip(self.by_session(left), self.by_session(left if right is None else right), strict=True)
        return torch.stack([one.T @ other for one, other in pairs]).double()

    def less_fit(
        self, values: Float[Tensor, "samples n"], columns: Float[Tensor, "samples m"]
    ) -> Float[Tensor, "samples n"]:
        """What a regression on the columns leaves in each session. Too short a session is left as it is."""
        grams, long = self.session_moments(columns), np.diff(self.session_edges) > 2 * columns.shape[1]
        grams += (1e-5 * grams.diagonal(0, 1, 2) + 1e-9).diag_embed()
        slopes = torch.linalg.solve(grams, self.session_moments(columns, values)).float()
        parts = zip(self.by_session(values), self.by_session(columns), slopes, long, strict=True)
        return torch.cat([torch.addmm(own, given, slope, alpha=-float(fitted)) for own, given, slope, fitted in parts])

    def earlier(self, steps: int | Int[np.ndarray, "samples"], first: int = 0) -> Int[np.ndarray, "samples"]:
        """The row so many steps before each, but within its stretch and not before that one's row `first`."""
        starts, ends = (np.repeat(edges, np.diff(self.edges)) for edges in (self.edges[:-1], self.edges[1:]))
        return np.minimum(np.maximum(np.arange(len(starts)) - steps, starts + first), ends - 1)
