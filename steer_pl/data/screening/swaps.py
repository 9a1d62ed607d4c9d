"""A cell is known by how it goes with the others and with the stimulus. Learning changes that gradually.

With Λ the precision of recent sessions and C this one's covariance, swapping i and j lowers tr(Λ C) by
2 dᵀΛCd - dᵀΛd dᵀCd, where d = e_i - e_j. If C is like the recent ones, that is never above zero.
"""

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

from steer_pl.data.screening.sessions import Values

Matrix = Float[np.ndarray, "n n"]
Pair = tuple[int, int]

_MEMORY = 0.75  # of the earlier sessions, per session
_MOST_ROWS, _ROWS_PER_CHANNEL = 4000, 5
_TIME_CONSTANTS = (3, 10)  # in samples, with which the stimulus is smoothed
_STANDS_OUT = 4  # spreads between the channels. Both cells have to, so chance gives about one in a billion pairs
_CANDIDATES = 10


class Identities:
    """Takes one subject's sessions in order."""

    def __init__(self, channels: int, stimuli: int) -> None:
        size = channels + stimuli * len(_TIME_CONSTANTS)
        self.moment, self.counts = np.zeros((size, size)), np.zeros(size)
        self.swapped: list[Pair] = []
        self.scatter: list[float] = []  # of the channels' log unlikeness, in each session

    def restore(self, values: Values, stimulus: Float[np.ndarray, "time stimuli"]) -> list[Pair]:
        """Swaps columns of `values` in place, and returns them."""
        channels = values.shape[1]
        if channels * _ROWS_PER_CHANNEL * (1 - _MEMORY) > min(len(values), _MOST_ROWS):
            return []
        smoothed = (lfilter([1 / tau], [1, 1 / tau - 1], stimulus[:_MOST_ROWS], 0) for tau in _TIME_CONSTANTS)
        columns = np.column_stack([values[:_MOST_ROWS], *smoothed])
        seen = ~np.isnan(columns)
        columns = np.where(seen, columns - np.nansum(columns, 0) / seen.sum(0).clip(1), 0)
        moment, counts = columns.T @ columns, seen.sum(0)
        usable = (seen.mean(0) > 0.9) & (self.moment.diagonal() > 0)
        usable &= self.counts >= _ROWS_PER_CHANNEL * usable.sum()
        if usable[:channels].sum() > 2:
            recent, own = (
                one / np.sqrt(np.outer(n, n)).clip(1) for one, n in ((self.moment, self.counts), (moment, counts))
            )
            precision, block = np.zeros_like(own), np.ix_(usable, usable)
            precision[block] = np.linalg.inv((recent + 1e-3 * np.diag(recent.diagonal()))[block])
            self._judge(precision, own, np.flatnonzero(usable[:channels]))
        order = _order(len(moment), self.swapped)
        values[:] = values[:, order[:channels]]
        self.moment = _MEMORY * self.moment + moment[np.ix_(order, order)]
        self.counts = _MEMORY * self.counts + counts[order]
        return list(self.swapped)

    def _judge(self, precision: Matrix, recorded: Matrix, cells: np.ndarray) -> None:
        """A swap lasts while it is the likelier. A new one needs two cells that stand out before it, and not after."""

        def covariance(pairs: list[Pair]) -> Matrix:
            return recorded[np.ix_(*2 * [_order(len(recorded), pairs)])]

        def log_unlikeness(own: Matrix, some: np.ndarray) -> np.ndarray:
            """Of the variance that the other channels do not predict, over the recent one."""
            return np.log(((precision[some] @ own) * precision[some]).sum(1) / precision.diagonal()[some] + 1e-12)

        def gains(own: Matrix) -> Matrix:
            return 2 * _across(precision @ own) - _across(precision) * _across(own)

        undoing = gains(covariance(self.swapped))
        self.swapped = [pair for pair in self.swapped if undoing[pair] <= 0 or not np.isin(pair, cells).all()]
        gain = np.triu(gains(covariance(self.swapped))[np.ix_(cells, cells)], 1)
        for place in np.argsort(-gain, None)[: min(_CANDIDATES, int((gain > 1).sum()))]:
            first, second = (int(cells[index]) for index in divmod(place, len(cells)))
            if np.isin([first, second], self.swapped).any():
                continue
            before = log_unlikeness(covariance(self.swapped), np.array([first, second]))
            after = log_unlikeness(covariance([*self.swapped, (first, second)]), cells)
            limit = _STANDS_OUT * max(after.std(), np.median(self.scatter or 0))
            own = after[np.searchsorted(cells, [first, second])]
            if (before - np.maximum(own, np.median(after)) > limit).all() and own.max() - np.median(after) < limit:
                self.swapped.append((first, second))
        self.scatter.append(float(log_unlikeness(covariance(self.swapped), cells).std()))


def _order(size: int, pairs: list[Pair]) -> np.ndarray:
    order = np.arange(size)
    for first, second in pairs:
        order[[first, second]] = second, first
    return order


def _across(matrix: Matrix) -> Matrix:
    """dᵀ matrix d, for each pair."""
    return matrix.diagonal() + matrix.diagonal()[:, None] - matrix - matrix.T
