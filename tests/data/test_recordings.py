import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from steer_pl import Recordings, SteerError
from steer_pl.data.lag import stimulus_lag_of
from steer_pl.data.split import split_sessions
from steer_pl.data.windows import WindowSource
from steer_pl.readers import npz
from tests.networks import LinearLaw, blocks

ACTIVITY = np.random.default_rng(0).standard_normal((6, 50, 3))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"activity": np.where(ACTIVITY > 2, np.inf, ACTIVITY)}, "infinite value"),
        ({"activity": ACTIVITY[0]}, r"shape \(50, 3\)"),
        ({"activity": [ACTIVITY[0], ACTIVITY[1, :, :2]]}, "2 channels in session 2"),
        ({"activity": ACTIVITY, "stimulus": ACTIVITY[:, :40]}, "same sessions, trials and lengths"),
        ({"activity": ACTIVITY, "protocol": np.ones((5, 2))}, "a row for each of 6"),
        ({"activity": ACTIVITY, "times": [1, 2, 2, 3, 4, 5]}, "not later"),
        ({"activity": ACTIVITY, "channel_names": "aab"}, "more than once"),
        ({"activity": ACTIVITY.astype(str)}, "real numbers"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(SteerError, match=message):
        Recordings(**arguments)


def test_protocol_defaults_to_the_mean_stimulus():
    recordings = Recordings(ACTIVITY, stimulus=ACTIVITY[..., :2])
    np.testing.assert_allclose(recordings._description.protocol, ACTIVITY[..., :2].mean(1))


@given(
    st.lists(st.lists(st.integers(12, 40), min_size=1, max_size=3), min_size=1, max_size=4),
    st.integers(0, 2),
    st.data(),
)
def test_no_window_crosses_a_trial_or_a_gap(lengths, lag, data):
    """Samples count upwards and jump between trials, so a window that crossed anything would show it."""
    clock = iter(range(0, 100_000, 100))
    sessions = [[next(clock) + np.arange(n, dtype=float)[:, None] for n in [*trials, 30]] for trials in lengths]
    stimulus = [[trial.copy() for trial in trials] for trials in sessions]
    for trials in sessions:
        trials[0][data.draw(st.integers(0, 11))] = np.nan
    source, every = WindowSource(Recordings(sessions, stimulus), 4, lag), np.arange(len(sessions))
    for windows in (source.tiles(every), source.at(every, np.random.default_rng(0).random((len(every), 40)))):
        real = ~windows.activity.isnan().all(2)[..., 0]
        assert (windows.activity[real].diff(dim=1) == 1).all()
        assert (windows.stimulus[real] == windows.activity[real][:, 1:] - lag).all()


@given(st.lists(st.integers(5, 60), min_size=1, max_size=4))
def test_each_subject_is_split_forward_in_time(counts):
    subjects = np.repeat(np.arange(len(counts)), counts)
    description = Recordings(np.zeros((len(subjects), 2, 1)), subjects=subjects)._description
    split = split_sessions(description, 0.4, 0.15)
    for series in description.series:
        parts = [np.intersect1d(series, part) for part in (split.train, split.validation, split.test)]
        assert np.concatenate(parts).tolist() == series.tolist() and all(map(len, parts))
        assert len(parts[2]) == len(series) - round(0.6 * len(series))


def test_ragged_recordings_survive_a_file_and_large_ones_are_mapped(tmp_path, monkeypatch):
    recordings = Recordings([[ACTIVITY[0], ACTIVITY[1, :9]], [ACTIVITY[2]]], times=[1, 5], channel_names="xyz")
    npz.write_npz(tmp_path / "r.npz", recordings)
    monkeypatch.setattr(npz, "MAPPED_ABOVE_BYTES", 1000)
    read, _ = npz.read_npz(tmp_path / "r.npz", tmp_path)
    assert read._fingerprint == recordings._fingerprint and read._description.channel_names == list("xyz")
    assert isinstance(read._samples.base, np.memmap)


def test_a_balanced_stimulus_has_a_protocol_of_zero():
    wave = np.sin(np.arange(50) * 2 * np.pi / 25)[:, None] * np.arange(1, 7)[:, None, None]
    assert not Recordings(ACTIVITY, wave.astype(np.float32))._description.protocol.any()


def test_a_data_frame_names_the_protocol():
    protocol = pd.DataFrame({"amplitude": range(6), "rate": 130})
    assert Recordings(ACTIVITY, protocol=protocol)._description.protocol_names == ["amplitude", "rate"]


def test_held_out_sessions_do_not_choose_the_horizon():
    recordings = Recordings([*ACTIVITY[:5], ACTIVITY[5, :12]])
    with pytest.raises(SteerError, match="Session 6 is too short for a horizon of 20.*--data.horizon"):
        WindowSource(recordings, seen=np.arange(4))


def test_data_frames_go_by_the_names_of_their_columns():
    activity = np.random.default_rng(0).standard_normal((2, 2, 9, 3))
    frames = [[pd.DataFrame(trial, columns=list("abc")) for trial in session] for session in activity]
    frames[1][0], protocol = frames[1][0][list("cab")], pd.DataFrame({"rate": [1, 2], "dose": [3, 4]})
    recordings = Recordings(frames, protocol=protocol, protocol_names=["dose", "rate"])
    np.testing.assert_array_equal(recordings.activity, activity)
    assert recordings.channel_names == list("abc") and recordings._description.protocol.tolist() == [[3, 1], [4, 2]]
    assert Recordings(frames, channel_names=list("xyz")).channel_names == list("xyz")
    with pytest.raises(SteerError, match="Match them"):
        Recordings(frames, channel_names=list("bxy"))
    with pytest.raises(SteerError, match="same columns"):
        Recordings([frames[0][0], frames[0][1].rename(columns={"a": "d"})])


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize("noise", [0, 1])
def test_the_row_in_which_a_response_begins_is_found(lag, noise):
    network = LinearLaw()
    arrays = network.run(blocks(network.rng, 12, 2))[0]
    activity = arrays["activity"] + noise * arrays["activity"].std() * network.rng.standard_normal((12, 200, 8))
    recordings = Recordings(activity[:, 1 - lag : 200 - lag], arrays["stimulus"][:, :-1])
    assert stimulus_lag_of(recordings, np.arange(12)) == lag
