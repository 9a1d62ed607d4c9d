"""The fast dynamics for spike times. In each millisecond, unit i of session k fires with log odds

    baselineᵢᵏ + gainᵢᵏ (Σⱼ Wᵢⱼᵏ (κ * sⱼ) + stimulus filters + population) + own history + shared input
    Wᵏ = W₀ + G ∘ A diag(cᵏ) Bᵀ

κ is one profile over lags with a peak of 1, so Wᵢⱼ is the most that a spike of j adds to the log odds of i. The gate G
is the size of each pair's coupling over all sessions, since only a synapse that exists can change.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.spikes import TICKS_PER_ROW
from steer_pl.kernels.spike_scan import FADING, HISTORY, LAGS, MOST_LOG_ODDS, POPULATION, PROFILE
from steer_pl.model.dynamics import Inputs, LowRankDynamics, Scales, States, Weights
from steer_pl.model.observations.rig import Drift
from steer_pl.model.settings import ModelSettings

# The stimulus filters are straight between these lags, in ticks, and end at the last.
KNOTS = np.array([0, 1, 2, 3, 4, 6, 8, 12, 17, 25, 40, 70, 120, 200])
FILTERS = len(KNOTS) - 1
# The rows of a session's `Drift`. Those of the sites follow. A gain is the share by which a part is larger than usual.
# REST is no parameter, but the log of the rate away from pulses, less its usual value.
GAIN, BASELINE, REST, HISTORY_GAIN, COMMON_GAIN, SITE_GAINS = range(6)
EVOKED = 30  # ticks after a pulse
_RESPONSE_ROWS = 5


class Columns(NamedTuple):
    """Where each part lies among the features. A site has a source for its amplitude, and may have one without."""

    units: int
    sources: int

    @property
    def stimulus(self) -> slice:
        return slice(self.units, self.units + self.sources * FILTERS)

    @property
    def population(self) -> slice:
        return slice(self.stimulus.stop, self.constant)

    @property
    def constant(self) -> int:
        return self.stimulus.stop + len(POPULATION) - 1

    @property
    def history(self) -> slice:
        return slice(self.constant + 1, self.common.start)

    @property
    def common(self) -> slice:
        return slice(self.size - FADING.shape[1], self.size)

    @property
    def size(self) -> int:
        return self.constant + 1 + len(HISTORY) + FADING.shape[1]


def summed_basis(lengths: Float[np.ndarray, "sources"]) -> Float[np.ndarray, "sources ticks+1 filters"]:
    """Scaled so that a pulse of its source's usual length takes each filter to 1."""
    hats = np.column_stack([np.interp(np.arange(KNOTS[-1]), KNOTS, row) for row in np.eye(FILTERS, len(KNOTS))])
    summed, lags = np.vstack([np.zeros(FILTERS), hats.cumsum(0)]), np.arange(KNOTS[-1] + 1)
    peaks = [(summed - summed[(lags - int(length)).clip(0)]).max(0) for length in lengths]
    return summed / np.reshape(peaks, (len(lengths), 1, FILTERS))


