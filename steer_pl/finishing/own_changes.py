"""Changes in each unit on its own, as the other explanation of what a motif found.

Where all units follow one stimulus, each looks like their sum. A unit whose gain or decay changes then seems to listen
differently to the others, even if it hears none of them.
"""

import numpy as np
from jaxtyping import Float

from steer_pl.inference.relevance import Posterior, posterior, wide
from steer_pl.inference.traces.factor import KroneckerFactor
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.inference.trajectory import Trajectory

_UPDATES = 8
_WIDE = 1e3  # the priors start this much wider than the noise, and the evidence takes them down


class OwnChanges:
    """A unit's self-connection, its bias, or its gain, which scales its row of the weights against its column.

    By crosstalk, its channel may also take in more of its two neighbours, or of all through the reference.
    """

    def __init__(self, own: TraceObservation, factor: KroneckerFactor) -> None:
        weights, self.factor = own.baseline, factor
        units, features = (np.eye(size) for size in weights.shape)
        listens, remembers = features[: len(units)], own.layout.link.remembers
        # A channel that shows more of some unit answers as that unit does, and what it sends seems to be that unit's.
        scale = own.scaffold.state.pooled_mean(own.scaffold.standardiser.scale).double().numpy()
        sources = units, np.roll(units, 1, 0), np.roll(units, -1, 0), 0 * units + 1 / len(units)
        taken_in = [one * scale / scale[:, None] for one in sources]
        self.post = np.hstack([units * remembers, units, *[units, -weights[:, : len(units)]] * len(taken_in)])
        heard = (part for mixing in taken_in for part in (mixing @ weights, mixing @ listens))
        self.pre = np.vstack([listens, features[[-1] * len(units)], *heard])
        kinds = np.eye(2 + len(taken_in))
        self.mixing = np.kron(np.repeat(kinds, [1, 1, *[2] * len(taken_in)], 0), units)
        # Each kind may be each unit's own, or common to all, or lie in the channels that are known to drift.
        gains, offsets = own.drift_prior.spreads.reshape(2, -1)
        across = units, 0 * units + 1, np.diag(gains + offsets) / 2
        shapes = [np.kron(np.diag(kind), one) for kind in kinds[:3] for one in across]
        self.shapes = np.array(shapes + [np.kron(np.diag(kind), across[1]) for kind in kinds[3:]])

    def add(self, trajectories: list[Trajectory]) -> float:
        """Along each trajectory that pays for itself. They go into the factor, and their log evidence is returned."""
        factor, gained = self.factor, 0.0
        for trajectory in trajectories:
            factor.update_baseline()
            found = self._posterior(scales := trajectory.mean)
            if (gain := found.log_evidence - trajectory.divergence - len(self.shapes) / 2) > 0:
                change = (self.post * (self.mixing @ found.mean[0])) @ self.pre
                factor.score -= np.float32(scales[:, None, None]) * (np.float32(factor.metric @ change) @ factor.grams)
                gained += gain
        return gained

    def _posterior(self, scales: Float[np.ndarray, "sessions"]) -> Posterior:
        """With W₀ integrated out, as far as a typical row of it can follow."""
        factor, baseline = self.factor, self.factor.posterior
        cross = np.tensordot(scales, factor.grams, 1) @ baseline.basis
        follows = np.median(baseline.variances * factor.strengths[:, None], 0)
        gram = np.tensordot(scales**2, factor.grams, 1) - (cross * follows) @ cross.T
        values, axes = np.linalg.eigh(gram)
        along = self.pre @ (axes * np.sqrt(values.clip(0)))
        precision = self.mixing.T @ ((self.post.T @ factor.metric @ self.post) * (along @ along.T)) @ self.mixing
        information = ((self.post.T @ np.tensordot(scales, factor.score, 1)) * self.pre).sum(1) @ self.mixing
        return posterior(self.shapes, wide(self.shapes, precision, _WIDE), precision, information[None], _UPDATES)
