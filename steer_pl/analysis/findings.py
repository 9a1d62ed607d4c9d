"""What a run found, in plain sentences."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch

from steer_pl.analysis.cohort_words import CohortResults
from steer_pl.analysis.future import never_varied, training_protocol, why_no_law
from steer_pl.analysis.pathways import BY_SITE, Grouping, grouping
from steer_pl.analysis.rule import rules_of
from steer_pl.errors import SteerError, abridge
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.stored import StoredRun

_NEGLIGIBLE = 0.005  # the norm of a change in the model's own weights
_FOLLOWED, _FEATURES = 200, 4
_KINDS = {
    "change": "the connections between the recorded units",
    "input_change": "what a stimulus does to the units",
    "excitability_change": "the units' gains or baselines",
}


def by_site(fitted: Fitted) -> Grouping | None:
    with suppress(SteerError):
        return by if len((by := grouping(fitted, BY_SITE)).names) > 1 else None
    return None


@torch.no_grad()
def kinds_found(fitted: Fitted) -> list[str]:
    """Of `change` and `input_change`, those that the motifs have and that the evidence, if any, shows. The larger
    comes first."""
    scales, units = fitted.scales[:: 1 + len(fitted.scales) // 40], fitted.model.state.units
    variances = fitted.model.dynamics.weights(scales).var(0, correction=min(1, len(scales) - 1))
    sizes = {"change": variances[:, :units].sum().sqrt(), "input_change": variances[:, units:-1].sum().sqrt()}
    found = {kind: bool(size > _NEGLIGIBLE) for kind, size in sizes.items()}
    if support := fitted.calibration.support:
        found = {"change": support.shows("recurrent"), "input_change": support.shows("inputs")}
    return [kind for kind in sorted(sizes, key=lambda kind: -sizes[kind]) if found[kind]]


def time_scale(fitted: Fitted) -> tuple[float, str]:
    """A typical interval in the unit that times are reported in, and that unit."""
    unit = fitted.description.time_unit
    return (float(fitted.model.law.typical_interval), unit) if unit else (1.0, "sessions")


def what_was_found(run: StoredRun) -> str:
    found: dict[str, list[str]] = {}
    for circuit in run.circuits:
        for kind in kinds_found(circuit.fitted):
            found.setdefault(kind, []).extend(circuit.subjects if len(run.circuits) > 1 else [])
    tested = all(circuit.fitted.calibration.support for circuit in run.circuits)
    first = f"{'The fit found' if tested else 'Not yet tested: there may be'} a change in {_listed(found)}."
    added = sum(len(one.fitted.scales) - len(one.fitted.seen) for one in run.circuits if one.fitted.calibration.support)
    since = [f"That was before the last {added} sessions were added. To test them too, use steer-pl update."] * (
        added > 0
    )
    return " ".join([first if found else "The fit found no change in the weights.", *_of_rules(run), *since])


def _of_rules(run: StoredRun) -> list[str]:
    return [sentence for rule in rules_of(run) if rule.supported for sentence in rule._headline]


def _listed(subjects_by_kind: dict[str, list[str]]) -> str:
    parts = (_KINDS[kind] + f" (in {abridge(own, 30)})" * bool(own) for kind, own in subjects_by_kind.items())
    return ", and in ".join(parts)


def _duration(fitted: Fitted, intervals: int) -> str:
    interval, unit = time_scale(fitted)
    return f"{(amount := f'{intervals * interval:.3g}')} {unit.removesuffix('s') if amount == '1' else unit}"


def answer(run: StoredRun, evidence: dict[str, Any] | None) -> list[str]:
    """What changed, whether the stimulus drove it, and whether to trust a forecast."""
    if len(run.circuits) > 1:
        return CohortResults(run).answer(evidence)
    if evidence is None:
        unknown = "Whether the stimulus drove it is not known."
        return [what_was_found(run), unknown, "Do not rely on a forecast yet."]
    changed = {kind: evidence[kind].get("subjects", []) for kind in _KINDS if evidence.get(kind, {}).get("supported")}
    first = f"Over these sessions there was a change in {_listed(changed)}." if changed else "No change was shown."
    if not evidence["change"]["supported"]:
        shown = "was not shown" if evidence["change"]["supported"] is False else "could not be tested"
        return [
            first,
            f"A change in the connections between the recorded units {shown}.",
            *(_of_rules(run) or ["So do not rely on a forecast of them."]),
        ]
    driven = {
        True: "The change follows the stimulation protocol.",
        False: "The change was not shown to follow the stimulation protocol.",
        None: "These data cannot tell whether the change follows the stimulation protocol.",
    }
    coverage = run.metrics.get("test/band_coverage")
    held = "" if coverage is None else f", and its 90% bands held {coverage:.0%} of their values"
    forecast = {
        True: f"The rule forecast later sessions that it had not seen{held}.",
        False: "The rule did not clearly forecast later sessions that it had not seen, so treat forecasts as guesses.",
        None: "There are too few sessions to test a forecast, so treat forecasts as guesses.",
    }
    if not any(circuit.fitted.has_law or circuit.fitted.learner for circuit in run.circuits):
        forecast[None] = f"There is no forecast: {why_no_law(run.circuits[0].fitted)}."
    return [
        first,
        *_of_rules(run),
        driven[evidence["stimulus_driven"]["supported"]],
        forecast[evidence["predictable"]["supported"]],
    ]


@torch.no_grad()
def effects_of_features(fitted: Fitted) -> list[str]:
    """What one session at a feature's greatest value does, beside one at its least, and how long that lasts."""
    model, law, description, kinds = fitted.model, fitted.model.law, fitted.description, kinds_found(fitted)
    if not kinds or not isinstance(model.dynamics, LowRankDynamics):
        return ["No change in the weights was found, so there is no rule to read."] * (not kinds)
    if kinds[0] == "input_change":
        read, receivers, senders, noun = model.input_weights, fitted.unit_names, description.stimulus_names, "input"
    elif by := by_site(fitted):
        groups = [f"{site}'s units" for site in by.names]
        read, receivers, senders, noun = by.weights, groups, groups, "pathway"  # type: ignore[assignment]
    else:
        read, receivers, senders, noun = model.connectivity, fitted.unit_names, fitted.unit_names, "connection"
    protocol, middle, effects = training_protocol(fitted), fitted.history.pooled[fitted.seen].mean(0), []
    constant, occasion = never_varied(fitted), "stimulation" if description.stimulations else "session"
    for feature, name in enumerate(description.protocol_names):
        if name in constant:
            continue
        ends, both = (
            (protocol[:, feature].max(), protocol[:, feature].min()),
            np.tile(protocol.mean(0), (2, _FOLLOWED, 1)),
        )
        both[:, 0, feature] = ends
        paths = model.scales(law.run(middle.expand(2, -1), law.drive(torch.from_numpy(both), torch.ones(_FOLLOWED))))
        # Only a few steps are read in full, since each is a matrix.
        steps = np.unique(np.geomspace(1, _FOLLOWED, 30).astype(int)) - 1
        changes = (np.nan_to_num(np.subtract(*np.asarray(read(paths[:, step])))) for step in steps)
        first = next(changes)
        if noun == "connection":  # a unit's connection to itself cannot be told from its decay
            np.fill_diagonal(first, 0)
        to, sender = np.unravel_index(np.abs(first).argmax(), first.shape)
        size = first[to, sender]
        halved = steps[1:][np.array([later[to, sender] for later in changes]) / (size or 1) < 0.5]
        fading = (
            f"half of that is gone after about {_duration(fitted, halved[0])}" if len(halved) else "that does not fade"
        )
        parts = []
        for verb, sign in (("raises", 1), ("lowers", -1)):
            own = np.unravel_index((sign * first).argmax(), first.shape)
            if sign * first[own] > abs(size) / 2:
                parts.append(f"{verb} the {noun} {senders[own[1]]} → {receivers[own[0]]} by {abs(first[own]):.2g}")
        sentence = (
            f"Each {occasion} with {name} at {ends[0]:.3g}, and not {ends[1]:.3g}, {' and '.join(parts)}; {fading}."
        )
        effects.append((abs(size), sentence))
    moved = np.abs(np.nan_to_num(np.subtract(*np.asarray(read(fitted.scales[[0, -1]]))))).max()
    least = max([1e-3 * moved, *(0.05 * size for size, _ in effects)])
    return [sentence for size, sentence in sorted(effects, reverse=True)[:_FEATURES] if size > least]
