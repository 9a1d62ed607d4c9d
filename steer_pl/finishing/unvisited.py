"""How far a motif may reach into directions that the activity hardly took.

The fit gives a sending pattern the prior that the evidence likes best, and that lies along the activity. But the data
say little against a further part in any direction. Its share of the pattern has a uniform prior here, and is
integrated out.
"""

import numpy as np
from scipy.special import softmax

from steer_pl.inference.factor import Motif
from steer_pl.inference.relevance import Matrix
from steer_pl.inference.traces.factor import regulariser_of
from steer_pl.model.observations.trace_factor import Quadratic

_SHARES = (np.arange(40) + 0.5) / 40


def unvisited(motif: Motif, local: Quadratic) -> Matrix:
    """The second moment of that part, relative to the pattern's squared norm. W₀ and the pattern follow it freely.

    Along a pattern of activity that is fainter than the fit's regulariser, what the data seem to say is mostly the
    model's own flaws, and counts for that much less.
    """
    post, pre, scales, units = motif.post.mean, motif.pre.mean, motif.trajectory.mean, len(motif.post.mean)
    whole, cross, own = (np.tensordot(scales**power, local.grams, 1) for power in range(3))
    own -= cross @ np.linalg.solve(whole + np.diag(1e-3 * whole.diagonal() + 1e-12), cross)
    trusted = np.linalg.solve(own + np.diag(scales**2 @ regulariser_of(local) + 1e-12), own).T
    precision = trusted @ own * (post @ local.metric @ post)
    left = np.linalg.solve(np.eye(len(pre)) + precision @ motif.pre.covariance, precision)[:units, :units]
    strengths, axes = np.linalg.eigh((left + left.T) / 2)
    score = (trusted @ (post @ np.tensordot(scales, local.score, 1)))[:units] @ axes
    priors = (_SHARES / (1 - _SHARES) * np.square(pre[:units]).mean())[:, None]
    variances = priors / (1 + priors * strengths.clip(0))
    evidence = (score**2 * variances - np.log1p(priors * strengths.clip(0))).sum(1) / 2
    weights, means = softmax(evidence), score * variances
    moment = np.diag(weights @ variances) + (means.T * weights) @ means
    return axes @ moment @ axes.T / (np.square(pre).sum() + 1e-24)
