"""The point process's likelihood: in each tick, each unit fires with log odds θ · features.

The features are, in order: every unit's recent spikes, weighted by the lag `profile`; the stimulus through a basis of
filters; the population's recent activity; a constant; the class of the time since the unit's own last spike; and the
recent spikes of its `companions`, the units that share its input. A tick costs as much as it has recent spikes and
pulses, and nothing is kept per tick.

Units that were not recorded fire in the same volleys as those that were, and move every unit's odds at once. So the
errors of a crowded tick are not independent, and the tick counts as if it held only `crowd` + 1 expected spikes.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from numba import njit
from torch import Tensor

from steer_pl._compiling import cached_njit

LAGS = 16  # ticks over which a spike acts on other units
# A spike that a pulse evoked comes with those of units that were not recorded, so it has a profile of its own.
PROFILE = 2 * LAGS
HISTORY = np.array([1, 2, 3, 4, 6, 9, 14, 21, 32, 48, 72, 110])  # ticks at which the classes end
POPULATION = np.array([LAGS, 48, 160])  # the edges of two windows, in ticks before the present
# Shared input is seen from the first lag on, and fades. A synapse shows only after its delay.
FADING = np.exp(-((np.arange(1, LAGS + 1)[:, None] / [1.5, 3.0, 6.0]) ** 2) / 2).astype(np.float32)
MOST_LOG_ODDS = 8.0


class Trains(NamedTuple):
    """One session. Its trials lie so far apart that none remembers another."""

    spike_ticks: Int[np.ndarray, "spikes"]
    spike_units: Int[np.ndarray, "spikes"]
    evoked: Bool[np.ndarray, "spikes"]
    pulses: Int[np.ndarray, "pulses 3"]  # the first tick, the tick after the last, and the source, in order of time
    pulse_values: Float[np.ndarray, "pulses"]
    ticks: Int[np.ndarray, "read"]  # those that are read, among them all that have a spike
    weights: Float[np.ndarray, "read"]  # how many each stands for
    present: Float[np.ndarray, "units"]  # 1, or 0 for a unit that was not recorded


class Shapes(NamedTuple):
    """What turns spikes and pulses into features. The basis is summed over its lags, so a lasting pulse is two rows."""

    profile: Float[np.ndarray, "lags"]
    summed_basis: Float[np.ndarray, "sources ticks+1 filters"]
    companions: Float[np.ndarray, "senders units"]


class Scan(NamedTuple):
    """The log likelihood with its gradients, and unbiased estimates of its Fisher information."""

    value: float
    gradient: Float[np.ndarray, "units features"]
    curvature: Float[np.ndarray, "units features features"]
    profile_gradient: Float[np.ndarray, "lags"]
    profile_curvature: Float[np.ndarray, "lags lags"]


def scan(trains: Trains, theta: Float[np.ndarray, "units features"], shapes: Shapes, crowd: float) -> Scan:
    units, features = theta.shape
    gradient, curvature = np.zeros((features, units), np.float32), np.zeros((units, features, features), np.float32)
    in_profile = np.zeros((1 + PROFILE, PROFILE))
    parameters = (np.ascontiguousarray(part, np.float32) for part in (theta.T, *shapes))
    value = _scan(*trains, *parameters, float(crowd), gradient, curvature, in_profile)  # type: ignore[call-arg,arg-type]
    return Scan(value, gradient.T.astype(float), curvature + curvature.swapaxes(1, 2), in_profile[0], in_profile[1:])


def plain_log_likelihood(
    trains: Trains,
    theta: Float[Tensor, "units features"],
    profile: Float[Tensor, "lags"],
    summed_basis: Float[Tensor, "sources ticks+1 filters"],
    companions: Float[Tensor, "senders units"],
    crowd: float,
) -> Float[Tensor, ""]:
    """The same from dense arrays, for a few seconds of spikes."""
    ticks, units = torch.from_numpy(trains.ticks), torch.from_numpy(trains.spike_units).long()
    lags, own = ticks[:, None] - torch.from_numpy(trains.spike_ticks), torch.eye(len(theta)).to(theta)[units]
    kinds = [lags * (torch.from_numpy(trains.evoked) == kind) for kind in (False, True)]
    recent = torch.stack([(kind == lag).to(theta) @ own for kind in kinds for lag in range(1, LAGS + 1)], -1)
    stimulus = theta.new_zeros(len(ticks), len(summed_basis), summed_basis.shape[2])
    for (first, stop, source), value in zip(trains.pulses.tolist(), trains.pulse_values.tolist(), strict=True):
        ends = [(ticks - end + 1).clamp(0, summed_basis.shape[1] - 1) for end in (first, stop)]
        stimulus[:, source] += value * (summed_basis[source, ends[0]] - summed_basis[source, ends[1]])
    windows = torch.stack([((lags > a) & (lags <= b)).sum(1) for a, b in pairwise(POPULATION)], 1).to(theta)
    features = torch.cat([recent @ profile, stimulus.flatten(1), windows.log1p(), theta.new_ones(len(ticks), 1)], 1)
    shared, history, common = theta.split([features.shape[1], len(HISTORY), FADING.shape[1]], 1)
    since = torch.where((lags[..., None] > 0) & (own > 0), lags[..., None], 1 << 30).amin(1)
    history = torch.nn.functional.pad(history, (0, 1)).T.gather(0, torch.searchsorted(torch.from_numpy(HISTORY), since))
    common = torch.einsum(
        "tjl,ji,lb,ib->ti", recent, companions, torch.from_numpy(FADING).to(theta).repeat(2, 1), common
    )
    odds, present = (features @ shared.T + history + common).clamp(max=MOST_LOG_ODDS), torch.from_numpy(trains.present)
    terms = ((lags == 0).to(theta) @ own) * odds - torch.from_numpy(trains.weights)[:, None] * odds.exp().log1p()
    trust = 1 / (1 + ((odds.detach().sigmoid() * present).sum(1) - crowd).relu())
    return trust @ (terms * present).sum(1)


@njit(forceinline=True, fastmath=True)
def _exp(x: Any) -> Any:
    """To six digits, in a form that the compiler vectorises."""
    y = max(x, np.float32(-30)) * np.float32(1 / 32)
    y *= np.float32(1) + y * (
        np.float32(1 / 2) + y * (np.float32(1 / 6) + y * (np.float32(1 / 24) + y * np.float32(1 / 120)))
    )
    y += np.float32(1)
    for _ in range(5):
        y *= y
    return y


@cached_njit(fastmath=True, nogil=True, error_model="numpy")
def _scan(
    spike_ticks: np.ndarray,
    spike_units: np.ndarray,
    evoked: np.ndarray,
    pulses: np.ndarray,
    pulse_values: np.ndarray,
    ticks: np.ndarray,
    weights: np.ndarray,
    present: np.ndarray,
    theta: np.ndarray,
    profile: np.ndarray,
    basis: np.ndarray,
    companions: np.ndarray,
    crowd: float,
    gradient: np.ndarray,
    curvature: np.ndarray,
    in_profile: np.ndarray,
) -> float:
    (features, units), (sources, span, filters) = theta.shape, basis.shape
    common_first = features - FADING.shape[1]
    own_first = common_first - len(HISTORY)
    common, in_common = np.zeros((2, LAGS, units), np.float32)
    for lag in range(LAGS):
        for b in range(FADING.shape[1]):
            for i in range(units):
                common[lag, i] += FADING[lag, b] * theta[common_first + b, i]
    classes = np.searchsorted(HISTORY, np.arange(HISTORY[-1] + 1)) + own_first
    odds, chance, error = np.zeros((3, units), np.float32)
    owed, fired = np.linspace(0, 1, units + 1)[:-1].astype(np.float32), np.zeros(units, np.float32)
    stimulus, by_lag = np.zeros(sources * filters, np.float32), np.zeros(PROFILE)
    index, value = np.zeros(units * LAGS + features, np.uint32), np.zeros(units * LAGS + features, np.float32)
    lags, places = np.zeros((2, units * LAGS), np.uint32)
    last, own = np.full(units, -(1 << 40)), np.zeros(units, np.int64)
    older, now, pulse, total, one = np.zeros(len(POPULATION), np.int64), 0, 0, 0.0, np.float32(1)
    for row in range(len(ticks)):
        tick, weight = ticks[row], weights[row]
        while now < len(spike_ticks) and spike_ticks[now] < tick:
            last[spike_units[now]] = spike_ticks[now]
            now += 1
        for edge in range(len(POPULATION)):
            while older[edge] < now and spike_ticks[older[edge]] < tick - POPULATION[edge]:
                older[edge] += 1

        recent = now - older[0]
        for slot in range(recent):
            index[slot], lags[slot] = spike_units[older[0] + slot], tick - spike_ticks[older[0] + slot] - 1
            places[slot] = lags[slot] + LAGS * evoked[older[0] + slot]
            value[slot] = profile[places[slot]]
        while pulse < len(pulses) and pulses[pulse, 1] + span <= tick:
            pulse += 1
        count, later = recent, pulse
        while later < len(pulses) and pulses[later, 0] <= tick:
            source, first = pulses[later, 2], min(tick - pulses[later, 0] + 1, span - 1)
            stop = min(max(tick - pulses[later, 1] + 1, 0), span - 1)
            for f in range(filters):
                share = basis[source, first, f] - basis[source, stop, f]
                stimulus[source * filters + f] += pulse_values[later] * share
            later += 1
        for f in range(len(stimulus) if later > pulse else 0):
            if stimulus[f] != 0:
                index[count], value[count], stimulus[f] = units + f, stimulus[f], 0
                count += 1
        for edge in range(1, len(POPULATION)):
            index[count] = own_first - len(POPULATION) + edge - 1
            value[count] = np.log1p(older[edge - 1] - older[edge])
            count += 1
        index[count], value[count] = own_first - 1, 1
        count += 1

        for i in range(units):
            own[i] = classes[tick - last[i]] if tick - last[i] <= HISTORY[-1] else 0
            odds[i] = theta[own[i], i] if own[i] else 0
        for slot in range(count):
            column, amount = theta[index[slot]], value[slot]
            for i in range(units):
                odds[i] += amount * column[i]
        for slot in range(recent):
            column, fading = companions[index[slot]], common[lags[slot]]
            for i in range(units):
                odds[i] += fading[i] * column[i]
        spike, term, expected = now, 0.0, np.float32(0)
        while spike < len(spike_ticks) and spike_ticks[spike] == tick:
            fired[spike_units[spike]] = 1
            term += min(odds[spike_units[spike]], MOST_LOG_ODDS)
            spike += 1
        for i in range(units):
            error[i] = _exp(min(odds[i], np.float32(MOST_LOG_ODDS))) * present[i]
            chance[i] = error[i] / (one + error[i])
            expected += chance[i]
        for first in range(0, units, 64):  # more factors could overflow
            product = 1.0
            for i in range(first, min(first + 64, units)):
                product *= 1.0 + error[i]
            term -= weight * np.log(product)
        trust: Any = np.float32(1 / (1 + np.maximum(0, expected - crowd)))
        total += trust * term
        for i in range(units):
            error[i] = (fired[i] - weight * chance[i]) * trust
            owed[i] += weight * chance[i] * (one - fired[i])

        for slot in range(count):
            column, amount = gradient[index[slot]], value[slot]
            for i in range(units):
                column[i] += amount * error[i]
        for slot in range(recent):
            column, others, sums, along = theta[index[slot]], companions[index[slot]], in_common[lags[slot]], one - one
            for i in range(units):
                along += column[i] * error[i]
                sums[i] += others[i] * error[i]
            in_profile[0, places[slot]] += along
        for i in range(units):
            gradient[own[i], i] += error[i] * (own[i] > 0)
            # Half the size of an error has the Fisher information as its mean, and keeps a Newton step from afar near 2
            # in log odds. The small errors of ticks without a spike are saved up until they make a whole one.
            if fired[i] + owed[i] >= 1:
                whole = np.floor(owed[i])
                share, size = (fired[i] * (one - chance[i]) + whole) * trust / 2, count + 1 + FADING.shape[1]
                owed[i], fired[i], index[count], value[count] = owed[i] - whole, 0, own[i], own[i] > 0
                by_lag[:] = 0
                for b in range(FADING.shape[1]):
                    index[count + 1 + b], value[count + 1 + b] = common_first + b, 0
                for slot in range(recent):
                    by_lag[places[slot]] += theta[index[slot], i]
                    for b in range(FADING.shape[1]):
                        value[count + 1 + b] += companions[index[slot], i] * FADING[lags[slot], b]
                _add_half_outer(curvature[i], index, value, size, np.float32(share))
                for a in range(PROFILE):
                    if by_lag[a] != 0:
                        for b in range(PROFILE):
                            in_profile[1 + a, b] += share * by_lag[a] * by_lag[b]
    for lag in range(LAGS):
        for b in range(FADING.shape[1]):
            for i in range(units):
                gradient[common_first + b, i] += FADING[lag, b] * in_common[lag, i]
    return total


@njit(forceinline=True, fastmath=True)
def _add_half_outer(block: np.ndarray, index: np.ndarray, value: np.ndarray, size: int, share: np.float32) -> None:
    """Of a sparse vector. The block's transpose gives the other half."""
    for a in range(size):
        row, amount = index[a], share * value[a]
        block[row, row] += amount * value[a] * np.float32(0.5)
        for b in range(a):
            block[row, index[b]] += amount * value[b]
