"""Further layouts of each kind, written from what each tool is known to save."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from steer_pl import SteerError, SteerWarning, read

RNG = np.random.default_rng(0)
VALUES = (10 * np.arange(1, 4) + RNG.standard_normal((60, 3))).round(3)
TIMES, OWNERS = np.sort(RNG.uniform(0, 10, 300)).round(4), np.arange(300) % 3
TRACES = pd.DataFrame(VALUES, columns=["a", "b", "c"])


def assert_traces(recordings, expected=VALUES, rate=None):
    np.testing.assert_allclose(recordings.activity[0], expected, atol=1e-3)
    assert recordings._description.sample_rate == (rate and pytest.approx(rate))


def assert_spikes(recordings, counts=(100, 100, 100)):
    assert np.vstack(recordings.activity[0]).sum(0).tolist() == list(counts)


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
    TRACES.to_csv("day.csv", index=False)
    Path("list.csv").write_text("Mouse ID;Day;File Name;dose\nm1;4;day.csv;1\nm1;1;day.csv;2\n")
    with pytest.warns(SteerWarning, match="dose"):
        known = read("list.csv")._description
    assert (known.subjects, known.session_names) == (["m1", "m1"], ["1", "4"])


def test_kilosort_without_curation_and_without_its_rate():
    place = Path("day1/sorter_output")
    place.mkdir(parents=True)
    np.save(place / "spike_times.npy", (TIMES[:, None] * 20_000).astype(np.uint64))
    np.save(place / "spike_templates.npy", OWNERS[:, None].astype(np.uint32))
    with pytest.raises(SteerError, match="spike_clock"):
        read(place)
    (place / "params.py").write_text("open('ran', 'w')\nsample_rate = 20000.\n")
    assert_spikes(read("day1"))
    assert not Path("ran").exists()


def test_the_planes_of_suite2p_lie_side_by_side_and_its_matlab_export_has_the_rate():
    for name, rows in (("plane0", slice(2)), ("plane1", slice(2, 3)), ("combined", slice(3))):
        (place := Path("suite2p", name)).mkdir(parents=True)
        np.save(place / "F.npy", VALUES.T[rows])
        np.save(place / "iscell.npy", np.ones((3, 2))[rows])
    assert_traces(read("suite2p"))
    savemat("Fall.mat", {"F": VALUES.T, "Fneu": VALUES.T, "iscell": [[1, 1], [0, 0], [1, 1]], "ops": {"fs": 7.5}})
    assert_traces(read("Fall.mat"), VALUES[:, [0, 2]], 7.5)


@pytest.mark.parametrize("level", range(4))
def test_open_ephys_before_version_0_6_from_any_level(level):
    place = Path("day/Record Node 107/experiment1/recording1")
    (stream := place / "continuous/Rhythm_FPGA-100.0").mkdir(parents=True)
    counts = np.column_stack([VALUES, VALUES[:, 0]]).round()
    counts.astype("<i2").tofile(stream / "continuous.dat")
    np.save(stream / "timestamps.npy", 500 + np.arange(60))
    channels = [{"channel_name": name, "bit_volts": 0.5, "units": "uV"} for name in ("CH1", "CH2", "CH3", "ADC1")]
    about = {"folder_name": "Rhythm_FPGA-100.0/", "sample_rate": 2500.0, "num_channels": 4, "channels": channels}
    structure = {"GUI version": "0.5.5", "continuous": [about], "events": [], "spikes": []}
    (place / "structure.oebin").write_text(json.dumps(structure))
    assert_traces(read([place, *place.parents][level]), counts[:, :3] / 2, 2500)


def test_an_axion_plate_is_read_a_well_at_a_time():
    rows = [f",,{time},{['A1_11', 'A1_12', 'B2_11'][unit]},0.02" for time, unit in zip(TIMES, OWNERS, strict=True)]
    Path("plate.csv").write_text("\n".join(["Investigator,,Time (s),Electrode,Amplitude(mV)", *rows]), "utf-8-sig")
    with pytest.raises(SteerError, match="wells A1, B2"):
        read("plate.csv")
    assert_spikes(read("plate.csv", channels="A1_*"), (100, 100))


def test_inscopix_cells_that_are_undecided_are_kept_and_dropped_frames_are_missing():
    rows = [f"{frame / 10}, {a}, {b}, {c}" for frame, (a, b, c) in enumerate(VALUES)]
    rows[5], expected = "0.5, nan, nan, nan", VALUES[:, :2].copy()
    expected[5] = np.nan
    Path("day.csv").write_text(
        "\n".join([" , C0, C1, C2", "Time(s)/Cell Status, undecided, accepted, rejected", *rows])
    )
    assert_traces(read("day.csv"), expected, 10)


def test_a_pandas_table_of_pickles_is_refused():
    with h5py.File("day.h5", "w") as root:
        root.create_group("df").attrs["pandas_type"] = np.bytes_("frame_table")
    with pytest.raises(SteerError, match="never loaded"):
        read("day.h5")
