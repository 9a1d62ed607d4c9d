"""The forward-in-time split of each subject's sessions."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from steer_pl.data.description import Description
from steer_pl.errors import SteerError

Sessions = Int[np.ndarray, "sessions"]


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
    """Hold out the last sessions of each subject; validate on the last of those that remain."""
    for name, fraction in (("test_fraction", test_fraction), ("validation_fraction", validation_fraction)):
        if not 0 < fraction < 1:
            raise SteerError(f"data.{name} is {fraction}. Give a fraction between 0 and 1.")
    parts = []
    for series in description.series:
        seen = max(1, round(len(series) * (1 - test_fraction)))
        validating = max(1, min(seen - 2, round(seen * validation_fraction))) if seen >= 3 else 0
        parts.append(np.split(series, [seen - validating, seen]))
    split = Split(*(np.sort(np.concatenate(part)) for part in zip(*parts, strict=True)))
    if not (split.validation.size and split.test.size):
        raise SteerError(
            f"Too few sessions: {max(map(len, description.series))} per subject cannot give 2 for training, "
            f"1 for validation and {test_fraction:.0%} held out. Record at least 5, cut long recordings "
            "into more sessions, or with 4 set --data.test_fraction 0.25."
        )
    return split


def within(series: list[Sessions], sessions: Sessions) -> list[Sessions]:
    """Each series cut down to `sessions`, without those left empty."""
    kept = [one[np.isin(one, sessions)] for one in series]
    return [one for one in kept if one.size]
