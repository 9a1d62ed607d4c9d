"""Whether a protocol keeps the circuit stable, and its activity within a range, in the futures that are plausible."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.measures import Measured
from steer_pl.analysis.outlook import Outlook
from steer_pl.errors import SteerError

_CHECKED = 8  # sessions, evenly spread up to the last


class Safety(NamedTuple):
    probability: float  # that every limit holds in every session that was checked
    table: pd.DataFrame


@dataclass(frozen=True)
class Limits:
    subject: Measured
    activity: tuple[float, float] | None
    confidence: float

    @classmethod
    def given(cls, subject: Measured, activity: Any, confidence: float) -> "Limits":
        if not 0 <= confidence < 1:
            raise SteerError(f"confidence is {confidence}. Give a probability below 1, such as 0.9.")
        if activity is None:
            return cls(subject, None, confidence)
        try:
            low, high = map(float, activity)
        except (TypeError, ValueError):
            low = high = math.nan
        if not low < high:
            raise SteerError(f"activity is {activity!r}. Give the least and then the most, in recorded units.")
        if subject.probe is None:
            raise SteerError("A run of an earlier release keeps no stimulus to judge activity by. Fit it again.")
        return cls(subject, (low, high), confidence)

    @torch.no_grad()
    def judge(self, outlook: Outlook) -> Safety:
        """The table has the values that are not passed with the probability `confidence`."""
        sessions = np.unique(np.linspace(0, len(outlook.scales) - 1, _CHECKED).round().astype(int))
        drawn = outlook.drawn_states(sessions).nan_to_num().clamp(-1e6, 1e6)
        states, columns = drawn.flatten(0, 1), {}
        within = torch.ones(drawn.shape[:2], dtype=torch.bool)
        if self.has_gain:
            gains = self.loop_gain(states).view(within.shape)
            # A circuit that was recorded with a higher gain is held there by its saturation, and may stay so.
            within &= gains <= max(1, 1.001 * float(self.loop_gain(self.subject.fitted.states).max()))
            columns["loop_gain"] = gains.quantile(self.confidence, 0)
        if self.activity:
            activity = self.subject.activity(states, self.subject.last_drift(len(states))).unflatten(0, within.shape)
            least, most = activity.amin(2), activity.amax(2)
            within &= (least >= self.activity[0]) & (most <= self.activity[1])
            columns["least_activity"] = least.quantile(1 - self.confidence, 0)
            columns["most_activity"] = most.quantile(self.confidence, 0)
        columns["within_limits"] = within.double().mean(0)
        index = pd.Index(sessions + 1, name="future_session")
        table = pd.DataFrame({name: values.double().numpy() for name, values in columns.items()}, index)
        return Safety(float(within.all(1).double().mean()), table)

    @property
    def has_gain(self) -> bool:
        return not self.subject.fitted.model.spiking

    def loop_gain(self, states: Float[Tensor, "rows state"]) -> Float[Tensor, "rows"]:
        """How much of a small departure from rest the circuit feeds back, at most. Above 1, it grows."""
        model = self.subject.fitted.model
        slopes = 1 if model.observation is None else 1 - model.network().tilt.tanh() ** 2
        weights = model.dynamics.weights(states)[..., : model.state.units] * slopes
        return torch.linalg.eigvals(weights).real.amax(1)
