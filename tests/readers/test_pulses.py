"""Tables of events in which a row is not one pulse, and events within files."""

import unicodedata
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pynwb
import pytest
from scipy.io import savemat

from steer_pl import Recordings, SteerError, read
from tests.readers import rigs

VALUES = np.random.default_rng(0).normal(10, 1, (1000, 2)).round(3)
LFP = pd.DataFrame(VALUES, columns=["A", "B"]).assign(time=np.arange(1000) / 1000)


def pulses(recordings):
    """The site, and in milliseconds the onset and the length, and the amplitude."""
    events = recordings._events.sort_values(["site", "time"])
    return [(site, round(at), round(n, 1), round(size, 3)) for at, site, n, size in events.itertuples(index=False)]


def with_events(text, **settings):
    LFP.to_csv("lfp.csv", index=False)
    Path("log.csv").write_text(text)
    return pulses(read("lfp.csv", events="log.csv", **settings))


@pytest.mark.parametrize(("on", "off"), [(1, 0), (1, -1), ("ON", "OFF"), ("rising", "falling"), (True, False)])
@pytest.mark.parametrize("heading", ["state", "Edge", "value"])
def test_a_falling_edge_ends_a_pulse(heading, on, off):
    rows = [(0.05, 1, off), (0.1, 1, on), (0.11, 2, on), (0.12, 1, off), (0.15, 2, off), (0.9, 1, on)]
    text = f"time,line,{heading}\n" + "".join(f"{a},{b},{c}\n" for a, b, c in rows)
    assert with_events(text) == [("1", 100, 20, 1), ("1", 900, 0, 1), ("2", 110, 40, 1)]


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("n_pulses,frequency_hz,pulse_width_ms", "3,20,2"),
        ("Number of pulses,IPI (ms),duration (ms)", "3,50,2"),
        ("train_duration,pulse_rate,width", "0.15,20,0.002"),
        ("duration,frequency,pulse_duration_us", "0.15,20,2000"),
        ("pulse_count,end,pulse width (ms)", "3,0.35,2"),
    ],
)
def test_a_row_that_describes_a_train_is_its_pulses(headings, row):
    assert with_events(f"onset,site,{headings}\n0.2,E,{row}\n") == [("E", at, 2, 1) for at in (200, 250, 300)]


def test_pulses_that_repeat_their_trains_settings_stay_single():
    rows = "".join(f"{at / 1000},E,20,3\n" for at in (100, 150, 200, 600, 650, 700))
    assert [one[1] for one in with_events(f"time,site,frequency,n_pulses\n{rows}")] == [100, 150, 200, 600, 650, 700]


@pytest.mark.parametrize("heading", ["n_pulses", "frequency_hz"])
def test_half_a_description_of_a_train_is_refused(heading):
    with pytest.raises(SteerError, match=f"log.csv.*{heading}.*line 2"):
        with_events(f"time,site,{heading}\n0.1,E,50\n0.6,E,50\n")


def test_bids_events_lie_beside_their_recording_and_its_folders_name_the_subjects():
    for subject, day in np.ndindex(2, 2):
        (place := Path(f"study/sub-0{subject}/ses-0{day}/eeg")).mkdir(parents=True)
        stem = f"sub-0{subject}_ses-0{day}_task-paired"
        rigs.edf(place / f"{stem}_eeg", rigs.random_take(np.random.default_rng(0), (), lines=0))
        (place / f"{stem}_channels.tsv").write_text("name\ttype\nCH1\tEEG\n")
        rows = f"0.1\tn/a\tleft\tn/a\n0.{day + 2}\t0.01\tright\t1.2\n"
        (place / f"{stem}_events.tsv").write_text(f"onset\tduration\ttrial_type\tresponse_time\n{rows}")
    Path("study/participants.tsv").write_text("participant_id\nsub-00\nsub-01\n")
    recordings = read("study")
    assert recordings.subjects == ["sub-00", "sub-00", "sub-01", "sub-01"]
    assert [np.flatnonzero(one[:, 1])[[0, -1]].tolist() for one in recordings.stimulus] == [[200, 209], [300, 309]] * 2
    assert read("study", events="left").stimulus_names == ["left"]


def test_sites_and_amplitudes_are_one_across_sessions_however_they_are_spelled():
    Path("days").mkdir()
    for day, (site, unit, size) in enumerate([("Côté", "uA", 50), (unicodedata.normalize("NFD", "côté"), "mA", 0.08)]):
        LFP.to_csv(f"days/day{day}_lfp.csv", index=False)
        Path(f"days/day{day}_pulses.csv").write_text(f"time,site,amplitude_{unit}\n0.1,{site},{size}\n", "utf-8")
    assert pulses(read("days")) == [("Côté", 100, 0, 50), ("Côté", 1100, 0, 80)]
    events = [{"time": [0.1], "site": [site]} for site in ("Left", "LEFT.")]
    assert Recordings([VALUES, VALUES], events=events, sample_rate=1000).stimulus_names == ["Left"]


@pytest.mark.parametrize("name", ["day.csv", "day.xlsx", "day.mat"])
def test_a_blank_stimulus_is_zero(name):
    stimulus = np.where(np.arange(1000) % 100 < 10, 2.0, np.nan)
    LFP.assign(stim=stimulus).to_csv("day.csv", index=False)
    LFP.assign(stim=stimulus).to_excel("day.xlsx", index=False)
    savemat("day.mat", {"lfp": VALUES, "stimulus": stimulus[:, None]})
    recordings = read(name)
    assert recordings.protocol.item() == pytest.approx(0.2) and recordings._segments.tolist() == [[0, 0, 1000]]


def test_a_column_of_triggers_gives_each_trial_its_own_pulses():
    trials = (LFP.assign(trial=k, Trigger=np.isin(np.arange(1000), [100 * k, 100 * k + 1]) * 1) for k in (1, 2))
    pd.concat(trials).to_csv("day.csv", index=False)
    assert pulses(read("day.csv")) == [("Trigger", 100, 2, 1), ("Trigger", 1200, 2, 1)]


def test_the_codes_of_a_status_channel_are_sites():
    take = rigs.random_take(np.random.default_rng(0), (), lines=0, others=("Status",))
    take.stretches[0][1][:, 2] = 256 + np.select([np.arange(2048) // 5 == k for k in (20, 40)], [4, 9])
    assert pulses(read(rigs.edf(Path("day"), take, 3))) == [("Status 4", 100, 5, 1), ("Status 9", 200, 5, 1)]


def test_nwb_trains_are_pulses_and_other_events_are_listed(cli):
    file = pynwb.NWBFile("simulated", "1", datetime(2026, 1, 1, tzinfo=UTC))
    file.add_acquisition(pynwb.TimeSeries(name="lfp", data=VALUES, unit="V", rate=1000.0))
    trains = file.create_time_intervals("opto_stim", "trains")
    for name in ("frequency", "pulse_width"):
        trains.add_column(name, name)
    trains.add_row(start_time=0.1, stop_time=0.2, frequency=20.0, pulse_width=0.005)
    file.create_events_table(name="licks", description="licks").add_row(timestamp=0.5)
    with pynwb.NWBHDF5IO("day.nwb", "w") as stream:
        stream.write(file)
    assert pulses(read("day.nwb")) == [("opto_stim", 100, 5, 1), ("opto_stim", 150, 5, 1)]
    assert "the events licks" in cli("inspect", "day.nwb")
    assert pulses(read("day.nwb", events="licks")) == [("licks", 500, 0, 1)]
