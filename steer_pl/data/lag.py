"""Whether a response shows in the same row as its stimulus, or in the next.

Labs align them either way. If a response comes before the model's stimulus does, the first channels to answer predict
the others, and a change of the input passes for one between the channels.
"""

import numpy as np
import pandas as pd

from steer_pl.data.recordings import Recordings
from steer_pl.data.split import Sessions

_MOST_ROWS, _PATTERNS, _PAST = 20_000, 12, 2
_FEWEST_ROWS, _PARTS = 10 * (_PAST + 1) * _PATTERNS, 8
_FALSE_ALARMS, _BEYOND_CHANCE = 1e-6, 6
_NEARLY_ALL = 0.9
_LEAST_SHARE = 0.25  # of what the row before explains. A nonlinear circuit leaves a little to any regressor


def stimulus_lag_of(recordings: Recordings, sessions: Sessions) -> int:
    """Events have times of their own, and are already placed a row before their effect."""
    if not recordings.stimulus_channels or recordings._events is not None or recordings._spikes is not None:
        return 1
    if rows_are_responses(recordings, sessions):
        return 0
    rows = _rows(recordings, sessions)
    if len(rows) < _FEWEST_ROWS:
        return 1
    by_same, by_before, count = _explained(recordings, _some(rows))
    if (excess := by_same - _LEAST_SHARE * by_before) <= 0:
        return 1
    from scipy.special import chdtri  # slow to import

    at_ends = _explained(recordings, _some(_past_onsets(recordings._stimulus, rows)))
    if excess <= (chance := chdtri(count, _FALSE_ALARMS)) or at_ends[0] <= _LEAST_SHARE * at_ends[1]:
        return 1
    # Rows are aligned alike in all sessions. What only some have in the stimulus's own row is light that leaks.
    parts = (_rows(recordings, own) for own in np.array_split(sessions, min(_PARTS, len(sessions))))
    shares = (_explained(recordings, _some(own)) for own in parts if len(own) >= _FEWEST_ROWS)
    return int(any(before > chance and same < _LEAST_SHARE * before for same, before, _ in shares))


def _explained(recordings: Recordings, rows: np.ndarray) -> tuple[float, float, int]:
    """The χ² that only the same row's stimulus explains, that of the row before, and their degrees of freedom."""
    (now, *past), (same, before, earlier) = (
        _leading(values, rows) for values in (recordings._samples, recordings._stimulus)
    )

    def unexplained(*stimuli: np.ndarray) -> np.ndarray:
        design = np.hstack([np.ones((len(rows), 1)), *past, earlier, *stimuli])
        return np.square(now - design @ np.linalg.lstsq(design, now, rcond=1e-8)[0]).sum(0) + 1e-12

    least = unexplained(same, before)
    by_same, by_before = (len(rows) * (unexplained(other) / least - 1).sum() for other in (before, same))
    return by_same, by_before, now.shape[1] * same.shape[1]


def rows_are_responses(recordings: Recordings, sessions: Sessions) -> bool:
    """Whether each row is the answer to a stimulus of its own, as in a table of evoked amplitudes."""
    rows = _some(_rows(recordings, sessions))
    if not len(rows) or np.nan_to_num(recordings._stimulus[rows]).any(1).mean() < _NEARLY_ALL:
        return False
    (now, earlier, _), (same, before, _) = (
        _leading(part, rows) for part in (recordings._samples, recordings._stimulus)
    )
    owner = np.searchsorted(np.sort(recordings._trials[:, 1]), rows, "right")

    def unexplained(*columns: np.ndarray) -> float:
        centred = pd.DataFrame(np.hstack([now, *columns])).groupby(owner).transform("mean").to_numpy()
        target, design = np.split(np.hstack([now, *columns]) - centred, [now.shape[1]], 1)
        return float(np.square(target - design @ np.linalg.lstsq(design, target, rcond=1e-8)[0]).sum()) + 1e-12

    # A recruitment curve is S-shaped. Where levels come in turn, what a line missed would go to the row before.
    of_same, of_before = (np.hstack([part, part**2, part**3]) for part in (same, before))
    both = unexplained(of_same, before)
    by_same, by_before = (unexplained(other) / both - 1 for other in (of_before, of_same))
    chance = _BEYOND_CHANCE * same.shape[1] / len(rows)
    lasting = 1 - unexplained(of_same, before, earlier) / both - earlier.shape[1] / len(rows)
    return by_before <= _LEAST_SHARE * max(by_same, 0) + chance and lasting < _LEAST_SHARE


def _rows(recordings: Recordings, sessions: Sessions) -> np.ndarray:
    segments = recordings._segments[np.isin(recordings._segments[:, 0], sessions)]
    return np.concatenate([np.arange(start + _PAST, stop) for _, start, stop in segments])


def _some(rows: np.ndarray) -> np.ndarray:
    return np.sort(np.random.default_rng(0).choice(rows, _MOST_ROWS, replace=False)) if len(rows) > _MOST_ROWS else rows


def _past_onsets(stimulus: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """A pulse's artefact is in the row in which it begins. So where pulses last, their ends have to agree."""
    given = np.nan_to_num(stimulus) != 0
    begins, lasts = ((given[1:] & before).any(1) for before in (~given[:-1], given[:-1]))
    return rows[~(begins[rows - 1] | begins[rows - 2])] if (lasts & ~begins).sum() > begins.sum() else rows


def _leading(values: np.ndarray, rows: np.ndarray) -> list[np.ndarray]:
    """The principal components in these rows, and in each of the rows before."""
    lagged = [np.asarray(values[rows - lag], np.float32) for lag in range(_PAST + 1)]
    known = np.ma.masked_invalid(lagged[0])
    mean, spread = known.mean(0).filled(0), known.std(0).filled(0)
    lagged = [np.nan_to_num((part - mean) / np.where(spread > 0, spread, np.inf)) for part in lagged]
    axes = np.linalg.eigh(lagged[0].T @ lagged[0])[1][:, -_PATTERNS:]
    return [(part @ axes).astype(float) for part in lagged]
