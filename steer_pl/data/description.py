"""All that is known of a set of recordings but the samples. A run keeps a copy."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from steer_pl.data.stimulations import Stimulation
from steer_pl.errors import SteerError, suggest


def varied(protocol: Float[np.ndarray, "sessions features"]) -> Bool[np.ndarray, "features"]:
    return protocol.std(0) > 1e-4 * np.sqrt(np.square(protocol).mean(0))


class Doses(NamedTuple):
    """All that one subject was given from its first session on, in order: the sessions' protocols, and stimulations."""

    times: Float[np.ndarray, "doses"]
    protocol: Float[np.ndarray, "doses features"]
    after: Int[np.ndarray, "doses"]  # the subject's latest session, counted from 0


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
    time_unit: str = ""  # "days" where dates were given
    stimulations: list[Stimulation] = field(default_factory=list)  # in order of time
    subject_channels: dict[str, list[str]] = field(default_factory=dict)  # of those whose order is not that above
    conditions: list[str] = field(default_factory=list)  # one for each session, or none at all
    outcomes: dict[str, list[float]] = field(default_factory=dict)  # behaviour in each session; NaN where unmeasured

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

    def sessions_of(self, subject: str) -> Int[np.ndarray, "sessions"]:
        if subject not in self.subjects:
            known = suggest(subject, self.subject_names) if any(self.subjects) else "No subjects were named."
            raise SteerError(f"There is no subject {subject!r}. {known}")
        return np.flatnonzero([owner == subject for owner in self.subjects])

    def group_of(self, subject: str) -> str:
        """One that was in several groups in turn belongs to none."""
        own = {self.groups[session] for session in self.sessions_of(subject)}
        return own.pop() if len(own) == 1 else ""

    def of_sessions(self, sessions: Int[np.ndarray, "some"]) -> "Description":
        subjects = [self.subjects[k] for k in sessions]
        return replace(
            self,
            session_names=[self.session_names[k] for k in sessions],
            subjects=subjects,
            groups=[self.groups[k] for k in sessions],
            times=self.times[sessions],
            protocol=self.protocol[sessions],
            stimulations=[one for one in self.stimulations if one.subject in subjects],
            subject_channels={name: own for name, own in self.subject_channels.items() if name in subjects},
            conditions=[self.conditions[k] for k in sessions] if self.conditions else [],
            outcomes={name: [own[k] for k in sessions] for name, own in self.outcomes.items()},
        )

    def all_of(self, subject: str) -> "Description":
        """With every session and stimulation given to that subject."""
        stimulations = [one._replace(subject=subject) for one in self.stimulations]
        return replace(self, subjects=[subject] * len(self.subjects), stimulations=stimulations)

    def doses(self, series: Int[np.ndarray, "sessions"]) -> Doses:
        """Of one subject's sessions, in order."""
        times, subject = self.times[series], self.subjects[series[0]]
        own = [one for one in self.stimulations if one.subject == subject and one.time >= times[0]]
        values = [[one.protocol.get(name, 0.0) for name in self.protocol_names] for one in own]
        moments = np.append(times, [one.time for one in own])
        protocol = np.vstack([self.protocol[series], np.reshape(values, (len(own), len(self.protocol_names)))])
        order = moments.argsort(kind="stable")
        return Doses(moments[order], protocol[order], np.cumsum(order < len(series)) - 1)

    def total_doses(self) -> Float[np.ndarray, "sessions features"]:
        """Each session's protocol, plus the stimulations between it and the next."""
        totals = np.zeros_like(self.protocol)
        for series in self.series:
            doses = self.doses(series)
            np.add.at(totals, series[doses.after], doses.protocol)
        return totals

    def shuffled_order(self, rng: np.random.Generator) -> Int[np.ndarray, "sessions"]:
        """A permutation that keeps every session with its subject."""
        order = np.arange(len(self.times))
        for series in self.series:
            order[series] = rng.permutation(series)
        return order

    def to_dict(self) -> dict[str, Any]:
        lists = {"times": self.times.tolist(), "protocol": self.protocol.tolist()}
        return asdict(self) | lists | {"stimulations": [list(one) for one in self.stimulations]}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> "Description":
        arrays: dict[str, Any] = {key: np.array(fields[key], dtype=float) for key in ("times", "protocol")}
        arrays["stimulations"] = [Stimulation(*row) for row in fields["stimulations"]]
        arrays["outcomes"] = {name: np.array(own, float).tolist() for name, own in fields["outcomes"].items()}
        found = cls(**fields | arrays)
        labels = (found.subjects, found.groups, found.conditions or found.groups)
        names = [getattr(found, f"{kind}_names") for kind in ("session", "channel", "stimulus", "protocol")]
        if not all(isinstance(own, list) and {*map(type, own)} <= {str} for own in (*names, *labels)):
            raise ValueError("names must be lists of text")
        by_session = (names[0], found.times, *labels, *found.outcomes.values())
        shapes = {(len(own), len(found.protocol_names)) for own in by_session}
        if shapes != {found.protocol.shape} or found.times.ndim != 1:
            raise ValueError("the sessions' names, times and protocols differ in number")
        return found
