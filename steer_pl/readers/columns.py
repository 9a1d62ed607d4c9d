"""What the name of a table's column says that it holds."""

import re
from functools import lru_cache

import numpy as np

from steer_pl.data.names import folded
from steer_pl.readers.tables import Table, plain

_SECONDS_PER = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "[uμ]s|[uμ]secs?|microseconds?": 1e-6,
    "ns|nanoseconds?": 1e-9,
    "mins?|minutes?": 60.0,
}
_IN_UNIT = rf"(_in)?_?[(\[/]?({'|'.join(_SECONDS_PER)})?[)\]]?"
_NUMBERED = r"(_?(id|ids|no\.?|nr|num|number|idx|index|name|label|#))?"
_ROLES = {
    "time": rf"((spike|frame|elapsed|sample|relative)_?)?(t|times?|time_?stamps?|date_?time|date){_IN_UNIT}"
    r"|(milli)?seconds?|m?secs?|ms",
    "subject": rf"(subject|subj|animal|mouse|rat|culture|participant){_NUMBERED}",
    "session": rf"(session|sess|ses|day|week|recording){_NUMBERED}",
    "trial": rf"(trial|sweep|epoch|repeat|repetition){_NUMBERED}",
    "unit": rf"(unit|cluster|neuron|cell|roi){_NUMBERED}",
    "electrode": rf"(electrode|tetrode|channel|chan|ch){_NUMBERED}",
    "counter": rf"|#|id|index|idx|unnamed:_\d+|(frame|sample|row|volume)s?{_NUMBERED}|(frame|sample)_?count(er)?",
    "flag": r"is_\w+|valid|flags?|bad|good|rejected|accepted|artef?i?f?act|markers?|events?|condition|group|status",
}


# For headings of several everyday words, such as "Name of the animal": those that give a role, and those that may join.
ANIMALS = (
    "subject",
    "subj",
    "sub",
    "animal",
    "mouse",
    "rat",
    "monkey",
    "fly",
    "fish",
    "culture",
    "slice",
    "dish",
    "patient",
    "participant",
)
_SESSIONS = {"session", "sess", "ses", "day", "week", "visit", "timepoint"}
_PHRASES = {
    "subject": {*ANIMALS},
    "date": {"date"},
    "trial": {"trial", "sweep", "block"},
    "session": {*_SESSIONS, "recording"},
}
_QUALIFIERS = {
    "recording",
    "recorded",
    "experiment",
    "experimental",
    "imaging",
    "session",
    "acquisition",
    "test",
    "study",
}
_FILLERS = {
    "of",
    "the",
    "on",
    "id",
    "ids",
    "no",
    "nr",
    "num",
    "number",
    "name",
    "label",
    "code",
    "identifier",
    "tag",
    "index",
    "idx",
}


def role_of(name: str) -> str | None:
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, plain(name))), None)


def everyday_role_of(name: str) -> str | None:
    own = set() if re.search(r"\d", name) else essential_words(name)  # rat_1 could head a trace
    return next((role for role, keys in _PHRASES.items() if own & keys and own <= keys | _QUALIFIERS), None)


@lru_cache(maxsize=1 << 14)
def words(name: str) -> list[str]:
    """Of "A1_AUX1" they are a and aux, and of "AnimalID" animal and id."""
    return re.findall(r"[^\W\d_]+", folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)))


def essential_words(name: str) -> set[str]:
    return set(words(re.sub(r"[(\[].*", "", name))) - _FILLERS


def is_a_note(name: str) -> bool:
    return words(name)[:1] in (["note"], ["notes"], ["comment"], ["comments"], ["remark"], ["remarks"])


def in_seconds(table: Table, column: int) -> np.ndarray:
    times, are_dates = table.times(column)
    return times * (86_400 if are_dates else seconds_per_unit(plain(table.names[column])))


def seconds_per_unit(name: str) -> float:
    """Of a column whose plain name ends in its unit, such as time_ms or duration_(us)."""
    ending = r"(^|[_(\[/]|time)({})[)\]]?_?$"
    return next((size for unit, size in _SECONDS_PER.items() if re.search(ending.format(unit), name)), 1.0)
