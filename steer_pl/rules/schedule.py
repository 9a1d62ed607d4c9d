"""When a subject's doses came, and what is left of them as each session begins."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.description import Description, varied
from steer_pl.inference.factor import Motif
from steer_pl.rules.regression import Courses

_WANDER_MODES, _MOTIFS, _PROTOCOL_COMPONENTS = 12, 4, 4


class Schedule:
    def __init__(self, description: Description, typical_interval: float) -> None:
        self.description, self.doses = description, description.doses(np.arange(len(description.times)))
        self.intervals = np.append(np.diff(self.doses.times) / typical_interval, 1)
        self.recorded = np.diff(self.doses.after, prepend=-1) > 0
        # A change that the rule does not explain fades on the time scale of the experiment.
        self.other_kept = float(1 / (1 + 3 / max(self.intervals.sum(), 3)))
        protocol = self.doses.protocol
        spread = np.where(varied(protocol), protocol.std(0), np.inf)
        _, sizes, axes = np.linalg.svd((protocol - protocol.mean(0)) / spread, full_matrices=False)
        slopes = (axes[sizes > 1e-6][:_PROTOCOL_COMPONENTS] / spread).T
        self.components: Float[np.ndarray, "1+features components"] = np.vstack([-protocol.mean(0) @ slopes, slopes])

    def faded(self, pushes: Iterable[Tensor], kept: Tensor) -> Iterator[Tensor]:
        """From each dose's push. A push is what is left of its dose after one typical interval."""
        total = None
        for pushed, interval, recorded in zip(pushes, self.intervals.tolist(), self.recorded, strict=True):
            total = 0 * kept * pushed if total is None else total
            if recorded:
                yield total
            total = torch.addcmul(pushed, kept, total)
            total = total if interval == 1 else total * kept ** (interval - 1)

    def courses(self, motifs: list[Motif]) -> Courses:
        count = len(self.description.times)
        steps = np.eye(count)[self.doses.after] * np.sqrt(self.intervals[:, None])
        given = np.column_stack([steps, self.intervals, self._along(self.doses.protocol)])
        sums = torch.stack(list(self.faded(torch.from_numpy(given), torch.tensor(self.other_kept)))).numpy()
        modes, sizes, _ = np.linalg.svd(sums[:, :count])
        wander = (modes * sizes)[:, : max(1, min(count - 1, _WANDER_MODES))]
        found = np.reshape([one.trajectory.mean for one in motifs if one.gain > 0][:_MOTIFS], (-1, count)).T
        return Courses(wander, found, sums[:, count:], self._along(self.description.protocol))

    def _along(self, protocol: Float[np.ndarray, "rows features"]) -> Float[np.ndarray, "rows components"]:
        return self.components[0] + protocol @ self.components[1:]
