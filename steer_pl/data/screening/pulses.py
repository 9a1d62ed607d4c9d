"""Pulses whose saved times lag. A synapse acts within a few milliseconds, so a lag of one already matters."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import xlogy

from steer_pl.data.events import ROUNDING
from steer_pl.data.recordings import Recordings
from steer_pl.data.screening.sessions import Session
from steer_pl.data.spikes import TICKS_PER_ROW

_LONGEST, _ANSWER = 10, 8  # in ticks: the lag, and the part of the answer that is compared
_STRONG_EVIDENCE = 9.0
_MENDS = 0.5  # of the misfit. A response that learning has changed is not mended by a shift


def pulse_lags(recordings: Recordings, sessions: list[Session]) -> Int[np.ndarray, "sessions"]:
    """In ticks: the shift with which all units together answer as they did in the earlier sessions."""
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


def _spikes_around_pulses(recordings: Recordings, session: Session) -> Float[np.ndarray, "ticks"]:
    assert recordings._events is not None and recordings._spikes is not None
    times, reach = recordings._events["time"], 2 * _LONGEST + _ANSWER
    own = times[times.between(session.rows.start, session.rows.stop, "left")].to_numpy()
    edges = np.floor((own + ROUNDING) * TICKS_PER_ROW).astype(np.int64)[:, None] + np.arange(-reach, reach + 2)
    return np.diff(np.searchsorted(recordings._spikes.ticks, edges)).sum(0).astype(float)
