"""How a list of sessions stands to a run's: which it adds, repeats, changes and leaves out."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from steer_pl.data.description import Description, varied
from steer_pl.data.digests import same_values
from steer_pl.data.split import Sessions
from steer_pl.data.stimulations import DAYS


@dataclass(frozen=True)
class Revision:
    old: Description
    new: Description
    known: dict[int, int]  # from a session's place in the list to its place in the run
    changed: dict[int, list[str]]  # what differs in each of those

    @property
    def added(self) -> Sessions:
        return np.array([place for place in range(len(self.new.times)) if place not in self.known], int)

    @property
    def unlisted(self) -> Sessions:
        return np.setdiff1d(np.arange(len(self.old.times)), list(self.known.values()))

    @property
    def changes(self) -> list[str]:
        return [f"{label(self.new, place)} ({', '.join(kinds)})" for place, kinds in self.changed.items()]

    def only_added(self) -> Description:
        """On the run's clock, and still without names if they had none."""
        added, shift = self.new.of_sessions(self.added), self.shift()
        numbers = [str(index + 1) for index in range(len(added.times))]
        return replace(
            added,
            session_names=numbers if merely_numbered(self.new) else added.session_names,
            times=added.times + shift,
            stimulations=[one._replace(time=one.time + shift) for one in added.stimulations],
        )

    def shift(self) -> float:
        """From the list's clock to the run's. Dates count from the first that is listed, so the two may differ."""
        differences = [self.old.times[old] - self.new.times[new] for new, old in self.known.items()]
        return float(np.median(differences)) if differences and self.new.time_unit == DAYS else 0.0


def label(description: Description, session: int) -> str:
    subject = description.subjects[session] * (len(description.subject_names) > 1)
    return f"{subject} {description.session_names[session]}".strip()


def merely_numbered(description: Description) -> bool:
    """As sessions are that were given no names."""
    return description.session_names == [str(index + 1) for index in range(len(description.times))]


def revision(old: Description, old_digests: list[str], new: Description, digests: list[str], timed: bool) -> Revision:
    """A session is known by its subject and its values, or else by its subject and its name.

    An old digest is empty where the run does not have it.
    """
    places = {key: place for place, key in enumerate(zip(old.subjects, old.session_names, strict=True))}
    keys = enumerate(zip(new.subjects, new.session_names, strict=True))
    by_name = {place: places[key] for place, key in keys if key in places}
    known = {place: own for place, own in by_name.items() if same_values(old_digests[own], digests[place])}
    for place in (place for place in range(len(digests)) if place not in known):
        equal = (own for own, digest in enumerate(old_digests) if same_values(digest, digests[place]))
        free = [own for own in equal if old.subjects[own] == new.subjects[place] and own not in known.values()]
        if free:
            known[place] = free[0]
    if not merely_numbered(new) or _numbers_tell(old, old_digests, new, by_name, known):
        known |= {place: own for place, own in by_name.items() if place not in known and own not in known.values()}
    found = Revision(old, new, dict(sorted(known.items())), {})
    old_protocol, protocol = (pd.DataFrame(one.protocol, columns=one.protocol_names) for one in (old, new))
    old_protocol, protocol = (one.to_numpy() for one in old_protocol.align(protocol, "inner", axis=1))
    shift = found.shift()
    for place, own in found.known.items():
        differs = {
            "recording": old_digests[own] not in ("", digests[place]),
            "name": not merely_numbered(new) and old.session_names[own] != new.session_names[place],
            "protocol": not np.allclose(old_protocol[own], protocol[place], 1e-5, 0),
            "time": timed and not np.isclose(old.times[own], new.times[place] + shift, 0, 1e-6),
            "group": new.groups[place] not in ("", old.groups[own]),
        }
        if any(differs.values()):
            found.changed[place] = [kind for kind, yes in differs.items() if yes]
    return found


def _numbers_tell(
    old: Description, old_digests: list[str], new: Description, by_name: dict[int, int], known: dict[int, int]
) -> bool:
    """Sessions that merely count from 1 are the run's first ones only if their values or their protocols agree."""
    if known:
        return all(by_name.get(place) == own for place, own in known.items())
    protocol, old_protocol = new.protocol[list(by_name)], old.protocol[list(by_name.values())]
    if len(by_name) < len(old.times) or protocol.shape != old_protocol.shape:
        return False
    return np.allclose(protocol, old_protocol, 1e-5, 0) and (bool(varied(protocol).any()) or not any(old_digests))
