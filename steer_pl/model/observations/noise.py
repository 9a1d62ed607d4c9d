"""The noise of traces: its covariance across channels, and its size in each session and in each sample.

A share of a sample's variance, the `growth`, may go with something that the model predicts, such as a count's rate.
Weighting each error for that makes squared error a quasi-likelihood.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import Constants, Filter, Samples

_SAMPLES, _REFERENCES = 10_000, 8
_FLOORS = torch.logspace(0, -3, 22)  # a predicted variance of zero must still leave some


class Noise(NamedTuple):
    precision: Float[Tensor, "units units"]
    trust: Float[Tensor, "sessions"]  # below 1 in a session that is noisier than the rest
    usual_spread: float = 1.0

    def loss(self, model: Filter, data: Stretches) -> Float[Tensor, ""]:
        return model.losses(data, self.precision) @ self.trust.double()

    def of_sessions(self, sessions: Sessions) -> "Noise":
        return self._replace(trust=self.trust[sessions])


def session_spread(
    errors: Samples, data: Stretches, precision: Float[Tensor, "units units"]
) -> Float[Tensor, "sessions"]:
    """Each session's mean squared error, in units of the noise."""
    weighted = data.weighted(errors)
    squares = data.session_sums((weighted @ precision).mul_(weighted).sum(1))
    return squares / data.scored_by_session.clamp(min=1)


def estimate_noise(
    errors: Samples, data: Stretches, trust: Float[Tensor, "sessions"], pole: float = 0.0, stimuli: int = 0
) -> Noise:
    """The errors' covariance, with correlations shrunk by the share of them that chance would give.

    With a `pole`, it is the covariance of their slow part. The filter leaves shared noise correlated in time, and
    weights act slowly, so errors that were counted as independent would claim too much.
    """
    weighted = data.weighted(errors) * trust.sqrt()[data.session_of_sample, None]
    counts, kept = data.scored_by_unit.clamp(min=1).double(), 1.0
    if pole:
        # White noise goes the same way, to show how much of a variance is kept.
        white = torch.randn(len(errors), _REFERENCES, generator=torch.Generator().manual_seed(0))
        white[data.edges[:-1]] = 0
        weighted, passed = _slow_part(torch.cat([weighted, white], 1), data, pole, stimuli).tensor_split(
            [-_REFERENCES], 1
        )
        weighted, kept = weighted * (data.weights > 0), float(passed.square().sum() / white.square().sum())
    covariance = (weighted.T @ weighted).double() / (counts[:, None] * counts).sqrt() / kept
    # A silent channel must not look infinitely precise.
    variance = covariance.diagonal().clamp(min=1e-2 * float(covariance.diagonal().quantile(0.75)) + 1e-8)
    correlation = (covariance / (variance[:, None] * variance).sqrt()).fill_diagonal_(0)
    chance = (
        len(counts) ** 2 * (1 + pole**2) / (1 - pole**2) / counts.mean() / correlation.square().sum().clamp(min=1e-12)
    )
    shrunk = correlation * (1 - chance.clamp(1e-2, 1)) + torch.eye(len(counts))
    precision = (torch.linalg.inv(shrunk) / (variance[:, None] * variance).sqrt()).float()
    spreads = session_spread(errors, data, precision)
    usual = float(spreads.median()) if pole else 1.0
    sums = data.session_sums(data.weighted(errors))
    offsets = ((sums @ precision) * sums).sum(1) / data.scored_by_session.clamp(min=1)
    trust = (usual / spreads).nan_to_num(1).clamp(max=1) * unspoiled(offsets / offsets.median().clamp(min=1))
    return Noise(precision, trust, usual)


def unspoiled(offsets: Float[Tensor, "sessions"]) -> Float[Tensor, "sessions"]:
    """Below 1 where a session's mean error is over ten standard errors: an artefact, which samples do not average out.

    `offsets` are the squared mean errors, in standard errors.
    """
    return (100 / offsets).nan_to_num(1).clamp(max=1)


def _slow_part(errors: Samples, data: Stretches, pole: float, stimuli: int) -> Samples:
    """Without what follows the stimulus in each session. That may be a change which is yet to be found, and it would
    hide itself if it were taken for noise."""
    from steer_pl.kernels.fused_filter import pass_through

    inputs = data.inputs[:, :stimuli].clone()
    for part in (errors, inputs):
        pass_through(part.numpy(), data.edges, (pole, 0.0))
    return data.less_fit(errors, inputs) if stimuli else errors


def squared_slopes(model: Filter, data: Stretches, errors: Samples, states: Samples) -> Samples:
    """Of tanh in the step into each sample, in rate form: noise in the input hardly moves a saturated unit."""
    own, before = Constants(*model.constants.unbind(1)), states.roll(1, 0)
    predicted = torch.addcmul(states, own.correction[data.session_of_sample], errors, value=-1)
    rates = before.addcdiv_(predicted.sub_(before), own.step[0])
    return rates.square_().neg_().add_(1).clamp_(min=0).square_()


def likeliest_growth(data: Stretches, errors: Samples, relative: Samples) -> float:
    """Each channel keeps a variance of its own."""
    rows = slice(None, None, 1 + len(errors) // _SAMPLES)
    squares, relative, scored = errors[rows].square(), relative[rows], data.predicted[rows]
    counts = scored.sum(0)

    def cost(floor: float) -> float:
        variance = torch.where(scored, relative * (1 - floor) + floor, 1)
        own = (squares / variance).sum(0) / counts.clamp(min=1)
        return float(((own + 1e-12).log() * counts + variance.log_().sum(0)).sum(dtype=torch.float64))

    return 1 - min(_FLOORS.tolist(), key=cost)


def weighted(data: Stretches, relative: Samples, growth: float) -> Stretches:
    if not growth:
        return data
    variance = relative.mul_(growth).add_(1 - growth)
    variance[data.edges[:-1]] = 1
    return replace(data, weights=variance.rsqrt_() * data.weights)
