"""Does the law forecast held-out sessions, and does it need the true protocol to do so?"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.claims import ALPHA, FEWEST_BLOCKS, Claim, held_out_blocks, mean_above, too_few
from steer_pl.analysis.future import never_varied
from steer_pl.data.split import Sessions
from steer_pl.inference.history import approaches, forecast_along, longest_lead
from steer_pl.inference.smoothing import filter_forward, tempered
from steer_pl.model.encoders import Evidence
from steer_pl.model.laws import Law
from steer_pl.runs.fitted import Fitted

_SHORTEST_BLOCK = 3
_SHIFTS = 99
_NO_LAW = Claim(None, reason="this model has no law across sessions")


class LawChecks:
    """Forecasts are scored against each held-out session's own estimate, weighted by its precision."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.lead = fitted, longest_lead(fitted.description, fitted.split.test)
        self.paths = approaches(fitted.description, fitted.split.test, self.lead)
        self.blocks = held_out_blocks(fitted, _SHORTEST_BLOCK)

    @torch.no_grad()
    def predictable(self) -> Claim:
        fitted = self.fitted
        if not fitted.has_law:
            return _NO_LAW
        if len(self.blocks) < FEWEST_BLOCKS:
            return too_few(self.blocks, _SHORTEST_BLOCK)
        # "No change" is given the better of two starts: the law's own, and one that owes it nothing.
        starts = (anchors[self.paths[:, 0]] for anchors in (fitted.history.causal, self._lawless))
        still = min(map(self._errors, starts), key=np.sum)
        law = self._errors(forecast_along(fitted.model.law, fitted.history.causal, fitted.drive, self.paths))
        line = self._errors(self._lawless[self.paths[:, 0]] + self._trend())
        p_value, effect, interval, blocks = self._gain(law, still)
        details = {"blocks": blocks, "lead": self.lead, "straight_line_effect": self._gain(line, still)[1]}
        return Claim(p_value <= ALPHA, p_value, effect, interval, details=details)

    @torch.no_grad()
    def stimulus_driven(self) -> Claim:
        """A permutation test over circular shifts, which keep the protocol's own structure in time."""
        fitted, description = self.fitted, self.fitted.description
        if not fitted.has_law:
            return _NO_LAW
        if len(never_varied(fitted)) == len(description.protocol_names):
            return Claim(None, reason="the protocol never varied in the training sessions")
        if len(self.blocks) < FEWEST_BLOCKS:
            return too_few(self.blocks, _SHORTEST_BLOCK)
        shifted = self._shifted_protocols()
        if len(shifted) + 1 < 1 / ALPHA:
            return Claim(None, reason="the protocol repeats, so shifting it in time gives too few different ones")
        law = fitted.model.law
        drives = (law.recorded_drive(replace(description, protocol=protocol)) for protocol in shifted)
        true, *others = (
            self._errors(forecast_along(law, self._lawless, drive, self.paths)) for drive in (fitted.drive, *drives)
        )
        totals = np.sum(others, 1)
        p_value = float((1 + (totals <= true.sum() * (1 + 1e-6)).sum()) / (1 + len(totals)))
        _, effect, interval, blocks = self._gain(true, np.mean(others, 0))
        details = {"blocks": blocks, "shifted_error_ratios": (totals / true.sum()).tolist()}
        return Claim(p_value <= ALPHA, p_value, effect, interval, details=details)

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
        p_value, mean, interval = mean_above(ratios)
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

    def _shifted_protocols(self) -> list[Float[np.ndarray, "sessions features"]]:
        """The different protocols among evenly spread shifts. Each subject's shifts come in its own order."""
        description, rng = self.fitted.description, np.random.default_rng(0)
        shares = [rng.permutation(_SHIFTS) + 1 for _ in description.series]
        found = {description.protocol.tobytes(): description.protocol}
        for draw in zip(*shares, strict=True):
            protocol = description.protocol.copy()
            for series, share in zip(description.series, draw, strict=True):
                protocol[series] = np.roll(protocol[series], share * len(series) // (_SHIFTS + 1), 0)
            found.setdefault(protocol.tobytes(), protocol)
        return list(found.values())[1:]
