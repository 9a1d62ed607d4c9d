"""The terms of a local rule for traces. Each is what one session of activity would do to [W, W_in], per unit of its
coefficient. The named ones make up the textbook rules, and the products of soft steps make a smooth surface."""

from itertools import product
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

PerCell = Float[Tensor, "cells"]
Rates = Float[Tensor, "samples cells"]

THRESHOLD_MEMORY = 4.0  # in typical intervals, of BCM's sliding threshold
STIMULUS_GROUPS = 3  # further stimuli take turns among them
_KNOTS, _STEP_WIDTH = torch.tensor([-0.4, 0.3, 0.9, 1.5, 2.2]), 0.2  # in spreads of the activity

# Where a homeostatic rule would hold a cell is not known. It lies near the cell's usual activity, and may differ from
# that by more or less of its response to each stimulus.
SET_POINTS = {
    factor: tuple(f"post's response to stimulus {index + 1} × {factor}" for index in range(STIMULUS_GROUPS))
    for factor in ("pre", "weight")
}
RECURRENT = (
    "constant",
    "post",
    "pre",
    "post²",
    "post × pre",
    "post² × pre",
    "threshold × post × pre",
    "mean post × mean pre",
    "mean post² × mean pre",
    "threshold × mean post × mean pre",
    "usual post × pre",
    "pre before post",
    "post × all senders",
    "weight",
    "post × weight",
    "usual post × weight",
    "post² × weight",
    "post × pre × |weight|",
    *SET_POINTS["pre"],
    *SET_POINTS["weight"],
)
INPUT = ("stimulus", "post × stimulus", "post² × stimulus", "mean post × mean stimulus", "post² × input weight")
_SHAPES = ("1", "r", *(f"step {index + 1}" for index in range(len(_KNOTS))))
SURFACE = tuple(f"{post} of post × {pre} of pre" for post, pre in product(_SHAPES, _SHAPES[2:]))
SURFACE += tuple(f"{post} of post × {pre} of pre" for post, pre in product(_SHAPES[2:], _SHAPES[:2]))
INPUT_SURFACE = tuple(f"{post} of post × stimulus" for post in _SHAPES[2:])


def inhibitory(term: str) -> str:
    """The name of what an inhibitory sender adds to a term."""
    return f"{term}, more if inhibitory"


OF_SENDERS = (*RECURRENT, *map(inhibitory, RECURRENT))
TERMS = (*OF_SENDERS, *SURFACE, *INPUT, *INPUT_SURFACE)


class Activity(NamedTuple):
    """One session's samples, measured from rest, in spreads of the activity and of the stimulus."""

    rates: Rates
    earlier: Rates  # the same, about half a time constant before
    stimulus: Float[Tensor, "samples stimuli"]
    shares: Float[Tensor, "samples"]  # with which each sample counts. They sum to 1

    @property
    def means(self) -> PerCell:
        return self.shares @ self.rates

    @property
    def squares(self) -> Float[Tensor, "2 cells"]:
        """The mean of the square, and the square of the mean."""
        return torch.stack([self.shares @ self.rates**2, self.means**2])

    def paired(self, post: Float[Tensor, "samples m"], pre: Float[Tensor, "samples n"]) -> Float[Tensor, "m n"]:
        return post.T @ (pre * self.shares[:, None])


class Cells(NamedTuple):
    """What a rule may know beside a session's activity."""

    weights: Float[Tensor, "cells cells+stimuli"]  # as they first were. Later estimates hold the change to be explained
    inhibitory: PerCell  # the probability that a sender is
    usual: PerCell  # each cell's mean activity with those weights, under the run's mean protocol
    responses: Float[Tensor, "groups cells"]  # what each group of stimuli adds to that
    threshold: Float[Tensor, "2 cells"]  # its `Activity.squares`, over the last few sessions

    def after(self, activity: Activity) -> "Cells":
        return self._replace(threshold=self.threshold.lerp(activity.squares, 1 / THRESHOLD_MEMORY))


def term_pushes(activity: Activity, cells: Cells) -> Float[Tensor, "terms cells cells+stimuli"]:
    """In the order of `TERMS`."""
    count, stimuli = activity.rates.shape[1], activity.stimulus.shape[1]
    (recurrent, driven), shapes = _named(activity, cells), _shapes(activity.rates).flatten(1)
    pairs = activity.paired(shapes, shapes).view(len(_SHAPES), count, len(_SHAPES), count).transpose(1, 2)
    stepped = activity.paired(shapes[:, 2 * count :], activity.stimulus).view(len(_KNOTS), count, stimuli)
    surface = pairs[:, 2:].flatten(0, 1), pairs[2:, :2].flatten(0, 1)
    recurrent, pad = torch.cat([recurrent, recurrent * cells.inhibitory, *surface]), torch.nn.functional.pad
    return torch.cat([pad(recurrent, (0, stimuli)), pad(torch.cat([driven, stepped]), (count, 0))])


def _named(activity: Activity, cells: Cells) -> tuple[Tensor, Tensor]:
    """Those of `RECURRENT`, and those of `INPUT`."""
    (rates, earlier, stimulus, shares), count = activity, len(cells.usual)
    pre, power, given = activity.means, (shares @ rates**2)[:, None], shares @ stimulus
    post, hebbian, causal = pre[:, None], activity.paired(rates, rates), activity.paired(rates, earlier)
    weights, threshold, usual = cells.weights[:, :count], cells.threshold[..., None], cells.usual[:, None]
    excitatory = (1 - cells.inhibitory) / (1 - cells.inhibitory).sum().clamp(min=1e-6)
    recurrent = (
        torch.ones(()),
        post,
        pre,
        power,
        hebbian,
        activity.paired(rates**2, rates),
        threshold[0] * hebbian,
        post * pre,
        post**2 * pre,
        threshold[1] * post * pre,
        usual * pre,
        causal - causal.T,
        (hebbian @ excitatory)[:, None],
        weights,
        post * weights,
        usual * weights,
        power * weights,
        hebbian * weights.abs(),
        *cells.responses[..., None] * pre,
        *cells.responses[..., None] * weights,
    )
    paired = activity.paired(rates, stimulus), activity.paired(rates**2, stimulus)
    driven = given, *paired, post * given, power * cells.weights[:, count:]
    return torch.stack(torch.broadcast_tensors(*recurrent)), torch.stack(torch.broadcast_tensors(*driven))


def _shapes(rates: Rates) -> Float[Tensor, "samples shapes cells"]:
    """Every step is zero at rest."""
    own, knots = rates[:, None], _KNOTS[:, None]
    steps = torch.sigmoid((own - knots) / _STEP_WIDTH) - torch.sigmoid(-knots / _STEP_WIDTH)
    return torch.cat([torch.ones_like(own), own, steps], 1)
