"""What is mended or set aside before any model sees the recordings."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from steer_pl import Recordings
from steer_pl.data.lag import rows_are_responses, stimulus_lag_of
from steer_pl.data.screening import screened
from steer_pl.model.observations.spike_trains import read_trains, spikes_read, usual_sources
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.faults import recorded_with
from steer_pl.simulators.spiking import simulate_spiking

SESSIONS, SEEN = 10, np.arange(6)


@pytest.fixture(scope="module")
def clean():
    experiment = Experiment("voltage", "oja", 3, units=16)
    simulation = experiment.run(experiment.blocks(SESSIONS))[0]
    return recorded_with(None, simulation.activity, simulation.stimulus, 0)


def mended(activity, stimulus=None):
    recordings, notes = screened(Recordings(activity, stimulus), SEEN)
    return recordings._samples.reshape(activity.shape), " ".join(notes[""])


def test_a_clean_recording_of_a_circuit_that_learns_is_not_even_copied(clean):
    recordings = Recordings(*clean)
    assert screened(recordings, SEEN) == (recordings, {"": []})


@given(st.tuples(*(st.integers(0, size - 1) for size in (SESSIONS, 8, 50, 16))), st.integers(2, 25), st.booleans())
@settings(max_examples=20)
def test_one_wild_value_is_set_aside_wherever_it_is(clean, place, power, negative):
    activity, expected = clean[0].copy(), clean[0].copy()
    activity[place], expected[place] = (-1) ** negative * 10.0**power, np.nan
    result, notes = mended(activity, clean[1])
    np.testing.assert_array_equal(result, expected)
    assert f"1 value (session {place[0] + 1}; channel_{place[3] + 1})" in notes


@pytest.mark.parametrize("sessions", [slice(7, None), slice(2, None), slice(3), slice(4, 6)])
@pytest.mark.parametrize("noise", [0.0, 0.08])
def test_a_channel_without_its_cell_is_set_aside(clean, sessions, noise):
    activity, cell = clean[0].copy(), clean[0].std((0, 1, 2)).argmax()
    activity[sessions, ..., cell] = 0.3 + noise * np.random.default_rng(0).standard_normal(activity[sessions].shape[:3])
    (result, notes), expected = mended(activity, clean[1]), activity.copy()
    expected[sessions, ..., cell] = np.nan
    np.testing.assert_array_equal(result, expected)
    assert "a cell is lost" in notes and f"channel_{cell + 1})" in notes


def test_a_cell_that_stops_answering_or_a_circuit_that_falls_silent_is_kept(clean):
    activity, noise = clean[0].copy(), 0.08 * np.random.default_rng(0).standard_normal(clean[0][7:].shape)
    activity[7:, ..., 0] = noise[..., 0].cumsum(2) / 5
    assert not mended(activity, clean[1])[1]
    activity[7:] = noise
    assert not mended(activity, clean[1])[1]


def test_a_run_of_wild_values_is_set_aside_and_the_users_array_is_left_alone(clean):
    activity = clean[0].copy()
    activity[4, 2, 10:30, 5] = 32767
    assert np.isnan(mended(activity, clean[1])[0]).sum() == 20 and not np.isnan(activity).any()


@given(st.sets(st.integers(1, SESSIONS - 1), min_size=1, max_size=2), st.sampled_from([-6, -3, -2, 2, 3, 6]))
@settings(max_examples=12)
def test_sessions_in_another_unit_are_converted(clean, sessions, power):
    activity = clean[0].copy()
    activity[list(sessions)] *= 10.0**power
    result, notes = mended(activity, clean[1])
    np.testing.assert_allclose(result, clean[0], rtol=1e-5)
    assert "another unit" in notes


def test_one_channel_in_another_unit_is_converted(clean):
    activity = clean[0].copy()
    activity[7:, ..., 3] *= 1e3
    result, notes = mended(activity, clean[1])
    np.testing.assert_allclose(result, clean[0], rtol=1e-5)
    assert "in channel_4" in notes


def test_two_cells_get_their_names_back(clean):
    activity = clean[0].copy()
    activity[5:8, ..., [0, 9]] = activity[5:8, ..., [9, 0]]
    result, notes = mended(activity, clean[1])
    np.testing.assert_array_equal(result, clean[0])
    assert "sessions 6, 7, 8, channel_1 and channel_10" in notes


def test_clipped_values_are_set_aside_but_not_the_steps_of_a_coarse_converter(clean):
    ceiling = np.float32(np.quantile(clean[0], 0.9))
    result = mended(clean[0].clip(max=ceiling), clean[1])[0]
    assert np.isnan(result[clean[0] > ceiling]).mean() > 0.95 and not np.isnan(result[clean[0] < ceiling]).any()
    assert np.isnan(mended(np.round(20 * clean[0]), clean[1])[0]).mean() < 1e-3


@pytest.mark.parametrize("kind", ["events", "transients", "brief responses"])
def test_what_is_rare_and_large_and_real_is_kept(kind):
    rng, shape = np.random.default_rng(0), (SESSIONS, 1000, 8)
    events, stimulus = (rng.random(shape) < 1e-3) * rng.lognormal(3, 0.5, shape), None
    activity = events if kind == "events" else rng.standard_normal(shape)
    if kind == "transients":
        activity += sum(np.roll(events, lag, 1) * 0.9**lag for lag in range(50))
    elif kind == "brief responses":
        stimulus = np.tile(np.arange(1000) % 250 == 9, (SESSIONS, 1))[..., None].astype(float)
        activity += 50 * np.roll(stimulus, 1, 1)
    assert mended(activity, stimulus)[1] == ""


def test_pulses_that_were_saved_early_are_moved_to_where_the_spikes_answer():
    true, early = (simulate_spiking(6, 20, 15, 0, fault=fault)[0] for fault in (None, "late_pulses"))
    moved, notes = screened(early, np.arange(6))
    apart = [np.ptp(one._events["time"] - true._events["time"]) * 50 for one in (early, moved)]
    assert apart[0] == pytest.approx(2) and apart[1] < 1 and "up to 2 ms" in notes[""][0]
    assert screened(true, np.arange(6)).recordings is true


def test_pulses_that_pass_for_spikes_are_taken_out():
    true, faulty = (simulate_spiking(6, 20, 15, 0, fault=fault)[0] for fault in (None, "pulse_artefacts"))
    mended, notes = screened(faulty, np.arange(6))
    added, left = (len(one._spikes.ticks) - len(true._spikes.ticks) for one in (faulty, mended))
    assert abs(left) < 0.1 * added and "same millisecond" in notes[""][0]


def test_answers_are_not_read_where_the_amplifier_was_blind_for_longer_than_usual():
    true, faulty = (simulate_spiking(6, 30, 24, 0, False, fault)[0] for fault in (None, "blanking"))
    mended, notes = screened(faulty, sessions := np.arange(6))
    sources = usual_sources(true, sessions)
    whole, blind = (
        [one.evoked[spikes_read(one)].sum() for one in read_trains(own, sessions, sources)] for own in (true, mended)
    )
    assert blind[0] == whole[0] and blind[-1] == 0 < whole[-1] and "blind" in notes[""][0]


@pytest.mark.parametrize(("pulses", "paired"), [(2, False), (200, True)])
def test_an_answer_within_the_pulses_own_millisecond_stays_whatever_the_first_session_was_like(pulses, paired):
    rng, spikes, events = np.random.default_rng(0), [], []
    for count, pairs in ((pulses, paired), (200, False), (200, False)):
        times = 0.1 + 0.25 * np.arange(count)
        times = np.sort(np.append(times, times[: count * pairs] + 0.025))
        answers = (times[:, None] + [0.0005, 0.0015, 0.0025, 0.0035] for _ in range(5))
        spikes.append({unit: own[rng.random(own.shape) < [0.05, 0.6, 0.4, 0.2]] for unit, own in enumerate(answers)})
        events.append(pd.DataFrame({"time": times, "site": "A"}))
    recordings = Recordings.from_spikes(spikes, 60, events=events)
    assert screened(recordings, np.arange(3)) == (recordings, {"": []})


def test_an_artefact_in_a_pulses_row_is_not_taken_for_the_response(clean):
    onsets = np.diff(clean[1], axis=2, prepend=0).clip(0).sum(-1, keepdims=True)
    recordings = Recordings(clean[0] + 2 * onsets, clean[1])
    assert stimulus_lag_of(recordings, SEEN) == 1 and not rows_are_responses(recordings, SEEN)
    assert not rows_are_responses(Recordings(clean[0], clean[1] + 1), SEEN)
