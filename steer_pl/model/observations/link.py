"""How one kind of trace follows from the network's state."""

from typing import ClassVar, NamedTuple

from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Filter, Samples
from steer_pl.model.observations.noise import likeliest_growth, squared_slopes
from steer_pl.model.observations.rig import Instrument, PerUnit


class Extent(NamedTuple):
    """Where the recording puts each unit's state."""

    origin: PerUnit  # the state at which a unit exerts no influence
    bounds: Float[Tensor, "2 units"]  # of the origin
    size: PerUnit  # of the state, about the origin
    first: PerUnit  # the mean first sample of a stretch
    zero: PerUnit  # a recorded value of zero


class Link:
    """The state itself, with Gaussian noise. Other kinds of trace override what differs."""

    name = "gaussian"
    parameters: ClassVar[dict[str, float]] = {}  # its own, which are unbounded, with the middle of each one's prior
    additive = True  # whether what the rig picks up simply adds to it
    remembers = True  # whether a sample owes anything to the one before

    def extent(self, recorded: Extent) -> Extent:
        """The state's, from that of the standardised recording."""
        return recorded

    def instrument(self, plain: Instrument, own: dict[str, PerUnit], extent: Extent) -> Instrument:
        """`plain` records the state as it is. `own` has each unit's values of the `parameters`."""
        return plain

    def relative_variance(
        self, model: Filter, data: Stretches, errors: Samples, states: Samples, zero: PerUnit
    ) -> Samples | None:
        """What a share of each sample's variance is in proportion to, if anything."""
        return squared_slopes(model, data, errors, states) if model.rate_form else None

    def growth(self, data: Stretches, errors: Samples, relative: Samples, zero: PerUnit) -> float:
        """That share."""
        return likeliest_growth(data, errors, relative)
