"""Two moves along which the likelihood is nearly flat, so that gradient steps would take long over them."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches
from steer_pl.inference.factor import Means, Motif
from steer_pl.kernels.filtering import Samples
from steer_pl.model.observations.parameters import STEP, TILT, common_and_own, tilt_parameter

if TYPE_CHECKING:
    from steer_pl.inference.traces.observation import TraceObservation

Moved = tuple["TraceObservation", list[Motif]]

_STEPS_TO_REST, _PROBES = 200, 200
_NEARLY_FLAT = 1.1  # a move that multiplies the loss by more is not made: the nonlinearity tells its ends apart


def settle(own: "TraceObservation", motifs: list[Motif]) -> list[Motif]:
    def loss(one: "TraceObservation", motifs: list[Motif]) -> float:
        return float(one.noise.loss(one.filter(motifs), one.data))

    own.parameters = common_and_own(own.parameters[:, :1] + own.parameters[:, 1:])
    settings = own.problem.settings
    at_rest = bool(own.scaffold.blueprint.stimuli and not settings.centre and not own.scaffold.latent)
    moves = [leak_into_time_constants] * settings.shared_weights + [_origin_to_rest] * at_rest
    moves *= own.layout.link.remembers
    highest = _NEARLY_FLAT * loss(own, motifs) if moves else 0
    for move in moves:
        if loss(*(moved := move(own, motifs))) < highest:
            vars(own).update(vars(moved[0]))
            motifs = moved[1]
    return motifs


def probes(own: "TraceObservation", means: Means) -> tuple[Samples, Float[Tensor, "samples inputs"]]:
    """A sample of what the nonlinearity acts on, measured from the origin, and the inputs to the step after."""
    sessions, network = own.data.spread_sessions(_PROBES * 10), own.network
    data, weights = own.data.of_sessions(sessions), own.factored(means).of_sessions(sessions)
    rows = slice(None, None, 1 + len(data.activity) // _PROBES)
    states = network.filter(weights, own.session_drift()[sessions], data).record(data)[1]
    inputs = data.inputs.roll(-1, 0)[rows]
    if not network.rate_form:
        return states[rows] / network.gain + network.centre - network.origin, inputs
    return (network.features(states, data)[rows] @ weights.mean()[0].T - network.resting) / network.step, inputs


def leak_into_time_constants(own: "TraceObservation", motifs: list[Motif]) -> Moved:
    """A unit's own part of its self-connection is shared out as the two priors prefer."""
    network, baseline, parameters = own.network, own.baseline, own.parameters.clone()
    step, sample = network.step, probes(own, own.means(motifs))[0]
    slope = (network.curve(sample) * sample).sum(0) / sample.square().sum(0).clamp(min=1e-12)
    leak = step - torch.tensor(baseline.diagonal(), dtype=torch.float32) * slope
    # The prior is on the step's logit. Linearised at each unit's own step, it stiffens towards zero, as it must: a
    # unit's weights are divided by its step.
    stretch = step * (1 - step)
    usual = step + stretch * (leak.mean().logit(1e-4) - step.logit(1e-4))
    variance = own.own_variance[STEP] * stretch**2
    share = variance / (variance + float(np.square(baseline[:, : len(step)]).mean()) + 1e-30) * own.layout.per_unit
    wanted = torch.lerp(usual, leak, share).clamp(step / 2, (1 + step) / 2)
    parameters[STEP] += common_and_own(wanted.logit(1e-4) - step.logit(1e-4))
    change = np.eye(*baseline.shape) * ((wanted - step) / slope.clamp(min=0.1)).numpy()[:, None]
    return replace(own, parameters=parameters, baseline=baseline + change), motifs


def _origin_to_rest(own: "TraceObservation", motifs: list[Motif]) -> Moved:
    """To where the network rests without a stimulus, as far as the recordings went."""
    network, extent, units = own.network, own.layout.extent, len(own.baseline)
    silence = own.scaffold.standardiser.read_stimulus(torch.zeros(own.scaffold.blueprint.stimuli))
    activity, inputs = (row.expand(_STEPS_TO_REST, -1) for row in (network.origin, silence))
    edges = np.array([0, _STEPS_TO_REST]), np.array([0, 1])
    unseen = Stretches(activity, torch.zeros(1, units), inputs, *edges, own.data.device)
    model = network.filter(own.factored(own.means(motifs)).mean(), torch.zeros(1, 2, units), unseen)
    rest = model.record(unseen)[1][_STEPS_TO_REST // 2 :].mean(0) / network.gain + network.centre
    origin = rest.nan_to_num().clamp(*extent.bounds)
    layout = own.layout._replace(extent=extent._replace(origin=origin))
    moved, shift = replace(own, layout=layout, parameters=own.parameters.clone()), (origin - extent.origin).numpy()
    held = network.step.numpy() * shift
    if network.rate_form:  # each curve stays where it was
        moved.parameters[TILT] = common_and_own(tilt_parameter((origin - network.centre) * network.gain))
        held = (moved.network.resting - network.resting).numpy()

    def rebiased(weights: np.ndarray, less: np.ndarray | float = 0.0) -> np.ndarray:
        return weights + (weights[..., :units] @ shift - less)[..., None] * np.eye(weights.shape[-1])[-1]

    moved.baseline = rebiased(own.baseline, held)
    if own.problem.settings.plastic_bias is not False:
        motifs = [replace(one, pre=one.pre._replace(mean=rebiased(one.pre.mean))) for one in motifs]
    return moved, motifs
