"""The simulated benchmarks. Each is simulated once per set of arguments, then cached."""

import hashlib
from typing import Any

from steer_pl._files import writable_cache
from steer_pl.data.dataset import SessionData
from steer_pl.data.recordings import Recordings
from steer_pl.data.truth import GroundTruth
from steer_pl.errors import SteerError
from steer_pl.readers.npz import read_npz, write_npz
from steer_pl.simulators.bcm import BcmNetwork, alternating_protocol, block_protocol
from steer_pl.simulators.lorenz import simulate_lorenz
from steer_pl.simulators.observation import Simulation

# Raise this when a simulator changes, so that stale caches are passed over.
_SIMULATORS_VERSION = 1


class Simulated(SessionData):
    """A simulated benchmark.

    Args:
        seed: Draws the circuit and its noise. It is apart from seed_everything, so seeds share their data.
        observation_noise: White noise added to the recording, as a share of the activity's spread.
        observed_fraction: Share of the units that is recorded.
    """

    sizes: dict[str, int]

    def __init__(
        self, seed: int = 0, observation_noise: float = 0.0, observed_fraction: float = 1.0, **data: Any
    ) -> None:
        super().__init__(**data)
        self.seed, self.observation = seed, (observation_noise, observed_fraction)

    def simulate(self) -> Simulation:
        raise NotImplementedError

    def observed(self) -> tuple[Recordings, GroundTruth]:
        return self.simulate().observe(*self.observation, self.seed)

    def read(self) -> tuple[Recordings, GroundTruth]:
        if min(self.sizes.values()) < 4 or self.seed < 0:
            raise SteerError(f"Give a data.seed of at least 0, and at least 4 for each of {', '.join(self.sizes)}.")
        identity = repr((_SIMULATORS_VERSION, self.sizes, self.seed, self.observation))
        name = f"simulated-{type(self).__name__.lower()}-{hashlib.sha256(identity.encode()).hexdigest()[:10]}.npz"
        path = self.cache_dir / name
        if not path.exists() and not (path := writable_cache(self.cache_dir) / name).exists():
            write_npz(path, *self.observed(), cache=True)
        try:
            return read_npz(path, self.cache_dir)
        except SteerError as error:
            raise SteerError(f"The cached simulation {path} is damaged. Delete it.") from error


class Lorenz(Simulated):
    """Lorenz systems with drifting parameters (simulated)."""

    def __init__(self, sessions: int = 100, steps: int = 10_000, **data: Any) -> None:
        super().__init__(**data)
        self.sizes = {"sessions": sessions, "steps": steps}

    def simulate(self) -> Simulation:
        return simulate_lorenz(**self.sizes)


class Bcm(Simulated):
    """A BCM network whose sessions favour one stimulus channel in turn (simulated)."""

    def __init__(self, sessions: int = 1000, steps: int = 200, units: int = 50, **data: Any) -> None:
        super().__init__(**data)
        self.sizes = {"sessions": sessions, "steps": steps, "units": units}

    def simulate(self) -> Simulation:
        network = BcmNetwork(self.seed, self.sizes["units"], self.sizes["steps"])
        return network.run(alternating_protocol(self.sizes["sessions"]))


class BcmProtocols(Bcm):
    """A BCM network with decay, under random blocks of amplitudes (simulated)."""

    def simulate(self) -> Simulation:
        return self._run()[0]

    def continued(self) -> BcmNetwork:
        """The network after its last session, ready to `run` any protocol."""
        return self._run()[1]

    def _run(self) -> tuple[Simulation, BcmNetwork]:
        network = BcmNetwork.with_decay(self.seed, self.sizes["units"], self.sizes["steps"])
        return network.run(block_protocol(self.sizes["sessions"], self.seed)), network


class Spiking(Simulated):
    """Spike times of integrate-and-fire neurons with STDP, under paired pulses (simulated)."""

    def __init__(self, sessions: int = 40, seconds: int = 30, units: int = 30, **data: Any) -> None:
        super().__init__(**data)
        self.sizes = {"sessions": sessions, "seconds": seconds, "units": units}

    def observed(self) -> tuple[Recordings, GroundTruth]:
        if self.observation != (0, 1):
            raise SteerError(
                "The spiking preset records every spike. Unset data.observation_noise and observed_fraction."
            )
        from steer_pl.simulators.spiking import simulate_spiking  # it needs Numba

        return simulate_spiking(self.sizes["sessions"], self.sizes["seconds"], self.sizes["units"], self.seed)


class TaskLearning(Simulated):
    """A rate network that optimised stimulation teaches a ring attractor (simulated)."""

    def __init__(self, sessions: int = 200, **data: Any) -> None:
        super().__init__(**data)
        self.sizes = {"sessions": sessions}

    def simulate(self) -> Simulation:
        from steer_pl.simulators.task_learning import simulate_task_learning  # it needs PyTorch

        return simulate_task_learning(self.sizes["sessions"], self.seed)
