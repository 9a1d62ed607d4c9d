"""Values that no circuit gave. Only gross ones are found here, which would spoil every mean and variance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import maximum_filter1d

from steer_pl.data.screening.sessions import PerChannel, Session, Values, quantiles

Mask = Bool[np.ndarray, "time channels"]

_SPREADS = 8  # normal noise never goes so far
_RECURS, _BEYOND_RECURRING = 0.02, 10  # an excursion in this share of the samples is a response
_BEYOND_PEAK = 100
_NEIGHBOURS = np.arange(-2, 3)
_SESSIONS = 20
_FEWEST_TIES = 4


class Limits(NamedTuple):
    """A value is wild if it is far from its neighbours in time, or if it dwarfs a usual session's peak."""

    isolated: Float[np.ndarray, "2 channels"]  # away from the stimulus's edges, and near them
    peak: PerChannel

    @classmethod
    def of(cls, usual: list[Session], events: bool) -> "Limits":
        sessions, excursions, near, peaks = usual[:: 1 + len(usual) // _SESSIONS], [], [], []
        for one in sessions:
            values = np.abs(one.values() - one.middle_and_spread[0])
            around = _around(values, one.some)
            excursions.append(np.abs(values[one.some] - around))
            near.append(_near_edges(one)[one.some])
            peaks.append(np.fmax.reduce(values, None if events else 0) * np.ones(values.shape[1]))
        pooled, locked = np.concatenate(excursions), np.concatenate(near)
        recurring = np.concatenate([quantiles(pooled[rows], 1 - _RECURS) for rows in (~locked, locked)])
        peak = quantiles(np.where(np.array(peaks) > 0, peaks, np.nan), 0.5)[0]
        return cls(recurring + np.inf if events else _BEYOND_RECURRING * recurring, peak)

    def wild(self, session: Session, values: Values) -> Mask:
        middle, spread = session.middle_and_spread
        distance = np.abs(values - middle)
        mask = distance > _BEYOND_PEAK * np.maximum(self.peak, spread)
        rows = np.flatnonzero((distance > np.maximum(_SPREADS * spread, np.fmin.reduce(self.isolated))).any(1))
        if len(rows):
            around = _around(distance, rows)
            limit = np.maximum(self.isolated[_near_edges(session)[rows].astype(int)], _SPREADS * spread)
            mask[rows] |= distance[rows] - around > np.maximum(limit, _SPREADS * around)
        return mask


def clipped(values: Values) -> Mask:
    """Many values at a channel's very end, and few just inside it. A floor of zero is a rate's own."""
    mask = np.zeros(values.shape, bool)
    for signed in (values, -values):
        end = np.fmax.reduce(signed)
        at_end = (signed == end) & (end != 0)
        ties = np.count_nonzero(at_end, 0)
        if len(some := np.flatnonzero((ties >= _FEWEST_TIES) & (ties < 0.9 * len(values)))):
            inside = np.where(at_end[:, some], np.nan, signed[:, some])
            mask[:, some] |= at_end[:, some] & (ties[some] > 3 * (inside == np.fmax.reduce(inside)).sum(0))
    return mask


def _around(values: Values, rows: np.ndarray) -> Values:
    """The running median at these rows. Missing values count as zero."""
    return np.sort(np.nan_to_num(values[(rows + _NEIGHBOURS[:, None]) % len(values)]), 0)[len(_NEIGHBOURS) // 2]


def _near_edges(session: Session) -> Bool[np.ndarray, "time"]:
    stimulus = session.stimulus
    return maximum_filter1d(np.diff(stimulus, axis=0, prepend=0).any(1), len(_NEIGHBOURS), origin=1)
