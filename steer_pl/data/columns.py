"""Sessions of subjects who each have columns of their own, laid out side by side by the columns' names."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from steer_pl.data.frames import by_name
from steer_pl.errors import SteerError, abridge


class Widened(NamedTuple):
    values: Any
    names: Sequence[Any] | None
    own_names: dict[str, list[str]]  # of each subject, if they differ


def widened(values: Any, names: Any, subjects: Sequence[Any] | None, kind: str, absent: float) -> Widened:
    """With a column for every name that any subject has, which is `absent` in the sessions of those who lack it.

    `names` may map each subject to its own. Of a plain list, a subject with fewer columns takes the first.
    """
    owners = [] if subjects is None else [str(subject) for subject in subjects]
    names = {str(subject): own for subject, own in names.items()} if isinstance(names, Mapping) else names
    if isinstance(names, dict) and set(names) != set(owners):
        raise SteerError(f"The names of {kind} are for {abridge(names)}. Give each of the subjects its own, or a list.")
    listed = isinstance(values, list | tuple) and len(values) == len(owners) and len(set(owners)) > 1
    if not isinstance(names, dict) and not (listed and len({_columns(session) for session in values}) > 1):
        return Widened(*by_name(values, names, kind), {})
    if values is None or len(values) != len(owners):
        raise SteerError(f"subjects has {len(owners)} entries. Give {kind} as many sessions.")

    sessions: dict[int, Any] = {}
    own_names = {}
    for subject in dict.fromkeys(owners):
        places = [place for place, owner in enumerate(owners) if owner == subject]
        given = names[subject] if isinstance(names, dict) else None
        own, given = by_name([values[place] for place in places], given, f"{kind} of subject {subject}")
        widths = {len(_columns(session)) for session in own}
        if given is None:
            prefix = "stimulus" if kind == "stimulus" else "channel"
            given = ([f"{prefix}_{index + 1}" for index in range(max(widths))] if names is None else names)[
                : max(widths)
            ]
        own_names[subject] = [str(name) for name in given]
        if widths != {len(set(own_names[subject]))}:
            raise SteerError(
                f"{kind} of subject {subject} has {' or '.join(map(str, sorted(widths)))} columns, and "
                f"{len(set(own_names[subject]))} distinct names. Give all its sessions a column for each name, with "
                "NaN in those that are missing."
            )
        sessions |= dict(zip(places, own, strict=True))
    column = {name: index for index, name in enumerate(dict.fromkeys(sum(own_names.values(), [])))}

    def placed(part: Any, columns: list[int]) -> Any:
        if has_trials(part):
            return [placed(trial, columns) for trial in part]
        whole = np.full((len(part), len(column)), absent, np.float32)
        try:
            whole[:, columns] = np.ma.filled(np.ma.asarray(part, np.float32), absent)
        except (TypeError, ValueError) as error:
            raise SteerError(f"{kind} is not a rectangular array of numbers ({error}).") from error
        return whole

    laid_out = [placed(sessions[k], [column[name] for name in own_names[owner]]) for k, owner in enumerate(owners)]
    return Widened(laid_out, list(column), own_names)


def out_of_order(own_names: Mapping[str, list[str]], names: list[str]) -> dict[str, list[str]]:
    """Of the subjects whose own order is not that of `names`."""
    place = {name: index for index, name in enumerate(names)}
    return {
        subject: own for subject, own in own_names.items() if own != sorted(own, key=lambda one: place.get(one, -1))
    }


def has_trials(session: Any) -> bool:
    return hasattr(session, "__len__") and len(session) > 0 and np.ndim(next(iter(session))) == 2


def _columns(session: Any) -> frozenset[Any]:
    """A DataFrame's names, or an array's positions."""
    if has_trials(session):
        return _columns(next(iter(session)))
    if hasattr(session, "columns"):
        return frozenset(session.columns)
    return frozenset(range(np.size(session[0]) if hasattr(session, "__len__") and len(session) else 0))
