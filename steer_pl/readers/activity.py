"""Which channels are activity. Triggers, the body's other signals and rejected cells are not."""

import re
from dataclasses import replace

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Contents, matching, shifts_apart
from steer_pl.readers.columns import words
from steer_pl.readers.pulses import lines_in
from steer_pl.readers.settings import Reading
from steer_pl.readers.units import unit_in, unit_of

_TRIGGER = re.compile(r"d?trig(ger)?s?|ttl|status|sti|digital|din|dout")
_OTHER = re.compile(
    r"e[ck]g|[hv]?eog|emg|aux|adc|ainp|sync|acc(el(erometer|eration)?)?[xyz]|accel(erometer|eration)?|gyro(scope)?[xyz]?"
    r"|resp(iration)?|breathing|temp(erature)?|spo|pleth|gsr|ergo|battery|vdd|photodiode|speed|velocity|pupil|licks?"
    r"|position|isos(bestic)?|neuropil"
)
_ACCELEROMETER = re.compile(r"acc[ _-]?[xyz]\b", re.I)  # ACC alone is a part of the cortex


def is_trigger(name: str) -> bool:
    return any(map(_TRIGGER.fullmatch, words(name)))


def not_activity(names: list[str], units: dict[str, str]) -> dict[str, str]:
    """The channels whose name or unit shows that they are something else, and what they are."""
    others = {name: "triggers" for name in names if is_trigger(name)}
    for name in (name for name in names if name not in others):
        if any(map(_OTHER.fullmatch, words(name))) or _ACCELEROMETER.search(name):
            others[name] = "no activity"
    if any(unit_of(units.get(name, "")) for name in names if name not in others):
        foreign = (name for name in names if units.get(name, "").strip("- ") and not unit_of(units[name]))
        others = dict.fromkeys(foreign, "no activity") | others
    return others


def activity_among(names: list[str], others: dict[str, str], reading: Reading) -> list[str]:
    """One of the `others` is kept if the settings name it alone, as they would an EMG whose response is wanted."""
    patterns = [reading.channels] if isinstance(reading.channels, str) else reading.channels or ["*"]
    kept = set()
    for found in (matching(names, pattern) for pattern in patterns):
        kept |= {name for name in found if name not in others} or set(found if reading.channels else ())
    return [name for name in names if name in kept]


def listed(others: dict[str, str]) -> list[str]:
    return [
        f"{abridge(name for name in others if others[name] == why)} ({why})" for why in dict.fromkeys(others.values())
    ]


def without_others(contents: Contents, reading: Reading) -> Contents:
    """The triggers among them are handed on as lines of events."""
    driving = matching(names := contents.names, reading.stimulus or "stim*")
    names = [name for name in names if name not in driving]
    others = not_activity(names, contents.units) if contents.clips else {}
    others = (others if len(others) < len(names) else {}) | contents.rejected
    kept = activity_among(names, others, reading)
    if names and not kept and not reading.channels:
        raise SteerError(
            f"it has only {abridge(listed(others))}. Leave it out, or name some with --data.read.channels."
        )
    quantities = {
        unit.quantity: name for name in kept if (unit := unit_of(unit_in(name) or contents.units.get(name, "")))
    }
    if len(quantities) > 1 and not reading.channels:
        kinds = " and ".join(f"{name} is a {quantity}" for quantity, name in quantities.items())
        raise SteerError(f"{kinds}. Name the activity with --data.read.channels, and any --data.read.stimulus.")
    if not (left := {name: others[name] for name in names if name in others and name not in kept}):
        return contents
    if triggers := [name for name, why in left.items() if why == "triggers"]:  # each trial may have a clock of its own
        shifts = shifts_apart([(clip.start, clip.stop) for clip in contents.clips])
        clips = [replace(clip, start=clip.start + shift) for clip, shift in zip(contents.clips, shifts, strict=True)]
        contents = replace(contents, clips=clips)
    lines = lines_in(contents.clips, triggers)
    for line in lines:
        del left[line.source]
    dropped = {*left, *(line.source for line in lines)}
    contents = contents.renamed({name: name for name in contents.names if name not in dropped})
    return replace(contents, lines=contents.lines + lines, passed_over=contents.passed_over + listed(left))
