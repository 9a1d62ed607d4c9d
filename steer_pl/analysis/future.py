"""Where a subject's circuit stands after its last recorded session, and the law's steps from there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions, within
from steer_pl.errors import SteerError, abridge, suggest
from steer_pl.runs.fitted import Fitted


def subject_sessions(fitted: Fitted, subject: str | None) -> Sessions:
    names = fitted.description.subject_names
    if subject is None and len(names) > 1:
        raise SteerError(f"This run has several subjects. Choose one as the subject: {abridge(names, 30)}.")
    if subject is not None and str(subject) not in names:
        raise SteerError(f"This run has no subject {subject!r}. {suggest(str(subject), names)}")
    return fitted.description.series[0 if subject is None else names.index(str(subject))]


def training_protocol(fitted: Fitted) -> Float[np.ndarray, "steps features"]:
    """The protocols whose effect the law has seen."""
    series = within(fitted.description.series, fitted.seen)
    return fitted.description.protocol[np.concatenate([one[:-1] for one in series])]


def never_varied(fitted: Fitted) -> list[str]:
    gains = zip(fitted.description.protocol_names, fitted.model.law.protocol_gain, strict=True)
    return [name for name, gain in gains if gain == 0]


def require_law(fitted: Fitted) -> None:
    if not fitted.has_law:
        raise SteerError("This run has no law across sessions. Fit one whose model.law is not none.")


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

    def drive(
        self,
        protocol: Float[Tensor, "*batch sessions features"],
        times: Float[np.ndarray, "sessions"] | None = None,
    ) -> Float[Tensor, "*batch sessions+1 drive"]:
        """The last recorded session's row, whose effect is still to come, and then the protocol's.

        Times give the spacing of the future sessions. The first follows a typical interval after the last.
        """
        law, last = self.fitted.model.law, self.series[-1]
        intervals = torch.ones(protocol.shape[-2] + 1)
        if times is not None and len(times) > 1:
            gaps = np.diff(times) / float(law.typical_interval)
            intervals[1:] = torch.from_numpy(np.append(gaps, np.median(gaps)))
        given = torch.from_numpy(self.fitted.description.protocol[last]).to(protocol)
        rows = torch.cat([given.expand(*protocol.shape[:-2], 1, -1), protocol], -2)
        return law.drive(rows, intervals, self.fitted.drive[last, law.features : -1])

    def scales(
        self, drive: Float[Tensor, "*batch sessions+1 drive"], **options: Tensor
    ) -> Float[Tensor, "*batch sessions rank"]:
        """The scales after each future session."""
        model = self.fitted.model
        return model.scales(model.law.run(self.start.expand(*drive.shape[:-2], -1), drive, **options))[..., 1:, :]
