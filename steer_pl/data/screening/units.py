"""Another unit multiplies both the values and their smallest steps. A circuit that falls silent changes only one."""

import numpy as np
from jaxtyping import Float

from steer_pl.data.screening.sessions import Session, quantiles

# In powers of ten, for a session and for one channel of it. A smaller factor is left to the fitted gains.
_LEAST_FOR_ALL, _LEAST_FOR_ONE = 1.5, 2.5


def powers_of_ten(sessions: list[Session], usual: list[Session]) -> Float[np.ndarray, "sessions channels"]:
    """By which each is too large. With two units in equal shares, the first session's counts."""
    sizes = np.array([_log_sizes(one) for one in sessions])
    known = sizes[np.isin([one.index for one in sessions], [one.index for one in usual])]
    known = np.concatenate([known, known[:1]]) if len(known) % 2 == 0 else known
    excess = sizes - quantiles(known.reshape(len(known), -1), 0.5).reshape(2, -1)
    of_all = _power(quantiles(excess.reshape(-1, excess.shape[2]).T, 0.5).reshape(-1, 2, 1), _LEAST_FOR_ALL)
    return of_all + _power(excess - of_all[:, None], _LEAST_FOR_ONE)


def _log_sizes(session: Session) -> Float[np.ndarray, "2 channels"]:
    values, before = session.values(session.some), session.values(session.some - 1)
    sizes = np.concatenate([quantiles(np.abs(part), 0.5) for part in (values, values - before)])
    return np.log10(np.where(sizes > 0, sizes, np.nan))


def _power(excess: Float[np.ndarray, "sessions 2 channels"], least: float) -> Float[np.ndarray, "sessions channels"]:
    both = (excess.min(1) > least) | (excess.max(1) < -least)
    return np.where(both, excess[:, 1].round(), 0)
