"""What changed: the recurrent weights, the input weights or the units' excitability. Each is tested on all sessions."""

import numpy as np
import torch
from jaxtyping import Float

from steer_pl.analysis.verdicts.claims import ALPHA, Claim
from steer_pl.analysis.verdicts.comparisons import Comparisons
from steer_pl.data.windows import WindowSource
from steer_pl.inference.doubts import ONE_SIDED, best_seen
from steer_pl.inference.hypotheses import Hypotheses
from steer_pl.inference.joint_fit import JointFit
from steer_pl.inference.spike_fit import SpikeFit
from steer_pl.inference.starting import Fit, resumed_fit, scaffold_of, start_generative
from steer_pl.model.point_process import BASELINE, GAIN, REST, SITE_GAINS
from steer_pl.model.settings import ModelSettings
from steer_pl.runs.directory import StoredRun

KINDS = ("change", "input_change", "excitability_change")
_FRESH_ROUNDS = 4
# Finding a motif's two patterns and its course uses up about this much log evidence, and four times in five chance
# takes no more than a fifth of the rest.
_COST_OF_A_MOTIF, _POWER = 30, 1.25
_LEAST_GAIN = 0.01  # a smaller change in a spiking unit's log odds or gain does not count, since no model is exact
_NO_STIMULUS = Claim(None, reason="no stimulus was recorded")
_NORM = "the norm of ΔW"


def judge_changes(run: StoredRun, source: WindowSource) -> dict[str, Claim]:
    fit = _default_fit(run, source)
    return dict(zip(KINDS, _of_spikes(fit) if isinstance(fit, SpikeFit) else _of_traces(fit), strict=True))


def _default_fit(run: StoredRun, source: WindowSource) -> Fit:
    """The run's own, if it was free to find every kind of change. The claims are about the recordings, so for any
    other model a default one is fitted."""
    model, everything = run.fitted.model, np.arange(source.recordings.sessions)
    own = model.settings
    free = own.shared_weights and own.encoder != "none" and not (model.latent or own.ridge or own.shrinkage)
    if run.estimate is not None and free and (model.spiking or (own.plastic_inputs and own.plastic_bias)):
        fit = resumed_fit(scaffold_of(model, {}), source, everything, 0)
        fit.restore(run.estimate)
        return fit
    observation = own.observation if model.blueprint.generative else "auto"
    fit = start_generative(ModelSettings(observation=observation), source, everything, 0)
    for _ in range(_FRESH_ROUNDS):
        fit.round()
    return fit


def _of_traces(fit: JointFit) -> list[Claim]:
    """The smallest changes are standard deviations over the sessions, along the pattern that the data show best."""
    hypotheses, stimuli, scaling = Hypotheses(fit), fit.problem.stimuli, fit.scaffold.standardiser
    local, step = hypotheses.local, hypotheses.full.network.step.double().numpy()
    gram, units = local.grams.sum(0, dtype=float), len(step)
    scale = fit.scaffold.state.pooled_mean(scaling.scale).double().numpy()
    needed = 2 * _POWER * (hypotheses.doubt - np.log(ALPHA) + _COST_OF_A_MOTIF)
    post = np.linalg.eigh(gram[:units, :units])[1][:, -1]
    firmness = (step * post) @ local.metric @ (step * post)

    def smallest(own: np.ndarray, others: np.ndarray, spreads: np.ndarray) -> float:
        pre, left = best_seen(gram, own, others)
        size = np.sqrt(needed / max(firmness * left, 1e-30))
        return float(size * np.linalg.norm(scale * post) * np.linalg.norm(pre / spreads))

    def claim(kind: str) -> Claim:
        return Claim.of_evidence(hypotheses.evidence(kind), hypotheses.doubt, hypotheses.values)  # type: ignore[arg-type]

    recurrent, inputs, change = np.arange(units), units + np.arange(stimuli), claim("recurrent")
    if change.supported and (evidence := hypotheses.beyond_self_connections()) < change.details["log_evidence"]:
        change = Claim.of_evidence(evidence, hypotheses.doubt, hypotheses.values)
        change.details["self_connections_suffice"] = not change.supported
    # A norm of 1 is that of weights which alone would keep a pattern of activity going.
    claims = [change.detecting(smallest(recurrent, np.append(inputs, -1), scale), _NORM, 1), _NO_STIMULUS]
    if stimuli:
        spreads = scaling.stimulus_scale.double().numpy()
        usual = np.linalg.norm(hypotheses.full.shared[:, inputs] * (scale / step)[:, None] / spreads) + 1e-30
        size = smallest(inputs, np.append(recurrent, -1), spreads) / usual
        claims[1] = claim("inputs").detecting(float(size), "the input weights, as a share of them", 1)
    in_gains = fit.problem.data.sessions * np.linalg.eigvalsh(local.drift[:units, :units]).clip(0).mean()
    size = float(np.sqrt(needed / (in_gains * np.sqrt(units) + 1e-30)))
    return [*claims, claim("excitability").detecting(size, "each channel's gain, as a share of it", 1)]


@torch.no_grad()
def _of_spikes(fit: SpikeFit) -> list[Claim]:
    """The point process frees every gain and baseline in every session, so its motifs' evidence is already beyond
    them. They in turn are estimated with the motifs in place, and are asked for a change that lasts."""
    fit.estimate.converged = False
    fit.round()
    estimate, description = fit.estimate, fit.source.description
    kept = [motif for motif in estimate.motifs if motif.gain > 0]
    spikes = sum(len(one.spike_ticks) for one in fit.trains)
    change = Claim.of_evidence(sum(motif.gain for motif in kept), _COST_OF_A_MOTIF / 2, spikes)
    size = np.sqrt(2 * _POWER * (1.5 * _COST_OF_A_MOTIF - np.log(ALPHA)) / (estimate.firmness + 1e-30))
    usual = np.linalg.norm(estimate.gate) + 1e-30
    drift = estimate.drift[np.argsort(fit.order)]
    comparisons = Comparisons(description, description.protocol)
    # A unit that is more excitable answers every site differently.
    sites = (drift - drift[..., [REST]] * fit.reader.prior.slopes)[..., SITE_GAINS:]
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
    p_value, doubt = lasting.p_value(_LEAST_GAIN**2), ONE_SIDED * lasting.errors.std()
    effect, *interval = (float(np.clip((lasting.variance + side * doubt) / total, -1, 1)) for side in (0, -1, 1))
    size = float(np.sqrt(_LEAST_GAIN**2 + 1.5 * doubt))
    return Claim(p_value <= ALPHA, p_value, effect, interval).detecting(size, meaning, 1)
