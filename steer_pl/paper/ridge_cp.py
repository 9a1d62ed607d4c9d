"""The strongest simple rival: a pooled fit, a ridge regression of each session's residuals, and a CP decomposition.

Nothing is trained. The form, the ridge and the rank are those that predict the validation sessions best.
"""

import warnings
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions, Split
from steer_pl.data.windows import WindowSource
from steer_pl.model.dynamics import Dynamics, LowRankDynamics
from steer_pl.model.encoders import Solver, row_weights
from steer_pl.model.settings import ModelSettings
from steer_pl.model.standardise import Standardised
from steer_pl.model.steer import Steer, squared_error

RIDGES = (10.0 ** np.arange(-5, 4)).tolist()
_RANKS = (1, 2, 3, 4, 6, 8)
_SWEEPS, _MODES, _TILES = 60, 24, 128
_DAMPING = 1e-4  # for a tensor of unit norm

Changes = Float[Tensor, "sessions units features"]


@torch.no_grad()
def from_ridge(forms: list[Steer], settings: ModelSettings, source: WindowSource, split: Split) -> Steer:
    """`forms` holds the per-session ridge baseline in each form that may be chosen."""
    ridges, ranks = [settings.ridge] if settings.ridge else RIDGES[3:], [settings.rank] if settings.rank else _RANKS
    data, errors = forms[0].standardiser(source.tiles(split.validation[-16:], 48)), {}
    for pooled in forms:
        _regress_pooled(pooled, source, split.seen)
        for ridge in ridges:
            changes = _session_changes(pooled, ridge, source, split.train)
            for rank in ranks:
                model = _with_motifs(pooled, replace(settings, ridge=ridge, rank=rank), changes, data)
                error = squared_error(data, model.cross_predict(data)).mean()
                errors[pooled, ridge, rank] = float(error.nan_to_num(np.inf))
    pooled, ridge, rank = min(errors, key=errors.__getitem__)
    changes = _session_changes(pooled, ridge, source, split.seen)
    return _with_motifs(pooled, replace(settings, ridge=ridge, rank=rank), changes, data)


def decompose(
    changes: Changes, rank: int
) -> tuple[Float[Tensor, "sessions rank"], Float[Tensor, "units rank"], Float[Tensor, "features rank"]]:
    """With patterns of unit norm. A little damping keeps two from cancelling each other."""
    from tensorly.decomposition import parafac  # slow to import

    modes, sizes, patterns = torch.linalg.svd(changes.flatten(1).double(), full_matrices=False)
    size = float(sizes.norm()) + 1e-30
    core = (sizes[:, None] * patterns / size)[:_MODES].unflatten(1, changes.shape[1:]).numpy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to compute SVD")  # of a rank above a side's length, which it pads
        found = parafac(core + 1e-12, rank, _SWEEPS, l2_reg=_DAMPING, random_state=0, tol=0)
    scales, post, pre = map(torch.from_numpy, found.factors)
    scales = modes[:, :_MODES] @ scales * size * post.norm(dim=0) * pre.norm(dim=0)
    post, pre = (torch.nn.functional.normalize(pattern, dim=0) for pattern in (post, pre))
    return scales.float(), post.float(), pre.float()


def _regress_pooled(pooled: Steer, source: WindowSource, sessions: Sessions) -> None:
    """By the regression that the sessions get, or its bias would be in every session's residuals."""
    own, grams, moments = pooled.dynamics, [], []
    for _, windows in source.chunks(sessions, _TILES):
        data, span = pooled.standardiser(windows), pooled.settings.span or 1
        features, targets = own.regression(pooled.state.encode(data.activity, data.subject), data.inputs, span)
        weight = row_weights(data, span, own.units)
        residuals = ((targets - features @ own.shared().T) * weight).flatten(0, 1).double()
        features = (features * weight.amax(-1, keepdim=True)).flatten(0, 1).double()
        grams.append(features.T @ features)
        moments.append(residuals.T @ features)
    gram = torch.stack(grams).sum(0)
    gram += 1e-4 * gram.diagonal().mean() * torch.eye(len(gram))
    _add_to_shared(own, torch.linalg.solve(gram, torch.stack(moments).sum(0), left=False).float())


def _add_to_shared(dynamics: Dynamics, change: Float[Tensor, "units features"]) -> None:
    dynamics.input_weights.add_(change[:, dynamics.units :])
    if dynamics.base is not None:
        dynamics.base.add_(change[:, : dynamics.units])


def _session_changes(pooled: Steer, ridge: float, source: WindowSource, sessions: Sessions) -> Changes:
    pooled.dynamics.settings = replace(pooled.settings, ridge=ridge)
    flat = torch.cat([pooled.embed(pooled.standardiser(windows)) for _, windows in source.chunks(sessions, _TILES)])
    return flat.unflatten(1, (pooled.state.units, -1))


def _with_motifs(pooled: Steer, settings: ModelSettings, changes: Changes, sample: Standardised) -> Steer:
    found = {
        name: getattr(pooled.settings, name) for name in ("form", "tau", "saturation", "stimulus_products", "span")
    }
    found |= {name: getattr(settings, name) is not False for name in ("plastic_inputs", "plastic_bias")}
    model = Steer(replace(pooled.blueprint, settings=replace(settings, **found)))
    model.standardiser, model.state, own = pooled.standardiser, pooled.state, model.dynamics
    assert isinstance(own, LowRankDynamics) and isinstance(model.encoder, Solver) and model.readout is not None
    own.load_state_dict(pooled.dynamics.state_dict(), strict=False)
    _add_to_shared(own, mean := changes.mean(0))
    scales, post, pre = decompose(changes - mean, own.rank)
    own.motifs.assign(post + 1e-12, pre + 1e-12)
    model.readout.weight.copy_(scales.std(0).nan_to_num().clamp(min=1e-6).diag())
    model.readout.bias.zero_()
    model.encoder.noise_variance.fill_(step_noise(model, sample))
    return model


def step_noise(model: Steer, data: Standardised) -> Float[Tensor, ""]:
    """The variance that the shared weights leave in the solver's regression."""
    assert isinstance(model.encoder, Solver)
    states, span = model.state.encode(data.activity, data.subject), model.encoder.span
    features, targets = model.dynamics.regression(states, data.inputs, span)
    weight = row_weights(data, span, model.state.units).expand_as(targets)
    return ((targets - features @ model.dynamics.shared().T).square() * weight).sum() / weight.sum()
