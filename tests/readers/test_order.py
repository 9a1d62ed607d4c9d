"""The order, the times and the subjects of sessions, and the units of their channels."""

import gzip
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from steer_pl import SteerError, SteerWarning, read
from tests.readers.samples import TRACES, VALUES

pytestmark = pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")


def files(*names, folder="days"):
    """Each is higher by 100 than the one before."""
    for index, name in enumerate(names):
        (path := Path(folder, f"{name}.csv")).parent.mkdir(parents=True, exist_ok=True)
        (TRACES + 100 * index).to_csv(path, index=False)


def order(recordings):
    return [int(np.nanmean(np.vstack(one)) // 100) for one in recordings.activity]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "rec_%Y%m%d",
        "%d.%m.%Y",
        "%m-%d-%Y_lfp",
        "%d%b%Y",
        "%B %d %Y",
        "%y%m%d_m1",
        "%d-%m-%y",
        "%Y_%m_%d_10-30-00",
    ],
)
def test_dates_in_names_order_and_space_the_sessions(spelling):
    files(*((date(2025, 12, 30) + timedelta(day)).strftime(spelling) for day in (0, 3, 15, 36)))
    recordings = read("days")
    assert order(recordings) == [0, 1, 2, 3] and recordings.time_unit == "days"
    assert recordings.times.tolist() == pytest.approx([0, 3, 15, 36])
    assert read("days", file_dates=False).times.tolist() == [1, 2, 3, 4]


def test_a_date_that_could_be_either_way_round_is_refused():
    files("01-02-2026", "03-02-2026", "02-03-2026")
    with pytest.raises(SteerError, match="01-02-2026.*day or the month.*day_first"):
        read("days")
    assert read("days", day_first=True).times.tolist() == [0, 2, 29] and order(read("days", day_first=False)) == [
        0,
        2,
        1,
    ]


@pytest.mark.parametrize(
    "names",
    [
        ("pre", "post"),
        ("before", "after"),
        ("baseline", "post1", "post10", "washout"),
        ("2026-01-05_pre", "2026-01-05_post", "2026-01-06_pre"),
    ],
)
def test_before_comes_before_after(names):
    files(*names)
    assert order(read("days")) == list(range(len(names)))


def test_sessions_of_one_date_need_an_order():
    files("2026-01-05_sham", "2026-01-05_high", "2026-01-06_sham")
    with pytest.raises(SteerError, match="one date"):
        read("days")


@pytest.mark.parametrize("names", [["day1", "day2", "day10"], ["pre", "post"], ["2026-01-30", "2026-02-02"]])
def test_the_sessions_of_one_table_keep_their_names_and_their_order(names):
    table = pd.concat((TRACES + 100 * k).assign(session=name) for k, name in enumerate(names))
    table.sort_values("session", kind="stable").to_csv("all.csv", index=False)
    recordings = read("all.csv")
    assert recordings.session_names == names and order(recordings) == list(range(len(names)))


def test_a_table_may_have_everyday_headings_and_a_column_of_dates():
    def session(k, animal, day):
        return (TRACES + 100 * k).assign(
            **{"Animal number": animal, "Date of recording": day, "time": np.arange(60) / 10}
        )

    pd.concat([session(1, 7, "2026-01-09"), session(0, 7, "2026-01-05"), session(2, 8, "2026-01-06")]).to_csv(
        "all.csv", index=False
    )
    recordings = read("all.csv")
    assert (recordings.subjects, recordings.times.tolist(), order(recordings)) == (
        ["7", "7", "8"],
        [0, 4, 1],
        [0, 1, 2],
    )
    assert recordings.channel_names == ["a", "b", "c"]


def test_an_unknown_column_that_tells_apart_repeated_times_is_asked_about():
    pd.concat(TRACES.assign(Tier=name, time=np.arange(60) / 10) for name in ("Ada", "Bo")).to_csv(
        "all.csv", index=False
    )
    with pytest.raises(SteerError, match="'Tier'"):
        read("all.csv")


@pytest.mark.parametrize(
    "headings",
    [
        "Animal name,Recording date,Data file,Experimental group",
        "Name of the mouse,Date of recording,File (relative path),Treatment group",
        "RatID,When,Recording file,Cohort",
    ],
)
def test_a_manifest_may_have_everyday_headings(headings):
    files("w", "x", "y", "z")
    rows = [
        "a,2026-01-12,days/x.csv,sham",
        "b,2026-01-06,days/y.csv,stim",
        "a,2026-01-05,days/w.csv,sham",
        "b,2026-01-08,days/z.csv,stim",
    ]
    Path("list.csv").write_text("\n".join([f"{headings},Date of birth", *(f"{row},2025-06-01" for row in rows)]))
    recordings = read("list.csv")
    assert (recordings.subjects, recordings.groups) == (list("aabb"), ["sham", "sham", "stim", "stim"])
    assert (recordings.times.tolist(), order(recordings)) == ([0, 7, 1, 3], [0, 1, 2, 3])


