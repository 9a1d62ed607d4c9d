"""Whether a response shows in the same row as its stimulus, or in the next.

Labs align them either way. If a response comes before the model's stimulus does, the first channels to answer predict
the others, and a change of the input passes for one between the channels.
"""

import numpy as np

from steer_pl.data.recordings import Recordings
from steer_pl.data.split import Sessions

_MOST_ROWS, _PATTERNS, _PAST = 20_000, 12, 2
_FALSE_ALARMS = 1e-6
_LEAST_SHARE = 0.25  # of what the row before explains. A nonlinear circuit leaves a little to any regressor


def stimulus_lag_of(recordings: Recordings, sessions: Sessions) -> int:
    """Events have times of their own, and are already placed a row before their effect."""
    if not recordings.stimulus_channels or recordings._events is not None or recordings._spikes is not None:
        return 1
    segments = recordings._segments[np.isin(recordings._segments[:, 0], sessions)]
    rows = np.concatenate([np.arange(start + _PAST, stop) for _, start, stop in segments])
    if len(rows) > _MOST_ROWS:
        rows = np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False))
    if len(rows) < 10 * (_PAST + 1) * _PATTERNS:
        return 1
    (now, *past), (same, before, earlier) = (
        _leading(values, rows) for values in (recordings._samples, recordings._stimulus)
    )

    def unexplained(*stimuli: np.ndarray) -> np.ndarray:
        design = np.hstack([np.ones((len(rows), 1)), *past, earlier, *stimuli])
        return np.square(now - design @ np.linalg.lstsq(design, now, rcond=1e-8)[0]).sum(0) + 1e-12

    least = unexplained(same, before)
    by_same, by_before = (len(rows) * (unexplained(other) / least - 1).sum() for other in (before, same))
    if (excess := by_same - _LEAST_SHARE * by_before) <= 0:
        return 1
    from scipy.special import chdtri  # slow to import

    return 0 if excess > chdtri(now.shape[1] * same.shape[1], _FALSE_ALARMS) else 1


def _leading(values: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The principal components in these rows, and in each of the rows before."""
    lagged = [np.asarray(values[rows - lag], np.float32) for lag in range(_PAST + 1)]
    known = np.ma.masked_invalid(lagged[0])
    mean, spread = known.mean(0).filled(0), known.std(0).filled(0)
    lagged = [np.nan_to_num((part - mean) / np.where(spread > 0, spread, np.inf)) for part in lagged]
    axes = np.linalg.eigh(lagged[0].T @ lagged[0])[1][:, -_PATTERNS:]
    return [(part @ axes).astype(float) for part in lagged]
