"""The motifs and a local rule each give an estimate of the recorded weights, and each counts by its precision."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.model.dynamics import Scales
from steer_pl.model.point_process import PointProcess
from steer_pl.model.steer import Steer
from steer_pl.rules.account import Account

# No circuit follows its rule exactly where the activity cannot show it. It errs by this share of the change.
FORM_ERROR = 0.45
SIZE_ERROR = FORM_ERROR / 2**0.5  # half of its variance lies in the size of the change


class Blend(NamedTuple):
    corrections: Float[Tensor, "sessions units*features"]  # what each session's weights have beside the motifs
    share: float  # the rule's
    fitted: int  # the rule was fitted to so many sessions

    @classmethod
    @torch.no_grad()
    def of_spikes(cls, model: Steer, account: Account, scales: Scales) -> "Blend":
        """Later sessions keep the last correction. It is one before the gate, as a motif is."""
        own, count = model.dynamics, len(account.course)
        assert isinstance(own, PointProcess)
        by_motifs = own.weights(scales[:count])[..., : own.units]
        by_motifs = by_motifs - by_motifs.mean(0)
        share = rule_share(by_motifs, account.course, account.doubt)
        added = share * (account.course - by_motifs) / torch.where(own.gate > 0, own.gate, np.inf)
        return cls(added.flatten(1)[torch.arange(len(scales)).clamp(max=count - 1)], share, count)

    def motif_share(self, sessions: np.ndarray) -> Float[Tensor, "sessions"]:
        return 1 - self.share * torch.from_numpy(sessions % len(self.corrections) < self.fitted)


def rule_share(by_motifs: Float[Tensor, "*shape"], by_rule: Float[Tensor, "*shape"], doubt: Tensor) -> float:
    """The motifs miss what the activity cannot show, and `doubt` is the variance of the rule's estimate. If the two lie
    further apart than that allows, the excess is put down to the motifs."""
    missed = FORM_ERROR**2 * (by_motifs.square() + by_rule.square()).sum() / 2
    return 1 - float(doubt / ((by_rule - by_motifs).square().sum().maximum(missed + doubt) + 1e-30))
