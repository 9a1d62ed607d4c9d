"""The next sessions that would teach most about the rule.

With a local rule, those are the sessions on which its posterior's members disagree most. Without one:

Each motif follows  s' = (1 - leak) s + θᵀ f(ū) + noise,  and a session shows s with an error. Given the leak, this is
a regression on the protocol's leaky sums, so the information that sessions give about θ is half the log determinant
of its posterior precision. The leak joins θ through its slope, at draws of θ. The noise, the error and the range of
the leak are the run's. The prior on θ is not: a feature that never varied must count as unknown, not as without effect.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.constraints import Constraints, Protocols
from steer_pl.analysis.future import Future, never_varied
from steer_pl.analysis.optimiser import descend
from steer_pl.analysis.rule import Rule
from steer_pl.analysis.surrogate import Surrogate, monomials
from steer_pl.errors import SteerError, abridge

MOST_SESSIONS = 200
_MOTIFS, _REMEMBERED = 2, 150
_CURVED = 0.3  # the prior's spread for a square or a product, beside that of a straight term
_USUAL = (0.05, 0.5)  # the variances of a step's noise and of a session's error, where no motif shows them
_USUAL_LEAKS, _LEAST_LEAK = (0.05, 0.2), 0.01
_SHOWN_AXES = 48  # along which the members are compared
_STARTS, _DESCENTS, _ITERATIONS = 48, 4, 40
_CLEAR = 0.1  # the share of a doubt whose loss is worth naming


@dataclass(frozen=True)
class Suggestion:
    """A protocol that is meant to teach, and not to reach a target.

    Attributes:
        protocol: A row per future session, which `Run.forecast` takes.
        purpose: What it is meant to settle, in words.
        information: The bits that it is expected to give about the local rule, or else about each motif's law.
        information_of_repeating: The same for keeping the last session's protocol.
    """

    protocol: pd.DataFrame
    purpose: str
    information: float
    information_of_repeating: float


class _Rule:
    """One motif at one leak. Protocols are scaled to run from -1 to 1."""

    def __init__(
        self, past: Float[Tensor, "sessions features"], future: int, leak: float, noise: float, error: float
    ) -> None:
        self.past, self.leak, count = past, leak, len(past) + future
        lags = torch.arange(count)[:, None] - torch.arange(count)
        self.sums = torch.where(lags > 0, (1 - leak) ** (lags - 1).clamp(min=0).double(), 0)
        start = (1 - leak) ** torch.arange(count).double()
        covariance = noise * self.sums @ self.sums.T + error * torch.eye(count) + torch.outer(start, start) + 1
        self.root = torch.linalg.cholesky(covariance)

    def precision(self, protocols: Protocols) -> Float[Tensor, "candidates terms terms"]:
        """Of the straight terms, the curved ones, the trend and the leak, with unit priors."""
        whole = torch.cat([self.past.expand(len(protocols), -1, -1), protocols], 1)
        count, features = whole.shape[1:]
        terms = monomials(whole, _CURVED)
        sums = self.sums[:count, :count]
        design = sums @ terms * (2 * self.leak / features**0.5)
        signs = torch.randn(features, generator=torch.Generator().manual_seed(0)).sign().double()
        design = torch.cat([design, self.leak * sums @ (design[..., :features] @ signs)[..., None]], -1)
        white = torch.linalg.solve_triangular(self.root[:count, :count], design, upper=False)
        return white.mT @ white + torch.eye(white.shape[-1])


def suggest(future: Future, constraints: Constraints, local: Rule | None) -> Suggestion:
    description, (low, high) = future.fitted.description, (constraints.low, constraints.high)
    if len(low) > MOST_SESSIONS:
        raise SteerError(f"sessions is {len(low)}. Give at most {MOST_SESSIONS}, and ask again once they are recorded.")
    constraints.repair(low)  # fails at once if nothing is allowed
    past = torch.from_numpy(description.total_doses()[future.series[-_REMEMBERED:]])
    if local:
        return _for_local_rule(future, constraints, past[-1].expand_as(low), local)
    bounds = torch.cat([past, low, high])
    middle, half = (bounds.amax(0) + bounds.amin(0)) / 2, ((bounds.amax(0) - bounds.amin(0)) / 2).clamp(min=1e-12)
    rules = [_Rule((past - middle) / half, len(low), *own) for own in _motifs(future)]

    def bits(protocols: Protocols) -> Float[Tensor, "candidates"]:
        return torch.stack([rule.precision((protocols - middle) / half).logdet() for rule in rules]).mean(0) / np.log(4)

    protocol = _best(bits, constraints)
    before, after = (
        torch.stack([rule.precision((own[None] - middle) / half)[0].inverse().diagonal() for rule in rules]).mean(0)
        for own in (protocol[:0], protocol)
    )
    gained, repeating = (float(bits(own[None]) - bits(own[None, :0])) for own in (protocol, past[-1].expand_as(low)))
    return Suggestion(
        _table(future, protocol), _purpose(future, (1 - (after / before).sqrt()).tolist()), gained, repeating
    )


def _for_local_rule(
    future: Future, constraints: Constraints, repeated: Float[Tensor, "sessions features"], rule: Rule
) -> Suggestion:
    """The posterior's members differ in what the recordings would show. Sessions tell the more, the more they do.
    A difference that grows steadily does not count, since a drift or a bound on the weights would give that too."""
    ruled, middle = future.fitted.ruled, (constraints.low + constraints.high) / 2
    assert ruled is not None
    shown = Surrogate(future, constraints, middle).through(lambda changes: ruled.visible(changes - changes.mean(0)))
    axes = torch.linalg.svd(torch.cat([shown.pushes, shown.reference[:, -1:]], 1).flatten(0, 1), full_matrices=False)[
        2
    ][:_SHOWN_AXES].T
    shown = shown._replace(reference=shown.reference @ axes, pushes=shown.pushes @ axes)
    steady = torch.nn.functional.normalize(torch.arange(1.0, len(middle) + 1)[:, None], dim=0) * (len(middle) > 1)

    def bits(protocols: Protocols) -> Float[Tensor, "candidates"]:
        paths = shown.paths(protocols)
        apart = (paths - steady @ (steady.T @ paths)).flatten(2).double()
        return (torch.eye(apart.shape[1]) + apart @ apart.mT / apart.shape[1]).logdet() / np.log(4)

    protocol = _best(bits, constraints)
    rivals = rule.candidates["rule"][rule.candidates["probability"] >= _CLEAR].tolist()
    aim = f"tell apart the candidates {abridge(rivals, 5)}, and to " * (len(rivals) > 1)
    purpose = f"This plan is meant to {aim}narrow the doubt about the rule's shape and how fast a change fades."
    return Suggestion(_table(future, protocol), purpose, *bits(torch.stack([protocol, repeated])).tolist())


def _table(future: Future, protocol: Float[Tensor, "sessions features"]) -> pd.DataFrame:
    sessions = pd.RangeIndex(1, len(protocol) + 1, name="future_session")
    return pd.DataFrame(protocol.numpy(), sessions, future.fitted.description.protocol_names)


def _motifs(future: Future) -> list[tuple[float, float, float]]:
    """The leak at each end of its band, the noise and the error, of each leading motif."""
    history, own = future.fitted.history, future.fitted.calibration
    found = []
    if own.uncertainty and history.evidence and own.wander is not None and own.fluctuation is not None:
        precision, leaks = history.evidence.precision.diagonal(0, 1, 2).median(0).values, own.uncertainty.leaks
        for motif in (precision[:_MOTIFS] * len(history.alone) > 10).nonzero()[:, 0]:
            error = float(1 / precision[motif] + own.fluctuation[motif])
            found += [(max(leak, _LEAST_LEAK), float(own.wander[motif]), error) for leak in leaks[motif].tolist()]
    return found or [(leak, *_USUAL) for leak in _USUAL_LEAKS]


def _best(bits: Callable[[Protocols], Tensor], constraints: Constraints) -> Float[Tensor, "sessions features"]:
    """Projected ascent from the best of many protocols that switch between their bounds at random."""
    low, high, generator = constraints.low, constraints.high, torch.Generator().manual_seed(0)
    switches = torch.rand(_STARTS, *low.shape, generator=generator) < torch.linspace(0.05, 0.5, _STARTS)[:, None, None]
    switches[:, 0] = torch.rand(_STARTS, low.shape[1], generator=generator) < 0.5
    tried = constraints.project(torch.where(switches.cumsum(1) % 2 == 1, high, low))
    protocols = tried[bits(tried).argsort(descending=True)[:_DESCENTS]]
    step = 0.3 * (high - low).amax(0).clamp(min=1e-12)
    found = descend(lambda own: -bits(own), protocols, constraints.project, step, _ITERATIONS)
    allowed = torch.stack([constraints.repair(one) for one in found])
    return allowed[bits(allowed).argmax()]


def _purpose(future: Future, shrinks: list[float]) -> str:
    names, constant = future.fitted.description.protocol_names, never_varied(future.fitted)
    narrowed = {
        f"the effect of {name}{', which never varied' * (name in constant)}": x
        for name, x in zip(names, shrinks, strict=False)
    }
    narrowed["whether the effects saturate or interact"] = float(np.mean(shrinks[len(names) : -2]))
    narrowed["how fast a change fades"] = shrinks[-1]
    named = [f"{name} (by {x:.0%})" for name, x in sorted(narrowed.items(), key=lambda item: -item[1]) if x >= _CLEAR]
    if not named:
        return "These sessions will teach little that the recorded ones have not. Allow more of them, or wider bounds."
    return f"This plan is meant to narrow the doubt about {abridge(named, 5)}."
