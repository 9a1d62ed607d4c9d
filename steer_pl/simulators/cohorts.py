"""The two commonest experiments: several animals with different cells, and one recording before an induction and one
after. Both use the circuits and rules of `Experiment`, seen through noise of a quarter of the activity's spread."""

from typing import Any

import numpy as np
from jaxtyping import Float

from steer_pl.data.recordings import Recordings
from steer_pl.simulators import instruments
from steer_pl.simulators.experiment import AMPLITUDES, Experiment
from steer_pl.simulators.rate_circuit import Form

NOISE = 0.25
INDUCTION_SESSIONS = 10

Connectivity = Float[np.ndarray, "sessions units units"]


def simulate_cohort(
    form: Form, rule: str, seed: int, stimulated: int = 4, sham: int = 4
) -> tuple[Recordings, dict[str, Connectivity]]:
    """Each animal has 10 to 16 cells, named from "unit 1" on, and 8 to 12 sessions. A sham animal gets the same kind
    of pulses, and learns nothing. Returns each animal's true weights too."""
    rng, truth = np.random.default_rng([seed, 11]), {}
    activity, stimulus, protocol, subjects, groups = (list[Any]() for _ in range(5))
    for index, group in enumerate(["stimulated"] * stimulated + ["sham"] * sham):
        units, sessions = int(rng.integers(10, 17)), int(rng.integers(8, 13))
        experiment = Experiment(form, rule, 1000 * seed + index, size=group != "sham", units=units, stimuli=2)
        simulation, weights = experiment.run(experiment.blocks(sessions))
        assert simulation.stimulus is not None and simulation.protocol is not None
        truth[name := f"animal {index + 1}"] = weights[..., :units]
        activity += list(instruments.with_noise(simulation.activity, rng, NOISE))
        stimulus, protocol = stimulus + list(simulation.stimulus), protocol + list(simulation.protocol)
        subjects, groups = subjects + [name] * sessions, groups + [group] * sessions
    names = [f"unit {index + 1}" for index in range(max(one.shape[-1] for one in activity))]
    recordings = Recordings(
        activity, stimulus, protocol=protocol, subjects=subjects, groups=groups, channel_names=names, simulated=True
    )
    return recordings, truth


def simulate_induction(form: Form, rule: str, seed: int, plastic: bool = True) -> tuple[Recordings, Connectivity]:
    """36 units are recorded in 8 trials at middling amplitudes, before and after ten unrecorded sessions at the
    strongest. Returns the true weights during the two recordings too."""
    experiment = Experiment(form, rule, seed, size=plastic, units=36)
    amplitudes = np.array([np.mean(AMPLITUDES), *[max(AMPLITUDES)] * INDUCTION_SESSIONS, np.mean(AMPLITUDES)])
    simulation, weights = experiment.run(np.outer(amplitudes, np.ones(experiment.circuit.input_weights.shape[1])))
    assert simulation.stimulus is not None
    activity = instruments.with_noise(simulation.activity[[0, -1]], np.random.default_rng([seed, 12]), NOISE)
    recordings = Recordings(
        activity, simulation.stimulus[[0, -1]], protocol=[[1], [0]], protocol_names=["induction"], simulated=True
    )
    return recordings, weights[[0, -1], :, :36]
