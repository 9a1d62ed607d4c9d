"""Does the law forecast? Only sessions that the fit never saw can show that."""

from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from scipy import stats
from torch import Tensor

from steer_pl.analysis.verdicts.claims import ALPHA, Claim
from steer_pl.data.split import Sessions
from steer_pl.inference.history import approaches, forecast_along, longest_lead
from steer_pl.inference.smoothing import filter_forward, tempered
from steer_pl.model.encoders import Evidence
from steer_pl.model.laws import Law
from steer_pl.runs.fitted import Fitted

_SHORTEST_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 3, 4, 12
_NO_LAW = Claim(None, reason="this model has no law across sessions")


class Forecasts:
    """Forecasts are scored against each held-out session's own estimate, weighted by its precision."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.lead = fitted, longest_lead(fitted.description, fitted.split.test)
        self.paths = approaches(fitted.description, fitted.split.test, self.lead)
        self.blocks = _held_out_blocks(fitted)

    @torch.no_grad()
    def predictable(self) -> Claim:
        fitted = self.fitted
        if not fitted.has_law:
            return _NO_LAW
        if len(self.blocks) < _FEWEST_BLOCKS:
            needed = f"{_FEWEST_BLOCKS * _SHORTEST_BLOCK}, or {_FEWEST_BLOCKS} subjects"
            return Claim(None, reason=f"there are too few held-out sessions ({len(self.paths)}); this needs {needed}")
        # "No change" is given the better of two starts: the law's own, and one that owes it nothing.
        starts = (anchors[self.paths[:, 0]] for anchors in (fitted.history.causal, self._lawless))
        still = min(map(self._errors, starts), key=np.sum)
        law = self._errors(forecast_along(fitted.model.law, fitted.history.causal, fitted.drive, self.paths))
        line = self._errors(self._lawless[self.paths[:, 0]] + self._trend())
        p_value, effect, interval, blocks = self._gain(law, still)
        details = {"blocks": blocks, "lead": self.lead, "straight_line_effect": self._gain(line, still)[1]}
        claim = Claim(p_value <= ALPHA, p_value, effect, interval, details=details)
        return claim.detecting(
            1 - (1 - effect) / (1 - interval[0]), "the share of error that a forecast removes", np.inf
        )

    @cached_property
    def _lawless(self) -> Float[Tensor, "sessions embedding"]:
        """Each session's state from it and earlier ones, without the law or the protocol."""
        fitted = self.fitted
        if fitted.history.evidence is None:
            return fitted.history.alone
        variance = torch.tensor([fitted.calibration.step_variance], dtype=torch.float64)
        return filter_forward(Law(0), fitted.history.evidence, fitted.description.series, fitted.drive, variance)[
            0
        ].float()

    def _errors(self, forecast: Float[Tensor, "paths embedding"]) -> Float[np.ndarray, "paths"]:
        history, model, sessions = self.fitted.history, self.fitted.model, self.paths[:, -1]
        if history.evidence is None:
            errors = (model.scales(forecast) - model.scales(history.alone[sessions])).square().sum(1)
        else:
            precision = tempered(Evidence(*(part[sessions] for part in history.evidence))).precision
            miss = (forecast - history.alone[sessions]).double()
            errors = torch.einsum("si,sij,sj->s", miss, precision, miss)
        return errors.double().nan_to_num(1e30, 1e30).numpy() + 1e-30

    def _gain(self, errors: np.ndarray, reference: np.ndarray) -> tuple[float, float, list[float], list[float]]:
        """The test is on each block's log ratio; what it returns are shares of the reference's error."""
        members = [np.isin(self.paths[:, -1], block) for block in self.blocks]
        ratios = np.array([np.log(reference[rows].sum() / errors[rows].sum()) for rows in members])
        p_value, mean, interval = _mean_above(ratios)
        return (
            p_value,
            float(-np.expm1(-mean)),
            (-np.expm1(-np.array(interval))).tolist(),
            (-np.expm1(-ratios)).tolist(),
        )

    def _trend(self) -> Float[Tensor, "paths embedding"]:
        """How far a straight line through the training sessions moves along each path."""
        fitted, times = self.fitted, self.fitted.description.times
        slopes = torch.zeros_like(fitted.history.pooled)
        for series in fitted.description.series:
            seen: Sessions = np.intersect1d(series, fitted.split.seen)
            if len(seen) > 1:
                slopes[series] = torch.from_numpy(np.polyfit(times[seen], fitted.history.pooled[seen], 1)[0]).float()
        return slopes[self.paths[:, 0]] * torch.from_numpy(times[self.paths[:, -1]] - times[self.paths[:, 0]])[:, None]


def _held_out_blocks(fitted: Fitted) -> list[Sessions]:
    """Runs of held-out sessions. Neighbouring sessions are alike, so the test counts blocks and not sessions."""
    subjects = [later for _, later in fitted.held_out()]
    each = max(1, _MOST_BLOCKS // len(subjects))
    counts = (min(each, max(1, len(later) // _SHORTEST_BLOCK)) for later in subjects)
    return [block for later, count in zip(subjects, counts, strict=True) for block in np.array_split(later, count)]


def _mean_above(values: Float[np.ndarray, "blocks"]) -> tuple[float, float, list[float]]:
    """A one-sided t-test over blocks: the p-value, the mean and its 90% interval."""
    mean, error = float(values.mean()), float(stats.sem(values))
    if not error > 1e-12:
        return 1.0, mean, [mean, mean]
    student = stats.t(len(values) - 1)
    half = float(student.ppf(1 - ALPHA)) * error
    return float(student.sf(mean / error)), mean, [mean - half, mean + half]
