"""What changed: the recurrent weights, the input weights or the units' excitability. Each is tested on all sessions."""

import numpy as np
from jaxtyping import Float

from steer_pl.analysis.verdicts.claims import Claim
from steer_pl.analysis.verdicts.comparisons import Comparisons
from steer_pl.data.dataset import SessionData
from steer_pl.finishing.support import ALPHA, LEAST_GAIN, Support
from steer_pl.finishing.uncertainty import ONE_SIDED
from steer_pl.inference.fit import Fit
from steer_pl.model.observations.spike_factor import DriftPrior
from steer_pl.model.point_process import BASELINE, GAIN, REST, SITE_GAINS, PointProcess
from steer_pl.model.settings import ModelSettings
from steer_pl.runs.finishing import finished
from steer_pl.runs.fitted import Fitted

KINDS = ("change", "input_change", "excitability_change")
_FRESH_ROUNDS = 6
_NO_STIMULUS = Claim(None, reason="no stimulus was recorded")
_NO_TIME_COURSE = Claim(None, reason="evoked amplitudes have no time course, in which connections would show")


def judge_changes(fitted: Fitted, data: SessionData, subject: str) -> dict[str, Claim]:
    """Of one subject. The claims are about the recordings, so unless the run's own model was free to find every kind of
    change, a default one is fitted."""
    if len(fitted.scales) < 2:
        return dict.fromkeys(KINDS, Claim(None, reason="there is only one session"))
    if fitted.calibration.support is None:
        data = data.of_subject(subject)
        observation = fitted.model.settings.observation if fitted.model.blueprint.generative else "auto"
        settings = ModelSettings(observation=observation, law="polynomial" if data.split.test.size else "none")
        everything = np.arange(data.source.recordings.sessions)
        fitted = finished(Fit.start(settings, data.source, everything, 0).rounds(_FRESH_ROUNDS), data.split)
    support = fitted.calibration.support
    assert support is not None
    return dict(zip(KINDS, _of_spikes(fitted, support) if fitted.model.spiking else _of_traces(support), strict=True))


def _claim(support: Support, index: int, meaning: str, otherwise: Claim) -> Claim:
    """A smallest change of 1 is of no use: weights of that norm alone would keep a pattern of activity going."""
    if support.log_evidence[index].isnan():
        return otherwise
    claim = Claim.of_evidence(float(support.log_evidence[index]), float(support.values))
    if support.by_own_changes[index] and not claim.supported:
        claim.details["self_connections_suffice"] = True
    return claim.detecting(float(support.smallest[index]), meaning, 1)


def _of_traces(support: Support) -> list[Claim]:
    return [
        _claim(support, 0, "the norm of ΔW", _NO_TIME_COURSE),
        _claim(support, 1, "the input weights, as a share of them", _NO_STIMULUS),
        _claim(support, 2, "each channel's gain, as a share of it", Claim(None)),
    ]


def _of_spikes(fitted: Fitted, support: Support) -> list[Claim]:
    """Each session's gains and baselines are estimated with the motifs in place. Their change has to last."""
    dynamics = fitted.model.dynamics
    assert fitted.history.drift is not None and isinstance(dynamics, PointProcess)
    drift = fitted.history.drift.pooled.mT.double().numpy()
    comparisons = Comparisons(fitted.description, fitted.description.protocol)
    # A unit that is more excitable answers every site differently.
    sites = (drift - drift[..., [REST]] * DriftPrior(*dynamics.drift_prior.numpy()).slopes)[..., SITE_GAINS:]
    return [
        _claim(support, 0, "one pathway's coupling, as a share of all coupling", Claim(None)),
        _lasting(comparisons, sites, "the response to a site, as a share of it") if sites.size else _NO_STIMULUS,
        _lasting(comparisons, drift[..., [BASELINE, GAIN]], "a unit's log odds of firing"),
    ]


def _lasting(comparisons: Comparisons, values: Float[np.ndarray, "sessions units rows"], meaning: str) -> Claim:
    if not comparisons.strata:
        return Claim(None, reason="too few sessions had like stimulation")
    flat = values.reshape(len(values), -1) / np.sqrt(values.shape[1])
    lasting, total = comparisons.test(flat @ flat.T), flat.var(0).sum() + 1e-30
    p_value, half = lasting.p_value(LEAST_GAIN**2), ONE_SIDED * lasting.errors.std()
    effect, *interval = (float(np.clip((lasting.variance + side * half) / total, -1, 1)) for side in (0, -1, 1))
    size = float(np.sqrt(LEAST_GAIN**2 + 1.5 * half))
    return Claim(p_value <= ALPHA, p_value, effect, interval).detecting(size, meaning, 1)
