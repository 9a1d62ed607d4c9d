"""A finished model, with what it made of the recorded sessions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions, Split
from steer_pl.finishing.history import Calibration, Drifts, History
from steer_pl.finishing.tracking import follow, updated
from steer_pl.finishing.uncertainty import ONE_SIDED
from steer_pl.model.encoders import Embeddings, Evidence
from steer_pl.model.observations.rig import Drift
from steer_pl.model.standardise import Standardised
from steer_pl.model.steer import Prediction, Steer
from steer_pl.model.trace_reader import window_reader
from steer_pl.rules.account import Account
from steer_pl.rules.learner import Learner
from steer_pl.runs.blend import Blend
from steer_pl.runs.paths import BAND, sample_paths, step_lengths
from steer_pl.runs.ruled import Moved, Ruled

_ENTRIES_PER_CHUNK = 1 << 18


@dataclass
class Fitted:
    """A finished model, and what it made of the recorded sessions."""

    model: Steer
    description: Description
    split: Split
    calibration: Calibration
    history: History
    refitted_on: int = 0  # the first so many sessions, held-out ones included; 0 for the model that was scored
    learner: Learner | None = None  # if a local rule was found. It then leads the forecasts
    account: Account | None = None  # if one was found in spikes

    @property
    def seen(self) -> Sessions:
        """The sessions that shaped the model."""
        return np.arange(self.refitted_on) if self.refitted_on else self.split.seen

    def drift(self, sessions: Sessions) -> Drift | None:
        """As known after each of these sessions."""
        return self.history.drift and self.history.drift.causal[sessions]

    def embed(self, sessions: Sessions, data: Standardised) -> Embeddings:
        """From these windows of the sessions alone."""
        if self.history.drift is None:
            return self.model.embed(data)
        if self.model.spiking:  # windows hold no spike times
            return self.history.alone[sessions]
        drift = self.history.drift.pooled[sessions]
        return window_reader(self.model, data, drift).slow(self.history.pooled[sessions], drift).estimate().float()

    @torch.no_grad()
    def cross_predict(self, sessions: Sessions, data: Standardised) -> Prediction:
        """Predict each half of the sessions' windows from the other half, and from earlier sessions."""
        if self.history.drift is None:
            return self.model.cross_predict(data)
        earlier = np.arange(len(self.scales))
        for series in self.description.series:
            earlier[series[1:]] = series[:-1]
        if self.model.spiking:  # its windows hold counts and not spike times, so only earlier sessions inform it
            expected = self.history.causal if self.history.evidence is None else torch.from_numpy(self._expected[0])
            return self.model.predict(data, self.model.scales(expected[sessions]), drift=self.drift(earlier[sessions]))
        mean, covariance = (part[sessions] for part in self._expected)
        drift, predicted = self.history.drift.causal[earlier[sessions]], torch.empty_like(data.activity[..., 1:, :])
        for scored, other in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
            reader, embeddings = window_reader(self.model, data.part(other), drift), torch.from_numpy(mean).float()
            for _ in range(2):
                evidence = (part.numpy() for part in reader.slow(embeddings, drift))
                embeddings = torch.from_numpy(updated(mean, covariance, *evidence)[0]).float()
            predicted[:, scored] = self.model.predict(data.part(scored), self.model.scales(embeddings), drift=drift)
        return predicted

    def of_subject(self, name: str) -> "Fitted":
        """Its part of a model that several subjects share."""
        own, history = self.description.sessions_of(name), self.history
        return Fitted(
            self.model.of_subject(self.description.subject_names.index(name)),
            self.description.of_sessions(own),
            Split(*(np.flatnonzero(np.isin(own, part)) for part in vars(self.split).values())),
            self.calibration,
            History(
                history.alone[own],
                history.pooled[own],
                history.causal[own],
                history.evidence and Evidence(*(part[own] for part in history.evidence)),
                history.drift and Drifts(*(part[own] for part in history.drift)),
            ),
            int((own < self.refitted_on).sum()),
        )

    @cached_property
    def _expected(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.history.evidence is not None
        return follow(
            self.model.law, self.calibration, self.history.evidence, self.description.series, self.drive
        ).expected

    @cached_property
    def drive(self) -> Float[Tensor, "sessions drive"]:
        return self.model.law.recorded_drive(self.description)

    @cached_property
    def doses(self) -> Float[Tensor, "doses block"]:
        """The blocks of `drive` that the sessions which shaped the model had, a row each."""
        blocks = self.model.law.blocks(self.drive[self.seen])
        return blocks[blocks.any(2)]

    @cached_property
    def step_lengths(self) -> Float[np.ndarray, "sessions"]:
        """From each session to the next."""
        return step_lengths(self.model, self.drive).double().numpy()

    @cached_property
    def scales(self) -> Float[Tensor, "sessions rank"]:
        return self.model.scales(self.history.pooled).detach()

    @cached_property
    def ruled(self) -> Ruled | None:
        return self.learner and Ruled(self.model, self.learner, self.description, self.scales, self._since_rule)

    def _since_rule(self) -> Moved | None:
        assert self.learner is not None
        last = len(self.learner.course) - 1
        return self.moved_by_law(self.history.causal[last], self.drive[last:-1]) if self.has_law else None

    def moved_by_law(self, start: Float[Tensor, "embedding"], drive: Float[Tensor, "steps drive"]) -> Moved:
        return sample_paths(self.model, self.calibration, start, drive) - self.model.scales(start)

    @cached_property
    @torch.no_grad()
    def blend(self) -> Blend | None:
        if self.account:
            return Blend.of_spikes(self.model, self.account, self.scales)
        return self.ruled.blend if self.ruled else None

    @cached_property
    def states(self) -> Float[Tensor, "sessions state"]:
        """What gives each session's weights: its scales, and then any correction by the local rule."""
        return torch.cat([self.scales, self.blend.corrections], 1) if self.blend else self.scales

    @property
    def has_law(self) -> bool:
        return self.model.settings.law != "none"

    @property
    def unit_names(self) -> list[str]:
        if self.model.latent:
            return [f"latent_{index + 1}" for index in range(self.model.state.units)]
        return self.description.channel_names

    def held_out(self) -> Iterator[tuple[int, Sessions]]:
        """For each subject, the last session before its held-out ones, and those."""
        for series in self.description.series:
            is_held_out = np.isin(series, self.split.test)
            if is_held_out.any():
                yield int(series[is_held_out.argmax() - 1]), series[is_held_out]

    def along(self, paths: Int[np.ndarray, "paths length"]) -> Embeddings:
        """The forecast for each path's last session, from what was known at its first."""
        if self.ruled is None or self.model.readout is None:
            return self.model.law.along(self.history.causal, self.drive, paths)
        moved = self.ruled.foretold[paths[:, -1]] - self.ruled.foretold[paths[:, 0]]
        return self.history.causal[paths[:, 0]] + moved / self.model.readout.weight.diagonal().clamp(min=1e-30)

    def free_run(self, anchor: int, later: Sessions) -> Float[Tensor, "sessions rank"]:
        """The scales that the law forecasts for the sessions after `anchor`, never re-anchored."""
        if self.ruled:
            return self.model.scales(self.along(np.column_stack(np.broadcast_arrays(anchor, later))))
        return self.model.scales(self.model.law.run(self.history.causal[anchor], self.drive[[anchor, *later[:-1]]]))

    def free_run_band(self, anchor: int, later: Sessions) -> Float[Tensor, "2 sessions rank"]:
        """A session's own scales also fluctuate, and start from ones that are not quite known."""
        if self.ruled:
            error = self.calibration.forecast_error[0].norm(dim=1)
            half = ONE_SIDED * self.ruled.later_spread[later - self.ruled.count].hypot(error)
            return self.free_run(anchor, later) + torch.stack([-half, half])
        paths = sample_paths(
            self.model, self.calibration, self.history.causal[anchor], self.drive[[anchor, *later[:-1]]]
        )
        return paths.nanquantile(torch.tensor(BAND), dim=0)


def in_chunks(sessions: Sessions, units: int) -> list[Sessions]:
    """Few enough sessions at a time that their matrices stay small."""
    return np.array_split(sessions, min(len(sessions), 1 + len(sessions) * units**2 // _ENTRIES_PER_CHUNK))
