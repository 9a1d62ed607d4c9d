"""One subject's change as a few numbers that can be set beside another's, though their cells differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.posterior import Moves
from steer_pl.analysis.response import respond
from steer_pl.data.description import Description
from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.finishing.support import KINDS
from steer_pl.inference.problem import Fixed
from steer_pl.model.dynamics import Scales
from steer_pl.model.observations.rig import Drift
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.stored import StoredRun

SIZES: dict[str, Fixed] = {"connections": "recurrent", "inputs": "inputs"}
SPOKEN = {
    "connections": "the connections",
    "inputs": "the input weights",
    "excitability": "excitability",
    "response": "the evoked response",
    "log_response": "the evoked response",
}
_ROUNDING = 1e-6
_MOST_ROWS = 5000  # of a session


@dataclass(frozen=True)
class Measured:
    """It reads the subject's own motifs alone. The local rule is shared, and would make the subjects dependent."""

    fitted: Fitted
    labels: Description
    probe: Float[Tensor, "time stimuli"] | None  # a usual stimulus. Formats 1 and 2 kept none
    unfitted: Float[Tensor, "sessions"] | None = None  # see `unfitted_responses`

    @property
    def name(self) -> str:
        return self.labels.subjects[0]

    def changes(self, start: int, end: int) -> dict[str, float]:
        """Those that this subject has."""
        found = {name: float(self.size(name, np.array([start]), np.array([end]))[0][0]) for name in self.sizes}
        if self.excitability is not None:
            found["excitability"] = _beyond_rounding(self.excitability, start, end)
        if (responses := self.responses) is not None:
            found["response"] = _beyond_rounding(responses, start, end)
            if responses[[start, end]].min() > 0:
                found["log_response"] = float(np.log1p(found["response"] / responses[start]))
        return found

    @property
    def sizes(self) -> list[str]:
        """The kinds of weights whose change the fit could test."""
        if (support := self.fitted.calibration.support) is None:
            return []
        tested = [name for name, kind in SIZES.items() if not support.log_evidence[KINDS.index(kind)].isnan()]
        return [name for name in tested if name != "connections" or len(self.fitted.unit_names) > 1]

    def shows(self, name: str) -> bool:
        support = self.fitted.calibration.support
        return support is not None and name in self.sizes and support.shows(SIZES[name])

    def size(self, name: str, start: Sessions, end: Sessions) -> tuple[np.ndarray, np.ndarray]:
        """The root mean square change of the weights between each pair of sessions, and that of its error."""
        moves, gram = Moves.between(self.fitted, start, end), self._gram(name)
        errors = (moves.covariance * gram).sum((1, 2)).clamp(min=0).sqrt()
        return self.size_of(name, moves.mean).numpy(), errors.numpy()

    def size_of(self, name: str, moves: Float[Tensor, "changes rank"]) -> Float[Tensor, "changes"]:
        return ((moves.double() @ self._gram(name)) * moves).sum(1).clamp(min=0).sqrt()

    @cached_property
    def responses(self) -> Float[np.ndarray, "sessions"] | None:
        """As they were recorded, so with each session's gains."""
        if not self.is_evoked:
            return None
        drift = self.fitted.history.drift
        responses = self.response_of(self.fitted.scales, drift and drift.pooled).numpy()
        if self.unfitted is not None:
            responses[: len(self.unfitted)] += self.unfitted.numpy()
        return responses

    @property
    def has_unfitted(self) -> bool:
        return self.fitted.model.settings.observation == "amplitudes"

    def unfitted_responses(self, source: WindowSource) -> Float[Tensor, "sessions"]:
        """The fit draws each session towards the others, which would shrink a group's mean change. Where the values
        are themselves the responses, what it leaves of each session's mean is therefore given back."""
        trials, drift, means = source.recordings._trials, self.fitted.history.drift, []
        for session in range(len(self.fitted.scales)):
            own, edges = np.array([session]), trials[trials[:, 0] == session]
            activity, stimulus = source.rows(np.arange(edges[0, 1], edges[-1, 2])[:_MOST_ROWS])
            scales = self.fitted.scales[own]
            fitted = respond(
                self.fitted, stimulus.nan_to_num().numpy(), scales, 0 * own, drift=drift and drift.pooled[own]
            )
            means.append((activity - fitted[0]).nanmean(0).nan_to_num().mean())
        return torch.stack(means)

    @property
    def is_evoked(self) -> bool:
        return self.probe is not None and (bool(self.probe.any()) or self._has_no_rest)

    def response_of(self, scales: Scales, drift: Drift | None) -> Float[Tensor, "sessions"]:
        """The mean over channels of the activity under the usual stimulus, less that without any."""
        assert self.probe is not None
        evoked = self.activity(scales, drift)
        return (evoked if self._has_no_rest else evoked - self.activity(scales, drift, 0)).double().mean(1)

    def activity(self, states: Tensor, drift: Drift | None, strength: float = 1) -> Float[Tensor, "sessions channels"]:
        """Each channel's mean while the usual stimulus is on, or at rest if there never was one."""
        stimuli = len(self.labels.stimulus_names)
        probe = self.probe if self.probe is not None and len(self.probe) else torch.zeros(1, stimuli)
        activity = respond(self.fitted, strength * probe.numpy(), states, np.zeros(len(states), int), drift=drift)
        return activity[:, probe.any(1) | ~probe.any()].mean(1)

    def last_drift(self, count: int) -> Drift | None:
        """The last session's gains and baselines, for so many others."""
        return self.fitted.drift(np.full(count, len(self.fitted.scales) - 1))

    @cached_property
    @torch.no_grad()
    def excitability(self) -> Float[np.ndarray, "sessions"] | None:
        """The mean over channels of their activity without a stimulus."""
        if self._has_no_rest or self.fitted.model.settings.dynamics != "steer":
            return None
        drift = self.fitted.history.drift
        return self.activity(self.fitted.scales, drift and drift.pooled, 0).double().mean(1).numpy()

    @property
    def _has_no_rest(self) -> bool:
        """Then the whole of a value is the response."""
        always_on = self.probe is not None and len(self.probe) > 0 and bool(self.probe.any(1).all())
        return always_on or self.has_unfitted

    @torch.no_grad()
    def _gram(self, name: str) -> Float[Tensor, "rank rank"]:
        model, identity = self.fitted.model, torch.eye(self.fitted.scales.shape[1])
        read = model.connectivity if name == "connections" else model.input_weights
        patterns = (read(identity) - read(0 * identity)).double()
        if name == "connections":  # a unit's connection to itself cannot be told from its decay
            patterns = patterns[:, ~torch.eye(patterns.shape[1], dtype=torch.bool)]
        return patterns.flatten(1) @ patterns.flatten(1).T / patterns[0].numel()


def never_shown(subjects: Sequence[Measured]) -> set[str]:
    """The kinds of weights whose change no subject shows. What the fits have of them counts as zero.

    Once one subject shows a kind, the others' fainter changes of that kind count as they were estimated.
    """
    return {name for name in SIZES if not any(one.shows(name) for one in subjects)}


def measured(run: StoredRun, subject: str) -> Measured:
    """With the whole run's labels, which an update may have corrected, unless sessions were added in memory."""
    circuit, labels = run.of_subject(subject).circuit, run.description.of_sessions(run.description.sessions_of(subject))
    own, kept = circuit.fitted.description, map(circuit.example.get, ("probe", "unfitted"))
    return Measured(circuit.fitted, labels if len(labels.times) == len(own.times) else own, *kept)


def _beyond_rounding(values: np.ndarray, start: int, end: int) -> float:
    change = float(values[end] - values[start])
    return change if abs(change) > _ROUNDING * np.abs(values).max() else 0.0
