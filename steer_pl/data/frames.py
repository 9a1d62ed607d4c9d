"""DataFrames go by the names of their columns, never by their order."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from steer_pl.errors import SteerError, abridge


def by_name(values: Any, names: Sequence[Any] | None, kind: str) -> tuple[Any, Sequence[Any] | None]:
    """`values` with the columns of all its DataFrames in one order, and the names in that order.

    Given `names` choose the order if they are the columns' own. If they are all new, they rename the first frame's.
    """
    frames = _frames(values)
    if not frames:
        return values, names
    order = [str(column) for column in frames[0]]
    wanted = order if names is None else [str(name) for name in names]
    if sorted(wanted) == sorted(order):
        order = wanted
    elif any(name in order and order.index(name) != place for place, name in enumerate(wanted)):
        raise SteerError(f"{kind} has the columns {abridge(order)}, but its names are {abridge(wanted)}. Match them.")
    if len(set(order)) < len(order):
        raise SteerError(f"{kind} has two columns of one name among {abridge(order)}. Make them distinct.")

    def ordered(part: Any) -> Any:
        if not _is_named(part):
            return [ordered(inner) for inner in part] if _frames(part) else part
        if sorted(map(str, part)) != sorted(order):
            raise SteerError(
                f"one part of {kind} has the columns {abridge(part)}, and another {abridge(order)}. Give all the "
                "same columns, with NaN in those that are missing."
            )
        return part.rename(columns=str)[order].to_numpy()

    return ordered(values), wanted


def _is_named(part: Any) -> bool:
    return isinstance(part, pd.DataFrame) and not isinstance(part.columns, pd.RangeIndex)


def _frames(values: Any, depth: int = 2) -> list[pd.DataFrame]:
    """Those of sessions and of trials."""
    if isinstance(values, list | tuple) and depth:
        return [frame for part in values for frame in _frames(part, depth - 1)]
    return [values] if _is_named(values) else []
