"""Pulse times as stimulus and protocol, from tables, NWB files and Python."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import steer_pl
from steer_pl import Recordings, SteerError
from steer_pl.readers.npz import read_npz, write_npz

SLOTS = np.arange(0.5, 9.5, 0.3)


def pairs(first, second, delay):
    return pd.DataFrame({"time": [*SLOTS, *SLOTS + delay], "site": np.repeat([first, second], len(SLOTS))})


def trace(events, rate=100, **labels):
    activity = np.random.default_rng(0).standard_normal((len(events), 10 * rate, 2))
    return Recordings(activity, events=events, sample_rate=rate, **labels)


def protocol(recordings):
    return pd.DataFrame(recordings._description.protocol, columns=recordings._description.protocol_names)


def read(path="manifest.csv", **settings):
    return steer_pl.read(path, **settings)


@pytest.fixture
def lab():
    rng = np.random.default_rng(0)
    times = np.sort(np.append(rng.uniform(0, 10, 400), SLOTS + 0.0005)).round(5)
    spikes = pd.DataFrame({"time": times, "unit": rng.integers(3, size=len(times))})
    spikes.to_csv("spikes.csv", index=False)
    pairs("A", "B", 0.01).to_csv("pulses.csv", index=False)
    Path("manifest.csv").write_text("session,file,events,start,stop\n1,spikes.csv,pulses.csv,0,10\n")
    return spikes


def test_pairs_are_counted_by_order_and_delay():
    found = protocol(trace([pairs("A", "B", 0.01), pairs("B", "A", 0.025), pairs("B", "A", 0), {}]))
    assert found.to_dict("list") == {
        "rate_A": [3, 3, 3, 0],
        "rate_B": [3, 3, 3, 0],
        "pairs_A_with_B": [0, 0, 30, 0],
        "pairs_A_then_B_7to14ms": [30, 0, 0, 0],
        "pairs_B_then_A_14to28ms": [0, 30, 0, 0],
    }


def test_pulses_that_meet_by_chance_are_no_pairs_and_an_amplitude_that_varies_is_a_feature():
    rng = np.random.default_rng(0)
    events = [{"time": rng.uniform(0, 10, 200), "site": [1, 2.0] * 100, "amplitude": [k, 1] * 100} for k in (1, 2, 3)]
    found = protocol(trace(events))
    assert list(found) == ["rate_1", "amplitude_1", "rate_2"] and found["amplitude_1"].tolist() == [1, 2, 3]
    assert list(protocol(trace(events, protocol=pd.DataFrame({"dose": [1, 2, 3]})))) == ["dose"]


@given(st.floats(0, 5), st.floats(1e-3, 4), st.floats(0.1, 9), st.sampled_from([7, 100]))
def test_a_lasting_event_keeps_its_dose_and_its_place(start, duration, amplitude, rate):
    event = {"time": [start], "site": ["light"], "duration": [duration], "amplitude": [amplitude]}
    stimulus = trace([event], rate)._stimulus[:, 0]
    edges = np.arange(len(stimulus) + 1) / rate
    np.testing.assert_allclose(stimulus, amplitude * rate * np.diff(edges.clip(start, start + duration)), atol=1e-4)


def test_a_pulse_drives_the_count_of_its_own_bin(lab):
    recordings = read(bin_seconds=0.1)
    assert recordings._spikes is None and recordings._description.sample_rate == 10
    np.testing.assert_array_equal(np.flatnonzero(recordings._stimulus[:, 0]) + 1, np.round(SLOTS * 10))


def test_files_python_and_our_own_npz_give_the_same_recordings(lab):
    units = {f"unit_{unit}": own["time"] for unit, own in lab.groupby("unit")}
    given, recordings = Recordings.from_spikes([units], 10, events=[pairs("A", "B", 0.01)]), read()
    np.testing.assert_array_equal(recordings._spikes.ticks, np.floor(lab["time"] * 1000 + 1e-6))
    write_npz(Path("own.npz"), recordings)
    again = read_npz(Path("own.npz"), Path("data"))[0]
    assert given._fingerprint == recordings._fingerprint == again._fingerprint
    pd.testing.assert_frame_equal(again._events.reset_index(drop=True), recordings._events, check_dtype=False)


@pytest.mark.parametrize(
    ("header", "factor", "options"),
    [
        (["Time (ms)", "Electrode"], 1000, {"sep": ";", "decimal": ",", "encoding": "utf-16"}),
        (["ONSET", "site"], 1, {"sep": "\t"}),
    ],
)
def test_a_table_of_events_saved_in_another_way_reads_alike(lab, header, factor, options):
    expected, table = read(), pairs("A", "B", 0.01).sample(frac=1, random_state=0)
    table.assign(time=table["time"] * factor).to_csv("pulses.csv", index=False, header=header, **options)
    assert read()._fingerprint == expected._fingerprint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,site\n1,A\n2,A\n30,A\n", "pulses.csv: line 4 has an event at 30 s, outside its recording"),
        ("time,site\n1,A\n2,A\n-0.05,A\n", "line 4 has an event at -0.05 s"),
        ("time,site\n500,A\n9000,A\n", "pulses.csv: line 2 .* these times may be milliseconds"),
        ("time,site\n1,A\n2,\n", "pulses.csv: line 3 has no site"),
        ("time,site\n1,A\n1,A\n", "line 3 repeats"),
        ("time,site,duration\n1,A,-1\n", "line 2 has a duration"),
        ("time,where\n1,A\n2,B\n3,A\n4,B\n", "no column 'site'. If 'where'"),
    ],
)
def test_a_faulty_event_is_named_by_its_file_and_line(lab, text, message):
    Path("pulses.csv").write_text(text)
    with pytest.raises(SteerError, match=message):
        read()


def test_spikes_in_milliseconds_do_not_fit_events_in_seconds_until_their_clock_is_given(lab):
    expected = read()
    lab.assign(time=lab["time"] * 1000).to_csv("spikes.csv", index=False)
    with pytest.raises(SteerError, match="clocks do not fit.*spike_clock"):
        read()
    assert read(spike_clock=1000)._fingerprint == expected._fingerprint


def test_an_event_outside_its_session_is_refused_in_python_too():
    with pytest.raises(SteerError, match="session 2: row 1 is at 12 s"):
        trace([{}, {"time": [12], "site": ["A"]}])


def test_blanking_removes_the_artefact_from_spikes_and_traces(lab):
    late = (lab["time"].to_numpy()[:, None] - pairs("A", "B", 0.01)["time"].to_numpy()).round(6)
    kept = ~((late >= 0) & (late < 0.002)).any(1)
    assert read(blank_seconds=0.002)._samples.sum() == kept.sum() <= len(lab) - len(SLOTS)

    time = np.arange(10_000) / 1000
    pd.DataFrame({"time": time, "lfp": time + 50 * np.isin(time.round(3), SLOTS.round(3))}).to_csv(
        "lfp.csv", index=False
    )
    np.testing.assert_allclose(
        read("lfp.csv", events="pulses.csv", blank_seconds=0.002)._samples[:, 0], time, atol=1e-5
    )


def test_the_interval_tables_of_an_nwb_file_are_its_events(lab):
    import pynwb

    file = pynwb.NWBFile("simulated", "one", datetime(2026, 1, 1, tzinfo=UTC))
    for _, own in lab.groupby("unit"):
        file.add_unit(spike_times=own["time"].to_numpy())
    table = file.create_time_intervals("electrical_stimulation")
    table.add_column("site", "where")
    for time, site in pairs("A", "B", 0.01).itertuples(index=False):
        table.add_row(start_time=time, stop_time=time, site=site)
    with pynwb.NWBHDF5IO("day.nwb", "w") as stream:
        stream.write(file)
    expected = read()
    Path("manifest.csv").write_text("session,file,start,stop\n1,day.nwb,0,10\n")
    assert read()._fingerprint == expected._fingerprint
    assert read(events=[]).stimulus_channels == 0
