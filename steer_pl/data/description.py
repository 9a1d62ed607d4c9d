"""All that is known of a set of recordings but the samples. A run keeps a copy."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int


def varied(protocol: Float[np.ndarray, "sessions features"]) -> Bool[np.ndarray, "features"]:
    return protocol.std(0) > 1e-4 * np.sqrt(np.square(protocol).mean(0))


@dataclass(frozen=True)
class Description:
    session_names: list[str]
    subjects: list[str]
    groups: list[str]
    times: Float[np.ndarray, "sessions"]
    protocol: Float[np.ndarray, "sessions features"]
    channel_names: list[str]
    stimulus_names: list[str]
    protocol_names: list[str]
    sample_rate: float | None
    units: str
    simulated: bool

    @property
    def subject_names(self) -> list[str]:
        return list(dict.fromkeys(self.subjects))

    @property
    def subject_index(self) -> Int[np.ndarray, "sessions"]:
        position = {name: index for index, name in enumerate(self.subject_names)}
        return np.array([position[subject] for subject in self.subjects])

    @property
    def series(self) -> list[Int[np.ndarray, "sessions"]]:
        """Each subject's sessions in order. No slow step goes from one series to the next."""
        index = self.subject_index
        return [np.flatnonzero(index == subject) for subject in range(index.max() + 1)]

    def shuffled_order(self, rng: np.random.Generator) -> Int[np.ndarray, "sessions"]:
        """A permutation that keeps every session with its subject."""
        order = np.arange(len(self.times))
        for series in self.series:
            order[series] = rng.permutation(series)
        return order

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"times": self.times.tolist(), "protocol": self.protocol.tolist()}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Description":
        arrays: dict[str, Any] = {key: np.array(fields[key], dtype=float) for key in ("times", "protocol")}
        found = cls(**fields | arrays)
        names = [getattr(found, f"{kind}_names") for kind in ("session", "channel", "stimulus", "protocol")]
        if not all(
            isinstance(own, list) and {*map(type, own)} <= {str} for own in (*names, found.subjects, found.groups)
        ):
            raise ValueError("names must be lists of text")
        shapes = {
            (len(own), len(found.protocol_names)) for own in (names[0], found.subjects, found.groups, found.times)
        }
        if shapes != {found.protocol.shape} or found.times.ndim != 1:
            raise ValueError("the sessions' names, times and protocols differ in number")
        return found
