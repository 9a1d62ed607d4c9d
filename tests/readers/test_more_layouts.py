"""Further layouts of tables, of identity and of time."""

from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
from scipy.io import savemat

from steer_pl import Recordings, SteerError, SteerWarning, read
from steer_pl.report.recordings import recordings_picture
from tests.readers.samples import OWNERS, RNG, TIMES, TRACES, VALUES, assert_spikes, assert_traces


@pytest.mark.parametrize(
    "extra",
    [
        {"FrameIndex": range(60), "Timestamp [us]": np.arange(60) * 50_000, "is_valid": 1},
        {"ID": range(60), "Elapsed Time (min)": np.arange(60) / 1200, "sample_no": range(60), "Marker": 0},
    ],
)
def test_clocks_counters_and_flags_are_never_channels(extra, cli):
    TRACES.assign(**extra).to_csv("day.csv", index=False)
    assert_traces(read("day.csv"), rate=20)
    assert f"{next(iter(extra))!r}, which holds a counter" in cli("inspect", "day.csv")


def test_a_long_table_may_be_sorted_by_cell_and_count_frames_and_must_say_which_values():
    long = TRACES.rename_axis("frame").reset_index().melt("frame", var_name="ROI", value_name="dff")
    long.to_csv("day.csv", index=False)
    assert_traces(read("day.csv"))
    long.assign(raw=1.5).to_csv("day.csv", index=False)
    with pytest.raises(SteerError, match="dff, raw.*activity"):
        read("day.csv")
    assert_traces(read("day.csv", activity="dff"))


def test_spikes_with_amplitudes_are_not_traces():
    pd.DataFrame({"Channel": OWNERS, "t_ms": TIMES * 1000, "peak": RNG.random(300)}).to_csv("day.csv", index=False)
    assert_spikes(read("day.csv"))


def test_a_workbook_with_a_title_and_a_second_sheet():
    with pd.ExcelWriter("day.xlsx") as book:
        TRACES.to_excel(book, sheet_name="dff", startrow=2)
        book.sheets["dff"]["A1"] = "Slice 3"
        pd.DataFrame({"note": ["fine"]}).to_excel(book, sheet_name="notes")
    with pytest.raises(SteerError, match="dff, notes.*sheet"):
        read("day.xlsx")
    assert_traces(read("day.xlsx", sheet="dff"))


def test_a_manifest_reports_the_columns_that_it_does_not_understand():
    for name in "ab":
        TRACES.to_csv(f"{name}.csv", index=False)
    Path("list.csv").write_text("Mouse ID;Day;File Name;weight\nm1;4;a.csv;1\nm1;1;b.csv;2\n")
    with pytest.warns(SteerWarning, match="weight"):
        known = read("list.csv")._description
    assert (known.subjects, known.session_names) == (["m1", "m1"], ["1", "4"])


def test_a_pandas_table_of_pickles_is_refused():
    with h5py.File("day.h5", "w") as root:
        root.create_group("df").attrs["pandas_type"] = np.bytes_("frame_table")
    with pytest.raises(SteerError, match="never loaded"):
        read("day.h5")


def test_dataframes_go_by_the_names_of_their_columns():
    protocol = pd.DataFrame({"dose": [1.0, 2.0], "rate": [10.0, 40.0]})
    swapped = Recordings([TRACES, TRACES.iloc[:, ::-1]], protocol=protocol.iloc[:, ::-1], protocol_names=list(protocol))
    assert swapped._fingerprint == Recordings([TRACES, TRACES], protocol=protocol)._fingerprint


def test_unnamed_channels_are_not_matched_by_position_when_their_number_differs():
    Path("days").mkdir()
    np.save("days/1.npy", VALUES)
    np.save("days/2.npy", VALUES[:, 1:])
    with pytest.raises(SteerError, match="unit_map"):
        read("days")
    Path("map.csv").write_text("session,unit,name\n1,1,a\n1,2,b\n1,3,c\n2,1,b\n2,2,c\n")
    np.testing.assert_allclose(read("days", unit_map="map.csv").activity[1], VALUES * [np.nan, 1, 1], atol=1e-3)


def test_a_table_maps_files_of_one_unit_each():
    for day, numbers in (("1", (1, 2, 3)), ("2", (3, 1, 2))):
        Path("days", day).mkdir(parents=True)
        for unit, number in enumerate(numbers):
            np.savetxt(f"days/{day}/cell_{number}.txt", TIMES[unit == OWNERS][: 100 - unit])
    Path("map.csv").write_text("session,unit,name\n1,1,a\n1,2,b\n1,3,c\n2,3,a\n2,1,b\n2,2,c\n")
    recordings = read("days", unit_map="map.csv")
    assert (recordings.channel_names, recordings.activity[1].sum(0).tolist()) == (["a", "b", "c"], [100, 99, 98])


