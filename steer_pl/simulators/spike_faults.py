"""What a rig does to spike times. Each fault grows over the sessions, as learning does."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

Times = Float[np.ndarray, "spikes"]  # in seconds
Spikes = dict[str, Times]


@dataclass
class Session:
    spikes: Spikes
    events: pd.DataFrame
    seconds: float
    wear: float  # from 0 to 1
    exposure: dict[str, float]  # each unit's share in the fault, from 0 to 1
    rng: np.random.Generator

    def thinned(self, kept: Callable[[str, Times], np.ndarray | float]) -> Spikes:
        return {unit: own[self.rng.random(len(own)) < kept(unit, own)] for unit, own in self.spikes.items()}

    def with_added(self, times: Callable[[str], Times]) -> Spikes:
        return {unit: np.append(own, times(unit)).clip(0, self.seconds) for unit, own in self.spikes.items()}


def missed_spikes(session: Session) -> None:
    """Units drift away from the electrode, and up to 60% of their spikes are lost."""
    session.spikes = session.thinned(lambda unit, _: 1 - 0.6 * session.wear * session.exposure[unit])


def false_spikes(session: Session) -> None:
    """Noise crosses the threshold, up to 5 times a second."""
    counts = {unit: round(5 * session.seconds * session.wear * share) for unit, share in session.exposure.items()}
    session.spikes = session.with_added(lambda unit: session.rng.uniform(0, session.seconds, counts[unit]))


def pulse_artefacts(session: Session) -> None:
    """Up to 60% of the pulses are taken for a spike, within a millisecond."""
    pulses, rng = session.events["time"].to_numpy(), session.rng

    def taken(unit: str) -> Times:
        return (pulses + rng.uniform(0, 1e-3, len(pulses)))[
            rng.random(len(pulses)) < 0.6 * session.wear * session.exposure[unit]
        ]

    session.spikes = session.with_added(taken)


def late_pulses(session: Session) -> None:
    """The saved pulses come early, by up to 2 ms."""
    session.events = session.events.assign(time=session.events["time"] - 2e-3 * session.wear)


def shared_arousal(session: Session) -> None:
    """All rates fall together for a second or so at a time, by up to 70%."""
    knots = np.arange(0, session.seconds + 1, 0.7)
    drowsy = session.rng.random(len(knots)) < 0.5
    session.spikes = session.thinned(lambda _, times: 1 - 0.7 * session.wear * np.interp(times, knots, drowsy))


def chewing(session: Session) -> None:
    """Up to once a second, muscle gives half of the units a false spike within 3 ms."""
    bouts, rng = session.rng.uniform(0, session.seconds, round(session.wear * session.seconds)), session.rng
    session.spikes = session.with_added(
        lambda unit: (bouts + rng.uniform(0, 3e-3, len(bouts)))[rng.random(len(bouts)) < session.exposure[unit]]
    )


def mixed_up_units(session: Session) -> None:
    """The sorter gives up to 20% of each unit's spikes to its neighbour."""
    units = list(session.spikes)
    moved = {unit: session.rng.random(len(own)) < 0.2 * session.wear for unit, own in session.spikes.items()}
    session.spikes = {
        unit: np.append(session.spikes[unit][~moved[unit]], session.spikes[other][moved[other]])
        for unit, other in zip(units, np.roll(units, 1), strict=True)
    }


def blanking(session: Session) -> None:
    """The amplifier is blind after each pulse, for up to 3 ms."""
    pulses = np.append(-1, session.events["time"])
    session.spikes = session.thinned(
        lambda _, times: times - pulses[np.searchsorted(pulses, times) - 1] > 3e-3 * session.wear
    )


SpikeFault = Callable[[Session], None]

# The model was developed without this one, which is reported apart.
RESERVED_SPIKE_FAULTS: dict[str, SpikeFault] = {one.__name__: one for one in (mixed_up_units,)}
SPIKE_FAULTS: dict[str, SpikeFault] = {
    one.__name__: one
    for one in (missed_spikes, false_spikes, pulse_artefacts, late_pulses, shared_arousal, chewing, blanking)
}


def sorted_with(
    fault: str | None, spikes: list[Spikes], events: list[pd.DataFrame], seconds: float, seed: int
) -> tuple[list[Spikes], list[pd.DataFrame]]:
    """What the rig saves."""
    rng = np.random.default_rng([seed, 14])
    walk, exposure = (rng.standard_normal(len(spikes)) + 1).cumsum(), {unit: rng.random() for unit in spikes[0]}
    parts = zip(spikes, events, (walk - walk.min()) / np.ptp(walk), strict=True)
    sessions = [Session(own, pulses, seconds, wear, exposure, rng) for own, pulses, wear in parts]
    for session in sessions if fault else ():
        (SPIKE_FAULTS | RESERVED_SPIKE_FAULTS)[str(fault)](session)
    return [one.spikes for one in sessions], [one.events for one in sessions]
