"""What a rig does to traces, at the sizes that real ones have. Each fault changes over the sessions, as learning does.

A fault takes the circuit's activity, the stimulus that the circuit got, and the rig's own noise. It returns what is
saved. Sizes are in spreads of the activity. The stimulus of row t drives the step into row t + 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from steer_pl.simulators import instruments
from steer_pl.simulators.instruments import Activity

Stimulus = Float[np.ndarray, "sessions trials time stimuli"]
PerSession = Float[np.ndarray, "sessions 1 1 1"]


@dataclass
class Bench:
    signal: Activity
    stimulus: Stimulus  # as it is saved. A fault of the trigger changes it
    noise: Activity
    rng: np.random.Generator

    @cached_property
    def spread(self) -> float:
        return instruments.spread(self.signal)

    @property
    def clean(self) -> Activity:
        return self.signal + self.noise

    @cached_property
    def wear(self) -> PerSession:
        """From 0 to 1: a random walk with a trend, as of a window that clouds or an electrode that scars."""
        walk = (self.rng.standard_normal(len(self.signal)) + self.rng.uniform(0.5, 2)).cumsum()
        return ((walk - walk.min()) / np.ptp(walk))[:, None, None, None]

    @cached_property
    def later(self) -> PerSession:
        """1 from some session on, as after a repair or a change of software."""
        count = len(self.signal)
        return (np.arange(count) >= max(1, round(self.rng.uniform(0.3, 0.8) * count)))[:, None, None, None] * 1.0

    @property
    def clock(self) -> Float[np.ndarray, "trials time 1"]:
        """In samples. As long as a trial lasts passes before the next."""
        _, trials, time, _ = self.signal.shape
        return (2 * time * np.arange(trials)[:, None] + np.arange(time))[..., None]

    def loadings(self, mean: float, scatter: float, *sources: int) -> Float[np.ndarray, "*sources units"]:
        return self.spread * self.rng.normal(mean, scatter, (*sources, self.signal.shape[-1]))

    def some_channels(self, share: float) -> np.ndarray:
        units = self.signal.shape[-1]
        return self.rng.permutation(units) < max(1, round(share * units))


def wandering_gains(bench: Bench) -> Activity:
    """Each channel's gain takes steps of 4% a session, and its offset of 0.08."""
    steps = bench.rng.standard_normal((2, len(bench.signal), 1, 1, bench.signal.shape[-1])).cumsum(1)
    return np.exp(0.04 * steps[0]) * bench.clean + 0.08 * bench.spread * steps[1]


def fading(bench: Bench) -> Activity:
    """The signal of all channels falls by 20 to 50%, and the noise stays."""
    return bench.signal * (1 - bench.rng.uniform(0.2, 0.5) * bench.wear) + bench.noise


def amplifier(bench: Bench) -> Activity:
    """A quarter of the channels are put on another headstage, with half or twice the gain and an offset of its own."""
    moved = bench.later * bench.some_channels(0.25)
    return bench.clean * bench.rng.choice([0.5, 2]) ** moved + moved * bench.loadings(0, 1)


def other_unit(bench: Bench) -> Activity:
    """The later sessions are saved in a unit that is a thousand or a million times larger or smaller."""
    return bench.clean * bench.rng.choice([1e-6, 1e-3, 1e3, 1e6]) ** bench.later


def bleaching(bench: Bench) -> Activity:
    """The light, of which 5 spreads are the resting level, fades within a session: at first by 5%, at last by 30%."""
    lost = (0.05 + 0.25 * bench.wear) * bench.rng.uniform(0.6, 1.4, bench.signal.shape[-1])
    kept = 1 - lost * -np.expm1(-2 * bench.clock / bench.clock.max())
    return (bench.signal + 5 * bench.spread) * kept - 5 * bench.spread + bench.noise


