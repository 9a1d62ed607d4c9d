"""What a rule makes of one subject's recorded spikes."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.kernels.spike_scan import LAGS
from steer_pl.rules.paces import Evidence
from steer_pl.rules.pooling import Mixture
from steer_pl.rules.spikes import SpikeSubject

_MEMBERS, _UPDATES = 8, 20


class Account(NamedTuple):
    """In the units of a run's connectivity."""

    course: Float[Tensor, "sessions units units"]  # each fitted session's weights, less their mean
    doubt: Float[Tensor, ""]  # its expected squared error, summed over all of those


def account_of(subject: SpikeSubject, rule: Mixture, evidence: Evidence, peers: list[Evidence]) -> Account:
    """Whatever else changed counts as the rule's error. It is left to the motifs, as false spikes pass for it too."""
    own, regression, (coefficients, kept) = subject.own, subject.regression, rule.members(evidence, peers, _MEMBERS)
    pushes = (torch.tensordot(coefficients, one, 1) for one in subject.pushes())
    learned = torch.stack(list(subject.schedule.faded(pushes, kept[:, None, None])))
    explained = regression.systems(learned.mean(1)[:, None, None])[0].cross[0].numpy()
    other = regression.change(regression.nuisances(regression.without_rule.relevances, _UPDATES, explained).mean[0])
    size = torch.from_numpy(own.gate * own.profile[:LAGS].max()).float()
    learned, other = ((part - part.mean(0)) * size for part in (learned, other))
    return Account(learned.mean(1), learned.var(1, correction=0).sum() + other.square().sum())
