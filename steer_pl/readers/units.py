"""Units of measurement: reading them, and converting to one for all channels and sessions."""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from steer_pl.data.names import folded
from steer_pl.errors import SteerError
from steer_pl.readers.clips import Clip, channel_key

_POWERS = {"": 0, "m": -3, "milli": -3, "u": -6, "μ": -6, "micro": -6, "n": -9, "nano": -9, "p": -12, "pico": -12}
_QUANTITIES = {"voltage": "v|volts?", "current": "a|amps?|amperes?", "power": "w|watts?"}
# A lone letter after an underscore is more likely a label, as in stim_A.
_ENDING = re.compile(r"(?<=[(\[])[^()\[\]]+(?=[)\]]$)|(?<=[_ /])[muµμnp][VAW]$")


class Unit(NamedTuple):
    quantity: str
    power: int  # of ten


def unit_of(spelling: str) -> Unit | None:
    for quantity, pattern in _QUANTITIES.items():
        if found := re.fullmatch(f"({'|'.join(_POWERS)}) ?({pattern})", folded(spelling).strip(" ()[]")):
            return Unit(quantity, _POWERS[found[1]])
    return None


def unit_in(name: str) -> str:
    """Of a heading such as "Vm (mV)" or amplitude_uA."""
    return (
        found[0] if (found := _ENDING.search(normalize("NFKC", name))) and unit_of(found[0]) and found[0] != "a" else ""
    )


def factor(given: str, wanted: str) -> float:
    """It is 1 unless both are known units of one quantity."""
    a, b = unit_of(given), unit_of(wanted)
    return 10.0 ** (a.power - b.power) if a and b and a.quantity == b.quantity else 1.0


class CommonUnits:
    """Of each quantity, the unit that the first file mostly has. The activity and the stimulus each have their own."""

    def __init__(self) -> None:
        self.chosen: dict[tuple[str, str], str] = {}
        self.quantities: dict[tuple[str, str], str] = {}
        self.labels: set[str] = set()

    @property
    def label(self) -> str:
        """The activity's unit, if there is one for all of it."""
        return next(iter(self.labels)) if len(self.labels) == 1 else ""

    def converted(self, clip: Clip, units: dict[str, str], subject: str) -> Clip:
        names, factors = self._conversion("activity", clip.names, units, subject)
        clip = replace(clip, samples=_scaled(clip.samples, factors), names=names)
        if clip.stimulus is not None:
            names, factors = self._conversion("stimulus", clip.stimulus_names, units, subject)
            clip = replace(clip, stimulus=_scaled(clip.stimulus, factors), stimulus_names=names)
        if clip.events is not None and len(sites := list(clip.events["site"].unique())):
            by_site = dict(zip(sites, self._conversion("stimulus", sites, units, subject)[1], strict=True))
            amplitudes = clip.events["amplitude"] * clip.events["site"].map(by_site)
            clip = replace(clip, events=clip.events.assign(amplitude=amplitudes))
        return clip

    def _conversion(
        self, role: str, names: list[str], units: dict[str, str], subject: str
    ) -> tuple[list[str], list[float]]:
        given = [unit_in(name) or units.get(name, "") for name in names]
        known = {spelling: unit_of(spelling) for spelling, _ in Counter(sorted(given)).most_common()}
        wanted = {own: self.chosen.setdefault((role, unit.quantity), own) for own, unit in known.items() if unit}
        for name, own in zip(names, given, strict=True):
            if (unit := known[own]) and role == "activity":
                earlier = self.quantities.setdefault((subject, channel_key(name)), unit.quantity)
                if earlier != unit.quantity:
                    raise SteerError(f"{name} is a {unit.quantity}, and earlier a {earlier}. Read such sessions apart.")
        if role == "activity":
            self.labels |= {wanted.get(own, own) for own in known}
        factors = {own: factor(own, wanted.get(own, own)) for own in known}
        renamed = [
            _ENDING.sub(wanted[own], name) if unit_in(name) else name for name, own in zip(names, given, strict=True)
        ]
        return renamed, [factors[own] for own in given]


def _scaled(values: np.ndarray, factors: list[float]) -> np.ndarray:
    return values if set(factors) <= {1} else values * np.array(factors, np.float32)
