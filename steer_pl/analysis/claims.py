"""A claim about a run, and the test on blocks of sessions that most claims share."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import stats

from steer_pl.data.split import Sessions
from steer_pl.runs.fitted import Fitted

ALPHA = 0.05
FEWEST_BLOCKS = 4
_MOST_BLOCKS = 12


@dataclass(frozen=True)
class Claim:
    """`supported` is None where the data cannot tell. `effect` is a share of squared error that is removed."""

    supported: bool | None
    p_value: float | None = None
    effect: float | None = None
    interval: list[float] | None = None  # 90%, so that its lower end goes with the one-sided test
    reason: str = ""
    details: dict[str, Any] = field(default_factory=dict)

    def given(self, premise: "Claim") -> "Claim":
        """A claim that rests on another is no more certain than it (an intersection-union test)."""
        if self.p_value is None or premise.supported:
            return replace(self, p_value=self.p_value and max(self.p_value, premise.p_value or 0))
        p_value = None if premise.p_value is None else max(self.p_value, premise.p_value)
        reason = "no change in the weights was shown" if self.supported else self.reason
        return replace(self, supported=premise.supported, p_value=p_value, reason=reason)

    def to_dict(self) -> dict[str, Any]:
        fields = asdict(self)
        return fields | fields.pop("details")


def held_out_blocks(fitted: Fitted, shortest: int) -> list[Sessions]:
    """Runs of held-out sessions. Neighbouring sessions are alike, so tests count blocks and not sessions."""
    subjects = [later for _, later in fitted.held_out()]
    each = max(1, _MOST_BLOCKS // len(subjects))
    return [block for later in subjects for block in np.array_split(later, min(each, max(1, len(later) // shortest)))]


def too_few(blocks: list[Sessions], shortest: int) -> Claim:
    return Claim(
        None,
        reason=f"there are too few held-out sessions ({sum(map(len, blocks))}); this needs "
        f"{FEWEST_BLOCKS * shortest}, or {FEWEST_BLOCKS} subjects",
    )


def mean_above(values: Float[np.ndarray, "blocks"]) -> tuple[float, float, list[float]]:
    """A one-sided t-test over blocks: the p-value, the mean and its 90% interval."""
    mean, error = float(values.mean()), float(stats.sem(values))
    if not error > 1e-12:
        return 1.0, mean, [mean, mean]
    student = stats.t(len(values) - 1)
    half = float(student.ppf(1 - ALPHA)) * error
    return float(student.sf(mean / error)), mean, [mean - half, mean + half]
