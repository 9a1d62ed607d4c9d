"""Protocol design: projected gradient descent through the law, on the distance that the posterior expects."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.behaviour import Behaviour
from steer_pl.analysis.constraints import Constraints, Protocols
from steer_pl.analysis.forecast import Forecast, excursion, motif_names
from steer_pl.analysis.future import Future, never_varied, training_protocol
from steer_pl.analysis.optimiser import descend
from steer_pl.analysis.outlook import outlook
from steer_pl.analysis.prospects import ByMotifs, ByRule, Prospects
from steer_pl.analysis.safety import Limits, Safety
from steer_pl.analysis.targets import Target
from steer_pl.data.protocols import Protocol
from steer_pl.errors import SteerError, SteerWarning, abridge
from steer_pl.model.laws import PolynomialLaw
from steer_pl.runs.paths import BAND

MOST_SESSIONS = 1000
REACHED, LIKELY = 0.75, 0.9
_FIRST_STEP = 0.06  # of the features' range
_CONSTANTS = 96
_STARTS = 8
_LAW_STEPS = 8000  # shared among the iterations, so that a long design takes little longer than a short one
_SMOOTHNESS = 2e-3
_HALVINGS = 4


@dataclass(frozen=True)
class Design:
    """A designed protocol.

    Attributes:
        protocol: A row per future session, which `Run.forecast` takes.
        forecast: Its predicted path, with bands.
        comparison: For it, the best constant protocol and no stimulation: the dose, and the share of the
            squared distance to the target that is predicted to close, with its 90% band.
        constant: The best constant protocol under the same constraints.
        target_scales: The motif scales nearest to the target.
        reachable: Whether at least 75% of the squared distance is predicted to close.
        warnings: Each is also raised as a SteerWarning.
        probability: That it ends nearer to the target than no stimulation would.
        safe: Whether the circuit stays stable, and within any range of activity, with the probability that was asked.
        safe_probability: The probability that it does.
        safety: For some future sessions, the `loop_gain` and the `least_activity` and `most_activity` that are not
            passed with that probability, and the probability of being `within_limits`.
    """

    protocol: pd.DataFrame
    forecast: Forecast
    comparison: pd.DataFrame
    constant: pd.DataFrame
    target_scales: pd.Series
    reachable: bool
    warnings: list[str]
    probability: float
    safe: bool
    safe_probability: float
    safety: pd.DataFrame


def make_constraints(
    future: Future,
    sessions: int,
    low: Any,
    high: Any,
    budget: float | None,
    max_step: float | None,
    rest: Sequence[int],
    exploring: bool = False,
) -> Constraints:
    """What never varied has an unknown effect. It stays as it was, unless the aim is `exploring` it."""
    fitted, names = future.fitted, future.fitted.description.protocol_names
    if not exploring:
        _require_identified(future)
    elif not names:
        raise SteerError("This run has no protocol to vary. Give the recordings one, even if it was constant so far.")
    if not 1 <= sessions <= MOST_SESSIONS:
        raise SteerError(f"sessions is {sessions}. Give 1 to {MOST_SESSIONS}.")
    for name, value in (("budget", budget), ("max_step", max_step)):
        if value is not None and not 0 <= value < math.inf:
            raise SteerError(f"{name} is {value}. Give a number of at least 0.")
    if any(not 1 <= session <= sessions for session in rest):
        raise SteerError(f"rest has {list(rest)}. Number the future sessions from 1 to {sessions}.")
    seen, bounds, fixed = training_protocol(fitted), [], [name in never_varied(fitted) for name in names]
    if exploring:
        seen = np.vstack([seen, seen[0] * np.logical_not(fixed)])
    for name, given, default in (("min", low, seen.min(0)), ("max", high, seen.max(0))):
        values = default if given is None else np.array(given, float).ravel()
        if len(values) not in (1, len(names)) or not np.isfinite(values).all():
            raise SteerError(f"{name} is {given}. Give one number, or one for each of {abridge(names)}.")
        bounds.append(torch.tensor(values).expand(sessions, len(names)).clone())
    for feature in (bounds[0][0] > bounds[1][0]).nonzero()[:1, 0]:
        raise SteerError(
            f"{names[feature]} has a min of {bounds[0][0, feature]:g}, above its max of "
            f"{bounds[1][0, feature]:g}. Give both; one that is left out is the training range's."
        )
    if not exploring:
        bounds[0][:, fixed] = bounds[1][:, fixed] = torch.from_numpy(seen.mean(0)).clamp(*bounds)[:, fixed]
    elif torch.equal(*bounds):
        raise SteerError("Every feature's min is its max, so nothing can be varied. Give a wider range.")
    for bound in bounds:
        bound[[session - 1 for session in rest]] = 0
    return Constraints(bounds[0], bounds[1], budget, max_step)


def design(
    future: Future, target: Target, constraints: Constraints, max_excursion: float, limits: Limits, behaviour: Behaviour
) -> Design:
    if not max_excursion >= 0:
        raise SteerError(f"max_excursion is {max_excursion}. Give a number of at least 0.")
    constraints.repair(constraints.low)  # fails at once if nothing is allowed
    if future.fitted.ruled:
        # The surrogate holds near one protocol. So it is made again, near the design that it first gave.
        near = constraints.repair((constraints.low + constraints.high) / 2)
        near = _Search(ByRule(future, target, constraints, near), constraints, max_excursion).best()[0]
        prospects: Prospects = ByRule(future, target, constraints, near)
    else:
        prospects = ByMotifs(future, target, len(constraints.low))
    protocol, constant = (search := _Search(prospects, constraints, max_excursion)).best()

    names = future.fitted.description.protocol_names
    protocol, safety, held_back = _made_safe(protocol, search, limits)
    forecast = Forecast(future, Protocol(protocol.numpy(), names), behaviour)
    compared = torch.stack([protocol, constant, torch.zeros_like(protocol)])
    with torch.no_grad():
        closed, members = (1 - left for left in prospects.outcomes(compared))
    if (
        target.wanted is None and not target.overlap.any()
    ):  # the target is to stay put, and no distance is left if that is met
        closed, members = closed + 1, members + 1
    lower, upper = np.quantile(members.numpy(), BAND, axis=1)
    comparison = pd.DataFrame(
        {"dose": compared.abs().sum((1, 2)), "closed": closed, "closed_lower": lower, "closed_upper": upper},
        pd.Index(["designed", "best constant", "no stimulation"], name="protocol"),
    )
    cautions, safe = [], safety.probability >= limits.confidence
    kept = "stable" + " and its activity within the range" * bool(limits.activity)
    if not safe:
        cautions.append(
            f"This plan is not safe: no protocol was found that keeps the circuit {kept} with a probability of "
            f"{limits.confidence:.0%}. It does so with {safety.probability:.0%}."
        )
    if closed[0] < REACHED:
        most = 1 - float(target.left(target.best_change))
        advice = "Allow more sessions, a larger dose or wider bounds, if the law can go there at all."
        advice = f"It was held back to keep the circuit {kept}." if held_back else advice
        cautions.append(
            f"The target is out of reach: the best protocol closes {closed[0]:.0%} of the squared distance. "
            + (f"The motifs span only {most:.0%} of it." if 0 < most < REACHED and not future.fitted.ruled else advice)
        )
    probability = float((members[0] > members[2]).double().mean())
    if probability < LIKELY:
        cautions.append(
            f"This plan is not advised: it ends nearer to the target than no stimulation with a probability of only "
            f"{probability:.0%}. Record more varied sessions first; steer-pl suggest says which."
        )
    if search.overshoot(protocol[None]) > 0:
        cautions.append(
            f"No allowed protocol keeps the circuit within max_excursion {max_excursion:g} of its recorded states."
        )
    for message in cautions:
        warnings.warn(message, SteerWarning, stacklevel=3)
    return Design(
        forecast.protocol,
        forecast,
        comparison,
        pd.DataFrame(constant.numpy(), forecast.protocol.index, names),
        pd.Series((future.start_scales + target.best_change).numpy(), motif_names(len(target.overlap))),
        bool(closed[0] >= REACHED),
        [*cautions, *forecast.warnings],
        probability,
        safe,
        safety.probability,
        safety.table,
    )


def _made_safe(
    protocol: Float[Tensor, "sessions features"], search: "_Search", limits: Limits
) -> tuple[Float[Tensor, "sessions features"], Safety, bool]:
    """If the best protocol is not safe, it is drawn towards a gentle one until it is. Also gives whether it was."""
    future, repair = search.future, search.constraints.repair

    def judged(own: Tensor) -> tuple[Tensor, Safety]:
        with torch.no_grad():
            return own, limits.judge(outlook(future, Protocol(own.numpy(), [])))

    def is_safe(candidate: tuple[Tensor, Safety]) -> bool:
        return candidate[1].probability >= limits.confidence

    if is_safe(best := judged(protocol)):
        return *best, False
    latest = torch.from_numpy(future.fitted.description.total_doses()[future.series[-2:]].mean(0))
    tried = [best]
    for gentle in (repair(0 * protocol), repair(latest.expand_as(protocol).clone())):
        tried.append(judged(gentle))
        near, far = 0.0, 1.0
        for _ in range(_HALVINGS * is_safe(tried[-1])):
            tried.append(judged(repair(torch.lerp(gentle, protocol, share := (near + far) / 2))))
            near, far = (share, far) if is_safe(tried[-1]) else (near, share)
    if safe := list(filter(is_safe, tried)):
        return *safe[int(search.rank(torch.stack([own for own, _ in safe]))[0])], True
    safest = max(tried, key=lambda candidate: candidate[1].probability)
    return *safest, safest is not best


def _require_identified(future: Future) -> None:
    law, names = future.fitted.model.law, future.fitted.description.protocol_names
    if len(never_varied(future.fitted)) == len(names):
        cause = "the protocol never varied in the training sessions" if names else "this run has no protocol"
    elif (
        not future.fitted.learner
        and isinstance(law, PolynomialLaw)
        and max(law.shape.degree, law.shape.coupling_degree) < 1
    ):
        cause = "no law with the protocol in it forecast better than one without"
    else:
        return
    raise SteerError(
        f"The protocol's effect was not identified: {cause}. Record sessions under varied protocols, and fit again."
    )


class _Search:
    def __init__(self, prospects: Prospects, constraints: Constraints, max_excursion: float) -> None:
        self.future, self.prospects = prospects.future, prospects
        self.constraints, self.max_excursion = constraints, max_excursion
        self.width = (constraints.high - constraints.low).amax(0).clamp(min=1e-12)
        self.iterations = min(200, max(30, _LAW_STEPS // len(constraints.low)))
        self.generator = torch.Generator().manual_seed(0)

    def best(self) -> tuple[Float[Tensor, "sessions features"], Float[Tensor, "sessions features"]]:
        """Of all protocols, and of the constant ones."""
        constant = self.constraints.repair(self.best_constant())
        candidates = torch.stack([constant, *map(self.constraints.repair, self.descend_from(constant))])
        return candidates[self.rank(candidates)[0]], constant

    def cost(self, protocols: Protocols) -> Float[Tensor, "candidates"]:
        left, path = self.prospects.expected(protocols)
        beyond = (excursion(self.future, path) - (self.max_excursion - 0.02)).relu()
        # Of protocols that do equally well the steadier wins, for it leans less on the law's details.
        rough = (protocols.diff(dim=1) / self.width).square().sum(1).mean(1)
        return (left + 30 * beyond.square().sum((1, 2)) + _SMOOTHNESS * rough).nan_to_num(1e30, 1e30)

    @torch.no_grad()
    def overshoot(self, protocols: Protocols) -> Float[Tensor, "candidates"]:
        scales = self.prospects.scales(protocols)
        return (excursion(self.future, scales).amax((1, 2)) - self.max_excursion).relu()

    @torch.no_grad()
    def rank(self, protocols: Protocols) -> Tensor:
        """Best first. Any that keeps within the excursion comes before all that do not."""
        return (self.cost(protocols) + 1e6 * (self.overshoot(protocols) > 0)).argsort()

    def best_constant(self) -> Float[Tensor, "sessions features"]:
        low, high = self.constraints.low, self.constraints.high
        active = ((low != 0) | (high != 0)).any(1, keepdim=True)

        def levelled(protocols: Protocols) -> Protocols:
            level = (protocols * active).sum(1, keepdim=True) / active.sum().clamp(min=1)
            return self.constraints.project(level * active)

        levels = torch.rand(_CONSTANTS, 1, low.shape[1], generator=self.generator, dtype=torch.float64)
        tried = levelled(torch.lerp(low, high, (1.4 * levels - 0.2).clamp(0, 1)))
        found = self._descend(tried[self.rank(tried)[:3]], levelled, self.iterations // 4)
        return found[self.rank(found)[0]]

    def descend_from(self, constant: Float[Tensor, "sessions features"]) -> Protocols:
        """The best few ends of descents from it, and from protocols that begin late at random levels."""
        low, high = self.constraints.low, self.constraints.high
        sessions, features = low.shape
        onsets = torch.rand(_CONSTANTS, 1, features, generator=self.generator) * sessions
        levels = torch.rand(_CONSTANTS, 1, features, generator=self.generator).sqrt()
        shares = (0.05 + 0.95 * levels * (torch.arange(sessions)[:, None] + 1 > onsets)).double()
        tried = self.constraints.project(torch.lerp(low, high, shares))
        starts = torch.cat([constant[None], tried[self.rank(tried)[: _STARTS - 1]]])
        found = self._descend(starts, self.constraints.project, self.iterations)
        return found[self.rank(found)[:3]]

    def _descend(self, protocols: Protocols, project: Callable[[Protocols], Protocols], iterations: int) -> Protocols:
        return descend(self.cost, protocols, project, _FIRST_STEP * self.width.mean(), iterations)