def trigger_lag(bench: Bench) -> Activity:
    """The saved stimulus comes early, by a lag that grows to between one and three samples."""
    lags, times = bench.rng.uniform(1, 3) * bench.wear.ravel(), np.arange(bench.signal.shape[2])
    bench.stimulus = np.array(
        [
            np.apply_along_axis(lambda row, lag=lag: np.interp(times + lag, times, row), 1, own)
            for own, lag in zip(bench.stimulus, lags, strict=True)
        ]
    )
    return bench.clean


def artefact(bench: Bench) -> Activity:
    """Each pulse leaves a spike of one sample, which grows to about 3. It is in the pulse's row or in the next."""
    onsets = np.diff(bench.stimulus, axis=2, prepend=0).clip(0)
    onsets = lfilter(np.eye(2)[bench.rng.integers(2)], 1, onsets, axis=2)
    return bench.clean + bench.wear * (onsets @ bench.loadings(2, 2, onsets.shape[-1]))


def arousal(bench: Bench) -> Activity:
    """All channels share a signal that lasts 15 to 60 samples. It grows from 0.2 to 1."""
    white = bench.rng.standard_normal((len(bench.signal), bench.clock.max() + 1))
    slow = gaussian_filter1d(white, bench.rng.uniform(15, 60) / 2, mode="wrap")
    return bench.clean + (0.2 + 0.8 * bench.wear) * slow[:, bench.clock] / slow.std() * bench.loadings(1, 0.4)


def neuropil(bench: Bench) -> Activity:
    """Every channel takes in the light of a background population, with a share that grows from 0.1 to 0.6."""
    white, kept = bench.rng.standard_normal((*bench.signal.shape[:2], 3 * bench.signal.shape[2], 1)), 0.9
    background = lfilter([np.sqrt(1 - kept**2)], [1, -kept], white, axis=2)[:, :, -bench.signal.shape[2] :]
    return bench.clean + (0.1 + 0.5 * bench.wear) * background * bench.loadings(1, 0.3)


def hum(bench: Bench) -> Activity:
    """The mains, with a period of 4 to 25 samples. Its amplitude grows to 1."""
    phases = bench.rng.uniform(0, 2 * np.pi, (len(bench.signal), 1, 1, 1)) + bench.loadings(0, 0.3) / bench.spread
    wave = np.sin(2 * np.pi * bench.clock / bench.rng.uniform(4, 25) + phases)
    return bench.clean + bench.wear * wave * bench.loadings(1, 0.4)


def clipping(bench: Bench) -> Activity:
    """The converter's ceiling comes down, until it cuts off 3 to 10% of all values."""
    lowest = np.quantile(bench.clean, 1 - bench.rng.uniform(0.03, 0.1))
    return np.minimum(bench.clean, lowest + (1 - bench.wear) * (bench.clean.max() - lowest) / 2)


def movement(bench: Bench) -> Activity:
    """Jolts of about 6 samples move every channel by about 3, along two directions. Their number grows to one a
    trial."""
    shape = (*bench.signal.shape[:3], 2)
    jolts = (bench.rng.random(shape) < (0.1 + 0.9 * bench.wear) / shape[2] / 2) * bench.rng.standard_normal(shape)
    return bench.clean + lfilter(np.hanning(8)[1:-1], 1, jolts, axis=2) @ bench.loadings(0, 3, 2)


def outliers(bench: Bench) -> Activity:
    """Up to one value in 300 is off by 5 to 100,000."""
    shape = bench.signal.shape
    wild = (bench.rng.random(shape) < bench.wear / 300) * bench.rng.choice([-1, 1], shape)
    return bench.clean + wild * bench.spread * 10 ** bench.rng.uniform(0.7, 5, shape)


def swapped_cells(bench: Bench) -> Activity:
    """In the later sessions, two cells have each other's names."""
    order, pair = np.arange(bench.signal.shape[-1]), bench.rng.permutation(bench.signal.shape[-1])[:2]
    order[pair] = pair[::-1]
    return np.where(bench.later > 0, bench.clean[..., order], bench.clean)


def noisier(bench: Bench) -> Activity:
    """Noise of up to 1 is added to half of the channels."""
    added = bench.spread * bench.rng.standard_normal(bench.signal.shape)
    return bench.clean + bench.wear * bench.some_channels(0.5) * added


