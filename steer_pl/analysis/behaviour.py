"""Behaviour in forecasts and designs, where it was found to go with a subject's change."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats
from torch import Tensor

from steer_pl.analysis.measures import Measured
from steer_pl.analysis.outcomes import links_table, predictors_of
from steer_pl.analysis.outlook import Outlook
from steer_pl.analysis.verdicts.claims import ALPHA
from steer_pl.errors import SteerError, abridge
from steer_pl.finishing.uncertainty import ONE_SIDED

_LATEST = 3  # measurements, from which a subject's present level is taken


@dataclass(frozen=True)
class Behaviour:
    subject: Measured
    links: list[dict[str, Any]]

    @property
    def linked(self) -> pd.DataFrame:
        """The surest link of each outcome that has one, and that was measured in this subject."""
        table, known = links_table(self.links), pd.DataFrame(self.subject.labels.outcomes).dropna(axis=1, how="all")
        table = table[(table["p_value"] <= ALPHA) & table["outcome"].isin(known)].sort_values("p_value")
        if len(table):
            table = table[table["predictor"].isin(predictors_of(self.subject))]
        return table.drop_duplicates("outcome").set_index("outcome")

    def forecast(self, outlook: Outlook) -> pd.DataFrame:
        """The present level, moved along the link. What time and dose do on their own is not carried forward."""
        tables, sessions = [], np.arange(len(outlook.scales))
        for outcome, link in self.linked.iterrows():
            level, level_error = self._present(str(outcome), link)
            now = self._predictor(link["predictor"], self.subject.fitted.scales[-1:])
            moved = (self._predictor(link["predictor"], outlook.scales) - now).numpy()
            drawn = outlook.drawn_scales(sessions)
            spread = self._predictor(link["predictor"], drawn.flatten(0, 1)).view(len(drawn), -1).std(0).numpy()
            slope_error = (link["upper"] - link["lower"]) / 2 / stats.t.isf(ALPHA / 2, link["subjects"] - 1)
            half = ONE_SIDED * np.sqrt(level_error**2 + (link["estimate"] * spread) ** 2 + (slope_error * moved) ** 2)
            middle = level + link["estimate"] * moved
            ends = {"estimate": middle, "lower": middle - half, "upper": middle + half}
            tables.append(pd.DataFrame({"future_session": sessions + 1, "outcome": outcome} | ends))
        columns = ["future_session", "outcome", "estimate", "lower", "upper"]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=columns)

    def target(self, wanted: Any) -> np.ndarray:
        """The change that goes with this outcome: more or less of the subject's own change so far."""
        if not isinstance(wanted, Mapping) or len(wanted) != 1 or not _is_finite(*wanted.values()):
            raise SteerError(f"outcome is {wanted!r}. Give one name with the value to aim at, as in {{'score': 12}}.")
        ((outcome, value),), linked, scales = wanted.items(), self.linked, self.subject.fitted.scales
        if outcome not in linked.index:
            raise SteerError(
                f"The outcome {outcome!r} was not shown to go with the change, or was never measured in this subject. "
                f"Those that can be aimed at are: {abridge(linked.index) or 'none'}."
            )
        link = linked.loc[outcome]
        first, now = self._predictor(link["predictor"], scales[[0, -1]]).tolist()
        if now == first:
            raise SteerError(
                f"This subject has shown no change, so there is no way to {outcome} that could be followed."
            )
        further = (float(value) - self._present(outcome, link)[0]) / link["estimate"] / (now - first)
        if further < -1 and link["predictor"] != "response":
            raise SteerError(f"{outcome} = {value:g} lies beyond undoing the whole change. Aim at a nearer value.")
        return (scales[-1] + further * (scales[-1] - scales[0])).numpy()

    def _present(self, outcome: str, link: pd.Series) -> tuple[float, float]:
        """The outcome's level at the last session, and its error."""
        values, changes = (
            np.array(self.subject.labels.outcomes[outcome]),
            predictors_of(self.subject)[link["predictor"]],
        )
        levels = (values + link["estimate"] * (changes[0][-1] - changes[0]))[~np.isnan(values)]
        spread = levels.std(ddof=1) if len(levels) > 1 else np.nan
        return float(levels[-_LATEST:].mean()), float(spread / np.sqrt(len(levels[-_LATEST:])))

    def _predictor(self, name: str, scales: Float[Tensor, "rows rank"]) -> Float[Tensor, "rows"]:
        if name == "response":
            return self.subject.response_of(scales, self.subject.last_drift(len(scales)))
        return self.subject.size_of(name, scales - self.subject.fitted.scales[0])


def _is_finite(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and bool(np.isfinite(value))
