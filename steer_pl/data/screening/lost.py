"""A channel that has lost its cell records noise alone, which no gain and no weight can describe.

A cell that answers less still has a time course of its own. A lost one has none, and no longer follows the other
channels while they stay active. Both are measured across one sample, which leaves the rig's white noise out.
"""

import numpy as np
from jaxtyping import Bool, Float

from steer_pl.data.screening.sessions import Session, Values, quantiles

_CHANCE = 3.5  # in standard errors
_FAINT = 0.3  # of its usual gain. No gain at all must be far likelier than this one
_FAR_LIKELIER = 9.0  # in log likelihood, over the sessions since it fell silent
_ALIVE = 0.85  # the quantile of a channel's gains that is usual, since it may be lost in most sessions
_SESSIONS, _SPREADS, _RIDGE = 20, 6, 0.05


def lost_channels(sessions: list[Session], usual: list[Session]) -> Bool[np.ndarray, "sessions channels"]:
    pooled = np.concatenate([_centred(one, one.some) for one in usual[:: 1 + len(usual) // _SESSIONS]]).astype(float)
    moment = pooled.T @ pooled
    ridge = (_RIDGE + len(moment) / len(pooled)) * moment.diagonal()
    precision = np.linalg.inv(moment + np.diag(np.where(ridge > 0, ridge, 1)))
    by_others = (np.eye(len(moment)) - precision / precision.diagonal()).astype(np.float32)
    own, seen, expected = np.stack([_in_standard_errors(one, by_others) for one in sessions], 1)
    known = np.isin([one.index for one in sessions], [one.index for one in usual])[:, None]
    gains = seen / np.where(known & (expected > _CHANCE), expected, np.nan)
    faint = _FAINT * np.nan_to_num(quantiles(gains, _ALIVE)).clip(0) * np.where(expected > _CHANCE, expected, 0)
    silent, evidence, lost = np.maximum(abs(own), abs(seen)) < _CHANCE, np.zeros(len(moment)), []
    for quiet, added in zip(silent, faint * (faint / 2 - seen), strict=True):
        evidence = np.where(quiet, evidence + np.nan_to_num(added), 0).clip(0)
        lost.append(evidence > _FAR_LIKELIER)
    return np.array(lost)


def _in_standard_errors(session: Session, by_others: np.ndarray) -> Float[np.ndarray, "3 channels"]:
    """How a channel goes with its own last sample, how it goes with what the others predicted of that, and how it
    would at a gain of 1."""
    now, before = _centred(session, session.some), _centred(session, session.some - 1)
    present = np.count_nonzero(~np.isnan(session.values(session.some)), 0)
    predicted, earlier = now @ by_others, before @ by_others
    pairs = (now, before), (now, earlier), (predicted, earlier)
    noise = np.linalg.norm(now, axis=0) + 1e-3 * np.linalg.norm(predicted, axis=0)  # a flat channel has none
    scores = [(one * other).sum(0, float) / (noise * np.linalg.norm(other, axis=0) + 1e-30) for one, other in pairs]
    return np.array(scores) * np.sqrt(np.where(present > len(now) / 2, present, np.nan))


def _centred(session: Session, rows: np.ndarray) -> Values:
    """Wild values are cut back, and missing ones count as the mean."""
    middle, spread = session.middle_and_spread
    values = np.nan_to_num((session.values(rows) - middle).clip(-_SPREADS * spread, _SPREADS * spread))
    return values - values.mean(0)
