"""Does the law forecast? Only sessions that the fit never saw can show that."""

from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from scipy import stats
from torch import Tensor

from steer_pl.analysis.future import why_no_law
from steer_pl.analysis.verdicts.claims import ALPHA, Claim
from steer_pl.data.split import Sessions, approaches, longest_lead
from steer_pl.finishing.random_walk import smooth, tempered
from steer_pl.model.encoders import Evidence
from steer_pl.runs.fitted import Fitted

_SHORTEST_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 3, 4, 12


@torch.no_grad()
def judge_predictable(models: list[Fitted]) -> Claim:
    """Of models that never saw their held-out sessions. The test is on each block's log ratio of errors."""
    if not (lawful := [fitted for fitted in models if fitted.has_law and fitted.split.test.size]):
        return Claim(None, reason=why_no_law(models[0]))
    each = max(1, _MOST_BLOCKS // sum(len(list(fitted.held_out())) for fitted in lawful))
    forecasts = [_Forecasts(fitted, each) for fitted in lawful]
    if sum(len(one.blocks) for one in forecasts) < _FEWEST_BLOCKS:
        count, needed = sum(len(one.paths) for one in forecasts), _FEWEST_BLOCKS * _SHORTEST_BLOCK
        reason = f"there are too few held-out sessions ({count}); this needs {needed}, or {_FEWEST_BLOCKS} subjects"
        return Claim(None, reason=reason)
    law, line = np.concatenate([one.log_ratios() for one in forecasts], 1)
    p_value, mean, ends = _mean_above(law)
    effect, straight, *interval = (-np.expm1(-np.array([mean, line.mean(), *ends]))).tolist()
    details = {
        "blocks": (-np.expm1(-law)).tolist(),
        "lead": min(one.lead for one in forecasts),
        "straight_line_effect": straight,
    }
    claim = Claim(p_value <= ALPHA, p_value, effect, interval, details=details)
    return claim.detecting(1 - (1 - effect) / (1 - interval[0]), "the share of error that a forecast removes", np.inf)


class _Forecasts:
    """Forecasts are scored against each held-out session's own estimate, weighted by its precision."""

    def __init__(self, fitted: Fitted, most_blocks: int) -> None:
        self.fitted, self.lead = fitted, longest_lead(fitted.description, fitted.split.test)
        self.paths = approaches(fitted.description, fitted.split.test, self.lead)
        # Neighbouring sessions are alike, so the test counts runs of them.
        self.blocks: list[Sessions] = [
            block
            for _, later in fitted.held_out()
            for block in np.array_split(later, min(most_blocks, max(1, len(later) // _SHORTEST_BLOCK)))
        ]

    def log_ratios(self) -> Float[np.ndarray, "2 blocks"]:
        """Of the error of "no change" to that of the law, and to that of a straight line."""
        fitted, members = self.fitted, np.array([np.isin(self.paths[:, -1], block) for block in self.blocks])
        # "No change" is given the better of two starts: the law's own, and one that owes it nothing.
        starts = (anchors[self.paths[:, 0]] for anchors in (fitted.history.causal, self._lawless))
        still = min(map(self._errors, starts), key=np.sum)
        law = self._errors(fitted.along(self.paths))
        line = self._errors(self._lawless[self.paths[:, 0]] + self._trend())
        return np.log(members @ still / (np.array([law, line]) @ members.T))

    @cached_property
    def _lawless(self) -> Float[Tensor, "sessions embedding"]:
        """Each session's state from it and earlier ones, without the law or the protocol."""
        fitted, evidence = self.fitted, self.fitted.history.evidence
        if evidence is None:
            return fitted.history.alone
        intervals, variance = fitted.model.law.intervals(fitted.drive), fitted.calibration.step_variance
        return smooth(evidence, fitted.description.series, intervals, variance, causal=True).float()

    def _errors(self, forecast: Float[Tensor, "paths embedding"]) -> Float[np.ndarray, "paths"]:
        history, model, sessions = self.fitted.history, self.fitted.model, self.paths[:, -1]
        if history.evidence is None:
            errors = (model.scales(forecast) - model.scales(history.alone[sessions])).square().sum(1)
        else:
            precision = tempered(Evidence(*(part[sessions] for part in history.evidence))).precision
            miss = (forecast - history.alone[sessions]).double()
            errors = torch.einsum("si,sij,sj->s", miss, precision, miss)
        return errors.double().nan_to_num(1e30, 1e30).numpy() + 1e-30

    def _trend(self) -> Float[Tensor, "paths embedding"]:
        """How far a straight line through the training sessions moves along each path."""
        fitted, times = self.fitted, self.fitted.description.times
        slopes = torch.zeros_like(fitted.history.pooled)
        for series in fitted.description.series:
            seen: Sessions = np.intersect1d(series, fitted.split.seen)
            if len(seen) > 1:
                slopes[series] = torch.from_numpy(np.polyfit(times[seen], fitted.history.pooled[seen], 1)[0]).float()
        return slopes[self.paths[:, 0]] * torch.from_numpy(times[self.paths[:, -1]] - times[self.paths[:, 0]])[:, None]


def _mean_above(values: Float[np.ndarray, "blocks"]) -> tuple[float, float, list[float]]:
    """A one-sided t-test over blocks: the p-value, the mean and its 90% interval."""
    mean, error = float(values.mean()), float(stats.sem(values))
    if not error > 1e-12:
        return 1.0, mean, [mean, mean]
    student = stats.t(len(values) - 1)
    half = float(student.ppf(1 - ALPHA)) * error
    return float(student.sf(mean / error)), mean, [mean - half, mean + half]
