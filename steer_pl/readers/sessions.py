"""Which files make which session, and the order of the sessions."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from steer_pl.data.stimulations import Stimulation
from steer_pl.readers.clips import Span, natural_key

WHOLE: list[Span] = [(math.nan, math.nan)]
_STAGES = ("baseline|naive", "pre|before", "during", "post|after", "washout|recovery|follow[ _-]?up")
STAGE = rf"(?<![a-z])(?:{'|'.join(_STAGES)})(?![a-z])"


@dataclass
class Session:
    name: str
    subject: str = ""
    group: str = ""
    time: float = math.nan
    protocol: dict[str, float] = field(default_factory=dict)
    files: dict[Path, list[Span]] = field(default_factory=dict)
    simulated: bool = False
    events: dict[Path, list[Path]] = field(default_factory=dict)  # the tables of pulses of each file
    unit_map: Path | None = None
    condition: str = ""
    outcomes: dict[str, float] = field(default_factory=dict)


class Schedule(NamedTuple):
    """What was recorded, and what was given in between."""

    sessions: list[Session]
    stimulations: Sequence[Stimulation] = ()
    time_unit: str = ""


def session_key(name: str) -> list[Any]:
    """day2 comes before day10, and "pre" before "post"."""
    name = name.casefold()
    for rank, stage in enumerate(_STAGES):
        name = re.sub(rf"(?<![a-z])({stage})(?![a-z])", chr(rank + 1) if rank < 2 else chr(0xFFF0 + rank), name)
    return natural_key(name)


def skeleton(name: str) -> str:
    """Names with one skeleton differ only in what tells their order."""
    return re.sub(rf"\d+|{STAGE}", "#", name.casefold())


def natural_order(names: list[str]) -> list[int]:
    """Names that tell their order go by it. Others stay as they are listed."""
    telling = all(re.fullmatch(rf"({STAGE})[ _-]?\d*", name.casefold()) for name in names)
    counted = len({re.sub(r"\d+", "#", name.casefold()) for name in names}) == 1
    by_text = names == sorted(names) and len({*map(skeleton, names)}) == 1
    if counted or by_text or (telling and names == sorted(names)):
        return sorted(range(len(names)), key=lambda index: session_key(names[index]))
    return list(range(len(names)))
