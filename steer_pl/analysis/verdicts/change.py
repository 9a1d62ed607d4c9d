"""What changed: the recurrent weights, the input weights or the units' excitability. Each is tested on all sessions."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float

from steer_pl.analysis.verdicts.claims import ALPHA, Claim
from steer_pl.analysis.verdicts.comparisons import Comparisons
from steer_pl.analysis.verdicts.hypotheses import Hypotheses
from steer_pl.data.dataset import SessionData
from steer_pl.finishing.uncertainty import ONE_SIDED, best_seen
from steer_pl.inference.fit import Fit
from steer_pl.inference.spikes.observation import SpikeObservation
from steer_pl.model.point_process import BASELINE, GAIN, REST, SITE_GAINS
from steer_pl.model.settings import ModelSettings
from steer_pl.model.steer import Steer

KINDS = ("change", "input_change", "excitability_change")
_FRESH_ROUNDS = 4
# Finding a motif's two patterns and its trajectory uses up about this much log evidence, and four times in five chance
# takes no more than a fifth of the rest.
_COST_OF_A_MOTIF, _POWER = 30, 1.25
_LEAST_GAIN = 0.01  # a smaller change in a spiking unit's log odds or gain does not count, since no model is exact
_NO_STIMULUS = Claim(None, reason="no stimulus was recorded")
_NORM = "the norm of ΔW"


def judge_changes(model: Steer, data: SessionData, state: dict[str, Any] | None) -> dict[str, Claim]:
    """Of one subject. `state` is the `Fit.state` that gave the model, if the run has it."""
    if data.source.recordings.sessions < 2:
        return dict.fromkeys(KINDS, Claim(None, reason="there is only one session"))
    fit = _default_fit(model, data, state)
    return dict(
        zip(KINDS, _of_spikes(fit) if fit.estimate.observation.scaffold.spiking else _of_traces(fit), strict=True)
    )


def _default_fit(model: Steer, data: SessionData, state: dict[str, Any] | None) -> Fit:
    """The run's own, if it was free to find every kind of change. The claims are about the recordings, so for any
    other model a default one is fitted."""
    own, everything = model.settings, np.arange(data.source.recordings.sessions)
    free = own.shared_weights and own.encoder != "none" and not (model.latent or own.ridge or own.shrinkage)
    if state and free and (model.spiking or (own.plastic_inputs and own.plastic_bias)):
        return Fit.restored(state, data.source, rank=None)
    observation = own.observation if model.blueprint.generative else "auto"
    settings = ModelSettings(observation=observation, law="polynomial" if data.split.test.size else "none")
    return Fit.start(settings, data.source, everything, 0).rounds(_FRESH_ROUNDS)


def _of_traces(fit: Fit) -> list[Claim]:
    """The smallest changes are standard deviations over the sessions, along the pattern that the data show best."""
    hypotheses = Hypotheses(fit.estimate)
    full, local, margin = hypotheses.observation, hypotheses.local, hypotheses.margin
    stimuli, scaling, step = (
        full.scaffold.blueprint.stimuli,
        full.scaffold.standardiser,
        full.network.step.double().numpy(),
    )
    gram, units = local.grams.sum(0, dtype=float), len(step)
    scale = full.scaffold.state.pooled_mean(scaling.scale).double().numpy()
    needed = 2 * _POWER * (margin - np.log(ALPHA) + _COST_OF_A_MOTIF)
    post = np.linalg.eigh(gram[:units, :units])[1][:, -1]
    precision = (step * post) @ local.metric @ (step * post)

    def smallest(own: np.ndarray, others: np.ndarray, spreads: np.ndarray) -> float:
        pre, left = best_seen(gram, own, others)
        size = np.sqrt(needed / max(precision * left, 1e-30))
        return float(size * np.linalg.norm(scale * post) * np.linalg.norm(pre / spreads))

    def claim(kind: str) -> Claim:
        return Claim.of_evidence(hypotheses.evidence(kind), margin, full.values)  # type: ignore[arg-type]

    recurrent, inputs, change = np.arange(units), units + np.arange(stimuli), claim("recurrent")
    if change.supported and (evidence := hypotheses.beyond_self_connections()) < change.details["log_evidence"]:
        change = Claim.of_evidence(evidence, margin, full.values)
        change.details["self_connections_suffice"] = not change.supported
    # A norm of 1 is that of weights which alone would keep a pattern of activity going.
    claims = [change.detecting(smallest(recurrent, np.append(inputs, -1), scale), _NORM, 1), _NO_STIMULUS]
    if stimuli:
        spreads = scaling.stimulus_scale.double().numpy()
        usual = np.linalg.norm(full.baseline[:, inputs] * (scale / step)[:, None] / spreads) + 1e-30
        size = smallest(inputs, np.append(recurrent, -1), spreads) / usual
        claims[1] = claim("inputs").detecting(float(size), "the input weights, as a share of them", 1)
    in_gains = full.data.sessions * np.linalg.eigvalsh(local.drift[:units, :units]).clip(0).mean()
    size = float(np.sqrt(needed / (in_gains * np.sqrt(units) + 1e-30)))
    return [*claims, claim("excitability").detecting(size, "each channel's gain, as a share of it", 1)]


@torch.no_grad()
def _of_spikes(fit: Fit) -> list[Claim]:
    """The point process frees every gain and baseline in every session, so its motifs' evidence is already beyond
    them. They in turn are estimated with the motifs in place, and are asked for a change that lasts."""
    fit.converged = False
    own, description = fit.rounds(1).estimate.observation, fit.source.description
    assert isinstance(own, SpikeObservation)
    kept = [motif for motif in fit.estimate.motifs if motif.gain > 0]
    change = Claim.of_evidence(sum(motif.gain for motif in kept), _COST_OF_A_MOTIF / 2, own.values)
    size = np.sqrt(2 * _POWER * (1.5 * _COST_OF_A_MOTIF - np.log(ALPHA)) / (own.pathway_precision + 1e-30))
    usual = np.linalg.norm(own.gate) + 1e-30
    drift = own.drift[np.argsort(fit.order)]
    comparisons = Comparisons(description, description.protocol)
    # A unit that is more excitable answers every site differently.
    sites = (drift - drift[..., [REST]] * own.drift_prior.slopes)[..., SITE_GAINS:]
    return [
        change.detecting(float(size / usual), "one pathway's coupling, as a share of all coupling", 1),
        _lasting(comparisons, sites, "the response to a site, as a share of it") if sites.size else _NO_STIMULUS,
        _lasting(comparisons, drift[..., [BASELINE, GAIN]], "a unit's log odds of firing"),
    ]


def _lasting(comparisons: Comparisons, values: Float[np.ndarray, "sessions units rows"], meaning: str) -> Claim:
    if not comparisons.strata:
        return Claim(None, reason="too few sessions had like stimulation")
    flat = values.reshape(len(values), -1) / np.sqrt(values.shape[1])
    lasting, total = comparisons.test(flat @ flat.T), flat.var(0).sum() + 1e-30
    p_value, half = lasting.p_value(_LEAST_GAIN**2), ONE_SIDED * lasting.errors.std()
    effect, *interval = (float(np.clip((lasting.variance + side * half) / total, -1, 1)) for side in (0, -1, 1))
    size = float(np.sqrt(_LEAST_GAIN**2 + 1.5 * half))
    return Claim(p_value <= ALPHA, p_value, effect, interval).detecting(size, meaning, 1)
