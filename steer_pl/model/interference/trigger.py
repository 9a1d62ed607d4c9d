"""The lag from the saved stimulus to the given one, in samples and fractions of them."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Samples
from steer_pl.model.interference.response import STRONG_EVIDENCE, Columns, Response, through, without

PerSession = Float[Tensor, "sessions"]

_WHOLE = np.arange(-4, 5)
LAGS = torch.linspace(_WHOLE[0], _WHOLE[-1], 20 * (len(_WHOLE) - 1) + 1).round(decimals=2)
_PATTERNS = 2  # of the response, along which it is timed


def delayed(inputs: Columns, data: Stretches, lags: PerSession) -> Columns:
    """Beyond its ends, a stretch's stimulus is held."""
    own = lags[data.session_of_sample]
    earlier, later = (inputs[data.earlier(own.floor().long().numpy() + step, 1)] for step in (0, 1))
    return torch.lerp(earlier, later, (own - own.floor())[:, None])


def lag_evidence(
    errors: Samples, evoked: Samples, data: Stretches, response: Response, stimuli: int
) -> Float[Tensor, "sessions lags"]:
    """The log likelihood of each of `LAGS` against none, with the response's size and its slow part left free.

    `errors` are whitened, and so is `evoked`: what they would gain if the model were not told of the stimulus.
    """
    direct = through(data.inputs[:, :stimuli], response.corrected, data)
    gram = (direct.T @ direct).double()
    weights = torch.linalg.solve(gram + 1e-6 * gram.trace() * torch.eye(stimuli), (direct.T @ evoked).double())
    patterns = torch.linalg.eigh(weights.T @ gram @ weights)[1][:, -min(_PATTERNS, stimuli) :]
    rows, bias = np.array([data.earlier(lag, 1) for lag in _WHOLE.tolist()]).T, response.evoked(data, 0)
    mixing = (1 - (LAGS[:, None] - torch.from_numpy(_WHOLE)).abs()).clamp(min=0).double()
    evidence = torch.zeros(data.sessions, len(LAGS), dtype=torch.float64)
    for pattern in patterns.T:
        shifted = through((data.inputs[:, :stimuli] @ (weights @ pattern).float())[rows], response.corrected, data)
        present = shifted[:, _WHOLE == 0]
        columns = bias, present, through(present, response.free, data), shifted - present, errors @ pattern.float()
        moments = without(data.session_moments(torch.column_stack(columns)), 3)
        evidence += moments[:, -1, :-1] @ mixing.T - ((mixing @ moments[:, :-1, :-1]) * mixing).sum(2) / 2
    return (evidence / data.session_means(errors.square().mean(1)).clamp(min=1)[:, None]).float().nan_to_num(0, 0, 0)


def likeliest_lags(evidence: Float[Tensor, "sessions lags"], usual: float | None) -> tuple[PerSession, float, float]:
    """Each session's lag beyond the `usual` one, that, and the log evidence for them.

    A lag that all sessions have is the circuit's latency, and is left to the network.
    """
    best, informed = LAGS[evidence.argmax(1)], evidence.abs().amax(1) > STRONG_EVIDENCE
    if usual is None:
        ends = best[informed].quantile(torch.tensor([0.1, 0.9])) if informed.any() else torch.zeros(2)
        usual = float(torch.zeros(()).clamp(*ends))
    gained = (evidence.amax(1) - evidence[:, (LAGS - usual).abs().argmin()] - STRONG_EVIDENCE).clamp(min=0)
    return (best - usual) * (gained > 0), usual, float(gained.sum())
