"""Whether to believe a run: five claims, the paper's shuffle of session order, and the motifs' reliability."""

from typing import Any

from steer_pl.analysis.reliability import evaluation_shuffle, median_agreement, motif_agreement, shuffled_scores
from steer_pl.analysis.verdicts.change import KINDS, judge_changes
from steer_pl.analysis.verdicts.claims import Claim, corrected, in_any, spelled
from steer_pl.analysis.verdicts.driven import judge_driven
from steer_pl.analysis.verdicts.predictable import judge_predictable
from steer_pl.data.dataset import SessionData
from steer_pl.errors import abridge
from steer_pl.runs.stored import Circuit, StoredRun

CLAIMS = (*KINDS, "predictable", "stimulus_driven")
Claims = dict[str, Claim]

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


def judge_claims(run: StoredRun, data: SessionData) -> tuple[Claims, dict[str, Claims]]:
    """The claims about the whole run and, if it has several subjects, about each."""
    views = {name: run.of_subject(name).circuit for name in run.subjects}
    changes = {name: judge_changes(circuit.fitted, data, name) for name, circuit in views.items()}
    if len(views) == 1:
        return _with_law(changes[run.subjects[0]], run.circuits), {}
    kinds = {kind: corrected({name: own[kind] for name, own in changes.items()}) for kind in KINDS}
    whole = _with_law({kind: in_any(claims) for kind, claims in kinds.items()}, run.circuits)
    return whole, {name: _with_law({kind: kinds[kind][name] for kind in KINDS}, [views[name]]) for name in views}


def _with_law(changes: Claims, circuits: list[Circuit]) -> Claims:
    of_the_law = {
        "predictable": judge_predictable([one.scored or one.fitted for one in circuits]),
        "stimulus_driven": judge_driven([one.fitted for one in circuits]),
    }
    return changes | {name: claim.given(changes["change"]) for name, claim in of_the_law.items()}


def gather_evidence(run: StoredRun, data: SessionData) -> dict[str, Any]:
    """The content of evidence.json."""
    (whole, of_subjects), agreements, shuffles = judge_claims(run, data), {}, {}
    for circuit in run.circuits:
        own, name = circuit.data(data), circuit.subjects[0]
        agreements[name] = motif_agreement(circuit.scored or circuit.fitted, own.source)
        shuffles[name] = [shuffled_scores(circuit.scored, own.contents[1])] if circuit.scored else []

    def written(claims: Claims, subjects: list[str]) -> dict[str, Any]:
        subjects = subjects if len(run.circuits) > 1 else list(agreements)
        return {name: claim.to_dict() | {"sentence": _sentence(name, claim)} for name, claim in claims.items()} | {
            "motif_agreement": median_agreement([agreements[name] for name in subjects]),
            "evaluation_shuffle": evaluation_shuffle([table for name in subjects for table in shuffles[name]]),
            "simulated": run.description.simulated,
        }

    subjects = {name: written(claims, [name]) for name, claims in of_subjects.items()}
    return written(whole, run.subjects) | ({"subjects": subjects} if subjects else {})


def _sentence(name: str, claim: Claim) -> str:
    supported, unsupported, question = _STATEMENTS[name]
    if claim.supported is None or claim.interval is None:
        return f"The data cannot tell whether {question}: {claim.reason}."
    figures = spelled(claim.p_value or 0)
    if name not in KINDS:
        low, high = map(_percent, claim.interval)
        figures += f"; {_percent(claim.effect or 0)} less error, 90% interval {low} to {high}"
    if "straight_line_effect" in claim.details:
        figures += f"; a straight line gives {_percent(claim.details['straight_line_effect'])}"
    if claim.supported:
        subjects = claim.details.get("subjects")
        return f"{supported}{f', in {abridge(subjects, 30)}' if subjects else ''} ({figures})."
    if claim.reason:
        return f"{unsupported}. The test is of a change in the connections, and {claim.reason}."
    if claim.details.get("self_connections_suffice"):
        return f"{unsupported} ({figures}). Something changed, but it may be only each unit's own gain, bias or decay."
    size, meaning = (claim.details[key] for key in ("smallest_detectable", "smallest_detectable_is"))
    return f"{unsupported} ({figures}). These data could have shown about {size:.2g} in {meaning}."


def _percent(share: float) -> str:
    return f"{share:.0%}" if abs(share) >= 0.1 else f"{100 * share:.2g}%"
