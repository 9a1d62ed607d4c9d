"""The steps of a fit that look across sessions. None of them reads a held-out session."""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.split import Sessions, within
from steer_pl.data.windows import WindowSource
from steer_pl.inference.history import LEAD, Calibration, approaches, forecast_along, infer
from steer_pl.inference.law_fit import LawData, LawFit, choose_shape, free_run
from steer_pl.inference.smoothing import (
    STEP_VARIANCES,
    choose_step_variance,
    filter_forward,
    misfit,
    smooth,
    tempered,
)
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.encoders import Evidence
from steer_pl.model.laws import Law, PolynomialLaw
from steer_pl.model.steer import Steer, build_law

_MEMORIES = [(0.0, 1), *product((2.0, 5.0, 10.0, 30.0), (1, 2))]  # in sessions, of the protocol or its square


@torch.no_grad()
def start_law(model: Steer, source: WindowSource, seen: Sessions) -> None:
    """Choose a polynomial law's terms, and fit them."""
    data = _law_data(model, source, seen)[0]
    features, drives = model.law.features, {}
    for memory in _MEMORIES:
        reader = Law(features, *memory)
        reader.fit_scaling(source.description, seen)
        drives[memory] = reader.recorded_drive(source.description)
    model.blueprint = replace(model.blueprint, law_shape=choose_shape(data, features, drives))
    model.law = build_law(model.blueprint, model.embedding_size)
    model.law.fit_scaling(source.description, seen)
    assert isinstance(model.law, PolynomialLaw)
    LawFit(model.law, data, model.law.recorded_drive(source.description)).assign()


@torch.no_grad()
def finish(model: Steer, source: WindowSource, seen: Sessions, seed: int) -> Calibration:
    """Put the motifs in order, refit a polynomial law to the final scales, and measure its errors."""
    if model.settings.law == "none" and model.settings.dynamics != "steer":
        return Calibration(1.0, 1.0, torch.zeros(0, 0, 0))
    data, evidence, step_variance = _law_data(model, source, seen)
    if isinstance(model.dynamics, LowRankDynamics):
        _put_in_order(model, model.scales(data.smoothed[seen]))
    drive = model.law.recorded_drive(source.description)
    if isinstance(model.law, PolynomialLaw):
        fit = LawFit(model.law, data, drive)
        forecasts = fit.out_of_fold()
        fit.assign(np.random.default_rng(seed))
    else:
        forecasts = free_run(model.law, data, drive)
    filter_variance = 1.0
    if evidence is not None:
        paths = approaches(source.description, seen, min(LEAD, max(map(len, data.series)) - 1))
        anchors = filter_forward(model.law, evidence, data.series, drive, torch.from_numpy(STEP_VARIANCES))
        targets = Evidence(*(part[paths[:, -1]] for part in data.evidence))
        errors = misfit(targets, forecast_along(model.law, anchors, drive, paths)).sum(1)
        filter_variance = float(STEP_VARIANCES[errors.nan_to_num(np.inf).argmin()])
    return Calibration(step_variance, filter_variance, _forecast_error(model, data, forecasts))


def _law_data(model: Steer, source: WindowSource, seen: Sessions) -> tuple[LawData, Evidence | None, float]:
    series = within(source.description.series, seen)
    alone, evidence = infer(model, source, seen)
    if evidence is None:
        # A learned encoder gives no precision, so all sessions count alike.
        weight = 100 / alone[seen].var(0).mean().double().clamp(min=1e-12)
        identity = torch.eye(alone.shape[1], dtype=torch.float64).expand(len(alone), -1, -1)
        return (
            LawData(series, Evidence(weight * identity, weight * alone.double()), alone.double()),
            None,
            1.0,
        )
    intervals = model.law.recorded_drive(source.description)[:, -1]
    variance = choose_step_variance(evidence, series, intervals)
    return (
        LawData(series, tempered(evidence), smooth(evidence, series, intervals, variance)),
        evidence,
        variance,
    )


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


def _forecast_error(
    model: Steer, data: LawData, forecasts: Float[Tensor, "runs steps embedding"]
) -> Float[Tensor, "leads rank rank"]:
    """A root of the errors' second moment at each lead, pooled over leads within a factor of two."""
    runs = data.free_runs
    errors = model.scales(forecasts) - model.scales(data.smoothed[runs.sessions[:, 1:]])
    errors = errors.double().nan_to_num(1e6, 1e6, -1e6) * runs.real[..., None]
    leads = torch.arange(1, errors.shape[1] + 1)
    near = ((leads[:, None] <= 2 * leads) & (leads <= 2 * leads[:, None])).double()
    moment = (
        near @ torch.einsum("rli,rlj->lij", errors, errors).flatten(1) / (near @ runs.real.sum(0).double())[:, None]
    )
    variance, axes = torch.linalg.eigh(moment.unflatten(1, (errors.shape[-1], -1)))
    return (axes * variance.clamp(min=0).sqrt()[:, None] @ axes.mT).float()
