"""From a group's rule to one subject's `Learner`: its weights so far, and the posterior that forecasts them."""

from itertools import starmap

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.description import varied
from steer_pl.rules.learner import RETRACED, Learner, Members
from steer_pl.rules.paces import Evidence
from steer_pl.rules.pooling import Mixture
from steer_pl.rules.regression import UPDATES
from steer_pl.rules.terms import Cells
from steer_pl.rules.traces import TraceSubject, as_floats

MEMBERS = 32


def learner_of(
    subject: TraceSubject,
    rule: Mixture,
    evidence: Evidence,
    peers: list[Evidence],
    tried: Float[np.ndarray, "doses features"],
) -> Learner | None:
    """None if its closed loop does not retrace the last recorded sessions, or cannot hear the protocol."""
    if varied(subject.schedule.doses.protocol).any() and not subject.stimulus.any():
        return None
    regression, schedule = subject.regression, subject.schedule
    coefficients, kept = rule.members(evidence, peers, MEMBERS)
    last = len(subject.weights) - 1
    first, cells, by_rule, learned = max(0, last - RETRACED), list[Cells](), list[Tensor](), dict[int, Tensor]()

    def pushed(pushes: Tensor, before: Cells) -> Tensor:
        cells.append(before)
        return subject.circuit.in_fit(torch.tensordot(coefficients, pushes, 1))

    def noted(session: int, members: Tensor) -> Tensor:
        learned.update({session: members} if session in (first, last) else {})
        by_rule.append(members.mean(0))
        return regression.turned(members.double())[None]

    sums = schedule.faded(starmap(pushed, subject.pushes()), kept[:, None, None])
    (system,) = regression.systems(starmap(noted, enumerate(sums)))
    nuisances = regression.nuisances(subject.relevances, UPDATES, system.cross.mean(0).numpy())
    means, others = (as_floats(part) for part in zip(*regression.drawn(system, nuisances), strict=True))
    courses = as_floats(np.hstack(regression.courses[:3]))
    others = others[:, : courses.shape[1]]  # the flaws are no part of the weights
    changes = torch.stack(by_rule) + torch.tensordot(courses, others.mean(0), 1)
    start = means.mean(0) - torch.tensordot(as_floats(regression.shares), changes, 1)

    def at(session: int) -> Learner:
        other = torch.tensordot(others, courses[session], ([1], [0]))
        return Learner(
            Members(
                coefficients,
                kept,
                learned[session],
                other,
                others[:, -regression.courses.driven.shape[1] :].clone(),
            ),
            cells[np.flatnonzero(schedule.recorded)[session]],
            subject.replay,
            start,
            start + changes,
            torch.stack(by_rule),
            torch.tensor(subject.circuit.units, dtype=torch.float64),
            as_floats(schedule.other_kept),
            as_floats(regression.wander(nuisances.relevances)),
            as_floats(schedule.components),
            subject.replayable,
            torch.from_numpy(tried),
            as_floats(regression.factor.metric),
            as_floats(regression.factor.gram / len(changes)),
            0 * start,
        )

    retraced = _retraced(subject, at(first), first)
    return None if retraced is None else at(last)._replace(retraced=retraced)


def _retraced(subject: TraceSubject, learner: Learner, first: int) -> Float[Tensor, "units features"] | None:
    """The closed loop's change from that session, where `learner` stands, to the last. None if "no change" follows the
    fit's own weights better, as it does if the protocol leaves out what matters in the stimulus."""
    (_, protocols, sessions), generator = subject.schedule.doses, torch.Generator().manual_seed(0)
    start, errors = learner.members.changed.mean(0), torch.zeros(2)
    for dose in range(np.searchsorted(sessions, first), np.searchsorted(sessions, sessions[-1])):
        learner = learner.after(
            subject.circuit, torch.from_numpy(protocols[dose]), subject.schedule.intervals[dose], generator
        )
        if subject.schedule.recorded[dose + 1]:
            happened = learner.course[sessions[dose + 1]] - learner.course[first]
            missed = torch.stack([happened - learner.members.changed.mean(0) + start, happened])
            errors += (learner.metric @ missed @ learner.gram * missed).sum((1, 2))
    return learner.members.changed.mean(0) - start if errors[0] <= errors[1] else None
