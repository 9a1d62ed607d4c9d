"""A paired-pulse experiment on three groups of neurons, each with its own stimulation site."""

import numpy as np
import pandas as pd

SITES = ("A", "B", "C")
# The first site, the second, and the delay in seconds. None is a session of rest.
_PROTOCOLS = (("A", "B", 0.01), ("B", "A", 0.01), ("A", "C", 0.01), ("A", "B", 0.025), None)
_SLOT = 0.25  # seconds from one pair to the next
TESTED = 2 / 3  # the share of a session before the pairs, in which the weights are frozen


def pairing_schedule(sessions: int, seconds: float, rng: np.random.Generator) -> list[pd.DataFrame]:
    """Each session's events. Single pulses test the sites in random order, and then pairs condition them.

    A protocol lasts for 2 to 4 sessions, and all are used before any comes again.
    """
    slots = np.arange(_SLOT / 2, seconds - _SLOT, _SLOT)
    tests, pairs = np.split(slots, [round(TESTED * len(slots))])
    schedule: list[pd.DataFrame] = []
    while len(schedule) < sessions:
        for index in rng.permutation(len(_PROTOCOLS)):
            protocol, count = _PROTOCOLS[index], round(rng.uniform(0.5, 1) * len(pairs))
            for _ in range(rng.integers(2, 5)):
                parts: list[tuple[np.ndarray, np.ndarray | str]] = [
                    (tests[::2], rng.permutation(np.resize(SITES, len(tests[::2]))))
                ]
                if protocol:
                    parts += [(pairs[:count], protocol[0]), (pairs[:count] + protocol[2], protocol[1])]
                table = pd.concat(pd.DataFrame({"time": times, "site": sites}) for times, sites in parts)
                schedule.append(table.sort_values("time", ignore_index=True))
    return schedule[:sessions]
