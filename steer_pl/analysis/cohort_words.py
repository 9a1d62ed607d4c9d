"""A cohort's results in sentences."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from steer_pl.analysis.effects import LESS, effects, subject_changes
from steer_pl.analysis.measures import SIZES, SPOKEN, Measured, measured
from steer_pl.analysis.outcomes import FEWEST_SUBJECTS, links_table
from steer_pl.analysis.rule import rules_of
from steer_pl.analysis.rule_words import likeliest
from steer_pl.analysis.verdicts.claims import ALPHA, spelled
from steer_pl.errors import abridge
from steer_pl.runs.stored import StoredRun

_FEWEST_TO_DIFFER = 8  # subjects in two groups. Fewer have too few permutations for any p to reach ALPHA


@dataclass(frozen=True)
class CohortResults:
    run: StoredRun

    @cached_property
    def subjects(self) -> list[Measured]:
        return [measured(self.run, name) for name in self.run.subjects]

    @cached_property
    def changes(self) -> pd.DataFrame:
        return subject_changes(self.subjects)

    @cached_property
    def effects(self) -> pd.DataFrame:
        return effects(self.changes)

    @property
    def of_groups(self) -> pd.DataFrame:
        return self.effects[self.effects["group"].isin(self.changes["group"])]

    @property
    def differences(self) -> pd.DataFrame:
        return self.effects.drop(self.of_groups.index)

    @property
    def links(self) -> pd.DataFrame:
        return links_table(self.run.links)

    def answer(self, evidence: dict[str, Any] | None) -> list[str]:
        """The change, the rule, and how sure."""
        return [self._change(), self._rule(), self._sureness(evidence)]

    def behaviour(self) -> list[str]:
        """A sentence for each outcome."""
        sentences = []
        for outcome, own in self.links.groupby("outcome", sort=False):
            shown = own[own["p_value"] <= ALPHA]
            parts = [
                f"{'Higher' if row.estimate > 0 else 'Lower'} {outcome} goes with "
                f"{'a larger change in' if row.predictor in SIZES else 'a rise in'} {SPOKEN[row.predictor]}, beyond "
                f"time, dose and group ({spelled(row.p_value)}; {row.subjects} subjects)."
                for row in shown.itertuples()
            ]
            if own["p_value"].isna().all():
                cause = f"that takes {FEWEST_SUBJECTS} subjects, and a change that time, dose and group do not explain"
                parts = [f"The data cannot tell whether {outcome} goes with the change: {cause}."]
            unshown = f"{outcome} was not shown to go with the change beyond time, dose and group"
            sentences += parts or [f"The outcome {unshown} ({spelled(own['p_value'].min())})."]
        return sentences

    def _change(self) -> str:
        parts, groups = [], pd.Series({one.name: one.labels.group_of(one.name) for one in self.subjects})
        for name in SIZES:
            shown = pd.Series({one.name: one.shows(name) for one in self.subjects})
            counts = [
                f"{own.sum()} of {len(own)} {group + ' ' * bool(group)}subjects"
                for group, own in sorted(shown.groupby(groups, sort=False), key=lambda pair: -pair[1].mean())
            ]
            parts += [f"a change in {SPOKEN[name]} was shown in {' and '.join(counts)}"] * bool(shown.any())
        responses = self.of_groups[self.of_groups["measure"] == "response"]
        responses = responses[responses["p_value"] * len(responses) <= ALPHA]  # Bonferroni's, over the groups
        told = self.differences.query("measure in ('response', 'log_response') and p_value <= @ALPHA").size
        for verb, own in (
            () if told and parts else responses.groupby(responses["estimate"].gt(0).map({True: "rose", False: "fell"}))
        ):
            parts.append(f"the evoked response {verb}" + f" in {abridge(own['group'])}" * self._has_groups)
        sentence = ", and ".join(parts) or "no change was shown"
        if len(shown := self.differences.query("p_value <= @ALPHA")):
            best = shown.loc[shown["p_value"].idxmin()]
            first, second = self._sides(best["group"])[:: 1 if best["estimate"] > 0 else -1]
            means = self.of_groups[self.of_groups["measure"] == best["measure"]].set_index("group")["estimate"]
            verb = "changed more" if best["measure"] in SIZES else "rose more"
            if abs(means[second]) > abs(means[first]):
                first, second, verb = second, first, "fell more"
            sentence += f"; {SPOKEN[best['measure']]} {verb} in {first} than in {second}"
        elif self._has_groups:
            sentence += "; the groups were not shown to differ"
        return f"{sentence[0].upper()}{sentence[1:]}."

    def _rule(self) -> str:
        rules = rules_of(self.run)
        if not rules:
            return "No local rule was looked for, since these recordings or this model do not allow one."
        found = [
            f"in {rule.group or 'the other subjects'} " * (len(rules) > 1) + f"is {likeliest(rule.candidates)}"
            for rule in rules
            if rule.supported
        ]
        if not found:
            return "No rule was shown by which the cells' own activity changes their weights."
        without = abridge(rule.group or "the other subjects" for rule in rules if not rule.supported)
        return f"The likeliest rule {', and '.join(found)}" + f", and none was shown in {without}" * bool(without) + "."

    def _sureness(self, evidence: dict[str, Any] | None) -> str:
        figures, rules = [], [rule.p_value for rule in rules_of(self.run) if rule.supported]
        if len(differences := self.differences):
            too_few = differences["subjects"].max() < _FEWEST_TO_DIFFER and differences["p_value"].min() > ALPHA
            few = " (so few subjects can hardly show one)" * bool(too_few)
            figures.append(f"the clearest difference between groups has {spelled(differences['p_value'].min())}{few}")
        figures += [f"the rule has {spelled(max(rules, default=1))}"] * bool(rules)
        forecasts = {
            True: "forecasts held on sessions that the fit had not seen",
            False: "forecasts were not shown to hold on later sessions, so treat any forecast as a guess",
            None: "forecasts could not be tested, so treat any forecast as a guess",
            "unasked": "forecasts have not been tested yet, which steer-pl report does",
        }[evidence["predictable"]["supported"] if evidence else "unasked"]
        return (
            f"In this cohort of {len(self.subjects)}, "
            + ", ".join([*figures, "and " * bool(figures) + forecasts])
            + "."
        )

    @property
    def _has_groups(self) -> bool:
        return self.changes["group"].nunique() > 1

    def _sides(self, difference: str) -> tuple[str, str]:
        groups = self.changes["group"].unique()
        return next((a, b) for a in groups for b in groups if difference == f"{a}{LESS}{b}")
