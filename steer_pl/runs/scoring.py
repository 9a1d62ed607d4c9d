"""The scores in metrics.json. This is the only place where held-out sessions meet the ground truth."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from torch import Tensor

from steer_pl.data.dataset import SessionData
from steer_pl.data.description import Description
from steer_pl.data.split import Sessions, approaches, longest_lead
from steer_pl.data.truth import GroundTruth
from steer_pl.data.windows import MOST_TILES, WindowSource
from steer_pl.metrics.connectivity import ChangeAgreement, NormAlignment, pearson
from steer_pl.metrics.dsa import DynamicalSimilarity
from steer_pl.metrics.explained_variance import ExplainedVariance
from steer_pl.model.encoders import Embeddings
from steer_pl.model.observations.rig import Drift
from steer_pl.model.standardise import Standardised
from steer_pl.model.steer import Prediction, Steer
from steer_pl.paper.tracking import infer
from steer_pl.runs.fitted import Fitted, in_chunks

_VALIDATION_SESSIONS, _VALIDATION_TILES = 96, 48

Predictor = Callable[[Sessions, Standardised], Prediction]


def score_stage(fitted: Fitted, data: SessionData, stage: str) -> dict[str, float]:
    """A finished model's scores, on the sessions that `validate` or `test` it."""
    if stage == "test":
        scores = score_held_out(fitted, data.source, data.contents[1])
        return {f"test/{name}": value for name, value in sorted(scores.items())}
    if not fitted.model.blueprint.generative:
        return validation_scores(fitted.model, data.source, data.split.validation)
    states = fitted.history.causal, fitted.drift(np.arange(len(fitted.scales)))
    return validation_scores(fitted.model, data.source, data.split.validation, *states, fitted.cross_predict)


@torch.no_grad()
def validation_scores(
    model: Steer,
    source: WindowSource,
    sessions: Sessions,
    embeddings: Embeddings | None = None,
    drift: Drift | None = None,
    inferred: Predictor | None = None,
) -> dict[str, float]:
    """On a bounded sample. Without `embeddings`, the model's encoder gives them. Without `inferred`, they predict."""
    description = source.description
    paths = approaches(description, sessions, longest_lead(description, sessions))[-_VALIDATION_SESSIONS:]
    if embeddings is None:
        embeddings = infer(model, source, np.unique(paths[:, 0]), _VALIDATION_TILES)[0]
        inferred = lambda _, data: model.cross_predict(data)  # noqa: E731
    fixed = {} if inferred else {"inferred": (embeddings, drift)}
    fixed["forecast"] = carried_along(model, description, embeddings, drift, paths)
    scores = explained_variances(model, source, paths[:, -1], fixed, inferred, _VALIDATION_TILES, recorded_units=False)
    # A polynomial law is refitted after training, so only a learned one has a say in the best epoch.
    judged = ("inferred", "forecast") if model.settings.law == "rnn" else ("inferred",)
    scores["loss"] = 1 - float(np.mean([scores[f"ev_{name}"] for name in judged]))
    return {f"val/{name}": value for name, value in scores.items()}


@torch.no_grad()
def explained_variances(
    model: Steer,
    source: WindowSource,
    sessions: Sessions,
    fixed: dict[str, tuple[Embeddings, Drift | None]],
    inferred: Predictor | None,
    tiles: int = MOST_TILES,
    recorded_units: bool = True,
) -> dict[str, float]:
    """EV of the `inferred` predictions, of rollouts with each of the `fixed` states, and of persistence."""
    metrics: dict[str, ExplainedVariance] = defaultdict(lambda: ExplainedVariance(source.recordings.channels))
    unit = 1 if recorded_units else model.standardiser.scale
    for part, windows in source.chunks(sessions, tiles):
        data, target = model.standardiser(windows), windows.activity[:, :, 1:]
        predictions = {"persistence": data.activity[:, :, :1]} | (
            {"inferred": inferred(part, data)} if inferred else {}
        )
        for name, (embeddings, drift) in fixed.items():
            predictions[name] = model.predict(
                data, model.scales(embeddings[part]), drift=None if drift is None else drift[part]
            )
        for name, predicted in predictions.items():
            metrics[name].update(model.standardiser.restore(predicted) / unit, target / unit)
    return {f"ev_{name}": float(metric.compute()) for name, metric in metrics.items()}


def carried_along(
    model: Steer, description: Description, embeddings: Embeddings, drift: Drift | None, paths: np.ndarray
) -> tuple[Embeddings, Drift | None]:
    """The states, with that of each path's last session replaced by the forecast from its first."""
    ahead, origins = embeddings.clone(), np.arange(len(embeddings))
    ahead[paths[:, -1]] = model.law.along(embeddings, model.law.recorded_drive(description), paths)
    origins[paths[:, -1]] = paths[:, 0]
    return ahead, None if drift is None else drift[origins]


