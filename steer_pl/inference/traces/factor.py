"""The factor of traces, whose curvature in session k is metric ⊗ gram_k.

A change of weights moves the activity, from which W₀ can imitate the change. Updating the two in turn would take
hundreds of steps, so W₀ is integrated out of each.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.inference.factor import Conditional, Factor, Means, Motif, Pattern, Priors, Projection
from steer_pl.inference.relevance import Matrix, Posterior, Relevances, posterior, wide
from steer_pl.inference.timelines import PerSession
from steer_pl.inference.traces.priors import BaselinePrior
from steer_pl.model.observations.trace_factor import Quadratic

# A motif answers for what it would do to activity and inputs of this share of their variance, in every direction. No
# model is exact, and without this a large change along a faint pattern would be fitted to its flaws.
_REGULARISER = 0.03
# A cell's connections tend to share a sign (Dale's law). The evidence chooses among these variances of a sender's mean
# weight, as multiples of that of its weights about the mean.
_SENDER_SHARES = (0, 1, 3, 10, 30)


class _Rows(NamedTuple):
    """A basis over the receiving units in which W₀'s prior is white and the metric is diagonal."""

    axes: Matrix
    dual: Matrix  # its transpose gives the coordinates
    strengths: Float[np.ndarray, "units"]

    @classmethod
    def of(cls, metric: Matrix, sender_share: float) -> "_Rows":
        root = np.eye(len(metric)) + (np.sqrt(1 + sender_share * len(metric)) - 1) / len(metric)
        strengths, axes = np.linalg.eigh(root @ metric @ root)
        return cls(root @ axes, np.linalg.solve(root, axes), strengths.clip(0))


