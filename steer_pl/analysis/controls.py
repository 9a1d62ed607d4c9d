"""Whether to believe a run: five claims, the paper's shuffle of session order, and the motifs' reliability."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from steer_pl.analysis.verdicts.change import KINDS, judge_changes
from steer_pl.analysis.verdicts.claims import SMALLEST_P, Claim
from steer_pl.analysis.verdicts.driven import judge_driven
from steer_pl.analysis.verdicts.predictable import Forecasts
from steer_pl.data.split import within
from steer_pl.data.truth import GroundTruth
from steer_pl.data.windows import WindowSource
from steer_pl.inference.history import approaches, forecast_along, longest_lead
from steer_pl.inference.starting import restarted_fit
from steer_pl.inference.tracking import track_sessions
from steer_pl.metrics.connectivity import ChangeAgreement, norms, pearson
from steer_pl.metrics.dsa import SHORTEST, dsa
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.runs.directory import StoredRun
from steer_pl.runs.fitted import Fitted, in_chunks

CLAIMS = (*KINDS, "predictable", "stimulus_driven")
_SHUFFLES, _AGREEMENT_ROUNDS = 99, 2
_STATEMENTS = {
    "change": (
        "The connections between the recorded units changed, beyond any change in their inputs or excitability",
        "No change in the connections between the recorded units was shown",
        "the connections between the recorded units changed",
    ),
    "input_change": (
        "What a stimulus does to the units changed, beyond any change in their gains or connections",
        "No change in what a stimulus does to the units was shown",
        "the effect of a stimulus on the units changed",
    ),
    "excitability_change": (
        "The units' gains or baselines changed, which may be their excitability or drift in the recording",
        "No change in the units' gains or baselines was shown",
        "the units' gains or baselines changed",
    ),
    "predictable": (
        "The change is predictable: the law forecasts held-out sessions better than 'no change'",
        "The law was not shown to forecast held-out sessions better than 'no change'",
        "the change is predictable",
    ),
    "stimulus_driven": (
        "The stimulus drives the change: the true protocol explains it better than the same blocks in other orders",
        "The true protocol was not shown to explain the change better than the same blocks in other orders",
        "the stimulus drives the change",
    ),
}


def judge_claims(run: StoredRun, source: WindowSource) -> dict[str, Claim]:
    claims = judge_changes(run, source)
    of_the_law = {"predictable": Forecasts(run.scored).predictable(), "stimulus_driven": judge_driven(run.fitted)}
    return claims | {name: claim.given(claims["change"]) for name, claim in of_the_law.items()}


def gather_evidence(run: StoredRun, source: WindowSource, truth: GroundTruth) -> dict[str, Any]:
    """The content of evidence.json."""
    claims = judge_claims(run, source)
    return {name: claim.to_dict() | {"sentence": _sentence(name, claim)} for name, claim in claims.items()} | {
        "motif_agreement": motif_agreement(run.scored, source),
        "evaluation_shuffle": evaluation_shuffle(run.scored, truth),
        "simulated": run.scored.description.simulated,
    }


def _sentence(name: str, claim: Claim) -> str:
    supported, unsupported, question = _STATEMENTS[name]
    if claim.supported is None or claim.interval is None:
        return f"The data cannot tell whether {question}: {claim.reason}."
    figures = f"p ≤ {SMALLEST_P}" if (claim.p_value or 0) <= SMALLEST_P else f"p = {claim.p_value:.2g}"
    if name not in KINDS:
        low, high = map(_percent, claim.interval)
        figures += f"; {_percent(claim.effect or 0)} less error, 90% interval {low} to {high}"
    if "straight_line_effect" in claim.details:
        figures += f"; a straight line gives {_percent(claim.details['straight_line_effect'])}"
    if claim.supported:
        return f"{supported} ({figures})."
    if claim.reason:
        return f"{unsupported}. The test is of a change in the connections, and {claim.reason}."
    if claim.details.get("self_connections_suffice"):
        return f"{unsupported} ({figures}). Something changed, but it may be only how each unit's own activity decays."
    size, meaning = (claim.details[key] for key in ("smallest_detectable", "smallest_detectable_is"))
    return f"{unsupported} ({figures}). These data could have shown about {size:.2g} in {meaning}."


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
            sizes.append(torch.cat([norms(read(part))[:, 0] for part in in_chunks(everything, len(fitted.unit_names))]))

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