def test_a_manifests_hours_join_its_dates_and_its_doses_are_the_protocol():
    files("x", "y")
    Path("list.csv").write_text(
        "session,file,date,time,Dose (uA)\nb,days/y.csv,2026-01-05,15:00,40\na,days/x.csv,2026-01-05,9:00,0\n"
    )
    with pytest.warns(SteerWarning, match="Dose.*protocol"):
        recordings = read("list.csv")
    assert (recordings.times.tolist(), recordings.protocol.tolist()) == ([0, 0.25], [[0], [40]])


def test_a_manifests_unknown_column_that_could_name_the_subjects_is_asked_about():
    files("w", "x", "y", "z")
    Path("list.csv").write_text("Tier,session,file\nA,1,days/w.csv\nA,2,days/x.csv\nB,1,days/y.csv\nB,2,days/z.csv\n")
    with pytest.raises(SteerError, match="'Tier'.*subject"):
        read("list.csv")


def test_one_file_is_two_sessions_only_in_parts():
    TRACES.assign(time=np.arange(60) / 10).to_csv("day.csv", index=False)
    Path("list.csv").write_text("session,file,start,stop\n1,day.csv,0,3\n2,./day.csv,3,\n")
    assert read("list.csv").sessions == 2
    Path("list.csv").write_text("session,file\n1,day.csv\n2,./day.csv\n")
    with pytest.raises(SteerError, match="day.csv is listed for both"):
        read("list.csv")


def test_a_file_without_a_clock_does_not_borrow_a_rate():
    files("day1")
    TRACES.assign(time=np.arange(60) / 10).to_csv("days/day2.csv", index=False)
    with pytest.raises(SteerError, match="day1 have no clock.*sample_rate"):
        read("days")
    assert read("days", sample_rate=10).sessions == 2


def test_a_column_of_text_is_no_feature_of_the_protocol():
    files("day1", "day2")
    Path("doses.csv").write_text("session,dose,experimenter\nday1,1,AB\nday2,3,CD\n")
    Path("list.csv").write_text(
        "session,file,protocol_dose,protocol_name\n1,days/day1.csv,1,low\n2,days/day2.csv,3,high\n"
    )
    assert read("days", protocol="doses.csv").protocol.tolist() == read("list.csv").protocol.tolist() == [[1], [3]]


@pytest.mark.parametrize(
    ("layout", "subject", "grouped"),
    [
        ("{group}/rat{animal}/day{day}", "rat{animal}", True),
        ("{group}/rat{animal}_day{day}", "rat{animal}", True),
        ("{group}_rat{animal}_day{day}", "rat{animal}", True),
        ("{group}_{animal}/day{day}", "{group}_{animal}", True),
        ("M{animal}/2026-01-0{day}", "M{animal}", False),
        ("day{day}/mouse{animal}", "mouse{animal}", False),
    ],
)
def test_a_folders_names_tell_its_subjects_and_groups(layout, subject, grouped):
    about = [
        {"group": group, "animal": animal, "day": day}
        for animal, group in enumerate(["sham", "sham", "stim", "stim"])
        for day in (1, 2)
    ]
    files(*(layout.format(**one) for one in about))
    recordings = read("days")
    assert order(recordings) == list(range(8)) and recordings.subjects == [subject.format(**one) for one in about]
    assert recordings.groups == [one["group"] * grouped for one in about]


def test_subfolders_of_trials_stay_sessions():
    files("sham/trial1", "sham/trial2", "stim/trial1", "stim/trial2")
    assert (read("days").session_names, read("days").subjects) == (["sham", "stim"], ["", ""])


def test_a_row_of_units_converts_channels_and_sessions_to_one():
    Path("days").mkdir()
    for day, (units, factors) in enumerate([("mV,mV,µV", [1, 1, 1e3]), ("V,V,V", 1e-3)]):
        np.savetxt(
            f"days/day{day}.csv",
            VALUES * factors,
            delimiter=",",
            header=f"a,b,c\n{units}",
            comments="",
            encoding="utf-8",
        )
    np.testing.assert_allclose(read("days").activity, [VALUES] * 2, rtol=1e-5)
    assert read("days")._description.units == "mV"


def test_a_voltage_and_a_current_are_not_both_activity():
    TRACES.set_axis(["Vm (mV)", "Im (pA)", "Vm2 (mV)"], axis=1).to_csv("day.csv", index=False)
    with pytest.raises(SteerError, match="voltage.*current.*channels"):
        read("day.csv")
    assert read("day.csv", stimulus="Im*").channel_names == ["Vm (mV)", "Vm2 (mV)"]


def test_a_gzipped_table_may_not_unpack_past_the_limit(monkeypatch):
    monkeypatch.setattr("steer_pl.readers.tables.LARGEST_TABLE_BYTES", 1 << 20)
    Path("day.csv.gz").write_bytes(gzip.compress(b"1,2\n" * (1 << 20)))
    with pytest.raises(SteerError, match="larger than the limit"):
        read("day.csv.gz")
