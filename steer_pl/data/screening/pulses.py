"""What the spikes around the pulses show of the stimulator: saved times that lag, pulses that pass for spikes, and an
amplifier that is blind after them."""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import xlogy

from steer_pl.data.events import ROUNDING
from steer_pl.data.recordings import Recordings
from steer_pl.data.screening.sessions import Session
from steer_pl.data.spikes import TICKS_PER_ROW

_LONGEST, _ANSWER = 10, 8  # in ticks: the lag, and the part of the answer that is compared
_STRONG_EVIDENCE = 9.0
_MENDS = 0.5  # of the misfit. A response that learning has changed is not mended by a shift


def pulse_lags(recordings: Recordings, sessions: list[Session]) -> Int[np.ndarray, "sessions"]:
    """In ticks: the shift with which all units together answer as they did in the earlier sessions.

    A synapse acts within a few milliseconds, so a lag of one already matters.
    """
    lags, earlier = np.zeros(len(sessions), int), np.zeros(2 * (_LONGEST + _ANSWER) + 1)
    for index, session in enumerate(sessions):
        counts = _spikes_around_pulses(recordings, session)
        options = np.lib.stride_tricks.sliding_window_view(counts, len(earlier))
        expected = (earlier + 1) / (earlier + 1).sum() * options.sum(1, keepdims=True)
        misfits = (xlogy(options, options) - xlogy(options, expected)).sum(1)
        if earlier.any() and misfits.min() < min(_MENDS * misfits[_LONGEST], misfits[_LONGEST] - _STRONG_EVIDENCE):
            lags[index] = misfits.argmin() - _LONGEST
        earlier += options[lags[index] + _LONGEST]
    return lags


def false_spikes(recordings: Recordings, sessions: list[Session]) -> list[Int[np.ndarray, "spikes"]]:
    """Each session's spikes in a pulse's own tick, if that tick is crowded there but was not in earlier sessions, and
    the units answer afterwards as they did."""
    assert recordings._spikes is not None
    found, usual, clean, ticks = [], np.inf, np.zeros(2), recordings._spikes.ticks
    for session in sessions:
        counts, pulses = _spikes_around_pulses(recordings, session), _pulse_ticks(recordings, session)
        before, (own, *after) = np.split(counts, [len(counts) // 2])
        chance = np.median(before) + 1  # some of these ticks hold the answer to the first pulse of a pair
        answer = (after[:_ANSWER] - chance).sum() / max(1, len(pulses))
        crowded = xlogy(own, own / chance) - (own - chance) > _STRONG_EVIDENCE and own > chance
        if not crowded and answer > 0:
            usual, clean = answer, clean + np.array([own, len(pulses)])
        is_new = crowded and answer > usual / 2 and _exceeds(np.array([own, len(pulses)]), clean)
        spans = np.searchsorted(ticks, pulses[:, None] + np.arange(2)) if is_new else []
        found.append(np.array([index for span in spans for index in range(*span)], int))
    return found


def blinded(recordings: Recordings, sessions: list[Session], usual: list[Session]) -> Bool[np.ndarray, "sessions"]:
    """Whether no unit fires from a pulse's own tick on, for longer than in the other sessions.

    Learning may abolish an answer, but it leaves the spikes that come by chance. So only those count as missed.
    """
    counts = np.array([_spikes_around_pulses(recordings, one) for one in sessions])
    middle, known = counts.shape[1] // 2, np.array([one in usual for one in sessions])
    chance, after = np.median(counts[:, :middle], 1), counts[:, middle : middle + _LONGEST]
    found = np.zeros(len(sessions), bool)
    for index, silent in enumerate(after.cumsum(1) == 0):
        known[index] = True
        others = known & ~found & (np.arange(len(sessions)) != index)
        seen = np.minimum(after[others].sum(0), total := chance[others].sum())[silent].sum()
        # The chance that all of those spikes would fall in the other sessions
        found[index] = seen * np.log1p(chance[index] / max(total, 1)) > _STRONG_EVIDENCE
    return found


def _exceeds(own: Float[np.ndarray, "2"], other: Float[np.ndarray, "2"]) -> bool:
    """Each is a count of spikes and one of pulses. With few pulses, a tick may be as full and not seem crowded."""
    spikes, pulses = np.column_stack([own, other])
    expected = spikes.sum() * pulses / pulses.sum()
    return bool(spikes[0] > expected[0] and xlogy(spikes, spikes / expected).sum() > _STRONG_EVIDENCE)


def _pulse_ticks(recordings: Recordings, session: Session) -> Int[np.ndarray, "pulses"]:
    assert recordings._events is not None
    times = recordings._events["time"].to_numpy()
    return np.floor((times[session.holds(times)] + ROUNDING) * TICKS_PER_ROW).astype(np.int64)


def _spikes_around_pulses(recordings: Recordings, session: Session) -> Float[np.ndarray, "ticks"]:
    assert recordings._spikes is not None
    edges = _pulse_ticks(recordings, session)[:, None] + np.arange(-(reach := 2 * _LONGEST + _ANSWER), reach + 2)
    return np.diff(np.searchsorted(recordings._spikes.ticks, edges)).sum(0).astype(float)
