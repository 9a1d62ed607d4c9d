"""The forward-in-time split of each subject's sessions."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from steer_pl.data.description import Description
from steer_pl.errors import SteerError

Sessions = Int[np.ndarray, "sessions"]

ONE_SESSION = (
    "A change needs two sessions of one subject. Record another, or cut a long one with data.read.session_samples."
)
LEAD = 5  # sessions, over which a forecast is scored


@dataclass(frozen=True)
class Split:
    train: Sessions
    validation: Sessions
    test: Sessions

    @property
    def seen(self) -> Sessions:
        """The sessions that may shape the model: training and validation."""
        return np.union1d(self.train, self.validation)


def split_sessions(description: Description, test_fraction: float, validation_fraction: float) -> Split:
    """Hold out the last sessions of each subject; validate on the last of those that remain.

    Where there are too few for both, all train, and nothing can be scored.
    """
    for name, fraction in (("test_fraction", test_fraction), ("validation_fraction", validation_fraction)):
        if not 0 < fraction < 1:
            raise SteerError(f"data.{name} is {fraction}. Give a fraction between 0 and 1.")
    parts = []
    for series in description.series:
        seen = max(1, round(len(series) * (1 - test_fraction)))
        validating = max(1, min(seen - 2, round(seen * validation_fraction))) if seen >= 3 else 0
        parts.append(np.split(series, [seen - validating, seen]))
    split = Split(*(np.sort(np.concatenate(part)) for part in zip(*parts, strict=True)))
    if split.validation.size and split.test.size:
        return split
    return Split(np.arange(len(description.times)), split.test[:0], split.test[:0])


def too_few_to_score(description: Description) -> str:
    count = max(map(len, description.series))
    return (
        f"{'1 session is' if count == 1 else f'{count} sessions are'} too few to hold any out (by default that takes 5)"
    )


def within(series: list[Sessions], sessions: Sessions) -> list[Sessions]:
    """Each series cut down to `sessions`, without those left empty."""
    kept = [one[np.isin(one, sessions)] for one in series]
    return [one for one in kept if one.size]


def approaches(description: Description, sessions: Sessions, lead: int) -> Int[np.ndarray, "sessions lead+1"]:
    """For each session that has `lead` before it: those, and then itself."""
    rows = [np.lib.stride_tricks.sliding_window_view(one, lead + 1) for one in description.series if len(one) > lead]
    paths = np.concatenate(rows)
    paths = paths[np.isin(paths[:, -1], sessions)]
    return paths[paths[:, -1].argsort()]


def longest_lead(description: Description, sessions: Sessions) -> int:
    """Five sessions, or fewer if one of `sessions` has fewer before it."""
    return min(
        LEAD,
        *(int(np.isin(one, sessions).argmax()) for one in description.series if np.isin(one, sessions).any()),
    )
