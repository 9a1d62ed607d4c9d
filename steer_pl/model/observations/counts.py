"""Spikes per bin: a softly rectified state, with noise whose variance grows with the rate."""

from typing import ClassVar

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Filter, Samples
from steer_pl.model.observations.link import Extent, Link
from steer_pl.model.observations.rig import Instrument, PerUnit

_SOFTNESS_RANGE = 1.5  # in its logarithm. Behind a hard knee, a state could do anything unseen
_MOST_GROWTH = 0.9  # a predicted rate of zero must still leave some variance


class Counts(Link):
    name = "counts"
    parameters: ClassVar = {"softness": 0.0}
    additive = False

    def extent(self, recorded: Extent) -> Extent:
        """The link's slope is ½ at the mean."""
        origin, bounds, *_, zero = recorded
        return recorded._replace(origin=2 * origin, bounds=2 * bounds, zero=zero.clamp(max=-1e-3))

    def instrument(self, plain: Instrument, own: dict[str, PerUnit], extent: Extent) -> Instrument:
        """A state of zero gives the channel's mean rate, however soft the knee."""
        rate, soft, half = -extent.zero, (_SOFTNESS_RANGE * own["softness"].tanh()).exp(), plain.slope / 2
        knee = rate * (soft - 1)
        return plain._replace(
            slope=half,
            bend=half,
            knee=knee,
            softness=4 * rate**2 * soft,
            level=extent.zero - knee / 2,
            correction=2 * plain.correction,
        )

    def relative_variance(
        self, model: Filter, data: Stretches, errors: Samples, states: Samples, zero: PerUnit
    ) -> Samples:
        """The predicted rate over the channel's mean."""
        return (1 - (data.activity - errors) / zero.clamp(max=-1e-6)).clamp_(min=0)

    def growth(self, data: Stretches, errors: Samples, relative: Samples, zero: PerUnit) -> float:
        """The slope of the squared errors in the rate, each relative to its channel's mean."""
        squares, excess = errors.square(), (relative - 1).mul_(data.predicted)
        squares /= (squares.sum(0) / data.scored_by_unit.clamp(min=1)).clamp(min=1e-12)
        # Each channel counts by its rate, or the few spikes of a quiet one would decide.
        slope = (squares.sub_(1).mul_(excess).sum(0) @ zero) / (excess.square_().sum(0) @ zero - 1e-12)
        return float(slope.clamp(0, _MOST_GROWTH))
