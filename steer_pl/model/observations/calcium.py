"""Fluorescence: c ← x + γ (c - x),  y = c + q (√(c² + w) - √w) + noise.  A slow indicator with a gentle bend."""

import math
from typing import ClassVar

from steer_pl.model.observations.link import Extent, Link
from steer_pl.model.observations.rig import Instrument, PerUnit

_USUAL_DECAY = 10  # samples
_KNEE_WIDTH = 3.0  # of the bend, in spreads of the activity


class Calcium(Link):
    name = "calcium"
    parameters: ClassVar = {"decay": math.log(_USUAL_DECAY - 1), "trace_correction": 0.0, "bend": 0.0}

    def instrument(self, plain: Instrument, own: dict[str, PerUnit], extent: Extent) -> Instrument:
        kept, trace_correction = (-1 / (1 + own["decay"].exp())).exp(), own["trace_correction"].sigmoid()
        bend, softness = 0.9 * own["bend"].tanh(), (_KNEE_WIDTH * extent.size) ** 2
        return plain._replace(
            kept=kept,
            bend=bend,
            softness=softness,
            level=-bend * softness.sqrt(),
            correction=plain.correction * trace_correction / (1 - kept),
            trace_correction=trace_correction,
        )
