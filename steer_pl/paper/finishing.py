"""The steps across sessions that finish a model which Adam trained. None of them reads a held-out session."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import LEAD, Sessions, approaches, within
from steer_pl.data.windows import WindowSource
from steer_pl.finishing.history import Calibration
from steer_pl.finishing.law import assign_law, calibration_of, law_afterwards
from steer_pl.finishing.random_walk import STEP_VARIANCES, choose_step_variance, misfit, smooth, tempered
from steer_pl.inference.timelines import candidate, candidates, in_order
from steer_pl.inference.trajectory import Trajectory
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.encoders import Embeddings, Evidence
from steer_pl.model.settings import LawShape
from steer_pl.model.steer import Steer
from steer_pl.paper.tracking import filter_forward, infer

_RUNS, _LONGEST_RUN = 20, 120
_PRECISE = 1e4  # a learned encoder gives no precision, so the trajectory's own fluctuation stands for its noise


@torch.no_grad()
def fit_law(model: Steer, source: WindowSource, seen: Sessions, seed: int) -> Float[Tensor, "leads rank embedding"]:
    """Give the model a polynomial law of its embeddings as they are. Returns a root of its forecast error."""
    laws, order = candidates(source.description, seen), in_order(source.description, seen)
    if model.settings.start == "ridge_cp":  # that baseline's law is linear
        laws = [candidate(source.description, seen, LawShape(degree=min(1, laws[0].shape.degree)))]
    alone, evidence = infer(model, source, seen)
    values = alone[order].double().numpy()
    offsets, spreads = values.mean(0), values.std(0) + 1e-9
    precision = np.full_like(values, _PRECISE)
    if evidence is not None:
        precision = spreads**2 / torch.linalg.inv(tempered(evidence).precision[order]).diagonal(0, 1, 2).numpy()
    timeline, columns = laws[0].timeline, zip(precision.T, ((values - offsets) / spreads).T, strict=True)
    law, trajectories = law_afterwards(laws, [Trajectory.vague(timeline, p, p * z) for p, z in columns])
    assign_law(model, law, trajectories, source.description, seen, seed, offsets, spreads)
    if model.readout is None:
        return torch.zeros(1, len(trajectories), len(trajectories))
    return calibration_of(model, trajectories, spreads).forecast_error


@torch.no_grad()
def finish(model: Steer, source: WindowSource, seen: Sessions, seed: int) -> Calibration:
    """Put the motifs in order, refit a polynomial law to the final scales, and measure the law's errors."""
    if model.settings.law == "none" and model.settings.dynamics != "steer":
        return Calibration(1.0, 1.0, torch.zeros(0, 0, 0))
    series, (smoothed, evidence) = within(source.description.series, seen), infer(model, source, seen)
    intervals, step_variance, filter_variance = (
        model.law.intervals(model.law.recorded_drive(source.description)),
        1.0,
        1.0,
    )
    if evidence is not None:
        step_variance = choose_step_variance(evidence, series, intervals)
        smoothed = smooth(evidence, series, intervals, step_variance).float()
    if isinstance(model.dynamics, LowRankDynamics):
        _put_in_order(model, model.scales(smoothed[seen]))
    if model.settings.law == "polynomial":
        error = fit_law(model, source, seen, seed)
    else:
        error = _free_run_error(model, smoothed, series, model.law.recorded_drive(source.description))
    if evidence is not None:
        drive = model.law.recorded_drive(source.description)
        paths = approaches(source.description, seen, min(LEAD, max(map(len, series)) - 1))
        anchors = filter_forward(model.law, evidence, series, drive, torch.from_numpy(STEP_VARIANCES))
        targets = Evidence(*(part[paths[:, -1]] for part in tempered(evidence)))
        errors = misfit(targets, model.law.along(anchors, drive, paths)).sum(1)
        filter_variance = float(STEP_VARIANCES[errors.nan_to_num(np.inf).argmin()])
    return Calibration(step_variance, filter_variance, error)


def _put_in_order(model: Steer, scales: Float[Tensor, "sessions rank"]) -> None:
    """The motif whose scale varies most comes first, and the largest entry of each factor is positive."""
    assert isinstance(model.dynamics, LowRankDynamics) and model.readout is not None
    order = scales.std(0).argsort(descending=True, stable=True)
    factors = [factor[:, order] for factor in model.dynamics.motifs.factors()]
    post_sign, pre_sign = (f.gather(0, f.abs().argmax(0, keepdim=True)).sign()[0] for f in factors)
    model.dynamics.motifs.assign(factors[0] * post_sign, factors[1] * pre_sign)
    weight = model.readout.weight[order] * (post_sign * pre_sign)[:, None]
    model.readout.bias.copy_(model.readout.bias[order] * post_sign * pre_sign)
    if torch.nn.utils.parametrize.is_parametrized(model.readout):
        model.readout.weight = weight  # type: ignore[assignment]
    else:
        model.readout.weight.copy_(weight)


def _free_run_error(
    model: Steer, embeddings: Embeddings, series: list[Sessions], drive: Float[Tensor, "sessions drive"]
) -> Float[Tensor, "leads rank rank"]:
    """A root of the errors' second moment at each lead, pooled over leads within a factor of two."""
    longest = min(_LONGEST_RUN, max(1, max(map(len, series)) // 5))
    runs = np.concatenate(
        [np.lib.stride_tricks.sliding_window_view(s, longest + 1) for s in series if len(s) > longest]
    )
    runs = runs[:: -(-len(runs) // _RUNS)].copy()
    forecasts = model.law.run(embeddings[runs[:, 0]], drive[runs[:, :-1]])
    errors = (model.scales(forecasts) - model.scales(embeddings[runs[:, 1:]])).double().nan_to_num(1e6, 1e6, -1e6)
    leads = torch.arange(1, longest + 1)
    near = ((leads[:, None] <= 2 * leads) & (leads <= 2 * leads[:, None])).double()
    moment = near @ torch.einsum("rli,rlj->lij", errors, errors).flatten(1) / (len(runs) * near.sum(1, keepdim=True))
    variance, axes = torch.linalg.eigh(moment.unflatten(1, (errors.shape[-1], -1)))
    return (axes * variance.clamp(min=0).sqrt()[:, None] @ axes.mT).float()
