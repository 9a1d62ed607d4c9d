"""A finished run in memory: a model for each subject, and what they were fitted to."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from steer_pl._files import read_json
from steer_pl.data.dataset import SessionData
from steer_pl.data.description import Description
from steer_pl.data.split import Sessions
from steer_pl.errors import SteerError, abridge
from steer_pl.finishing.support import among
from steer_pl.rules.finding import Finding
from steer_pl.runs.fitted import Fitted

EVIDENCE = "evidence.json"


@dataclass
class Circuit:
    """One subject's model. A published architecture, and a run of format 1 or 2, has one that all subjects share."""

    fitted: Fitted  # to all sessions: what the user gets
    scored: Fitted | None  # without the held-out sessions, if there were enough: what scores and controls judge
    metrics: dict[str, Any]
    example: dict[str, Tensor]  # one session's rollouts, so that pictures need no data
    set_aside: list[str] = field(default_factory=list)  # what was taken for the rig's, in sentences
    digests: list[str] = field(default_factory=list)  # of its sessions. Formats 1 and 2 have none

    @property
    def subjects(self) -> list[str]:
        return self.fitted.description.subject_names

    def places(self, whole: Description) -> Sessions:
        """Of its sessions, among the run's."""
        return np.flatnonzero(np.isin(whole.subjects, self.subjects))

    def data(self, whole: SessionData) -> SessionData:
        """Its part of the run's recordings."""
        own = whole if len(self.subjects) > 1 else whole.of_subject(self.subjects[0], self.fitted.description)
        own.split = self.fitted.split  # an update adds its sessions to those held out
        return own


@dataclass
class StoredRun:
    path: Path
    circuits: list[Circuit]
    description: Description  # of all the recordings, as they were read
    config: dict[str, Any]
    metrics: dict[str, Any]
    fingerprint: str
    horizon: int
    format_version: int
    view: str | None = None  # the subject, if this is only its part of the run
    reading_warnings: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)  # the local rule of the whole run, and then of each group
    files: list[str] = field(default_factory=list)  # those in its directory that not every run has
    links: list[dict[str, Any]] = field(default_factory=list)  # between behaviour and the change

    @property
    def subjects(self) -> list[str]:
        return [name for circuit in self.circuits for name in circuit.subjects]

    @property
    def circuit(self) -> Circuit:
        if len(self.circuits) > 1:
            raise self.which_subject()
        return self.circuits[0]

    @property
    def fitted(self) -> Fitted:
        return self.circuit.fitted

    @property
    def scored(self) -> Fitted:
        if (scored := self.circuit.scored) is None:
            raise SteerError(f"{self.path} has no held-out sessions: {self.circuit.metrics['not_scored']}.")
        return scored

    def optional_file(self, name: str) -> Path | None:
        if (path := self.path / name).is_file():
            return path
        if name in self.files:
            raise SteerError(f"{path} is missing. Restore it from a copy, or fit again.")
        return None

    def which_subject(self) -> SteerError:
        return SteerError(
            f"This run has several subjects, each with its own cells: {abridge(self.subjects, 100)}. Choose one, with "
            "run.subject(name) in Python or --subject on the command line."
        )

    def of_subject(self, name: str) -> "StoredRun":
        if [name] == self.subjects:
            return self
        self.description.sessions_of(name)  # says who there is, if it is nobody
        circuit = next((one for one in self.circuits if name in one.subjects), None)
        if circuit is None:
            raise SteerError(f"This is the part of subject {self.view}. Ask the whole run for subject {name}.")
        if len(circuit.subjects) > 1:
            models = (one and one.of_subject(name) for one in (circuit.fitted, circuit.scored))
            circuit = Circuit(*models, circuit.metrics, circuit.example)  # type: ignore[arg-type,call-arg]
        return replace(self, circuits=[circuit], metrics=self.metrics_of(circuit), view=name)

    def metrics_of(self, circuit: Circuit) -> dict[str, Any]:
        whole = {key: value for key, value in self.metrics.items() if key in ("fit/seconds", "fit/best_epoch")}
        return circuit.metrics | whole

    def evidence(self) -> dict[str, Any] | None:
        """The controls' verdicts, if they have been run."""
        try:
            whole = read_json(self.path / EVIDENCE)
        except SteerError:  # whatever needs them then runs them again
            return None
        return whole.get("subjects", {}).get(self.view, whole)


def corrected_for_their_number(circuits: list[Circuit]) -> list[Circuit]:
    """A change is shown in a subject only if it passes Holm's correction, as the controls' verdict has to."""
    supports = {index: own for index, one in enumerate(circuits) if (own := one.fitted.calibration.support)}
    result = list(circuits)
    for index, support in zip(supports, among(list(supports.values())), strict=True):
        fitted = circuits[index].fitted
        result[index] = replace(
            circuits[index], fitted=replace(fitted, calibration=replace(fitted.calibration, support=support))
        )
    return result


def cohort_metrics(of_subjects: list[dict[str, Any]]) -> dict[str, Any]:
    """Each score's mean over the subjects that have it."""
    if len(of_subjects) == 1:
        return dict(of_subjects[0])
    result: dict[str, Any] = {}
    for key in dict.fromkeys(key for own in of_subjects for key in own):
        values = [own[key] for own in of_subjects if key in own]
        if key.startswith(("val/", "test/")):
            finite = [value for value in values if value is not None and np.isfinite(value)]
            result[key] = np.nan if not finite else finite[0] if len(set(finite)) == 1 else float(np.mean(finite))
        elif key == "fit/parameters":
            result[key] = sum(values)
        elif len(values) == len(of_subjects):
            result[key] = values[0]
    return result