@torch.no_grad()
def score_held_out(fitted: Fitted, source: WindowSource, truth: GroundTruth) -> dict[str, float]:
    model, history, test = fitted.model, fitted.history, fitted.split.test
    lead, anchors = longest_lead(fitted.description, test), np.arange(len(history.alone))
    paths = approaches(fitted.description, anchors, lead)
    ahead, drift = carried_along(model, fitted.description, history.causal, fitted.drift(anchors), paths)
    ahead[paths[:, -1]] = fitted.along(paths)
    for anchor, later in fitted.held_out():
        anchors[later] = anchor
    fixed = {"forecast": (ahead, drift), "frozen": (history.causal[anchors], fitted.drift(anchors))}
    scores = explained_variances(model, source, test, fixed, fitted.cross_predict)
    scores |= {"forecast_lead": lead, "horizon": source.horizon}
    if fitted.has_law:
        inferred, forecast = model.scales(history.alone), model.scales(ahead)
        for suffix, sessions in (("", test), ("_all_sessions", paths[:, -1])):
            pairs = zip(inferred[sessions].T, forecast[sessions].T, strict=True)
            scores[f"scale_correlation{suffix}"] = float(np.mean([pearson(*pair) for pair in pairs]))
        bands = [(fitted.free_run_band(anchor, later), fitted.scales[later]) for anchor, later in fitted.held_out()]
        scores["band_coverage"] = float(
            torch.cat([(low <= c) & (c <= high) for (low, high), c in bands]).float().mean()
        )
    if truth.connectivity is not None:
        scores |= _score_connectivity(fitted, truth.connectivity)
    if truth.parameters is not None:
        scores |= _score_parameters(fitted, model.scales(ahead) if fitted.has_law else fitted.scales, truth)
    return scores


def _score_connectivity(fitted: Fitted, truth: Float[np.ndarray, "sessions units units"]) -> dict[str, float]:
    model, split, units = fitted.model, fitted.split, truth.shape[1]

    def true(sessions: Sessions | list[int]) -> Tensor:
        return torch.tensor(truth[sessions], dtype=torch.float32)

    def inferred(sessions: Sessions) -> Tensor:
        return model.connectivity(fitted.states[sessions])

    alignment = NormAlignment()
    for part in in_chunks(np.arange(len(truth)), units):
        times, held_out = fitted.description.times[part], np.isin(part, split.test)
        alignment.update(inferred(part), true(part), torch.from_numpy(times), torch.from_numpy(held_out))
    scores = alignment.compute()
    if len(fitted.unit_names) != units:
        return scores

    means = [
        sum(f(part).double().sum(0) for part in in_chunks(split.seen, units)) / len(split.seen)
        for f in (inferred, true)
    ]
    change, forecast = ChangeAgreement(), ChangeAgreement()
    for part in in_chunks(split.test, units):
        change.update(inferred(part) - means[0], true(part) - means[1])
    scores["delta_w_correlation"] = change.compute()["correlation"] if model.settings.encoder != "none" else np.nan
    if fitted.has_law:
        for anchor, later in fitted.held_out():
            scales, first = fitted.free_run(anchor, later), model.scales(fitted.history.causal[[anchor]])
            if fitted.ruled:
                scales = torch.cat([first.expand_as(scales), fitted.ruled.later.flatten(1)], 1)
            start = model.connectivity(first)
            for part in in_chunks(np.arange(len(later)), units):
                forecast.update(model.connectivity(scales[part]) - start, true(later[part]) - true([anchor]))
        scores["forecast_skill"] = forecast.compute()["skill"]
    return scores


def _score_parameters(
    fitted: Fitted, trajectory: Float[Tensor, "sessions rank"], truth: GroundTruth
) -> dict[str, float]:
    """DSA reads `trajectory`: as in the paper, the forecast scales of a model that has a law."""
    seen, test, scales = fitted.split.seen, fitted.split.test, fitted.scales.double().numpy()
    parameters = np.asarray(truth.parameters, float)
    scores: dict[str, float] = {}
    if len(fitted.description.series) == 1:
        variants = {
            "_inferred": (fitted.scales, test),
            "_all_sessions": (trajectory, np.arange(len(scales))),
            "": (trajectory, test),
        }
        for suffix, (values, sessions) in variants.items():
            similarity = DynamicalSimilarity(nulls=not suffix)
            similarity.update(values[sessions], torch.tensor(parameters[sessions]))
            scores |= {name + suffix: value for name, value in similarity.compute().items()}
    if len(test) > 1 and np.isfinite(scales).all():
        predicted = LinearRegression().fit(scales[seen], parameters[seen]).predict(scales[test])
        fits = r2_score(parameters[test], predicted, multioutput="raw_values")
        scores |= {f"parameter_r2_{name}": float(r2) for name, r2 in zip(truth.parameter_names, fits, strict=True)}
        scores["parameter_r2"] = float(fits[0])
    if fitted.model.settings.dynamics != "ridge":
        correlations = [abs(pearson(c, parameter)) for c in scales.T for parameter in parameters.T]
        scores["parameter_max_correlation"] = max((r for r in correlations if np.isfinite(r)), default=np.nan)
    return scores
