"""A fitted circuit as a rule sees it: with activity in the cohort's units, and weights in recorded ones."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.model.observations.network import Network
from steer_pl.model.steer import Steer
from steer_pl.rules.replay import Protocol, Replay
from steer_pl.rules.terms import Activity

Weights = Float[Tensor, "*batch units features"]  # the fit's own step weights
States = Float[Tensor, "*batch units"]  # standardised, and measured from the origin

_WIDEST = 1e4  # a circuit that runs away is held here, so that its numbers stay finite
_SAMPLES = 2000  # of a replayed session, from which the rule's means are taken


class Units(NamedTuple):
    """What all subjects of a run measure activity in. The first three are in recorded units."""

    activity: float  # its root mean square about rest
    stimulus: float
    rest: float  # of a typical cell, as are the next three
    slope: float  # of the recording in the cell's state
    steepness: float  # of the curve from a recorded value to the cell's output, per spread of the activity
    tilt: float
    lag: float  # in samples: half a time constant
    interval: float  # the typical time between sessions

    def activity_of(self, recorded: Float[Tensor, "trials time channels"]) -> Activity:
        """Of any circuit, whose cells are taken to be typical."""
        bent = ((recorded - self.rest) / self.slope / self.activity * self.steepness + self.tilt).tanh()
        rates = (bent - torch.tensor(self.tilt).tanh()) / self.steepness
        earlier = rates[:, (torch.arange(rates.shape[1]) - round(self.lag)).clamp(min=0)].flatten(0, 1)
        return Activity(rates.flatten(0, 1), earlier, earlier[:, :0], torch.full([len(earlier)], 1 / len(earlier)))


def cell_scale(model: Steer) -> Float[Tensor, "units"]:
    """What one of a unit's channels records, for a state of 1."""
    return model.state.pooled_mean(model.standardiser.scale) / model.state.sizes.sqrt()


class Circuit:
    """A pool of channels counts as so many cells with their mean activity."""

    def __init__(self, network: Network, model: Steer, units: Units) -> None:
        self.network, self.standardiser, self.units, self.scale = network, model.standardiser, units, cell_scale(model)
        stimulus = model.standardiser.stimulus_scale * units.activity / units.stimulus
        self.size = len(self.scale) + len(stimulus)
        self._to_fit = torch.outer(network.step / self.scale, torch.cat([self.scale * model.state.sizes, stimulus]))

    def in_fit(self, change: Float[Tensor, "*batch units units+stimuli"]) -> Weights:
        """A rule leaves alone the weights of the stimuli's products, and the bias."""
        others = self.standardiser.inputs - len(self.standardiser.stimulus_scale)
        return torch.nn.functional.pad(change * self._to_fit, (0, others))

    def for_rule(self, weights: Weights) -> Float[Tensor, "*batch units units+stimuli"]:
        return weights[..., : self.size] / self._to_fit

    def output(self, states: States) -> States:
        """What the weights multiply."""
        return states if self.network.rate_form else self.network.curve(states)

    def stepped(self, states: States, current: States) -> States:
        """`current` is the weights times the outputs and the inputs."""
        own = self.network
        pushed = own.step * own.curve(current / own.step) if own.rate_form else current
        return torch.addcmul(pushed, states, 1 - own.step)

    def activity(self, outputs: States, earlier: States, stimulus: Tensor, shares: Tensor) -> Activity:
        """The stimulus is in recorded units."""
        scale = self.scale / self.units.activity
        return Activity(outputs * scale, earlier * scale, stimulus / self.units.stimulus, shares)

    def replayed(self, replay: Replay, weights: Weights, protocol: Protocol) -> Activity:
        """What a session of this protocol would be like."""
        (stimulus, shares), count = replay.under(protocol), len(self.network.step)
        inputs = self.standardiser.read_stimulus(stimulus)
        drive, states, recurrent = inputs @ weights[:, count:].T, replay.starts, weights[:, :count].T
        path = [self.output(states)]
        for driven, kick in zip(drive.unbind(-2), replay.kicks.unbind(-2), strict=True):
            states = self.stepped(states, torch.addmm(driven, path[-1], recurrent)) + kick
            path.append(self.output(states))
        outputs, (pieces, length) = torch.stack(path, 1).nan_to_num().clamp(-_WIDEST, _WIDEST), replay.kicks.shape[:2]
        # A few samples of each piece are taken, and at other times in each.
        stride = min(length, max(1, pieces * length // _SAMPLES))
        piece = torch.arange(pieces).repeat_interleave(length // stride)
        time = piece % stride + stride * torch.arange(length // stride).repeat(pieces)
        earlier = outputs[piece, (time - round(self.units.lag)).clamp(min=0)]
        taken = stimulus[piece, time], shares[piece] / (length // stride)
        return self.activity(outputs[piece, time], earlier, *taken)
