"""A local rule in sentences."""

import numpy as np
import pandas as pd

from steer_pl.analysis.verdicts.claims import SMALLEST_P, spelled
from steer_pl.errors import abridge
from steer_pl.rules.circuit import Units
from steer_pl.rules.cohort import NEEDED
from steer_pl.rules.finding import Finding
from steer_pl.rules.paces import LIFETIMES
from steer_pl.rules.textbook import MEANINGS, NONE_OF_THESE
from steer_pl.runs.paths import BAND
from steer_pl.runs.stored import StoredRun

_CLEAR = 0.8  # the probability that the candidates which are named have together


def p_value_of(log_evidence: float) -> float:
    return float(np.exp(min(0, -log_evidence)).clip(SMALLEST_P))


def headline(finding: Finding, candidates: pd.DataFrame) -> list[str]:
    """The verdict, and the candidates if there is a rule."""
    whose = "The" if finding.group is None else f"In the group {finding.group}, the"
    figures = _spelled(finding.log_evidence) + f"; {len(finding.subjects)} subjects" * (len(finding.subjects) > 1)
    if finding.log_evidence < NEEDED:
        return [f"{whose} cells' own activity was not shown to explain a change in the weights ({figures})."]
    first, *others = _named(candidates)
    return [
        f"{whose} weights change by a local rule: by the activity of the cells that they join ({figures}).",
        f"The likeliest rule is {first}. {MEANINGS[candidates['rule'].iloc[0]]}",
        *[f"The data do not tell it from {abridge(others, 12)}."] * bool(others),
    ]


def likeliest(candidates: pd.DataFrame) -> str:
    """With those that the data do not tell from it."""
    return " or ".join(_named(candidates)[:3])


def _named(candidates: pd.DataFrame) -> list[str]:
    named = candidates[candidates["probability"].cumsum().shift(fill_value=0) < _CLEAR]
    spellings = (f"{row.rule} (probability {row.probability:.0%})" for row in named.itertuples())
    return [one.replace(NONE_OF_THESE, "none of the textbook rules") for one in spellings]


def details(finding: Finding, run: StoredRun) -> list[str]:
    """How fast a change fades, whether the groups differ, and whether forecasts use the rule."""
    if finding.log_evidence < NEEDED:
        return _groups(finding, run)
    return [_fading(finding, run.description.time_unit), *_groups(finding, run), *_unused(finding, run)]


def _fading(finding: Finding, unit: str) -> str:
    low, high = np.searchsorted(finding.lifetimes.cumsum()[:-1], BAND)
    edges = np.log(2) * np.sqrt(LIFETIMES[1:] * LIFETIMES[:-1]) * (Units(*finding.units).interval if unit else 1)
    ends = [f"more than {float(f'{edge:.2g}'):g}" for edge in edges[:low][-1:]]
    ends += [f"less than {float(f'{edge:.2g}'):g}" for edge in edges[high:][:1]]
    if not ends:
        return "How fast a change fades is not known."
    return f"It takes {' and '.join(ends)} {unit or 'sessions'} for half of a change to fade."


def _groups(finding: Finding, run: StoredRun) -> list[str]:
    if (evidence := finding.log_evidence_of_difference) is None:
        return []
    differs, figures = evidence >= NEEDED, _spelled(evidence)
    if finding.group is not None:
        return [
            f"This group's rule {'differs' if differs else 'was not shown to differ'} from the others' ({figures})."
        ]
    partial = differs and len(finding.subjects) < len(run.description.subject_names)
    sentence = f"The groups' rules {'differ' if differs else 'were not shown to differ'} ({figures})."
    return [sentence, *[f"The rule above is that of {abridge(finding.subjects, 30)}."] * partial]


def _unused(finding: Finding, run: StoredRun) -> list[str]:
    own = [one for one in run.circuits if one.subjects[0] in finding.subjects]
    if not (unused := [one.subjects[0] for one in own if not one.fitted.learner]):
        return []
    cause = "it is not replayed for spikes" if finding.spiking else "the recorded change could not be replayed with it"
    whose = f" for {abridge(unused, 30)}" * (len(unused) < len(own))
    return [f"Forecasts{whose} come from the motifs' law and not from this rule, since {cause}."]


def _spelled(log_evidence: float) -> str:
    return spelled(p_value_of(log_evidence))
