"""What a protocol would do: the law iterated from the last recorded session."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.future import Future, never_varied, training_protocol
from steer_pl.analysis.pathways import BY_SITE, change_of, grouping
from steer_pl.analysis.posterior import Change, Moves, Posterior, warn_if_partial
from steer_pl.analysis.response import respond
from steer_pl.data.protocols import Protocol
from steer_pl.errors import SteerWarning, abridge
from steer_pl.model.laws import jacobian
from steer_pl.runs.paths import BAND, sample_paths, step_lengths

_RANGE_SLACK = 0.02
_GROWTH_FEARED = 3.0
_ACTIVITY_MEMBERS = 40


def motif_names(rank: int) -> list[str]:
    return [f"motif_{index + 1}" for index in range(rank)]


class Forecast:
    """Entry j of every table and array is the circuit after future session j. Bands are 90%.

    Attributes:
        motif_scales: A row per future session.
        lower, upper: The band of `motif_scales`.
        protocol: The protocol that was applied.
        warnings: Reasons to doubt the forecast. Each is also raised as a SteerWarning.
    """

    @torch.no_grad()
    def __init__(self, future: Future, protocol: Protocol) -> None:
        self._future, self._model = future, future.fitted.model
        drive = future.drive(torch.from_numpy(protocol.values), protocol.times)
        self._scales = future.scales(drive)
        self._paths = sample_paths(self._model, future.fitted.calibration, future.start, drive)[:, future.pending :]
        elapsed = step_lengths(self._model, drive).cumsum(0)[future.pending :]
        self._moves = Moves.of_paths(self._scales - future.start_scales, self._paths, elapsed)
        index = pd.RangeIndex(1, len(protocol.values) + 1, name="future_session")
        self.motif_scales, self.lower, self.upper = (
            pd.DataFrame(values.double().numpy(), index, motif_names(values.shape[1]))
            for values in (self._scales, *_band(self._paths))
        )
        self.protocol = pd.DataFrame(protocol.values, index, protocol.names)
        self.warnings = [*_cautions_about_protocol(future, protocol), *self._cautions_about_law(drive)]
        for message in self.warnings:
            warnings.warn(message, SteerWarning, stacklevel=4)

    @torch.no_grad()
    def connectivity(self) -> Float[np.ndarray, "sessions units units"]:
        """[post, pre], in the units of `Run.connectivity`."""
        return self._model.connectivity(self._scales).numpy()

    @torch.no_grad()
    def connectivity_band(self, sessions: Any = slice(None)) -> Float[np.ndarray, "2 sessions units units"]:
        """The lower and upper ends. They take the last recorded session's weights as known, as `change` does."""
        if self._future.fitted.calibration.uncertainty is None:
            draws = self._paths[:, sessions].unbind(1)
            return torch.stack([_band(self._model.connectivity(scales)) for scales in draws], 1).numpy()
        chosen = np.arange(len(self._scales))[sessions]
        middle = self._model.connectivity(self._scales[chosen]).numpy()
        half = Posterior(self._future.fitted).half_width(self._moves[chosen])
        return np.stack([middle - half, middle + half])

    def change(self, *, groups: Any = None) -> Change:
        """From the last recorded session: (future sessions, N, N), or by pathway with `groups`."""
        warn_if_partial(self._future.fitted)
        return change_of(self._future.fitted, self._future.start_scales, self._moves, groups)

    def pathways(self, groups: Any = BY_SITE) -> pd.DataFrame:
        """As `Run.pathways`, from the last recorded session. `lower` and `upper` are the band of the `weight`."""
        by = grouping(self._future.fitted, groups)
        weights, half = by.weights(self._scales), Posterior(by.fitted).half_width(self._moves, by.members)
        change = weights - by.weights(self._future.start_scales[None])
        bands = {
            "lower": weights - half,
            "upper": weights + half,
            "change_lower": change - half,
            "change_upper": change + half,
        }
        return by.table(self.protocol.index, weight=weights, change=change, **bands)

    def activity(self, stimulus: Any) -> Float[np.ndarray, "sessions time channels"]:
        """The noise-free response to one (time, stimulus channels) stimulus, starting from the mean activity."""
        return self._respond(stimulus, self._scales).numpy()

    def activity_band(self, stimulus: Any) -> Float[np.ndarray, "2 sessions time channels"]:
        draws = self._paths[:: len(self._paths) // _ACTIVITY_MEMBERS].unbind(1)
        return torch.stack([_band(self._respond(stimulus, scales)) for scales in draws], 1).numpy()

    def _respond(
        self, stimulus: Any, scales: Float[Tensor, "sessions rank"]
    ) -> Float[Tensor, "sessions time channels"]:
        fitted = self._future.fitted
        subjects = np.full(len(scales), fitted.description.subject_index[self._future.series[0]])
        return respond(fitted, stimulus, scales, subjects, from_rest=False)

    def _cautions_about_law(self, drive: Float[Tensor, "steps drive"]) -> list[str]:
        law, start = self._model.law, self._future.start
        path = law.run(start, drive)
        if not path.isfinite().all():
            return ["The law is unstable under this protocol: the forecast diverges. Forecast fewer sessions."]
        rates = torch.linalg.eigvals(jacobian(law, path[:-1], drive[1:])).abs().amax(1).log()
        cautions = []
        if rates.mean() > 0.01 or rates.sum() > np.log(_GROWTH_FEARED):
            cautions.append(
                f"The law is unstable under this protocol: an error grows {float(rates.sum().exp()):.3g}-fold "
                "over the forecast, so trust its first sessions only."
            )
        beyond = float(excursion(self._future, self._scales).max())
        if beyond > 1:
            cautions.append(
                f"The forecast leaves the motif scales that were recorded by {beyond:.1f} times their range. "
                "No data show that the law holds there."
            )
        return cautions


def excursion(future: Future, scales: Float[Tensor, "*batch rank"]) -> Float[Tensor, "*batch rank"]:
    """How far scales lie outside those of the recorded sessions, in units of their range."""
    recorded = torch.cat([future.fitted.scales, future.start_scales[None]])
    low, high = recorded.amin(0), recorded.amax(0)
    return torch.maximum(low - scales, scales - high).relu() / (high - low).clamp(min=1e-12)


def _band(draws: Float[Tensor, "members *shape"]) -> Float[Tensor, "2 *shape"]:
    return torch.from_numpy(np.quantile(draws.nan_to_num(0, 1e30, -1e30).numpy(), BAND, axis=0)).float()


def _cautions_about_protocol(future: Future, protocol: Protocol) -> list[str]:
    seen, values, constant = training_protocol(future.fitted), protocol.values, never_varied(future.fitted)
    cautions = []
    if constant:
        cautions.append(
            f"{abridge(constant)} never varied in the training sessions, so the protocol's effect is unknown. "
            "The forecast ignores it, and continues the drift that was seen."
        )
    if protocol.times is not None and len(protocol.times) > 1:
        gap, typical = np.median(np.diff(protocol.times)), float(future.fitted.model.law.typical_interval)
        in_days = protocol.time_unit and protocol.time_unit == future.fitted.description.time_unit
        if not (in_days or 0.5 < gap / typical < 2):
            cautions.append(
                f"The protocol's sessions are {gap:g} apart, and the recorded ones {typical:g}. Check that both "
                "count time in one unit: dates are days, and recordings without times are 1 apart."
            )
    low, high = seen.min(0), seen.max(0)
    slack = _RANGE_SLACK * (high - low) + 1e-6 * np.abs(high)
    outside = np.flatnonzero(((values < low - slack) | (values > high + slack)).any(0))
    if outside.size:
        ranges = (f"{protocol.names[i]} ({low[i]:.3g} to {high[i]:.3g})" for i in outside)
        cautions.append(f"The protocol is outside the training range of {abridge(ranges, 4)}: this is extrapolation.")
    varied = [name not in constant for name in protocol.names]
    if any(varied):
        seen, values = ((x[:, varied] - seen[:, varied].mean(0)) / seen[:, varied].std(0) for x in (seen, values))
        variance, axes = np.linalg.eigh(seen.T @ seen / len(seen))
        if (np.abs(values @ axes[:, variance < 1e-4]) > 0.1).any():
            cautions.append(
                "Some features only ever varied together in the training sessions, and this protocol parts "
                "them. Their separate effects are unknown."
            )
    return cautions
