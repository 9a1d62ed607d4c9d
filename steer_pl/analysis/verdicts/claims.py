"""A claim about the recordings, with its verdict."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from statsmodels.stats.multitest import multipletests

from steer_pl.finishing.support import ALPHA
from steer_pl.finishing.uncertainty import ONE_SIDED

SMALLEST_P = 1e-3  # no calibration vouches for less


@dataclass(frozen=True)
class Claim:
    """`supported` is None where the data cannot tell. `effect` is a share of squared error that is removed."""

    supported: bool | None
    p_value: float | None = None
    effect: float | None = None
    interval: list[float] | None = None  # 90%, so that its lower end goes with the one-sided test
    reason: str = ""
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_evidence(cls, evidence: float, error: float) -> "Claim":
        """Under the null, a Bayes factor reaches 1 / p with a probability of at most p (Markov's inequality).

        `evidence` is its logarithm. `error` is the squared error in the same units.
        """
        p_value = float(np.exp(min(0, -evidence)).clip(SMALLEST_P))
        half = ONE_SIDED * np.sqrt(2 * abs(evidence))
        effect, *interval = (float(2 * (evidence + side * half) / error) for side in (0, -1, 1))
        details = {"log_evidence": float(evidence), "log_evidence_needed": float(-np.log(ALPHA))}
        return cls(p_value <= ALPHA, p_value, effect, interval, details=details)

    def detecting(self, size: float, meaning: str, useless: float) -> "Claim":
        """With the smallest change that the data could have shown. If even that is `useless`, they cannot tell."""
        claim = replace(self, details=self.details | {"smallest_detectable": size, "smallest_detectable_is": meaning})
        if self.supported is False and not size < useless:
            return replace(claim, supported=None, reason=f"they could have shown nothing below {size:.2g} in {meaning}")
        return claim

    def given(self, premise: "Claim") -> "Claim":
        """A claim that rests on another is no more certain than it (an intersection-union test)."""
        if self.p_value is None or premise.supported:
            return replace(self, p_value=self.p_value and max(self.p_value, premise.p_value or 0))
        p_value = None if premise.p_value is None else max(self.p_value, premise.p_value)
        reason = "no change in the connections was shown"
        return Claim(premise.supported, p_value, self.effect, self.interval, reason, self.details | _limits(premise))

    def to_dict(self) -> dict[str, Any]:
        fields = asdict(self)
        return fields | fields.pop("details")


def corrected(claims: dict[str, Claim]) -> dict[str, Claim]:
    """One claim about each subject, with Holm's correction for their number."""
    tested = {name: claim for name, claim in claims.items() if claim.p_value is not None}
    if len(tested) < 2:
        return claims
    p_values = multipletests([_unbounded_p(claim) for claim in tested.values()], method="holm")[1].clip(SMALLEST_P)
    return claims | {
        name: replace(claim, p_value=float(p_value), supported=claim.supported and bool(p_value <= ALPHA))
        for (name, claim), p_value in zip(tested.items(), p_values, strict=True)
    }


def in_any(claims: dict[str, Claim]) -> Claim:
    """That a `corrected` claim holds of some subject. Its figures are the surest one's, or the least sensitive's."""

    def rank(claim: Claim) -> tuple[bool, float, float]:
        return claim.supported is None, claim.p_value or 1, -claim.details.get("smallest_detectable", 0)

    best = min(claims.values(), key=rank)
    return replace(best, details=best.details | {"subjects": [name for name, own in claims.items() if own.supported]})


def _unbounded_p(claim: Claim) -> float:
    """With `SMALLEST_P` as their floor, no evidence would be enough among more than 50 subjects."""
    if "log_evidence" not in claim.details:
        return claim.p_value or 1
    return float(np.exp(min(0, -claim.details["log_evidence"])))


def _limits(claim: Claim) -> dict[str, Any]:
    return {key: value for key, value in claim.details.items() if key.startswith("smallest_detectable")}


def spelled(p_value: float) -> str:
    return f"p ≤ {SMALLEST_P}" if p_value <= SMALLEST_P else f"p = {p_value:.2g}"
