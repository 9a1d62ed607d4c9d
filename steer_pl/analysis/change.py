"""Did the weights change? A score test on rollout errors, against a null that is given every other excuse.

The null keeps one set of motif scales per subject, but may bend them to the session's protocol (a model's
misfit depends on the stimulus). It refits its shared weights, and each channel's gain and offset in every
session. The alternative adds a step in the scales for each block of sessions.
Its gain is the product of the scores of two halves of the windows, so noise gives it a mean of zero.
"""

import copy

import numpy as np
import torch
from jaxtyping import Float
from sklearn.decomposition import PCA
from sklearn.preprocessing import PolynomialFeatures
from torch import Tensor

from steer_pl.analysis.claims import ALPHA, FEWEST_BLOCKS, Claim, held_out_blocks, mean_above, too_few
from steer_pl.analysis.spike_change import Scores, spike_scores
from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.model.standardise import Standardised
from steer_pl.model.steer import Prediction, Steer, squared_error
from steer_pl.runs.fitted import Fitted

# No model is exact, so with enough data any test would find something. Smaller gains do not count.
MARGIN = 2e-4
_SHORTEST_BLOCK = 2
_GAIN_ROUNDS = 4
_REFITS, _REFIT_STEPS, _REFIT_WINDOWS = 3, 20, 1200
_MOST_DIRECTIONS = 8
_WINDOWS = 8000