class KroneckerFactor(Factor):
    posterior: Posterior  # of W₀, with its rows in the basis `axes`

    def __init__(
        self,
        local: Quadratic,
        priors: tuple[Priors, BaselinePrior],
        baseline: Float[np.ndarray, "units features"],
        relevances: Relevances | None,
        centred: bool,
    ) -> None:
        """With `centred`, W₀ holds the sessions' mean."""
        self.score, self.metric, self.grams, self.drift_curvature = local.score, local.metric, local.grams, local.drift
        (self.priors, self.baseline_prior), self.centred = priors, centred
        self.baseline, self.relevances = baseline, relevances
        self.gram = self.grams.sum(0, dtype=float)
        options = (_Rows.of(self.metric, share) for share in _SENDER_SHARES)
        self.axes, self.dual, self.strengths = max(options, key=self._stable_evidence)
        self.regulariser = regulariser_of(local)
        self.regularised = self.grams.reshape(len(self.grams), -1).copy()
        self.regularised[:, :: len(self.gram) + 1] += self.regulariser

    def update_baseline(self) -> None:
        found = self._baseline_posterior(_Rows(self.axes, self.dual, self.strengths))
        self.score -= np.float32(self.metric @ (self.axes @ found.mean - self.baseline)) @ self.grams
        self.posterior, self.baseline, self.relevances = found, self.axes @ found.mean, found.relevances

    def add(self, motif: Motif, sign: int) -> None:
        along = (self.grams @ np.float32(motif.pre.mean)) * np.float32(motif.trajectory.mean[:, None])
        post = np.float32((self.metric @ motif.post.mean)[:, None])
        torch.from_numpy(self.score).addcmul_(torch.from_numpy(post), torch.from_numpy(along[:, None]), value=-sign)

    def project(self, pre: Pattern) -> Projection:
        mean, own = np.float32(pre.mean), self.posterior
        score = np.float64(self.score.reshape(-1, len(pre.mean)) @ mean).reshape(len(self.score), -1)
        curvature = np.float64(self.regularised @ np.float32(pre.moment.ravel())).clip(0)
        # How W₀ would move without the motif, in its own coordinates.
        slack = own.variances * (self.axes.T @ self.score.sum(0, dtype=float) @ own.basis - own.coordinates)
        return Projection(score, curvature, (np.float64(self.grams @ mean) @ own.basis, slack))

    def on_scales(self, along: Projection, post: Pattern, present: PerSession) -> tuple[PerSession, PerSession]:
        (overlaps, slack), turned = along.with_baseline, post.mean @ self.dual
        moved = slack - self._response * np.outer(turned, present @ overlaps)
        precision = along.curvature * np.vdot(self.metric, post.moment)
        information = along.score @ post.mean - overlaps @ (turned * self.strengths @ moved)
        return precision, information - self.centred * precision * information.sum() / (precision.sum() + 1e-300)

    def on_post(self, along: Projection, mean: PerSession, variance: PerSession) -> Conditional:
        (overlaps, slack), loaded = along.with_baseline, self.dual * self.strengths
        return Conditional(
            self.metric * ((mean**2 + variance) @ along.curvature),
            mean @ along.score - loaded @ (slack @ (mean @ overlaps)),
            (loaded * (self._response @ (mean @ overlaps) ** 2)) @ self.dual.T,
        )

    def on_pre(self, along: Projection, post: Pattern, mean: PerSession, variance: PerSession) -> Conditional:
        reach = np.float64(np.float32(mean**2 + variance) @ self.regularised).reshape(self.gram.shape)
        cross = np.float64(np.tensordot(np.float32(mean), self.grams, 1)) @ self.posterior.basis
        turned, score = post.mean @ self.dual, self.score.reshape(-1, len(reach))
        return Conditional(
            reach * np.vdot(self.metric, post.moment),
            np.float32(np.outer(mean, post.mean).ravel()) @ score
            - cross @ (turned * self.strengths @ along.with_baseline[1]),
            (cross * (turned**2 * self.strengths @ self._response)) @ cross.T,
        )

    def whitening(self) -> tuple[Matrix, Float[np.ndarray, "features reached"]]:
        """Only among the features that a motif may reach, or a null hypothesis would look for what it rules out."""
        reach = np.asarray(self.priors.pre.any((0, 1)))
        columns = np.zeros((len(reach), reach.sum()))
        columns[reach] = _damped_root(self.gram[np.ix_(reach, reach)])
        return _damped_root(self.metric), columns

    def metrics(self) -> tuple[Matrix, Matrix]:
        return self.metric, self.gram

    def curvatures(self, means: Means) -> tuple[Tensor, Tensor, Tensor]:
        (post, pre, _), grams = means, torch.from_numpy(self.grams).flatten(1)
        sending = ((pre[:, :, None] * pre[:, None]).flatten(1).float() @ grams.T).double().clamp(min=0)
        receiving = ((post @ torch.from_numpy(self.metric)) * post).sum(1)
        regulariser = pre.square() @ torch.from_numpy(self.regulariser).double().T
        return receiving[:, None, None], sending[..., None], regulariser[..., None]

    def curvatures_of_spread(self, motif: Motif) -> tuple[np.ndarray, np.ndarray]:
        sending = self.regularised @ np.float32(motif.pre.covariance.ravel())
        return np.full((1, 1), np.vdot(self.metric, motif.post.covariance)), sending[:, None]

    def _stable_evidence(self, rows: _Rows) -> float:
        """Weights that share a sign add up, and are ruled out where they would keep activity going by themselves."""
        found = self._baseline_posterior(rows)
        growth = np.linalg.eigvals((rows.axes @ found.mean)[:, : len(rows.axes)]).real.max()
        return found.log_evidence if growth**2 < self.baseline_prior.widest or growth < 0 else -np.inf

    def _baseline_posterior(self, rows: _Rows) -> Posterior:
        (shapes, fixed, widest), units = self.baseline_prior, len(self.baseline)
        information = rows.axes.T @ (self.score.sum(0, dtype=float) + self.metric @ self.baseline @ self.gram)
        relevances, updates = self.relevances, 3
        if relevances is None:
            relevances, updates = wide(shapes, self.gram * rows.strengths.sum(), 1e4), 8
        found = posterior(shapes, relevances, self.gram, information, updates, rows.strengths, fixed)
        variances = found.relevances * shapes[:, :units, :units].trace(axis1=1, axis2=2)
        if (excess := variances.sum() / widest) > 1:
            relevances = found.relevances / np.where(variances > 0, excess, 1)
            found = posterior(shapes, relevances, self.gram, information, 0, rows.strengths, fixed)
        return found

    @property
    def _response(self) -> Float[np.ndarray, "units features"]:
        """The share of a change that W₀ takes up, in its own coordinates."""
        return self.posterior.variances * self.strengths[:, None]


def regulariser_of(local: Quadratic) -> Float[np.ndarray, "sessions features"]:
    """What is added to the diagonal of each gram, for a motif."""
    squares, units = local.grams.diagonal(0, 1, 2).sum(0, dtype=float), len(local.metric)
    variances = _REGULARISER * squares / squares[-1]
    variances[:units] = variances[:units].mean() + local.state_variance / 2
    return np.outer(local.grams[:, -1, -1], variances)


def _damped_root(matrix: Matrix) -> Matrix:
    """Whitens the strong directions, and leaves the weak ones weak: there the prior would leave nothing."""
    size = np.sqrt(matrix.diagonal() + 1e-6 * matrix.diagonal().mean() + 1e-30)
    values, axes = np.linalg.eigh(matrix / size / size[:, None])
    return axes / np.sqrt(values.clip(0) + 1) / size[:, None]
