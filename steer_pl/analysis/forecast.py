"""What a protocol would do: the rule or the law iterated from the last recorded session."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from steer_pl.analysis.behaviour import Behaviour
from steer_pl.analysis.future import Future, never_varied, training_protocol
from steer_pl.analysis.outlook import ByMotifs, outlook
from steer_pl.analysis.pathways import BY_SITE, change_from, grouping
from steer_pl.analysis.posterior import Change, warn_if_partial
from steer_pl.analysis.response import respond
from steer_pl.data.protocols import Protocol
from steer_pl.errors import SteerWarning, abridge
from steer_pl.model.laws import MEMBERS

_RANGE_SLACK = 0.02


def motif_names(rank: int) -> list[str]:
    return [f"motif_{index + 1}" for index in range(rank)]


class Forecast:
    """Entry j of every table and array is the circuit after future session j. Bands are 90%.

    Attributes:
        motif_scales: A row per future session.
        lower, upper: The band of `motif_scales`.
        protocol: The protocol that was applied.
        beyond_data: For each future session, whether its `protocol`, and the `circuit` after it, lie outside the range
            that was recorded.
        warnings: Reasons to doubt the forecast. Each is also raised as a SteerWarning.
    """

    @torch.no_grad()
    def __init__(self, future: Future, protocol: Protocol, behaviour: Behaviour) -> None:
        self._future, self._model, self._behaviour = future, future.fitted.model, behaviour
        self._outlook = own = outlook(future, protocol)
        index = pd.RangeIndex(1, len(protocol.values) + 1, name="future_session")
        self.motif_scales, self.lower, self.upper = (
            pd.DataFrame(values.double().numpy(), index, motif_names(values.shape[1]))
            for values in (own.scales, *own.scales_band)
        )
        self.protocol = pd.DataFrame(protocol.values, index, protocol.names)
        outside = {
            "protocol": _outside(future, protocol).any(1),
            "circuit": excursion(future, own.scales).amax(1) > _RANGE_SLACK,
        }
        self.beyond_data = pd.DataFrame({name: np.asarray(values) for name, values in outside.items()}, index)
        self.warnings = [
            *_cautions_about_protocol(future, protocol),
            *own.cautions,
            *_beyond_the_data(future, own.scales),
        ]
        for message in self.warnings:
            warnings.warn(message, SteerWarning, stacklevel=4)

    @torch.no_grad()
    def connectivity(self) -> Float[np.ndarray, "sessions units units"]:
        """[post, pre], in the units of `Run.connectivity`."""
        return self._model.connectivity(self._outlook.states).numpy()

    @torch.no_grad()
    def connectivity_band(self, sessions: Any = slice(None)) -> Float[np.ndarray, "2 sessions units units"]:
        """The lower and upper ends. They take the last recorded session's weights as known, as `change` does."""
        own, chosen = self._outlook, np.arange(len(self.protocol))[sessions]
        if isinstance(own, ByMotifs) and self._future.fitted.calibration.uncertainty is None:
            return own.band(self._model.connectivity, chosen, MEMBERS).numpy()
        middle, half = self._model.connectivity(own.states[chosen]).numpy(), own.half_width(chosen)
        return np.stack([middle - half, middle + half])

    def change(self, *, groups: Any = None) -> Change:
        """From the last recorded session: (future sessions, N, N), or by pathway with `groups`."""
        warn_if_partial(self._future.fitted)
        own, sessions = self._outlook, np.arange(len(self.protocol))
        return change_from(self._future.fitted, own.start, own.states, partial(own.half_width, sessions), groups)

    @torch.no_grad()
    def outcomes(self) -> pd.DataFrame:
        """The behaviour that goes with the forecast change: `future_session`, `outcome`, `estimate`, `lower`, `upper`.

        It has only the outcomes for which `Run.outcomes` shows a link.
        """
        return self._behaviour.forecast(self._outlook)

    def pathways(self, groups: Any = BY_SITE) -> pd.DataFrame:
        """As `Run.pathways`, from the last recorded session. `lower` and `upper` are the band of the `weight`."""
        by, own = grouping(self._future.fitted, groups), self._outlook
        weights, half = by.weights(own.states), own.half_width(np.arange(len(self.protocol)), by.members)
        change = weights - by.weights(own.start[None])
        bands = {
            "lower": weights - half,
            "upper": weights + half,
            "change_lower": change - half,
            "change_upper": change + half,
        }
        return by.table(self.protocol.index, weight=weights, change=change, **bands)

    def activity(self, stimulus: Any) -> Float[np.ndarray, "sessions time channels"]:
        """The noise-free response to one (time, stimulus channels) stimulus, starting from the mean activity."""
        return self._respond(stimulus, self._outlook.states).numpy()

    def activity_band(self, stimulus: Any) -> Float[np.ndarray, "2 sessions time channels"]:
        return self._outlook.band(partial(self._respond, stimulus), np.arange(len(self.protocol))).numpy()

    def _respond(
        self, stimulus: Any, scales: Float[Tensor, "sessions rank"]
    ) -> Float[Tensor, "sessions time channels"]:
        fitted = self._future.fitted
        subjects = np.full(len(scales), fitted.description.subject_index[self._future.series[0]])
        return respond(fitted, stimulus, scales, subjects, from_rest=False)


def _beyond_the_data(future: Future, scales: Float[Tensor, "sessions rank"]) -> list[str]:
    if not 1 < (beyond := float(excursion(future, scales).max())) < np.inf:
        return []
    return [
        f"The forecast leaves the motif scales that were recorded by {beyond:.1f} times their range. "
        "No data show that the law holds there."
    ]


def excursion(future: Future, scales: Float[Tensor, "*batch rank"]) -> Float[Tensor, "*batch rank"]:
    """How far scales lie outside those of the recorded sessions, in units of their range."""
    recorded = torch.cat([future.fitted.scales, future.start_scales[None]])
    low, high = recorded.amin(0), recorded.amax(0)
    return torch.maximum(low - scales, scales - high).relu() / (high - low).clamp(min=1e-12)


def _outside(future: Future, protocol: Protocol) -> Bool[np.ndarray, "sessions features"]:
    seen = training_protocol(future.fitted)
    low, high = seen.min(0), seen.max(0)
    slack = _RANGE_SLACK * (high - low) + 1e-6 * np.abs(high)
    return (protocol.values < low - slack) | (protocol.values > high + slack)


def _cautions_about_protocol(future: Future, protocol: Protocol) -> list[str]:
    seen, values, constant = training_protocol(future.fitted), protocol.values, never_varied(future.fitted)
    cautions = []
    if constant:
        cautions.append(
            f"{abridge(constant)} never varied in the training sessions, so the protocol's effect is unknown. "
            "The forecast ignores it, and continues the drift that was seen."
        )
    if protocol.times is not None and len(protocol.times) > 1:
        gap, typical = np.median(np.diff(protocol.times)), future.typical_interval
        in_days = protocol.time_unit and protocol.time_unit == future.fitted.description.time_unit
        if not (in_days or 0.5 < gap / typical < 2):
            cautions.append(
                f"The protocol's sessions are {gap:g} apart, and the recorded ones {typical:g}. Check that both "
                "count time in one unit: dates are days, and recordings without times are 1 apart."
            )
    low, high = seen.min(0), seen.max(0)
    outside = np.flatnonzero(_outside(future, protocol).any(0))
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