@torch.no_grad()
def judge_change(fitted: Fitted, source: WindowSource) -> Claim:
    blocks = held_out_blocks(fitted, _SHORTEST_BLOCK)
    if fitted.model.settings.encoder == "none":
        return Claim(None, reason="this model has no session-specific weights")
    if len(blocks) < FEWEST_BLOCKS:
        return too_few(blocks, _SHORTEST_BLOCK)
    # The null is fitted to as many earlier sessions too, or a step at the split would pass for a constant.
    pool, frozen = [], torch.zeros_like(fitted.scales)
    for anchor, later in fitted.held_out():
        series = next(one for one in fitted.description.series if anchor in one)
        own = np.concatenate([series[series <= anchor][-max(2, len(later) // 2) :], later])
        pool.append(own)
        frozen[own] = fitted.scales[own].mean(0)
    sessions = np.concatenate(pool)
    scores = (
        spike_scores(fitted, source, sessions) if fitted.model.spiking else _scores(fitted, source, sessions, frozen)
    )
    score = _beyond_null(scores, _null_terms(fitted, sessions))

    gains, ridge = [], 1e-6 * scores.curvature.mean((0, 1)).trace() * torch.eye(score.shape[-1]) + 1e-30
    for block in blocks:
        rows = np.flatnonzero(np.isin(sessions, block))
        first, second = score[rows].sum(0)
        gain = 4 * first @ torch.linalg.solve(scores.curvature[rows].sum((0, 1)) + ridge, second)
        gains.append(float(gain / scores.error[rows].sum().clamp(min=1e-30)))
    values = np.nan_to_num(gains)
    # A few blocks may hold most of the change; the root keeps them from swamping the test's variance.
    p_value = mean_above(np.sign(values - MARGIN) * np.abs(values - MARGIN) ** 0.5)[0]
    _, effect, interval = mean_above(values)
    return Claim(p_value <= ALPHA, p_value, effect, interval, details={"blocks": gains, "margin": MARGIN})


def _scores(fitted: Fitted, source: WindowSource, sessions: Sessions, frozen: Float[Tensor, "all rank"]) -> Scores:
    directions, tiles = _directions(fitted), max(8, _WINDOWS // len(sessions))
    sample = sessions[:: -(-len(sessions) * 8 // _REFIT_WINDOWS)]
    windows = source.tiles(sample, _REFIT_WINDOWS // len(sample))
    null = _refitted(fitted.model, fitted.model.standardiser(windows), frozen[sample])
    parts = [
        _score(null, null.standardiser(windows), frozen[part], directions)
        for part, windows in source.chunks(sessions, tiles)
    ]
    return Scores(*map(torch.cat, zip(*parts, strict=True)))


def _directions(fitted: Fitted) -> Float[Tensor, "directions rank"]:
    """Small steps along the ways in which the scales varied before the held-out sessions."""
    scales = fitted.model.scales(fitted.history.alone[fitted.split.seen])
    _, size, axes = torch.linalg.svd((scales - scales.mean(0)) / len(scales) ** 0.5, full_matrices=False)
    return (0.1 * size.clamp(min=0.05 * float(size[0]))[:, None] * axes)[:_MOST_DIRECTIONS]


def _refitted(model: Steer, data: Standardised, scales: Float[Tensor, "sessions rank"]) -> Steer:
    """The null's own dynamics. A model that was fitted through electrode drift errs in ways that pass for change."""
    null = copy.deepcopy(model)
    shared = [parameter.requires_grad_() for parameter in null.dynamics.parameters(recurse=False)]
    for _ in range(_REFITS):
        corrected = _without_drift(null, data, scales)
        optimiser = torch.optim.LBFGS(shared, max_iter=_REFIT_STEPS, line_search_fn="strong_wolfe")

        def loss(corrected: Standardised = corrected) -> Float[Tensor, ""]:
            null.zero_grad()
            error = squared_error(corrected, null.predict(corrected, scales)).mean().clamp(min=1e-12).log()
            error.backward(inputs=shared)
            return error

        optimiser.step(loss)
    return null if all(parameter.isfinite().all() for parameter in shared) else model


def _without_drift(model: Steer, data: Standardised, scales: Float[Tensor, "sessions rank"]) -> Standardised:
    """x, where y = gain · x + offset in each session and channel."""
    corrected = data
    for _ in range(_GAIN_ROUNDS):
        basis, target = _gain_regression(model, corrected, model.predict(corrected, scales))
        step = _regress(basis, (target - basis[..., 0])[..., None])[:, None, None, :, :, 0]
        corrected = corrected._replace(
            activity=(corrected.activity - step[..., 1]) / (1 + step[..., 0]).clamp(0.6, 1.6)
        )
    return corrected


def _gain_regression(
    model: Steer, data: Standardised, predicted: Prediction
) -> tuple[Float[Tensor, "sessions windows horizon channels 2"], Prediction]:
    """The part of a window that is not its own first sample decaying is linear in gain and offset."""
    steps = torch.arange(1, data.inputs.shape[2] + 1)
    decay = (1 - model.dynamics.step()).clamp(min=0) ** steps[:, None]
    if model.observation is not None and not model.latent:
        decay = decay * model.observation.start_map[:-1].diagonal()
    observed, own = data.observed[:, :, 1:] * data.observed[:, :, :1], decay * data.activity[:, :, :1]
    basis = torch.stack([predicted - own, (1 - decay).expand_as(predicted)], -1)
    return basis * observed[..., None], (data.activity[:, :, 1:] - own) * observed


def _score(
    model: Steer,
    data: Standardised,
    scales: Float[Tensor, "sessions rank"],
    directions: Float[Tensor, "directions rank"],
) -> Scores:
    """Each half of the windows finds its own gains, so that the two share no noise."""
    products = []
    for windows in (slice(0, None, 2), slice(1, None, 2)):
        half = _without_drift(model, data.part(windows), scales)
        predicted = model.predict(half, scales)
        basis, target = _gain_regression(model, half, predicted)
        observed = half.observed[:, :, 1:] * half.observed[:, :, :1]
        slopes = [(model.predict(half, scales + step) - predicted) * observed for step in directions]
        columns = torch.stack([target - basis[..., 0], *slopes], -1)
        rest = columns - torch.einsum("swhcb,scbd->swhcd", basis, _regress(basis, columns))
        rest = rest.flatten(1, 3).double().nan_to_num(0, 0, 0)
        products.append(rest.mT @ rest)
    moments = torch.stack(products, 1)
    return Scores(moments[..., 1:, 0], moments[..., 1:, 1:], moments[..., 0, 0])


def _regress(
    basis: Float[Tensor, "sessions windows horizon channels 2"],
    columns: Float[Tensor, "sessions windows horizon channels n"],
) -> Float[Tensor, "sessions channels 2 n"]:
    basis, columns = (x.flatten(1, 2).transpose(1, 2).double().nan_to_num(0, 0, 0) for x in (basis, columns))
    gram = basis.mT @ basis
    gram = gram + torch.diag_embed(1e-7 * gram.diagonal(dim1=-2, dim2=-1) + 1e-9)
    return torch.linalg.solve(gram, basis.mT @ columns).float()


def _null_terms(fitted: Fitted, sessions: Sessions) -> Float[Tensor, "sessions terms"]:
    """A constant per subject, and a polynomial in the protocol's leading components."""
    subjects = fitted.description.subject_index[sessions]
    terms = [(subjects[:, None] == np.unique(subjects)).astype(float)]
    protocol = fitted.description.protocol[sessions] * fitted.model.law.protocol_gain.numpy()
    if protocol.size and np.ptp(protocol, axis=0).any():
        leading = PCA(min(2, *protocol.shape), svd_solver="full").fit_transform(protocol)
        degree = 2 if len(sessions) >= 20 else 1
        terms.append(PolynomialFeatures(degree, include_bias=False).fit_transform(leading / leading[:, 0].std()))
    return torch.from_numpy(np.concatenate(terms, 1))


def _beyond_null(scores: Scores, terms: Float[Tensor, "sessions terms"]) -> Float[Tensor, "sessions 2 directions"]:
    """Each half fits the null for itself, so that their noise stays independent."""
    count = terms.shape[1] * scores.score.shape[-1]
    normal = torch.einsum("si,sj,shab->hiajb", terms, terms, scores.curvature).reshape(2, count, count)
    right = torch.einsum("si,sha->hia", terms, scores.score).reshape(2, count, 1)
    weights = (torch.linalg.pinv(normal, rtol=1e-10, hermitian=True) @ right).view(2, terms.shape[1], -1)
    return scores.score - torch.einsum("shab,si,hib->sha", scores.curvature, terms, weights)
