"""When the sessions took place, by the dates in their names and in their files' headers."""

import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pandas as pd
from jaxtyping import Float

from steer_pl.errors import SteerError, SteerWarning, abridge
from steer_pl.readers.sessions import Session, session_key, skeleton
from steer_pl.readers.text import stem_of

_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_CLOCK = (
    r"(?:[ _T-]+(?P<h>[01]\d|2[0-3])[-_:.h]?(?P<min>[0-5]\d)[-_:.m]?(?P<s>[0-5]\d)|[ _T](?P<H>\d\d)[:h](?P<M>\d\d))?"
)
# A spelling, and the orders of year, month and day that it could have.
_SPELLINGS = (
    (r"((?:19|20)\d\d)[-_. /](\d\d?)[-_. /](\d\d?)", ("ymd",)),
    (r"(\d\d?)[-_. /](\d\d?)[-_. /]((?:19|20)\d\d)", ("dmy", "mdy")),
    (rf"((?:19|20)\d\d)[-_. ]?({_MONTH})[a-z]*[-_. ]?(\d\d?)", ("ymd",)),
    (rf"(\d\d?)[-_. ]?({_MONTH})[a-z]*[-_. ]?(\d{{4}}|\d\d)", ("dmy",)),
    (rf"({_MONTH})[a-z]*[-_. ]?(\d\d?)[-_., ]+(\d{{4}})", ("mdy",)),
    (r"((?:19|20)\d\d)(\d\d)(\d\d)", ("ymd",)),
    (r"(\d\d)(\d\d)(20\d\d)", ("dmy", "mdy")),
    (r"(\d\d)[-.](\d\d)[-.](\d\d)", ("ymd", "dmy", "mdy")),
    (r"(\d\d)(\d\d)(\d\d)", ("ymd", "dmy", "mdy")),
)
_PATTERNS = [(re.compile(rf"(?<!\d){one}{_CLOCK}(?!\d)", re.I), orders) for one, orders in _SPELLINGS]
_MINUTE, _HOUR = 1 / (24 * 60), 1 / 24


def day_of(moment: datetime | None) -> list[float]:
    """In days since 1970, if there is one."""
    return [] if moment is None else [moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() / 86_400]


def date_in(name: str) -> str:
    return next(("-".join(found.groups()[:3]) for pattern, _ in _PATTERNS if (found := pattern.search(name))), "")


def dates_in(names: list[str], day_first: bool | None) -> Float[np.ndarray, "names"] | None:
    """In days since 1970, if every name has one."""
    for pattern, orders in _PATTERNS:
        found = [match for name in names if (match := pattern.search(name))]
        readings = {order: days for order in orders if len(found) == len(names) and (days := _read(found, order))}
        if len(orders) > 2:  # of three pairs of digits, the year is the one that changes least
            years = {order: len({match[order.index("y") + 1] for match in found}) for order in readings}
            readings = {order: days for order, days in readings.items() if years[order] == min(years.values()) < 4}
        if len({tuple(np.subtract(days, days[0])) for days in readings.values()}) > 1:
            if (wanted := {True: "dmy", False: "mdy", None: ""}[day_first]) not in readings:
                raise SteerError(
                    f"the date in {names[0]} could have the day or the month first. Set --data.read.day_first to true "
                    "or false, or write dates as 2024-01-31."
                )
            return np.array(readings[wanted])
        if readings:
            return np.array(next(iter(readings.values())))
    return None


def _read(found: list[re.Match[str]], order: str) -> list[float] | None:
    with suppress(ValueError):
        days = []
        for match in found:
            year, month, day = (match[order.index(part) + 1].lower() for part in "ymd")
            number = int(month) if month.isdecimal() else _MONTH.split("|").index(month) + 1
            clock = (int(part or 0) for part in (match["h"] or match["H"], match["min"] or match["M"], match["s"]))
            days += day_of(datetime(int(year) + 2000 * (len(year) == 2), number, int(day), *clock))  # type: ignore[arg-type]
        return days
    return None


def session_days(
    sessions: list[Session], headers: Float[np.ndarray, "sessions"], day_first: bool | None
) -> Float[np.ndarray, "sessions"] | None:
    """A name's date wins over a header's, which may be that of an export. Where they agree, headers add the hour."""
    subjects = _subjects(sessions)
    files = [stem_of(next(iter(session.files))) if session.files else "" for session in sessions]
    trusted = headers if are_apart(headers, sessions) else None
    try:
        named = dates_in([session.name for session in sessions], day_first)
        named = dates_in(files, day_first) if named is None else named
    except SteerError:
        if trusted is None:
            raise
        return trusted
    if named is None or (trusted is not None and np.abs(trusted - named).max() < 2):
        return trusted
    if all(len({*named[subjects == own]}) == 1 for own in set(subjects)):  # it may be the date of the surgery
        return trusted
    for own in pd.DataFrame({"subject": subjects, "day": named}).groupby(["subject", "day"]).indices.values():
        names = [sessions[index].name for index in own]
        if len({*map(skeleton, names)}) > 1:
            raise SteerError(
                f"the sessions {abridge(names)} have one date, and their names do not tell their order. Number them, "
                "or give their times in a manifest."
            )
        named[sorted(own, key=lambda index: session_key(sessions[index].name))] += _HOUR * np.arange(len(own))
    return named


def order_by(days: np.ndarray, sessions: list[Session]) -> list[int]:
    order = np.lexsort([days, _subjects(sessions)]).tolist()
    if order != sorted(order):
        message = f"The dates in the files put the sessions in the order {abridge(sessions[k].name for k in order)}."
        warnings.warn(f"{message} If that is wrong, set --data.read.file_dates false.", SteerWarning, stacklevel=1)
    return order


def _subjects(sessions: list[Session]) -> np.ndarray:
    return pd.factorize(np.array([session.subject for session in sessions]))[0]


def are_apart(days: np.ndarray, sessions: list[Session]) -> bool:
    """Dates within a minute of each other are only when the files were made."""
    order = np.lexsort([days, subjects := _subjects(sessions)])
    return not np.isnan(days).any() and not (np.diff(days[order])[np.diff(subjects[order]) == 0] < _MINUTE).any()
