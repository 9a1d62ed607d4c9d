"""Where one protocol leads: by the local rule if one was found, and otherwise by the motifs' law."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.future import Future
from steer_pl.analysis.posterior import Members, Moves, Posterior
from steer_pl.data.protocols import Protocol
from steer_pl.finishing.uncertainty import ONE_SIDED
from steer_pl.model.laws import jacobian
from steer_pl.runs.blend import FORM_ERROR
from steer_pl.runs.paths import BAND, sample_paths, step_lengths
from steer_pl.runs.ruled import spread_of, with_form_error

Read = Callable[[Float[Tensor, "members state"]], Float[Tensor, "members *shape"]]

_GROWTH_FEARED = 3.0
_READ_MEMBERS = 40


class Outlook:
    """A state is what `Steer.connectivity` takes. There is one after each future session."""

    start: Float[Tensor, "state"]
    states: Float[Tensor, "sessions state"]
    scales: Float[Tensor, "sessions rank"]
    scales_band: Float[Tensor, "2 sessions rank"]
    elapsed: Float[Tensor, "sessions"]  # in the recordings' unit of time
    cautions: list[str]

    def half_width(self, sessions: np.ndarray, groups: Members | None = None) -> Float[np.ndarray, "sessions n n"]:
        """Of the 90% band of the connections' change, or of the pathways'."""
        raise NotImplementedError

    def band(self, read: Read, sessions: np.ndarray) -> Float[Tensor, "2 sessions *shape"]:
        """Of anything that follows from the state."""
        raise NotImplementedError

    def drawn_states(self, sessions: np.ndarray) -> Float[Tensor, "members sessions state"]:
        """Futures that the posterior allows."""
        raise NotImplementedError

    def drawn_scales(self, sessions: np.ndarray) -> Float[Tensor, "members sessions rank"]:
        raise NotImplementedError


def outlook(future: Future, protocol: Protocol) -> Outlook:
    return (ByRule if future.fitted.ruled else ByMotifs)(future, protocol)


class ByMotifs(Outlook):
    def __init__(self, future: Future, protocol: Protocol) -> None:
        self.fitted, model = future.fitted, future.fitted.model
        drive = future.drive(torch.from_numpy(protocol.values), protocol.times)
        self.scales, self.cautions = future.scales(drive), _instability(future, drive)
        self.start, self.states = self._states(future.start_scales), self._states(self.scales)
        self.paths = sample_paths(model, self.fitted.calibration, future.start, drive)[:, future.pending :]
        intervals = step_lengths(model, drive).cumsum(0)[future.pending :]
        self.moves = Moves.of_paths(self.scales - future.start_scales, self.paths, intervals)
        self.scales_band, self.elapsed = _quantiles(self.paths), intervals * model.law.typical_interval

    def half_width(self, sessions: np.ndarray, groups: Members | None = None) -> Float[np.ndarray, "sessions n n"]:
        return Posterior(self.fitted).half_width(self.moves[sessions], groups)

    def band(
        self, read: Read, sessions: np.ndarray, members: int = _READ_MEMBERS
    ) -> Float[Tensor, "2 sessions *shape"]:
        draws = self.paths[:: len(self.paths) // members, sessions].unbind(1)
        return torch.stack([_quantiles(read(self._states(scales))) for scales in draws], 1)

    def drawn_states(self, sessions: np.ndarray) -> Float[Tensor, "members sessions state"]:
        return self._states(self.drawn_scales(sessions))

    def drawn_scales(self, sessions: np.ndarray) -> Float[Tensor, "members sessions rank"]:
        return self.paths[:: len(self.paths) // _READ_MEMBERS, sessions]

    def _states(self, scales: Float[Tensor, "*batch rank"]) -> Float[Tensor, "*batch state"]:
        """What a rule of spikes adds to the last recorded weights stays."""
        added = self.fitted.states[-1, scales.shape[-1] :]
        return torch.cat([scales, added.expand(*scales.shape[:-1], -1)], -1)


class ByRule(Outlook):
    def __init__(self, future: Future, protocol: Protocol) -> None:
        self.model, ruled, self.cautions = future.fitted.model, future.fitted.ruled, []
        assert ruled is not None
        self.fitted, self.ruled, self.start_scales = future.fitted, ruled, future.start_scales
        doses, gaps = future.doses(torch.from_numpy(protocol.values), protocol.times)
        path = torch.stack([one.members.changed for one in ruled.run(ruled.present, doses, gaps)], 1)
        changes = (path[:, future.pending :] - ruled.present.members.changed[:, None]) / ruled.step
        elapsed, by_law = gaps.cumsum()[future.pending :], None
        if self.fitted.has_law:
            drive = future.drive(torch.from_numpy(protocol.values), protocol.times)
            by_law = self.fitted.moved_by_law(future.start, drive)[:, future.pending :]
        self.changes = ruled.forecast(changes, ruled.present, elapsed, by_law)
        self.start, seen = future.fitted.states[-1], ruled.seen(self.changes)
        self.states, self.scales = self._states(self.changes.mean(0)), future.start_scales + seen.mean(0)
        self.scales_band = self.scales + ONE_SIDED * spread_of(seen, ()) * torch.tensor([-1, 1])[:, None, None]
        self.elapsed = torch.from_numpy(elapsed)

    def half_width(self, sessions: np.ndarray, groups: Members | None = None) -> Float[np.ndarray, "sessions n n"]:
        scale, state, halves = self.model.unit_scale(), self.model.state, []
        for changes in self.changes[:, sessions].unbind(1):
            changes, others = state.between_channels(changes) * (scale[:, None] / scale), 1 - torch.eye(len(scale))
            if groups is not None:
                changes = groups.T @ (changes * others) @ groups / (groups.T @ others @ groups)
            halves.append(ONE_SIDED * spread_of(changes, (0, 1)))
        return torch.stack(halves).numpy()

    def band(self, read: Read, sessions: np.ndarray) -> Float[Tensor, "2 sessions *shape"]:
        now, bands = read(self.start[None]), []
        for session in sessions.tolist():
            half = ONE_SIDED * spread_of(read(self._states(self.changes[:, session])) - now, ())
            bands.append(read(self.states[[session]]) + torch.stack([-half, half]))
        return torch.stack(bands, 1)

    def drawn_states(self, sessions: np.ndarray) -> Float[Tensor, "members sessions state"]:
        drawn = self._drawn(sessions)
        return self._states(drawn.flatten(0, 1)).unflatten(0, drawn.shape[:2])

    def drawn_scales(self, sessions: np.ndarray) -> Float[Tensor, "members sessions rank"]:
        return self.start_scales + self.ruled.seen(self._drawn(sessions))

    def _drawn(self, sessions: np.ndarray) -> Float[Tensor, "members sessions units features"]:
        """Learning and fading may cancel in a forecast, while each has its error. So a draw also errs by a share of
        the recorded change, kept up at its pace."""
        changes, fitted = self.changes[:, sessions], self.fitted
        drawn = with_form_error(changes.repeat(-(-_READ_MEMBERS // len(changes)), 1, 1, 1), (2, 3))
        ahead = self.elapsed[sessions].float() / (np.ptp(fitted.description.times) or np.inf)
        recorded = self.model.dynamics.weights(fitted.states[[0, -1]]).diff(dim=0)
        errors = torch.special.ndtri(
            (torch.randperm(len(drawn), generator=torch.Generator().manual_seed(0)) + 0.5) / len(drawn)
        )
        return drawn + FORM_ERROR * torch.outer(errors, ahead)[..., None, None] * recorded

    def _states(self, changes: Float[Tensor, "rows units features"]) -> Float[Tensor, "rows state"]:
        return self.start + torch.nn.functional.pad(changes.flatten(1), (len(self.start) - changes[0].numel(), 0))


def _quantiles(draws: Float[Tensor, "members *shape"]) -> Float[Tensor, "2 *shape"]:
    return torch.from_numpy(np.quantile(draws.nan_to_num(0, 1e30, -1e30).numpy(), BAND, axis=0)).float()


def _instability(future: Future, drive: Float[Tensor, "steps drive"]) -> list[str]:
    law = future.fitted.model.law
    if not (path := law.run(future.start, drive)).isfinite().all():
        return ["The law is unstable under this protocol: the forecast diverges. Forecast fewer sessions."]
    rates = torch.linalg.eigvals(jacobian(law, path[:-1], drive[1:])).abs().amax(1).log()
    if not (rates.mean() > 0.01 or rates.sum() > np.log(_GROWTH_FEARED)):
        return []
    return [
        f"The law is unstable under this protocol: an error grows {float(rates.sum().exp()):.3g}-fold "
        "over the forecast, so trust its first sessions only."
    ]
