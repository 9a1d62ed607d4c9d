"""Three simulated traces and three simulated spike trains, for tests to save in many layouts."""

import numpy as np
import pandas as pd
import pytest

RNG = np.random.default_rng(0)
VALUES = (10 * np.arange(1, 4) + RNG.standard_normal((60, 3))).round(3)
TIMES, OWNERS = np.sort(RNG.uniform(0, 10, 300)).round(4), np.arange(300) % 3
TRACES = pd.DataFrame(VALUES, columns=["a", "b", "c"])


def assert_traces(recordings, expected=VALUES, rate=None):
    np.testing.assert_allclose(recordings.activity[0], expected, atol=1e-3)
    assert recordings._description.sample_rate == (rate and pytest.approx(rate))


def assert_spikes(recordings, counts=(100, 100, 100)):
    assert np.vstack(recordings.activity[0]).sum(0).tolist() == list(counts)
    assert len(np.vstack(recordings.activity[0])) == pytest.approx(200, abs=5), "ten seconds, in bins of 50 ms"
