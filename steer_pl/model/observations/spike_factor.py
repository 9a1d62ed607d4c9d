"""One session's likelihood under the point process, with each unit's gains and baseline left free.

A session's `drift` is found by Newton's method along with everything else. It is then eliminated, so that what
remains for the coupling is only what no gain or baseline could explain.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from jaxtyping import Float

from steer_pl.kernels.spike_scan import Scan, Shapes, Trains, scan
from steer_pl.model.observations.spike_trains import log_rates, spikes_read
from steer_pl.model.point_process import (
    BASELINE,
    COMMON_GAIN,
    FILTERS,
    GAIN,
    HISTORY_GAIN,
    REST,
    SITE_GAINS,
    PointProcess,
    summed_basis,
)

Theta = Float[np.ndarray, "units features"]
OwnDrift = Float[np.ndarray, "units rows"]
Result = TypeVar("Result")

_BASELINE_SPREAD, _FIRST_GAIN_SPREAD, _LEAST_GAIN_SPREAD = 3.0, 0.3, 0.03
_CROWDED = 2  # times the usual number of spikes in a tick
LONGEST_STEP = 1.5  # in log odds: beyond it, the quadratic approximation misleads


class Local(NamedTuple):
    """The quadratic approximation in the parameters that sessions share, and the drift's step for any step of them."""

    scan: Scan
    drift_step: OwnDrift
    drift_response: Float[np.ndarray, "units rows features"]
    drift_reach: OwnDrift  # the most that a unit of each moves any log odds upwards
    drift_variance: OwnDrift

    def drift_after(self, step: Theta) -> OwnDrift:
        whole = self.drift_step - (self.drift_response @ step[..., None])[..., 0]
        return whole / (np.abs(whole * self.drift_reach).max(1, keepdims=True) / LONGEST_STEP).clip(1)


class DriftPrior(NamedTuple):
    """A unit that grows more excitable answers all its inputs differently. So each gain has a slope in its log rate."""

    precision: Float[np.ndarray, "rows"]
    slopes: Float[np.ndarray, "rows"]

    def improved(
        self,
        drift: Float[np.ndarray, "sessions units rows"],
        variances: Float[np.ndarray, "sessions units rows"],
        rates: Float[np.ndarray, "sessions units"],
    ) -> "DriftPrior":
        """One step up the evidence. Baselines stay all but free, and no gain is ever fixed."""
        rates, gains = (rates - rates.mean(0))[..., None], ~np.isin(np.arange(len(self.slopes)), (BASELINE, REST))
        own, determined = drift - drift.mean(0) - rates * self.slopes, (1 - variances * self.precision).clip(0)
        slopes = (
            self.slopes + (own * rates).sum((0, 1)) / ((determined * rates**2).sum((0, 1)) + 10 / self.precision) / 2
        )
        slopes[GAIN] = min(slopes[GAIN], 0)  # a unit whose rate rises with its inputs' effect has stronger synapses
        precision = (determined.sum((0, 1)) + 1) / (np.square(own).sum((0, 1)) + _FIRST_GAIN_SPREAD**2)
        return DriftPrior(
            np.where(gains, precision.clip(1, _LEAST_GAIN_SPREAD**-2), self.precision),
            np.where(gains, slopes, self.slopes),
        )


class SessionReader:
    def __init__(self, dynamics: PointProcess, prior: DriftPrior | None = None, dilution: float = 0.0) -> None:
        sources, sites, self.columns = dynamics.sources.numpy(), dynamics.sites, dynamics.columns
        self.basis, self.companions = summed_basis(sources[:, 1]), dynamics.companions.numpy()
        self.rest, self.dilution = dynamics.rest.numpy(), dilution
        self.scaled = np.zeros((SITE_GAINS + sites, self.columns.size))  # the features that each gain multiplies
        self.scaled[GAIN, : self.columns.constant] = self.scaled[HISTORY_GAIN, self.columns.history] = 1
        self.scaled[COMMON_GAIN, self.columns.common] = 1
        self.scaled[SITE_GAINS:, self.columns.stimulus] = sources[:, 0].repeat(FILTERS) == np.arange(sites)[:, None]
        self.prior = DriftPrior(np.full(len(self.scaled), _FIRST_GAIN_SPREAD**-2), np.zeros(len(self.scaled)))
        self.prior.precision[BASELINE], self.prior.slopes[REST] = _BASELINE_SPREAD**-2, 1
        self.prior = prior or self.prior

    def local(self, trains: Trains, theta: Theta, profile: np.ndarray, drift: OwnDrift) -> Local:
        """False spikes raise a unit's rate and have no effect. So its coupling may fall with a power of its rate."""
        rates, precision, real = self.log_rate(trains), self.prior.precision, np.ones(theta.shape[1])
        real[: len(rates)] = np.exp(-self.dilution * rates)
        gains, surprise = (1 + drift @ self.scaled) * real, drift - np.outer(rates, self.prior.slopes)
        own = theta * gains
        own[:, self.columns.constant] += drift[:, BASELINE]
        usual = spikes_read(trains).sum() / (trains.weights.sum() + 1)
        found = scan(trains, own, Shapes(profile, self.basis, self.companions), _CROWDED * usual)
        slopes = (theta * real)[:, None] * self.scaled
        slopes[:, BASELINE, self.columns.constant] = 1
        cross = np.float64(np.float32(slopes) @ found.curvature)
        covariance = np.linalg.inv(cross @ slopes.swapaxes(1, 2) + np.diag(precision))
        step = covariance @ (slopes @ found.gradient[..., None] - (surprise * precision)[..., None])
        cross *= gains[:, None]
        response, curvature = covariance @ cross, torch.from_numpy(found.curvature)
        curvature.mul_(torch.from_numpy(np.float32(gains[:, None]))).mul_(
            torch.from_numpy(np.float32(gains[..., None]))
        )
        curvature.baddbmm_(torch.from_numpy(np.float32(cross)).mT, torch.from_numpy(np.float32(response)), alpha=-1)
        gradient = found.gradient * gains - (cross * step).sum(1)
        value = found.value + (np.linalg.slogdet(covariance * precision)[1].sum() - (surprise**2 * precision).sum()) / 2
        return Local(
            found._replace(value=value, gradient=gradient),
            step[..., 0],
            response.astype(np.float32),
            slopes.max(2),
            covariance.diagonal(0, 1, 2),
        )

    def log_rate(self, trains: Trains) -> Float[np.ndarray, "units"]:
        """Relative to each unit's usual rate."""
        return (log_rates([trains]) - self.rest) * trains.present

    def first_drift(self, trains: Trains) -> OwnDrift:
        return np.outer(self.log_rate(trains), np.isin(np.arange(len(self.scaled)), (BASELINE, REST)))


def in_threads(work: Callable[[int], Result], items: Iterable[int]) -> Iterator[Result]:
    """In order, and with few results waiting at a time, since each is large."""
    waiting, threads = list(items), torch.get_num_threads()
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(waiting), 2 * threads):
            yield from pool.map(work, waiting[first : first + 2 * threads])
