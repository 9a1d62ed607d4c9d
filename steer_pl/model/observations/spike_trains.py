"""From recordings to what the point process reads: each session's spikes and pulses, and the ticks worth reading."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from steer_pl.data.events import ROUNDING
from steer_pl.data.recordings import Recordings
from steer_pl.data.spikes import TICKS_PER_ROW
from steer_pl.data.split import Sessions
from steer_pl.kernels.spike_scan import Trains
from steer_pl.model.point_process import EVOKED

Sources = Float[np.ndarray, "sources 4"]  # as `PointProcess.sources`

_APART = 1000  # ticks between trials
# Of the ticks without a spike, about this many per spike are read, and stand for the rest. So cost follows the spikes.
_READ_PER_SPIKE = 2


def pulses_of(recordings: Recordings) -> pd.DataFrame:
    """In ticks, in order of time, and with each site as its index among the stimulus channels."""
    events = recordings._events
    if events is None:
        events = pd.DataFrame({"time": [], "site": [], "duration": [], "amplitude": []})
    site = pd.Index(recordings._description.stimulus_names).get_indexer(events["site"])
    first = np.floor(events["time"] * TICKS_PER_ROW + ROUNDING * TICKS_PER_ROW).astype(np.int64)
    length = (events["duration"] * TICKS_PER_ROW).round().clip(lower=1).astype(np.int64)
    return events.assign(first=first, length=length, site=site).sort_values("first", kind="stable")


def usual_sources(recordings: Recordings, sessions: Sessions) -> Sources:
    """One for each site, and then one more for each whose amplitude varies, since responses are not proportional."""
    pulses, (owners, starts, _) = pulses_of(recordings), recordings._segments.T
    by_start = starts.argsort()
    owner = owners[by_start][np.searchsorted(starts[by_start], pulses["first"] // TICKS_PER_ROW, side="right") - 1]
    plain, graded = [], []
    for site in range(recordings.stimulus_channels):
        own = pulses[(pulses["site"] == site) & np.isin(owner, sessions) & (pulses["amplitude"] != 0)]
        if own.empty:
            plain.append([site, 1, 1, 1])
            continue
        length, duration, amplitude = own[["length", "duration", "amplitude"]].quantile(0.5, interpolation="lower")
        plain.append([site, length, amplitude, amplitude * (min(duration, 1) or 1)])
        graded += plain[-1:] * (own["amplitude"].nunique() > 1)
    return np.reshape(plain + graded, (-1, 4)).astype(float)


def read_trains(recordings: Recordings, sessions: Sessions, sources: Sources) -> list[Trains]:
    pulses, segments = pulses_of(recordings), recordings._segments
    pulses = pulses[pulses["amplitude"] != 0]
    return [_trains(recordings, segments[segments[:, 0] == session, 1:], pulses, sources) for session in sessions]


def _trains(
    recordings: Recordings, rows: Int[np.ndarray, "trials 2"], pulses: pd.DataFrame, sources: Sources
) -> Trains:
    spikes, edges = recordings._spikes, rows * TICKS_PER_ROW
    assert spikes is not None

    def taken(ticks: Int[np.ndarray, "all"]) -> tuple[Int[np.ndarray, "own"], Int[np.ndarray, "own"]]:
        """The indexes of those that lie in the trials, and their ticks once the trials are set apart."""
        ranges = np.searchsorted(ticks, edges)
        index = np.concatenate([np.arange(*pair) for pair in ranges])
        return index, ticks[index] + np.repeat(np.arange(len(edges)) * _APART, np.diff(ranges)[:, 0])

    index, spike_ticks = taken(spikes.ticks)
    # A unit that was lost for a part of the session is left out of all of it.
    whole = np.all([~np.isnan(recordings._samples[first:stop]).any(0) for first, stop in rows], 0)[
        spikes.channels[index]
    ]
    index, spike_ticks = index[whole], spike_ticks[whole]
    keys = np.unique(spike_ticks * recordings.channels + spikes.channels[index])  # a tick holds one spike of a unit
    spike_ticks, spike_units = np.divmod(keys, recordings.channels)
    index, first = taken(pulses["first"].to_numpy())
    site, length, amplitude = (pulses[name].to_numpy()[index] for name in ("site", "length", "amplitude"))
    pulse, source = np.nonzero(site[:, None] == sources[:, 0])
    size = amplitude[pulse] / sources[source, 2] - (source >= recordings.stimulus_channels)
    values = np.where(source < recordings.stimulus_channels, 1, size)

    edges = edges + np.arange(len(edges))[:, None] * _APART
    stride = max(1, round(np.diff(edges).sum() / (_READ_PER_SPIKE * max(len(keys), 500))))
    grid = np.concatenate([np.arange(start, stop, stride) for start, stop in edges])
    evoked = (first[:: 1 + len(first) * EVOKED // (4 * len(grid)), None] + np.arange(EVOKED)).ravel()
    certain = np.union1d(spike_ticks, evoked[np.searchsorted(edges.ravel(), evoked, side="right") % 2 == 1])
    ticks = np.union1d(grid, certain)
    blinding = first[pulses["blinding"].to_numpy()[index]] if "blinding" in pulses else first[:0]
    ticks = ticks[~(_after(ticks, first, spikes.blank) | _after(ticks, blinding, EVOKED))]
    return Trains(
        spike_ticks,
        spike_units.astype(np.int32),
        _after(spike_ticks, first, EVOKED),
        np.column_stack([first[pulse], (first + length)[pulse], source])[values != 0],
        values[values != 0].astype(np.float32),
        ticks,
        np.where(np.isin(ticks, certain), 1, stride).astype(np.float32),
        (np.bincount(spike_units, minlength=recordings.channels) > 0).astype(np.float32),
    )


def spikes_read(trains: Trains) -> Bool[np.ndarray, "spikes"]:
    return np.append(trains.ticks, -1)[np.searchsorted(trains.ticks, trains.spike_ticks)] == trains.spike_ticks


def log_rates(sessions: list[Trains]) -> Float[np.ndarray, "units"]:
    """Of spikes per tick away from pulses. The rest counts a little, for a session that is all pulses."""
    spikes, ticks = np.full(len(sessions[0].present), 0.5), 1.0
    for one in sessions:
        spikes += np.bincount(one.spike_units, spikes_read(one) * np.where(one.evoked, 0.01, 1), len(spikes))
        ticks += one.weights @ np.where(_after(one.ticks, one.pulses[:, 0], EVOKED), 0.01, 1)
    return np.log(spikes / ticks)


def companions(sessions: list[Trains]) -> Float[np.ndarray, "senders units"]:
    """How much more often than by chance two units fire in the same tick, away from pulses. No synapse is that fast.

    Only patterns that stand out of the counting noise are kept, and each unit's strongest companion has 1.
    """
    units = len(sessions[0].present)
    observed, chance = np.zeros((2, units, units))
    for one in sessions:
        quiet = ~_after(one.spike_ticks, one.pulses[:, 0], 2 * EVOKED)
        ticks, rows = np.unique(one.spike_ticks[quiet], return_inverse=True)
        fired = csr_array((np.ones(len(rows)), (rows, one.spike_units[quiet])), (len(ticks), units))
        observed += (fired.T @ fired).toarray()
        length = one.weights[~_after(one.ticks, one.pulses[:, 0], 2 * EVOKED)].sum() + 1
        chance += np.outer(fired.sum(0), fired.sum(0)) / length
    others = 1 - np.eye(units)
    values, axes = np.linalg.eigh((observed - chance) / np.sqrt(chance + 1) * others)
    kept = values > 3 * np.sqrt(units)  # noise alone reaches 2 √units
    excess = ((axes[:, kept] * values[kept]) @ axes[:, kept].T / np.sqrt(chance + 1)).clip(0) * others
    return excess / (excess.max(0) + 1e-12)


def _after(
    ticks: Int[np.ndarray, "ticks"], pulses: Int[np.ndarray, "pulses"], length: int
) -> Bool[np.ndarray, "ticks"]:
    starts = np.append(-1 - length, pulses)
    return ticks < starts[np.searchsorted(starts, ticks, side="right") - 1] + length