def light_leak(bench: Bench) -> Activity:
    """The stimulating light reaches the detector for as long as it is on, by an amount that grows to about 0.5."""
    return bench.clean + bench.wear * (bench.stimulus @ bench.loadings(0.5, 0.3, bench.stimulus.shape[-1]))


def dead_channels(bench: Bench) -> Activity:
    """A tenth of the channels lose their cell, and record noise alone."""
    return bench.signal * (1 - bench.later * bench.some_channels(0.1)) + bench.noise


def held_frames(bench: Bench) -> Activity:
    """Up to a tenth of the frames are lost, and the one before is saved again."""
    times = np.arange(bench.signal.shape[2])[:, None]
    lost = bench.rng.random((*bench.signal.shape[:3], 1)) < bench.wear / 10
    return np.take_along_axis(bench.clean, np.maximum.accumulate(np.where(lost, 0, times), axis=2), 2)


def crosstalk(bench: Bench) -> Activity:
    """Each channel takes in up to 15% of its neighbour."""
    return bench.clean + 0.15 * bench.wear * np.roll(bench.signal, 1, -1)


def reference(bench: Bench) -> Activity:
    """The reference takes in up to half of the channels' mean, which each channel then loses."""
    return bench.clean - 0.5 * bench.wear * bench.signal.mean(-1, keepdims=True)


def other_filter(bench: Bench) -> Activity:
    """The later sessions pass through a low-pass filter that keeps 20 to 40% of the sample before."""
    kept, first = bench.rng.uniform(0.2, 0.4), bench.clean[:, :, :1]
    return np.where(bench.later > 0, first + lfilter([1 - kept], [1, -kept], bench.clean - first, axis=2), bench.clean)


def coarser(bench: Bench) -> Activity:
    """The converter's steps grow to half a spread, as when its range is widened."""
    step = bench.spread * (0.01 + 0.5 * bench.wear)
    return step * np.round(bench.clean / step)


def background_cells(bench: Bench) -> Activity:
    """Each channel takes in up to 0.4 of the light of cells out of focus, which answer as the others do."""
    units = bench.signal.shape[-1]
    mixing = bench.rng.dirichlet(np.ones(units), units) * bench.rng.uniform(0.5, 1.5, (units, 1))
    return bench.clean + 0.4 * bench.wear * (bench.signal @ mixing.T)


def slow_clock(bench: Bench) -> Activity:
    """The camera comes to run up to 3% slower than it says, so its frames fall behind the stimulus in each trial."""
    times = np.arange(bench.signal.shape[2])
    taken = (times * (1 + 0.03 * wear) for wear in bench.wear.ravel())
    parts = zip(bench.signal, taken, strict=True)
    return np.array([make_interp_spline(times, own, 1, axis=1)(at) for own, at in parts]) + bench.noise


Fault = Callable[[Bench], Activity]

# The model was developed without these three, which are reported apart.
RESERVED_FAULTS: dict[str, Fault] = {one.__name__: one for one in (held_frames, coarser, slow_clock)}
FAULTS: dict[str, Fault] = {
    one.__name__: one
    for one in (
        *(wandering_gains, fading, amplifier, other_unit, bleaching, trigger_lag, artefact, arousal),
        *(neuropil, hum, clipping, movement, outliers, swapped_cells, noisier, light_leak, crosstalk, reference),
        *(other_filter, background_cells, dead_channels),
    )
}


def recorded_with(
    fault: str | None, signal: Activity, stimulus: Stimulus, seed: int, noise: float = 0.25
) -> tuple[Activity, Stimulus]:
    """What the rig saves. A seed gives the same noise with every fault, and with none."""
    rng = np.random.default_rng([seed, 13])
    bench = Bench(signal, stimulus, noise * instruments.spread(signal) * rng.standard_normal(signal.shape), rng)
    activity = (FAULTS | RESERVED_FAULTS)[fault](bench) if fault else bench.clean
    return activity.astype(np.float32), bench.stimulus.astype(np.float32)