def test_cellexplorer_units_are_not_matched_by_their_place():
    Path("days").mkdir()
    for day, kept in ((1, [0, 1, 2]), (2, [1, 2])):
        times = np.array([TIMES[unit == OWNERS][: 100 - unit] for unit in kept], object)
        savemat(f"days/{day}.mat", {"spikes": {"times": times, "cluID": np.add(kept, 7)}})
    with pytest.raises(SteerError, match="unit_map"):
        read("days")
    Path("map.csv").write_text("session,unit,name\n1,1,a\n1,2,b\n1,3,c\n2,1,b\n2,2,c\n")
    np.testing.assert_array_equal(read("days", unit_map="map.csv").activity[1].sum(0), [np.nan, 99, 98])


def test_spike_times_in_samples_are_questioned():
    savemat("day.mat", {"spike_times": (TIMES * 30_000).round(), "spike_clusters": OWNERS})
    with pytest.raises(SteerError, match="spike_clock"):
        read("day.mat")
    assert_spikes(read("day.mat", spike_clock=30_000))


def test_a_clock_of_hours_minutes_and_seconds():
    TRACES.assign(Time=[f"14:05:{frame / 4:06.3f}" for frame in range(60)]).to_csv("day.csv", index=False)
    assert_traces(read("day.csv"), rate=4)


def test_nwb_samples_are_scaled_by_channel_and_one_file_needs_no_date():
    file = pynwb.NWBFile("simulated", "1", datetime(2026, 1, 1, tzinfo=UTC))
    group = file.create_electrode_group("shank", "", "cortex", file.create_device("probe"))
    for number in (4, 9, 2):
        file.add_electrode(id=number, group=group, location="cortex")
    region, counts = file.create_electrode_table_region([0, 1, 2], "all"), VALUES.round().astype(np.int16)
    scaling = {"rate": 100.0, "conversion": 0.5, "offset": -3.0, "channel_conversion": [1.0, 2.0, 4.0]}
    file.add_acquisition(pynwb.ecephys.ElectricalSeries(name="lfp", data=counts, electrodes=region, **scaling))
    Path("days").mkdir()
    with pynwb.NWBHDF5IO("days/day.nwb", "w") as stream:
        stream.write(file)
    assert_traces(read("days"), counts * [0.5, 1, 2] - 3, 100)
    assert read("days")._fingerprint == read("days/day.nwb")._fingerprint


def test_inspect_draws_what_it_read_and_overwrites_nothing(cli):
    TRACES.assign(stim=np.arange(60) % 2).to_csv("traces.csv", index=False)
    pd.DataFrame({"unit": OWNERS, "time": TIMES}).to_csv("spikes.csv", index=False)
    spikes, traces = read("spikes.csv"), read("traces.csv")
    np.testing.assert_allclose(recordings_picture(spikes, spikes, []).axes[0].lines[0].get_xdata(), TIMES, atol=1e-3)
    activity, stimulus = recordings_picture(traces, traces, []).axes
    assert np.corrcoef(activity.lines[2].get_ydata(), VALUES[:, 2])[0, 1] > 0.999
    assert stimulus.lines[0].get_ydata().sum() == 30
    cli("inspect", "traces.csv", "--plot", "traces.png")
    assert "traces.png" in cli("inspect", "spikes.csv", "--plot", "traces.png", fails=True)


def test_a_long_table_may_have_more_labels_than_numbers_and_a_flaw_in_its_first_row_is_named():
    long = TRACES.assign(time=np.arange(60) / 20).melt("time", var_name="neuron", value_name="dff")
    long.assign(mouse="m1", session="pre", condition="sham").to_csv("day.csv", index=False)
    assert_traces(read("day.csv"), rate=20)
    Path("day.csv").write_text(long.to_csv(index=False).replace("0.0,a", "#DIV/0!,a"))
    with pytest.raises(SteerError, match="line 2, column 'time'"):
        read("day.csv")


def test_units_may_be_numbered_with_a_point_and_may_not_be_blank():
    pd.DataFrame({"time": TIMES, "unit": OWNERS * 1.0}).to_csv("day.csv", index=False)
    assert read("day.csv").channel_names == ["unit_0", "unit_1", "unit_2"]
    pd.DataFrame({"time": TIMES, "unit": [*OWNERS[1:], None]}).to_csv("day.csv", index=False)
    with pytest.raises(SteerError, match="line 301, column 'unit'"):
        read("day.csv")
