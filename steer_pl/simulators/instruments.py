"""Ways of observing a simulation. Each maps activity to what an instrument records, so they can be chained.

Noise is given in spreads: the activity's standard deviation, averaged over units as a variance.
"""

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

Activity = Float[np.ndarray, "sessions trials time units"]

COUNTS_PER_SPREAD = 1.0


def spread(activity: Activity) -> float:
    return float(np.sqrt(np.nanvar(activity, (0, 1, 2), np.float64).mean()))


def with_noise(activity: Activity, rng: np.random.Generator, spreads: float) -> Activity:
    return activity + np.float32(spreads * spread(activity)) * rng.standard_normal(activity.shape, np.float32)


def through_indicator(activity: Activity, rng: np.random.Generator) -> Activity:
    """A dye that decays over 6 to 15 samples, and whose slope halves over the activity's range."""
    kept = np.exp(-1 / rng.uniform(6, 15))
    resting = activity[:, :, :1].mean(1, keepdims=True)
    bound = lfilter([1 - kept], [1, -kept], activity - resting, axis=2) + resting
    low, middle, high = np.quantile(bound, [0.001, 0.5, 0.999])
    half_saturation = (high - low) / (2**0.5 - 1)
    brightness = (bound - low) / (1 + (bound - low) / half_saturation)
    return (brightness * (1 + (middle - low) / half_saturation) ** 2).astype(np.float32)


def as_counts(activity: Activity, rng: np.random.Generator) -> Activity:
    """Poisson counts of about one per sample, with a rate that is a softplus of the activity."""
    drive = (activity - activity.mean()) / spread(activity)
    return rng.poisson(np.logaddexp(0, COUNTS_PER_SPREAD * drive + 0.5)).astype(np.float32)


def with_turnover(activity: Activity, rng: np.random.Generator) -> Activity:
    """Each channel is lost for about 5 sessions at a time, and for a fifth of all sessions."""
    sessions, units = len(activity), activity.shape[-1]
    lost = np.empty((sessions, units), bool)
    lost[0] = rng.random(units) < 0.2
    for session in range(1, sessions):
        lost[session] = rng.random(units) < np.where(lost[session - 1], 0.8, 0.05)
    return np.where(lost[:, None, None], np.float32(np.nan), activity)


def with_drift(activity: Activity, rng: np.random.Generator) -> Activity:
    """Each channel's gain and baseline wander, by about 15% and 0.3 spreads over the whole experiment."""
    walks = rng.standard_normal((2, len(activity), 1, 1, activity.shape[-1])).cumsum(1) / len(activity) ** 0.5
    return (np.exp(0.15 * walks[0]) * activity + 0.3 * spread(activity) * walks[1]).astype(np.float32)
