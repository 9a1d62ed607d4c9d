"""What an experimenter would see of a simulation."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from steer_pl.data.recordings import Recordings
from steer_pl.data.truth import GroundTruth
from steer_pl.errors import SteerError


@dataclass(frozen=True)
class Simulation:
    activity: Float[np.ndarray, "sessions time units"]
    unit_names: list[str]
    truth: GroundTruth
    stimulus: Float[np.ndarray, "sessions time stimuli"] | None = None
    protocol: Float[np.ndarray, "sessions features"] | None = None
    protocol_names: list[str] | None = field(default=None)

    def observe(self, noise: float = 0, fraction: float = 1, seed: int = 0) -> tuple[Recordings, GroundTruth]:
        """A random `fraction` of the units, with white noise of `noise` times the activity's spread."""
        if noise < 0 or not 0 < fraction <= 1:
            raise SteerError("Give an observation_noise of at least 0 and an observed_fraction in (0, 1].")
        rng = np.random.default_rng([seed, 1])
        units = self.activity.shape[-1]
        seen = np.sort(rng.permutation(units)[: max(1, round(fraction * units))])
        activity = np.ascontiguousarray(self.activity[..., seen], np.float32)
        if noise:
            spread = np.sqrt(activity.var((0, 1), dtype=np.float64).mean())
            activity += np.float32(noise * spread) * rng.standard_normal(activity.shape, np.float32)
        truth = self.truth
        if truth.connectivity is not None and len(seen) < units:
            truth = replace(truth, connectivity=truth.connectivity[:, seen[:, None], seen])
        recordings = Recordings(
            activity,
            self.stimulus,
            protocol=self.protocol,
            protocol_names=self.protocol_names,
            channel_names=[self.unit_names[unit] for unit in seen],
            simulated=True,
        )
        return recordings, truth


def cell_names(excitatory: int, inhibitory: int) -> list[str]:
    return [f"E{index + 1}" for index in range(excitatory)] + [f"I{index + 1}" for index in range(inhibitory)]
