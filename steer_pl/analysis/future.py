"""Where a subject's circuit stands after its last recorded session, and the law's steps from there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.description import Doses, varied
from steer_pl.data.split import Sessions, too_few_to_score, within
from steer_pl.errors import SteerError, abridge, suggest
from steer_pl.runs.fitted import Fitted


def subject_sessions(fitted: Fitted, subject: str | None) -> Sessions:
    names = fitted.description.subject_names
    if subject is None and len(names) > 1:
        raise SteerError(f"This run has several subjects. Choose one as the subject: {abridge(names, 30)}.")
    if subject is not None and str(subject) not in names:
        raise SteerError(f"This run has no subject {subject!r}. {suggest(str(subject), names)}")
    return fitted.description.series[0 if subject is None else names.index(str(subject))]


def training_protocol(fitted: Fitted) -> Float[np.ndarray, "doses features"]:
    """The protocols whose effect the law has seen, in sessions and between them."""
    if fitted.learner:
        return fitted.learner.tried.numpy()
    doses = map(fitted.description.doses, within(fitted.description.series, fitted.seen))
    return np.concatenate([own.protocol[own.after < own.after[-1]] for own in doses])


def never_varied(fitted: Fitted) -> list[str]:
    gains = varied(training_protocol(fitted)) if fitted.learner else fitted.model.law.protocol_gain
    return [name for name, gain in zip(fitted.description.protocol_names, gains, strict=True) if not gain]


def why_no_law(fitted: Fitted) -> str:
    if fitted.split.test.size:
        return "this model has no law across sessions"
    return f"a law is fitted only where held-out sessions can test it, and {too_few_to_score(fitted.description)}"


def require_law(fitted: Fitted) -> None:
    if not (fitted.has_law or fitted.learner):
        remedy = "Fit one whose model.law is not none." if fitted.split.test.size else "Record more sessions."
        raise SteerError(f"There is no rule to read or to forecast with: {why_no_law(fitted)}. {remedy}")


@dataclass(frozen=True)
class Future:
    fitted: Fitted
    series: Sessions

    @property
    def start(self) -> Float[Tensor, "embedding"]:
        return self.fitted.history.causal[self.series[-1]]

    @cached_property
    def start_scales(self) -> Float[Tensor, "rank"]:
        return self.fitted.model.scales(self.start)

    @property
    def pending(self) -> int:
        """The doses whose effect is still to come: the last session's, and any stimulations since."""
        return len(self._given.times)

    @property
    def typical_interval(self) -> float:
        ruled = self.fitted.ruled
        return ruled.typical_interval if ruled else float(self.fitted.model.law.typical_interval)

    def doses(
        self, protocol: Float[Tensor, "*batch sessions features"], times: Float[np.ndarray, "sessions"] | None = None
    ) -> tuple[Float[Tensor, "*batch pending+sessions features"], Float[np.ndarray, "pending+sessions"]]:
        """Each pending dose and then the protocol's, with the time that follows each.

        Times give the spacing of the future sessions. The first follows a typical interval after the last dose.
        """
        gaps = np.append(np.diff(self._given.times), np.full(protocol.shape[-2] + 1, self.typical_interval))
        if times is not None and len(times) > 1:
            gaps[self.pending :] = np.append(np.diff(times), np.median(np.diff(times)))
        rows = torch.from_numpy(self._given.protocol).to(protocol).expand(*protocol.shape[:-2], -1, -1)
        return torch.cat([rows, protocol], -2), gaps

    def drive(
        self,
        protocol: Float[Tensor, "*batch sessions features"],
        times: Float[np.ndarray, "sessions"] | None = None,
    ) -> Float[Tensor, "*batch pending+sessions block"]:
        law = self.fitted.model.law
        doses, gaps = self.doses(protocol, times)
        trace = self.fitted.drive[self.series[-1], law.features : 2 * law.features]
        return law.drive(doses, torch.from_numpy(gaps / float(law.typical_interval)), trace)

    def scales(
        self, drive: Float[Tensor, "*batch pending+sessions block"], **options: Tensor
    ) -> Float[Tensor, "*batch sessions rank"]:
        """The scales after each future session."""
        model, start = self.fitted.model, self.start.expand(*drive.shape[:-2], -1)
        return model.scales(model.law.run(start, drive, **options))[..., self.pending :, :]

    @cached_property
    def _given(self) -> Doses:
        return self.fitted.description.doses(self.series[-1:])
