"""From the state of a fit to the model that a run stores."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.description import Description
from steer_pl.data.split import Sessions
from steer_pl.inference.doubts import Sight, best_seen, doubts_about
from steer_pl.inference.estimate import Estimate, Problem
from steer_pl.inference.fitted_law import assign_law, calibration_of, law_afterwards
from steer_pl.inference.history import Calibration
from steer_pl.inference.likelihood import Network
from steer_pl.inference.motif_posterior import Motif
from steer_pl.inference.quadratic import Quadratic, quadratic
from steer_pl.inference.timelines import Candidate
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.encoders import Embeddings
from steer_pl.model.observation import Drift
from steer_pl.model.settings import ModelSettings
from steer_pl.model.steer import Steer


class Exported(NamedTuple):
    """With a row for every recorded session. Those that the fit did not see are zero."""

    model: Steer
    calibration: Calibration
    embeddings: Embeddings
    drift: Drift


@torch.no_grad()
def export(
    scaffold: Steer, problem: Problem, estimate: Estimate, description: Description, order: Sessions, seed: int
) -> Exported:
    """`scaffold` has the scaling and the state. `order` names the sessions of the problem."""
    network = estimate.network
    model = blank_model(scaffold, _chosen(scaffold.settings, estimate, network), seed)
    dynamics, step = model.dynamics, network.step.double()[:, None]
    assert isinstance(dynamics, LowRankDynamics) and model.readout is not None
    shared = torch.from_numpy(estimate.shared).clone()
    shared[:, -1] += network.resting
    if dynamics.base is not None:
        dynamics.base.copy_(shared[:, : dynamics.units] / step)
    dynamics.input_weights.copy_(shared[:, dynamics.units :] / step)
    dynamics.log_step.copy_(network.step.log())
    dynamics.log_gain.copy_(network.gain.log())
    dynamics.centre.copy_(network.centre)
    dynamics.origin.copy_(network.origin)
    sight = _assign_observation(model, problem, estimate, network)

    drift = torch.zeros(len(description.times), 2, dynamics.units)
    drift[order] = problem.drift(estimate.drift)
    calibration, embeddings = assign_motifs(
        model, estimate.motifs, 1 / step, problem.laws, estimate.law, description, order, seed
    )
    doubts = doubts_about(estimate.motifs, 1 / step[:, 0].numpy(), sight) if estimate.motifs else None
    return Exported(model, replace(calibration, doubts=doubts), embeddings, drift)


def blank_model(scaffold: Steer, chosen: dict[str, Any], seed: int) -> Steer:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = Steer(replace(scaffold.blueprint, settings=replace(scaffold.settings, **chosen)))
    model.standardiser, model.state = scaffold.standardiser, scaffold.state
    return model


def assign_motifs(
    model: Steer,
    motifs: list[Motif],
    post_scale: Float[Tensor, "units 1"] | float,
    laws: list[Candidate],
    chosen: int,
    description: Description,
    order: Sessions,
    seed: int,
) -> tuple[Calibration, Embeddings]:
    """Give the model its motifs and its law."""
    dynamics = model.dynamics
    assert isinstance(dynamics, LowRankDynamics) and model.readout is not None
    embeddings = torch.zeros(len(description.times), dynamics.rank)
    model.readout.weight.zero_()
    model.readout.bias.zero_()
    model.law.fit_scaling(description, order)
    if not motifs:
        return Calibration(1.0, 1.0, torch.zeros(1, *2 * [dynamics.rank])), embeddings
    post = torch.from_numpy(np.array([motif.post.mean for motif in motifs]).T) * post_scale
    pre = torch.from_numpy(np.array([motif.pre.mean for motif in motifs]).T)
    # A motif that has vanished still needs a direction.
    dynamics.motifs.assign(*((part + 1e-200) / (part + 1e-200).abs().amax(0) for part in (post, pre)))
    model.readout.weight.copy_(torch.diag(post.norm(dim=0) * pre.norm(dim=0)))
    law, courses = laws[chosen], [motif.course for motif in motifs]
    embeddings[order] = torch.from_numpy(np.array([course.mean for course in courses]).T).float()
    if model.settings.law == "polynomial":
        if model.settings.staged:
            law, courses = law_afterwards(laws, courses)
        assign_law(model, law, courses, description, order, seed)
    return calibration_of(model, courses), embeddings


def _chosen(given: ModelSettings, estimate: Estimate, network: Network) -> dict[str, Any]:
    return {
        "rank": len(estimate.motifs) or 1,
        "observation": estimate.layout.observation,
        "form": "rate" if network.rate_form else "voltage",
        "tau": float(1 / network.step.mean()),
        "saturation": float((network.gain * estimate.layout.size).mean()),
        "plastic_inputs": given.plastic_inputs is not False,
        "plastic_bias": given.plastic_bias is not False,
    }


def _assign_observation(model: Steer, problem: Problem, estimate: Estimate, network: Network) -> Sight:
    observation, sessions = model.observation, problem.data.spread_sessions(30_000)
    assert observation is not None
    observation.constants.copy_(torch.stack(list(network.instrument)))
    observation.axes.copy_(network.axes)
    observation.feedback.copy_(network.feedback)
    observation.precision.copy_(estimate.noise.precision)
    observation.growth.fill_(estimate.growth)
    observation.usual_spread.fill_(estimate.noise.usual_spread)
    data, weights, drift = (
        problem.data.of_sessions(sessions),
        estimate.weights().of_sessions(sessions).whole(),
        problem.drift(estimate.drift)[sessions],
    )
    local = quadratic(network, weights, drift, data, estimate.noise.of_sessions(sessions))
    curvature = torch.from_numpy(local.drift)
    spreads = torch.from_numpy(estimate.drift_variance).sqrt().repeat_interleave(len(network.step))
    strengths, axes = torch.linalg.eigh(spreads[:, None] * curvature * spreads)
    observation.drift_modes.copy_(axes.T * spreads)
    observation.drift_noise.copy_(torch.tensor([1 - estimate.roughness, estimate.roughness * problem.drift_spread]))
    observation.drift_strengths.copy_(strengths.clamp(min=0))

    # Regress the filter's state and trace on the sample alone.
    errors, states = network.filter(weights, drift, data).record(data)
    own, owner, states = network.instrument, data.session_of_sample, states / network.gain + network.centre
    samples = (data.activity - drift[owner, 1]) / drift[owner, 0].exp() * (data.weights > 0)
    traces = states
    if own.kept.any():
        corrected = errors / drift[owner, 0].exp()
        traces = (
            own.unlink(torch.where(data.weights > 0, samples - corrected, own.link(states)))
            + own.trace_correction * corrected
        )
    regressors = torch.cat([samples, torch.ones(len(samples), 1)], 1).double()
    gram, targets = (
        regressors.T @ regressors,
        torch.cat([states, traces], 1).double()
        - regressors[:, :-1].repeat(1, 2) * own.correction.clamp(max=1).repeat(2),
    )
    solved = torch.linalg.solve(gram + 1e-5 * gram.diagonal().mean() * torch.eye(len(gram)), regressors.T @ targets)
    solved[:-1] += torch.diag(own.correction.clamp(max=1)).repeat(1, 2)
    observation.start_map.copy_(solved)
    return _sight(local, network.step.double().numpy(), problem)


def _sight(local: Quadratic, step: np.ndarray, problem: Problem) -> Sight:
    """`local` may be of a sample of the sessions."""
    gram, units = local.grams.mean(0, dtype=float) * problem.data.sessions, len(step)
    pattern, squares = best_seen(gram, np.arange(units), np.append(units + np.arange(problem.stimuli), -1))
    return Sight(gram[:units, :units], (step * pattern) @ local.metric @ (step * pattern) * squares)
