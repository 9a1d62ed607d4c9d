"""One subject's circuit under its rule, and the closed loop that forecasts it.

The circuit responds to a protocol, the rule acts on that activity, and the next session meets the new weights. The
`members` are draws from the posterior, each with coefficients, a lifetime and a past of its own. All of them hear the
activity that their mean weights give.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from steer_pl.rules.circuit import Circuit
from steer_pl.rules.replay import Protocol, Replay
from steer_pl.rules.terms import Cells, term_pushes

Each = Float[Tensor, "members units features"]  # in the fit's own step weights

RETRACED = 40  # the most sessions on which the closed loop is checked
_MOST_GROWTH = 1.5  # of a cell's activity as the rule hears it, over that with the fit's last weights
_FURTHEST_DOSE = 2.0  # in spreads of the recorded protocols. Beyond, only the rule says what a protocol adds
_QUIET = 0.3  # in spreads of the activity


class Members(NamedTuple):
    coefficients: Float[Tensor, "members terms"]
    kept: Float[Tensor, "members"]  # the share of what the rule did that outlasts a typical interval
    learned: Each  # what it has done so far
    other: Each  # the change that it does not explain
    driven: Float[Tensor, "members 1+components units features"]  # what a trend and a dose add to that

    @property
    def changed(self) -> Each:
        return self.learned + self.other


class Learner(NamedTuple):
    """As a session begins. That is the last one of the fit, until it has been moved on."""

    members: Members
    cells: Cells
    replay: Replay
    start: Float[Tensor, "units features"]  # the mean weights, less the members' mean change
    course: Float[Tensor, "sessions units features"]  # the mean weights in each session of the fit
    learned: Float[Tensor, "sessions units features"]  # the rule's part of them
    units: Float[Tensor, "8"]  # the run's `Units`
    other_kept: Float[Tensor, ""]
    wander: Float[Tensor, "patterns features"]  # a root of the covariance of a receiving unit's step
    components: Float[Tensor, "1+protocol_features components"]  # affine in the protocol
    replayable: Bool[Tensor, "protocol_features"]  # those that recorded sessions had, whose pulses are thus known
    tried: Float[Tensor, "doses protocol_features"]  # the protocols from which the rule was learned
    metric: Float[Tensor, "units units"]  # a usual session's curvature is this ⊗ the next
    gram: Float[Tensor, "features features"]
    retraced: Float[Tensor, "units features"]  # the change that the closed loop gives over the fit's last sessions

    def pushes(self, circuit: Circuit, protocol: Protocol) -> tuple[Each, Each, Cells]:
        """What a dose would add by the rule and beside it, and the cells afterwards."""
        members, cells = self.members, self.cells
        doses = (self.components[0] + protocol.float() @ self.components[1:]).clamp(-_FURTHEST_DOSE, _FURTHEST_DOSE)
        beside = torch.tensordot(members.driven[:, 1:], doses, ([1], [0]))
        if protocol[~self.replayable].any() and not protocol[self.replayable].any():
            return 0 * beside, beside, cells
        both = torch.stack([self.start + members.changed.mean(0), self.course[-1]])
        activity, known = (circuit.replayed(self.replay, weights, protocol) for weights in both)
        # The rule has not been seen at work in a circuit that runs away, and real ones have bounds that it lacks.
        sizes = [(one.rates.square().mean(0) + _QUIET**2).sqrt() for one in (activity, known)]
        held = (_MOST_GROWTH * sizes[1] / sizes[0]).clamp(max=1)
        activity = activity._replace(rates=activity.rates * held, earlier=activity.earlier * held)
        pushed = circuit.in_fit(torch.tensordot(members.coefficients, term_pushes(activity, cells), 1))
        return pushed, beside, cells.after(activity)

    def after(self, circuit: Circuit, protocol: Protocol, interval: float, generator: torch.Generator) -> "Learner":
        """A dose, and then so many typical intervals."""
        members, (pushed, beside, cells) = self.members, self.pushes(circuit, protocol)
        steps = torch.randn(len(pushed) // 2, len(self.start), len(self.wander), generator=generator) @ self.wander
        beside += interval * members.driven[:, 0] + interval**0.5 * torch.stack([steps, -steps], 1).flatten(0, 1)
        learned, other = (
            (kept * total + added) * kept ** (interval - 1)
            for kept, total, added in (
                (members.kept[:, None, None], members.learned, pushed),
                (self.other_kept, members.other, beside),
            )
        )
        return self._replace(members=members._replace(learned=learned, other=other), cells=cells)
