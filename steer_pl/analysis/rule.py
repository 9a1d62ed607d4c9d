"""The local rule as a user reads it."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.posterior import Change
from steer_pl.analysis.rule_words import details, headline, p_value_of
from steer_pl.data.spikes import TICK
from steer_pl.errors import SteerError, suggest
from steer_pl.finishing.uncertainty import ONE_SIDED
from steer_pl.rules import pairs, terms
from steer_pl.rules.circuit import Units
from steer_pl.rules.cohort import NEEDED
from steer_pl.rules.finding import Finding
from steer_pl.rules.textbook import NONE_OF_THESE
from steer_pl.runs.paths import BAND
from steer_pl.runs.ruled import spread_of
from steer_pl.runs.stored import StoredRun

_MOMENT = 0.02  # the share of a session that stands for one moment of it


class Rule:
    """How a connection's change follows from the activity of its two cells.

    Estimates and bands allow that there may be no rule, so they shrink to zero where the evidence is weak.

    Attributes:
        supported, p_value: Whether the cells' activity explains the change better than no rule does.
        differs, difference_p_value: Whether this group's rule is another than the other groups'. For the whole run,
            whether any group's is. None without groups.
        subjects: Those from whom it was learned.
        sentences: All of that in words.
        candidates: Each textbook `rule` with its `probability`, the likeliest first. "none of these" includes no rule.
        terms: Each named `term`, with its coefficient as `estimate`, `lower` and `upper`, and the `probability` of the
            textbook rules that have it. A coefficient is the change in one session, with activity in its spreads.
    """

    def __init__(self, finding: Finding, run: StoredRun) -> None:
        self._finding, self._units, self._description = finding, Units(*finding.units.tolist()), run.description
        self.subjects, self.group = list(finding.subjects), finding.group
        self.supported, self.p_value = bool(finding.log_evidence >= NEEDED), p_value_of(finding.log_evidence)
        difference = finding.log_evidence_of_difference
        self.differs = None if difference is None else bool(difference >= NEEDED)
        self.difference_p_value = None if difference is None else p_value_of(difference)
        # As likely as not beforehand. Until it is supported, zero lies in every band.
        exists, draws = float(torch.tensor(finding.log_evidence).sigmoid()), finding.draws.copy()
        draws[2 * round(exists * len(draws) / 2) :] = 0
        self._draws = torch.from_numpy(draws).float()
        shares = pd.Series(finding.probabilities, name="probability").rename_axis("rule") * exists
        shares[NONE_OF_THESE] += 1 - exists
        self.candidates = shares.sort_values(ascending=False, kind="stable").reset_index()
        names = pairs.TERMS if finding.spiking else terms.TERMS
        band, columns = self._quantiles(draws), ("estimate", "lower", "upper")
        table = pd.DataFrame({"term": names} | {name: getattr(band, name) for name in columns})
        table["probability"] = exists * finding.inclusion
        self.terms = table[~table["term"].isin(terms.SURFACE + terms.INPUT_SURFACE)].reset_index(drop=True)
        self._headline, self._details = headline(finding, self.candidates), details(finding, run)
        self.sentences = self._headline + self._details

    def __str__(self) -> str:
        likely = self.candidates[self.candidates["probability"] >= 0.01]
        rows = [f"  {row.rule:24} {row.probability:>4.0%}" for row in likely.itertuples()]
        return "\n".join([*self.sentences, *["", "Candidates, with their probabilities", *rows] * self.supported])

    def change(self, activity: Any, *, weights: Any = None) -> Change:
        """What one session of this activity would do to the connections of any circuit.

        Args:
            activity: (time, channels) or (trials, time, channels), in recorded units and with little noise.
            weights: That circuit's (N, N) connectivity, [post, pre]. Some rules need it, or need to know which cells
                inhibit. Without it, every cell is taken for a typical one.

        Returns:
            The `estimate`, and its 90% band as `lower` and `upper`. Each is (N, N), [post, pre].
        """
        if self._finding.spiking:
            raise SteerError("This rule was learned from spike times, so it acts on pairs of spikes. Use rule.window.")
        values = _finite(activity, "activity", "(time, channels) or (trials, time, channels)", (2, 3))
        own, count = self._units.activity_of(values.reshape(-1, *values.shape[-2:])), values.shape[-1]
        cells = self._typical_cells(own.means)._replace(threshold=own.squares)
        if weights is not None:
            given = _finite(weights, "weights", f"({count}, {count})", (2,))
            if given.shape != (count, count):
                raise SteerError(f"weights has shape {tuple(given.shape)}. Give ({count}, {count}), as activity has.")
            cells = cells._replace(weights=given, inhibitory=(given.sum(0) - given.diagonal() < 0).float())
        draws = torch.tensordot(self._draws, terms.term_pushes(own, cells), 1)
        estimate, half = draws.mean(0), ONE_SIDED * spread_of(draws, (0, 1))
        half = half.maximum(estimate.abs() * (not self.supported))
        names = list(map(str, activity.columns if isinstance(activity, pd.DataFrame) else range(1, count + 1)))
        return Change(estimate.numpy(), (estimate - half).numpy(), (estimate + half).numpy(), names)

    def window(self, lags: Any, *, inhibitory: bool = False) -> Change:
        """The change of a typical synapse for each pair of spikes, in the units of `Run.connectivity`.

        Args:
            lags: In seconds: the time of post's spike less that of pre's.
            inhibitory: Whether the sender inhibits. A change below zero then makes its synapse stronger.

        Returns:
            The `estimate`, and its 90% band as `lower` and `upper`. Each is laid out as the lags are.
        """
        if not self._finding.spiking:
            raise SteerError("A timing window needs spike times, and this run has none. Use rule.change.")
        given = _finite(lags, "lags", "a number or a list of them", (0, 1)).double().numpy()
        of_all, of_inhibitory = self._draws.double().unflatten(1, (2, -1)).unbind(1)
        shapes = pairs.window_terms(np.atleast_1d(given) / TICK)
        draws = (
            (of_all + inhibitory * of_inhibitory).numpy()[:, : shapes.shape[1]] @ shapes.T * self._finding.typical[1]
        )
        return self._quantiles(draws.reshape(len(draws), *given.shape))

    def _surface(self, levels: Float[np.ndarray, "levels"], inhibitory: bool) -> Float[np.ndarray, "post pre+1"]:
        """The change in a session, if its moments had these levels of activity while its means stayed typical. The last
        column is that of an input weight."""
        count, rates = len(levels), torch.from_numpy(levels).float()
        cells = self._typical_cells(torch.full([count], self._finding.typical[2].item()))
        cells = cells._replace(inhibitory=torch.full([count], float(inhibitory)))
        cells = cells._replace(weights=torch.nn.functional.pad(cells.weights * (1 - 2 * inhibitory), (0, 1)))
        both = torch.stack([cells.usual, rates])
        usual, moved = (
            terms.term_pushes(
                terms.Activity(both, both, torch.tensor([[0.0], [1.0]]), torch.tensor([1 - share, share])), cells
            )
            for share in (0.0, _MOMENT)
        )
        return torch.tensordot(self._draws.mean(0), usual + (moved - usual) / _MOMENT, 1).numpy()

    def _typical_cells(self, usual: terms.PerCell) -> terms.Cells:
        inhibitory, weight, _, threshold, *shares = (
            torch.full_like(usual, one) for one in self._finding.typical.tolist()
        )
        weights, responses = weight.expand(len(usual), -1), torch.stack(shares) * usual
        return terms.Cells(weights, inhibitory, usual, responses, torch.stack([threshold, usual**2]))

    def _quantiles(self, draws: np.ndarray) -> Change:
        estimate, (lower, upper) = draws.mean(0), np.quantile(draws, BAND, axis=0)
        held = [estimate, estimate * self.supported]
        return Change(estimate, np.min([lower, *held], 0), np.max([upper, *held], 0), [])


def rules_of(run: StoredRun) -> list[Rule]:
    """Each group's, or the run's if it has no groups. A subject's part of a run has its group's."""
    own = [one for one in run.findings[1:] or run.findings if run.view is None or run.view in one.subjects]
    return [Rule(one, run) for one in own]


def rule_of(run: StoredRun, group: Any = None) -> Rule:
    if not run.findings:
        raise SteerError(
            f"No local rule was looked for in {run.path}. That takes a fit of today's default model, with "
            "model.local_rule true, and two sessions of a subject with two channels or more."
        )
    if group is None:
        return own[0] if run.view is not None and (own := rules_of(run)) else Rule(run.findings[0], run)
    groups = {one.group: one for one in run.findings[1:]} or {run.description.groups[0]: run.findings[0]}
    if str(group) not in groups:
        known = suggest(str(group), list(map(str, groups))) if any(groups) else "No groups were named."
        raise SteerError(f"This run has no group {group!r}. {known}")
    return Rule(groups[str(group)], run)


def _finite(given: Any, name: str, layout: str, dimensions: tuple[int, ...]) -> Tensor:
    try:
        values = np.array(given, np.float32)
    except (TypeError, ValueError):
        values = np.full(1, np.nan, np.float32)
    if values.ndim not in dimensions or not values.size or not np.isfinite(values).all():
        raise SteerError(
            f"{name} has another shape than {layout}, or has missing values. Give finite numbers, laid out so."
        )
    return torch.from_numpy(values)