class PointProcess(LowRankDynamics):
    """`input_weights` only sums the filters up, as the log odds at the height of the response to a usual pulse.

    Its last column is `rest`."""

    gate: Float[Tensor, "units units"]
    profile: Float[Tensor, "lags"]
    companions: Float[Tensor, "senders units"]
    filters: Float[Tensor, "units features"]  # its first columns are not used: `weights` has them
    drift_prior: Float[Tensor, "2 rows"]  # the precision of each row of the drift, and its slope in the unit's log rate
    dilution: Float[Tensor, ""]  # the power of a unit's rate with which its coupling falls, as false spikes make it
    rest: Float[Tensor, "units"]  # the log of the chance of a spike in a tick, where `Drift` is zero
    # Of a usual pulse at each source: its site, its ticks, its amplitude, and what it adds to the binned stimulus.
    sources: Float[Tensor, "sources 4"]

    def __init__(self, settings: ModelSettings, units: int, inputs: int, sources: int) -> None:
        super().__init__(settings, units, inputs)
        self.columns, self.sites = Columns(units, sources), inputs - 1
        self.register_buffer("gate", torch.zeros(units, units))
        self.register_buffer("profile", torch.zeros(PROFILE))
        self.register_buffer("companions", torch.zeros(units, units))
        self.register_buffer("filters", torch.zeros(units, self.columns.size))
        self.register_buffer("drift_prior", torch.ones(2, SITE_GAINS + self.sites))
        self.register_buffer("dilution", torch.zeros(()))
        self.register_buffer("rest", torch.zeros(units))
        self.register_buffer("sources", torch.ones(sources, 4))

    def weights(self, scales: Scales) -> Weights:
        """The scales may be followed by a correction of every coupling, which a local rule gives."""
        (post, pre), corrections = self.motifs.factors(), scales[:, self.rank :]
        changes = (post * scales[:, None, : self.rank]) @ pre[: self.units].T
        changes = changes + corrections.view_as(changes) if corrections.numel() else changes
        return self.shared() + torch.nn.functional.pad(self.gate * changes, (0, self.sites + 1))

    @torch.no_grad()
    def summarise_inputs(self) -> None:
        odds = self.pulse_odds()
        peaks = odds.gather(1, odds.exp().sub(1).abs().argmax(1, keepdim=True))[:, 0]
        self.input_weights.copy_(torch.cat([peaks.T, self.rest[:, None]], 1))

    def pulse_odds(self, longest: int | None = None) -> Float[Tensor, "sites ticks units"]:
        """What a usual pulse at each site adds to the log odds, if it is cut off after `longest` ticks."""
        site, length = self.sources[:, :2].long().T
        basis, lags = (
            torch.from_numpy(summed_basis(length.numpy())).float(),
            torch.arange(1, KNOTS[-1] + TICKS_PER_ROW + 1),
        )
        odds = torch.zeros(self.sites, len(lags), self.units)
        filters = self.filters[:, self.columns.stimulus].unflatten(1, (len(site), FILTERS))
        for source in range(self.sites):  # the others are zero at the usual amplitude
            ends = (lags - lasted for lasted in (0, min(int(length[source]), longest or 1 << 30)))
            first, stop = (basis[source, end.clamp(0, KNOTS[-1])] for end in ends)
            odds[source] = (first - stop) @ filters[:, source].T
        return odds

    def counts(self, inputs: Inputs, scales: Scales, drift: Drift | None) -> States:
        """Expected spikes per bin: those at rest, and the sum of each pulse's mean response."""
        drift = torch.zeros(len(scales), SITE_GAINS + self.sites, self.units) if drift is None else drift
        rest = (self.rest + drift[:, REST]).exp().clamp(max=0.5)
        expected = (rest * TICKS_PER_ROW)[:, None, None].repeat(1, *inputs.shape[1:3], 1)
        if self.sites:
            doses = inputs[..., :-1] / self.sources[: self.sites, 3]
            for lag, response in enumerate(self._responses(scales, drift, rest).unbind(2)[: inputs.shape[2]]):
                expected[:, :, lag:] += doses[:, :, : inputs.shape[2] - lag] @ response[:, None]
        return expected.clamp(min=0)

    def _responses(
        self, scales: Scales, drift: Drift, rest: Float[Tensor, "sessions units"]
    ) -> Float[Tensor, "sessions sites rows units"]:
        """In the mean-field approximation, in which a unit feels the other units' mean rates."""
        gain, rest = 1 + drift[:, GAIN], rest[:, None]
        coupling = (self.weights(scales)[..., : self.units] * gain[..., None]).mT
        direct = self.pulse_odds(TICKS_PER_ROW) * (gain[:, None] + drift[:, SITE_GAINS:])[:, :, None]
        classes = np.searchsorted(HISTORY, np.arange(1, HISTORY[-1] + 1))
        history = (self.filters[:, self.columns.history].T[classes, None] * (1 + drift[:, HISTORY_GAIN])).expm1()
        common = (torch.from_numpy(FADING) @ self.filters[:, self.columns.common].T)[:, None] * (
            1 + drift[:, COMMON_GAIN]
        )
        population = self.filters[:, self.columns.population].T * gain[:, None]
        widths = torch.from_numpy(np.diff(POPULATION))
        usual = (rest.sum(-1, keepdim=True) * widths).log1p()
        ticks, at_rest = direct.shape[2], (rest / (1 - rest)).log()
        extra = torch.zeros(POPULATION[-1] + ticks, *direct.shape[:2], self.units)  # the latest tick first
        # The direct response, and then its effect on other units. A closed loop could run away on shared input.
        for _ in range(2):
            others, extra = extra, torch.zeros_like(extra)
            for tick, odds in enumerate(direct.unbind(2)):
                past, own = others[ticks - tick :], extra[ticks - tick :][: len(history)]
                windows = torch.stack([past[a:b].sum((0, 3)) for a, b in pairwise(POPULATION)], -1)
                sent = torch.tensordot(self.profile.view(2, LAGS)[int(tick < EVOKED)], past[:LAGS], 1)
                odds = odds + at_rest + sent @ coupling + (past[:LAGS] @ self.companions * common[:, :, None]).sum(0)
                odds = odds + ((usual.exp() + windows).clamp(min=1).log() - usual) @ population
                odds = odds + (own * history[:, :, None]).sum(0).clamp(min=-0.99).log1p()
                extra[ticks - tick - 1] = odds.clamp(max=MOST_LOG_ODDS).sigmoid() - rest
        # A pulse falls anywhere within its bin, unless it fills the bin.
        free = (TICKS_PER_ROW - self.sources[: self.sites, 1]).clamp(min=0)[:, None, None] + 1
        start = torch.arange(_RESPONSE_ROWS + 1)[:, None] * TICKS_PER_ROW - torch.arange(direct.shape[2])
        shares = (start / free).clamp(0, 1).diff(dim=1)
        return torch.einsum("srt,tksn->ksrn", shares, extra[: direct.shape[2]].flip(0))
