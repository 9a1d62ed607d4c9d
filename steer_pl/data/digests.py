"""What a session holds, in a few letters, so that it is known again in another list."""

import hashlib

import numpy as np

from steer_pl.data.names import folded
from steer_pl.data.recordings import Recordings
from steer_pl.data.spikes import TICKS_PER_ROW

_ROWS_PER_PASS = 1 << 14
_LENGTH = 20


def session_digests(recordings: Recordings) -> list[str]:
    """Each is "values:naming". The values' part is the same whatever the columns are called, and however they are
    ordered. Channels that are missing throughout, and stimuli that are not used, count for nothing."""
    return [_digest(recordings, session) for session in range(recordings.sessions)]


def same_values(first: str, second: str) -> bool:
    return bool(first) and first[:_LENGTH] == second[:_LENGTH]


def _digest(recordings: Recordings, session: int) -> str:
    trials, known = recordings._trials[recordings._trials[:, 0] == session, 1:], recordings._description
    names = [*known.channel_names, *known.stimulus_names]
    hashes, used, row = [hashlib.sha256() for _ in names], np.zeros(len(names), bool), 0
    for first, stop in trials.tolist():
        for start in range(first, stop, _ROWS_PER_PASS):
            rows = slice(start, min(stop, start + _ROWS_PER_PASS))
            activity, stimulus = recordings._samples[rows], recordings._stimulus[rows]
            used |= np.append(~np.isnan(activity).all(0), stimulus.any(0))
            columns = np.nan_to_num(np.vstack([activity.T, stimulus.T], dtype=np.float32), nan=np.inf)
            for own, column in zip(hashes, np.ascontiguousarray(columns), strict=True):
                own.update(column.data)
        if (spikes := recordings._spikes) is not None:
            span = slice(*np.searchsorted(spikes.ticks, np.array([first, stop]) * TICKS_PER_ROW))
            ticks, units = spikes.ticks[span].astype(np.int64) + (row - first) * TICKS_PER_ROW, spikes.channels[span]
            for unit in np.unique(units):
                hashes[unit].update(ticks[units == unit].data)
        row += stop - first
    named = sorted((hashes[column].hexdigest(), folded(names[column])) for column in np.flatnonzero(used))
    parts = ([value for value, _ in named], np.diff(trials).tolist()), named
    return ":".join(hashlib.sha256(repr(part).encode()).hexdigest()[:_LENGTH] for part in parts)
