"""From the posterior of a fit to traces to the fast model and the rig that a run stores."""

from dataclasses import replace

import numpy as np
import torch

from steer_pl.data.stretches import Stretches
from steer_pl.finishing.uncertainty import Visibility, best_seen
from steer_pl.inference.factor import Motif, Pattern
from steer_pl.inference.traces.likelihood import CURVE_SPREAD
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.inference.traces.settling import probes
from steer_pl.model.observations.network import Network, StepWeights
from steer_pl.model.observations.parameters import GAIN
from steer_pl.model.observations.rig import Drift
from steer_pl.model.observations.trace_factor import quadratic
from steer_pl.model.steer import Steer

_SAMPLES = 30_000


def export_traces(
    own: TraceObservation, motifs: list[Motif], seed: int
) -> tuple[Steer, list[Motif], Drift, Visibility]:
    network, given = own.network, own.scaffold.settings
    model = own.scaffold.blank(
        seed,
        rank=len(motifs) or 1,
        observation=own.layout.observation,
        form="rate" if network.rate_form else "voltage",
        tau=float(1 / network.step.mean()),
        saturation=float((network.gain * own.layout.extent.size).mean()),
        plastic_inputs=given.plastic_inputs is not False,
        plastic_bias=given.plastic_bias is not False,
    )
    dynamics, rig, step, units = model.dynamics, model.observation, network.step.double().numpy(), len(network.step)
    assert rig is not None
    weights = own.factored(own.means(motifs))
    shared = weights.matrices[0] / network.step[:, None]
    if dynamics.base is not None:
        dynamics.base.copy_(shared[:, :units])
    dynamics.input_weights.copy_(shared[:, units:])
    dynamics.log_step.copy_(network.step.log())
    dynamics.log_gain.copy_(network.gain.log())
    dynamics.centre.copy_(network.centre)
    dynamics.origin.copy_(network.origin)

    sessions, drift = own.data.spread_sessions(_SAMPLES), own.session_drift()
    data, some = own.data.of_sessions(sessions), weights.of_sessions(sessions).whole()
    local = quadratic(network, some, drift[sessions], data, own.noise.of_sessions(sessions))
    prior = own.drift_prior
    variances, axes = torch.linalg.eigh(
        torch.from_numpy(np.tensordot(prior.relevances, prior.shapes(*own.drift_patterns), 1))
    )
    root = axes * variances.clamp(min=1e-8 * float(variances[-1])).sqrt()
    precision, axes = torch.linalg.eigh(root.T @ torch.from_numpy(local.drift) @ root)
    buffers = network.instrument._asdict() | {f"usual_{name}": value for name, value in own.usual._asdict().items()}
    buffers |= {
        "axes": network.axes,
        "feedback": network.feedback,
        "precision": own.noise.precision,
        "usual_spread": own.noise.usual_spread,
        "start_map": _start_map(network, some, drift[sessions], data),
        "drift_modes": (root @ axes).T,
        "drift_noise": [1 - prior.roughness, prior.roughness * own.problem.walk.spread],
        "drift_precision": precision.clamp(min=0),
    }
    rig.load_state_dict({name: torch.as_tensor(value) for name, value in buffers.items()})

    gram = local.grams.mean(0, dtype=float) * own.data.sessions
    pattern, squares = best_seen(gram, np.arange(units), np.append(units + np.arange(model.blueprint.stimuli), -1))
    # A short fit's feedback can make one direction seem far better seen than the usual one.
    usual = np.median(np.linalg.eigvalsh(local.metric)) * np.square(step * pattern).sum()
    visibility = Visibility(
        gram[:units, :units], min((step * pattern) @ local.metric @ (step * pattern), usual) * squares
    )
    motifs = _with_unsure_curves(own, motifs)
    posts = (Pattern(one.post.mean / step, one.post.covariance / np.outer(step, step), np.zeros(0)) for one in motifs)
    return model, [replace(one, post=post) for one, post in zip(motifs, posts, strict=True)], drift, visibility


def _with_unsure_curves(own: TraceObservation, motifs: list[Motif]) -> list[Motif]:
    """Weights are measured at the slope that a unit's curve has at rest. If the curve bent as much more as its prior
    allows, other weights would do the same."""
    sample, steeper = probes(own, own.means(motifs))[0], own.parameters.clone()
    steeper[GAIN, 0] += CURVE_SPREAD
    present, other = (one.curve(sample) for one in (own.network, own.layout.network(steeper, own.feedback)))
    errors = ((present.square().sum(0) + 1e-9) / ((other * present).sum(0) + 1e-9) - 1).double().numpy()

    def widened(pattern: Pattern) -> Pattern:
        added = np.pad(np.square(errors * pattern.mean[: len(errors)]), (0, len(pattern.mean) - len(errors)))
        return pattern._replace(covariance=pattern.covariance + np.diag(added))

    side = "post" if own.layout.rate_form else "pre"
    return [replace(one, **{side: widened(getattr(one, side))}) for one in motifs]  # type: ignore[arg-type]


def _start_map(network: Network, weights: StepWeights, drift: Drift, data: Stretches) -> torch.Tensor:
    """A regression of the filter's state and trace on the sample alone."""
    errors, states = network.filter(weights, drift, data).record(data)
    own, owner, states = network.instrument, data.session_of_sample, states / network.gain + network.centre
    samples, traces = (data.activity - drift[owner, 1]) / drift[owner, 0].exp() * (data.weights > 0), states
    if own.kept.any():
        corrected = errors / drift[owner, 0].exp()
        traces = own.unlink(torch.where(data.weights > 0, samples - corrected, own.link(states)))
        traces = traces + own.trace_correction * corrected
    regressors, usual = torch.cat([samples, torch.ones(len(samples), 1)], 1).double(), own.correction.clamp(max=1)
    targets = torch.cat([states, traces], 1).double() - regressors[:, :-1].repeat(1, 2) * usual.repeat(2)
    gram = regressors.T @ regressors
    solved = torch.linalg.solve(gram + 1e-5 * gram.diagonal().mean() * torch.eye(len(gram)), regressors.T @ targets)
    solved[:-1] += torch.diag(usual).repeat(1, 2)
    return solved
