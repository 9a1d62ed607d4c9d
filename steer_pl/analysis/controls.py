"""Whether to believe a run: three claims, the paper's shuffle of session order, and the motifs' reliability."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from steer_pl.analysis.change import judge_change
from steer_pl.analysis.claims import Claim
from steer_pl.analysis.law_checks import LawChecks
from steer_pl.data.split import within
from steer_pl.data.truth import GroundTruth
from steer_pl.data.windows import WindowSource
from steer_pl.inference.history import approaches, forecast_along, longest_lead
from steer_pl.inference.starting import restarted_fit
from steer_pl.inference.tracking import track_sessions
from steer_pl.metrics.connectivity import ChangeAgreement, norms, pearson
from steer_pl.metrics.dsa import SHORTEST, dsa
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.runs.fitted import Fitted, in_chunks

CLAIMS = ("change", "predictable", "stimulus_driven")
_SHUFFLES, _AGREEMENT_ROUNDS = 99, 2
_STATEMENTS = {
    "change": (
        "The weights changed: session-specific weights explain held-out activity better than frozen ones, "
        "beyond noise, the stimulus and electrode drift",
        "No change in the weights was shown beyond noise, the stimulus and electrode drift",
        "the weights changed",
    ),
    "predictable": (
        "The change is predictable: the law forecasts held-out sessions better than 'no change'",
        "The law was not shown to forecast held-out sessions better than 'no change'",
        "the change is predictable",
    ),
    "stimulus_driven": (
        "The stimulus drives the change: the true protocol forecasts better than time-shifted ones",
        "The true protocol was not shown to forecast better than time-shifted ones",
        "the stimulus drives the change",
    ),
}


def judge_claims(fitted: Fitted, source: WindowSource) -> dict[str, Claim]:
    change, checks = judge_change(fitted, source), LawChecks(fitted)
    return dict(
        zip(
            CLAIMS,
            (change, checks.predictable().given(change), checks.stimulus_driven().given(change)),
            strict=True,
        )
    )


def gather_evidence(fitted: Fitted, source: WindowSource, truth: GroundTruth) -> dict[str, Any]:
    """The content of evidence.json."""
    claims = judge_claims(fitted, source)
    return {name: claim.to_dict() | {"sentence": _sentence(name, claim)} for name, claim in claims.items()} | {
        "motif_agreement": motif_agreement(fitted, source),
        "evaluation_shuffle": evaluation_shuffle(fitted, truth),
        "simulated": fitted.description.simulated,
    }


def _sentence(name: str, claim: Claim) -> str:
    supported, unsupported, question = _STATEMENTS[name]
    if claim.supported is None or claim.interval is None:
        return f"The data cannot tell whether {question}: {claim.reason}."
    low, high = map(_percent, claim.interval)
    figures = f"{_percent(claim.effect or 0)} less error, 90% interval {low} to {high}, p = {claim.p_value:.2g}"
    if "straight_line_effect" in claim.details:
        figures += f"; a straight line gives {_percent(claim.details['straight_line_effect'])}"
    return (
        f"{supported if claim.supported else unsupported}{', since ' * bool(claim.reason)}{claim.reason} ({figures})."
    )


def _percent(share: float) -> str:
    return f"{share:.0%}" if abs(share) >= 0.1 else f"{100 * share:.2g}%"


@torch.no_grad()
def motif_agreement(fitted: Fitted, source: WindowSource) -> dict[str, Any]:
    """Refit the motifs to two random halves of the training sessions, and compare them.

    Motifs can trade places or mix while ΔW stays the same, so the agreement of ΔW is the one to read first.
    """
    model, seen = fitted.model, fitted.split.seen
    if not model.blueprint.generative or model.settings.encoder == "none" or len(seen) < 6:
        return {"sentence": "Motif agreement needs the default model and 6 training sessions; compare seeds instead."}
    shuffled, factors, changes = np.random.default_rng(0).permutation(seen), [], []
    probes = np.unique(np.linspace(0, len(fitted.scales) - 1, 40).astype(int))
    scaffold = copy.copy(model)
    scaffold.settings = replace(model.settings, law="none", staged=False)
    for half in (np.sort(shuffled[::2]), np.sort(shuffled[1::2])):
        if max(map(len, within(fitted.description.series, half))) < 2:
            return {"sentence": "Motif agreement needs more training sessions of each subject; compare seeds instead."}
        fit = restarted_fit(scaffold, source, half)
        for _ in range(_AGREEMENT_ROUNDS):
            fit.round()
        refitted, calibration, embeddings, drift = fit.export()
        assert isinstance(refitted.dynamics, LowRankDynamics)
        factors.append(refitted.dynamics.motifs.factors())
        history = track_sessions(refitted, calibration, fitted.description, source, (embeddings, drift), half)
        scales = refitted.scales(history.pooled[probes])
        changes.append((refitted.dynamics, scales - scales.mean(0)))
    cosines = ((factors[0][0].T @ factors[1][0]) * (factors[0][1].T @ factors[1][1])).abs().numpy()
    matched = np.sort(cosines[linear_sum_assignment(cosines, maximize=True)])[::-1]
    agreement = ChangeAgreement()
    for part in in_chunks(np.arange(len(probes)), model.state.units):
        agreement.update(*(dynamics.weights(scales[part]) - dynamics.shared() for dynamics, scales in changes))
    correlation = agreement.compute()["correlation"]
    return {
        "delta_w_correlation": correlation,
        "motif_cosines": matched.tolist(),
        "sentence": f"Between two halves of the training sessions, ΔW correlates {correlation:.2f}, and the "
        f"matched motifs have cosines from {matched[-1]:.2f} to {matched[0]:.2f}.",
    }


@torch.no_grad()
def evaluation_shuffle(fitted: Fitted, truth: GroundTruth) -> dict[str, dict[str, float]]:
    """The paper's control: the same model on sessions in random order. It tells order from none, and no more."""
    model, description, test = fitted.model, fitted.description, fitted.split.test
    everything = np.arange(len(fitted.scales))
    scales = model.scales(fitted.history.alone)
    paths = approaches(description, everything, longest_lead(description, test))
    sizes = []
    if truth.connectivity is not None:
        for read in (
            lambda part: model.connectivity(scales[part]),
            lambda part: torch.tensor(truth.connectivity[part]),
        ):  # type: ignore[index]
            sizes.append(torch.cat([norms(read(part))[:, 0] for part in in_chunks(everything, model.state.units)]))

    def scores(order: np.ndarray) -> dict[str, float]:
        drive = model.law.recorded_drive(replace(description, protocol=description.protocol[order]))
        ahead = model.scales(forecast_along(model.law, fitted.history.alone[order], drive, paths))
        pairs = zip(ahead.T[:24], scales[order][paths[:, -1]].T, strict=False)
        result = {"scale_correlation": float(np.mean([pearson(*pair) for pair in pairs]))}
        if sizes:
            result["w_norm_alignment"] = pearson(sizes[0][order], sizes[1])
        if truth.parameters is not None and scales.shape[1] <= 24:
            pairs = ((c, parameter) for c in scales[order].T for parameter in truth.parameters.T)  # type: ignore[assignment]
            result["parameter_max_correlation"] = max(abs(pearson(*pair)) for pair in pairs)
            if len(test) >= SHORTEST and scales.std(0).any():
                result["dsa"] = dsa(scales[order][test].double().numpy(), truth.parameters[test])
        return result

    rng = np.random.default_rng(0)
    shuffled = [scores(description.shuffled_order(rng)) for _ in range(_SHUFFLES)]
    summary = {}
    for name, value in scores(everything).items():
        null = np.array([draw[name] for draw in shuffled])
        worse = null > value if name == "dsa" else null < value
        p_value = float(1 - worse.sum() / (_SHUFFLES + 1))
        summary[name] = {
            "ordered": value,
            "shuffled_mean": null.mean(),
            "shuffled_sd": null.std(),
            "p_value": p_value,
        }
    return summary
