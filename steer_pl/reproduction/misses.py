"""Experiments that show why a published architecture misses a figure of the paper."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from numpy.polynomial import polynomial
from sklearn.linear_model import Ridge
from torch import Tensor

from steer_pl.data.dataset import SessionData
from steer_pl.data.split import Sessions
from steer_pl.metrics.connectivity import norms, pearson
from steer_pl.metrics.dsa import SHORTEST, dsa
from steer_pl.metrics.explained_variance import ExplainedVariance
from steer_pl.runs.fitted import Fitted
from steer_pl.simulators.task_learning import transfer

Steps = Float[Tensor, "windows time channels"]


def norm_or_change(fitted: Fitted, data: SessionData) -> dict[str, float]:
    """The true ‖W‖₂ is at first that of weights which do not change, and the published model has no such part."""
    true = torch.tensor(np.asarray(data.contents[1].connectivity))
    fit, whole, change = (norms(one)[:, 0] for one in (fitted.model.connectivity(fitted.scales), true, true - true[0]))
    return {
        "alignment with the norm of the true change": pearson(fit, change),
        "alignment of that norm with the true ‖W‖₂": pearson(change, whole),
    }


def settling(fitted: Fitted, data: SessionData) -> dict[str, float]:
    """The last Lorenz systems settle on a fixed point, which no training system does, and the encoder jumps there.

    DSA gives three components of a course equal weight, and the third is so faint that the encoder's jitter fills it.
    """
    ((anchor, later),), truth = fitted.held_out(), np.asarray(data.contents[1].parameters)
    ends = torch.cat([part.activity[:, -4:].flatten(1, 2).std(1).mean(1) for _, part in data.source.chunks(later)])
    chaotic = later[(ends > 0.1 * ends[0]).cumprod(0).bool().numpy()]
    inferred = fitted.scales[later].double().numpy()
    smooth = polynomial.polyval(later, polynomial.polyfit(later, inferred, 3)).T
    free_run = fitted.free_run(anchor, later).double().numpy()

    def against_truth(scales: Float[np.ndarray, "sessions rank"]) -> float:
        return dsa(scales, truth[later[: len(scales)]]) if len(scales) >= SHORTEST else np.nan

    return {
        "held-out systems before one settles": len(chaotic),
        "r of the first scale and β on those": abs(pearson(fitted.scales[chaotic, 0], truth[chaotic, 0])),
        "the same on all held-out systems": abs(pearson(fitted.scales[later, 0], truth[later, 0])),
        "DSA of the inferred scales": against_truth(inferred),
        "the same before one settles": against_truth(inferred[: len(chaotic)]),
        "the same on all, smoothed by a cubic": against_truth(smooth),
        "DSA of the free run, which reads no held-out system": against_truth(free_run),
    }


def new_stimuli(fitted: Fitted, data: SessionData) -> dict[str, float]:
    """The held-out stimuli differ from the earlier ones. With no decoder, the published model's response is linear in
    them, where the circuit's is a sigmoid, and its encoder has never read the activity that they evoke."""
    train, test = fitted.split.train, fitted.split.test
    return {
        "EV of a linear regression on the same training sessions": _regression_ev(data, train, test, torch.clone),
        "the same on the circuit's sigmoid of the stimulus": _regression_ev(data, train, test, transfer),
        "the linear one, fitted to the held-out sessions": _regression_ev(data, test, test, torch.clone),
        "EV of the encoded state itself, in the validation sessions": _encoder_ev(
            fitted, data, fitted.split.validation
        ),
        "the same in the held-out sessions": _encoder_ev(fitted, data, test),
    }


def _encoder_ev(fitted: Fitted, data: SessionData, sessions: Sessions) -> float:
    """Of each sample by its own encoding, from which a rollout would start."""
    model, score = fitted.model, ExplainedVariance(data.source.recordings.channels)
    for _, windows in data.source.chunks(sessions):
        states = model.state.encode(model.standardiser(windows).activity, windows.subject)
        score.update(model.standardiser.restore(model.state.decode(states, windows.subject)), windows.activity)
    return float(score.compute())


def _regression_ev(data: SessionData, read: Sessions, scored: Sessions, bend: Callable[[Steps], Steps]) -> float:
    """Each sample is regressed on the one before and on the stimulus, and that is rolled out."""

    def windows(sessions: Sessions) -> tuple[Steps, Steps]:
        parts = [part for _, part in data.source.chunks(sessions)]
        activity = torch.cat([part.activity.flatten(0, 1) for part in parts])
        return activity, bend(torch.cat([part.stimulus.flatten(0, 1) for part in parts]))

    activity, stimulus = windows(read)
    regression = Ridge().fit(torch.cat([activity[:, :-1], stimulus], 2).flatten(0, 1), activity[:, 1:].flatten(0, 1))
    activity, stimulus = windows(scored)
    states, score = [activity[:, 0]], ExplainedVariance(activity.shape[2])
    for step in stimulus.unbind(1):
        states.append(torch.from_numpy(regression.predict(torch.cat([states[-1], step], 1))))
    score.update(torch.stack(states[1:], 1), activity[:, 1:])
    return float(score.compute())


EXPERIMENTS = {"bcm": norm_or_change, "lorenz": settling, "task_learning": new_stimuli}
