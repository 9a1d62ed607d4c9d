"""Further layouts of each tool, imitated from its documentation or from programs that read it."""

import json
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from steer_pl import SteerError, SteerWarning, read
from tests.readers.samples import OWNERS, TIMES, VALUES, assert_spikes, assert_traces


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
    assert_traces(read("Fall.mat", neuropil=0), VALUES[:, [0, 2]], 7.5)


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


def kilosort4(place):
    place.mkdir(parents=True)
    np.save(place / "spike_times.npy", (TIMES * 30_000).astype(np.int64))
    for name in ("clusters", "templates"):
        np.save(place / f"spike_{name}.npy", OWNERS.astype(np.int32))
    for name in ("group", "KSLabel"):
        (place / f"cluster_{name}.tsv").write_text("cluster_id\tKSLabel\n0\tgood\n1\tmua\n2\tgood\n")
    (place / "params.py").write_text("dat_path = ['x.bin']\nn_channels_dat = 385\nsample_rate = 30000\n")


def test_days_that_kilosort_numbered_alike_are_matched_with_a_warning():
    kilosort4(Path("days/1/kilosort4"))
    kilosort4(Path("days/2/kilosort4"))
    with pytest.warns(SteerWarning, match="same numbers"):
        assert_spikes(read("days"))


def test_phy_may_keep_its_labels_in_cluster_info_alone():
    kilosort4(Path("day"))
    Path("day/cluster_info.tsv").write_text("cluster_id\tKSLabel\tgroup\n0\tgood\t\n1\tmua\tnoise\n2\tgood\tgood\n")
    assert_spikes(read("day"), (100, 100))


def test_the_rate_of_a_suite2p_folder_comes_from_its_matlab_export():
    (place := Path("day/suite2p/plane0")).mkdir(parents=True)
    arrays = {"F": VALUES.T, "Fneu": VALUES.T / 2, "spks": VALUES.T / 3, "iscell": np.ones((3, 2))}
    for name, values in arrays.items():
        np.save(place / f"{name}.npy", values)
    savemat(place / "Fall.mat", arrays | {"ops": {"fs": 15.0, "meanImg": np.ones((32, 32))}})
    assert_traces(read("day", neuropil=0), rate=15)
    assert_traces(read("day", activity="spks"), VALUES / 3, 15)


def test_the_original_format_of_open_ephys():
    Path("day").mkdir()
    record = np.dtype([("at", "<i8"), ("n", "<u2"), ("take", "<u2"), ("samples", ">i2", 1024), ("end", "u1", 10)])
    counts = np.resize(VALUES.round(), (2048, 3))
    for column, name in zip(counts.T, ("CH1", "CH2", "CH10"), strict=True):
        about = {"version": 0.4, "channel": repr(name), "sampleRate": 1000, "bitVolts": 0.195}
        about |= {"format": "'Open Ephys Data Format'", "date_created": "'5-Jan-2026 101500'", "blockLength": 1024}
        records = np.zeros(2, record)
        records["at"], records["n"], records["samples"] = [4096, 5120], 1024, column.reshape(2, -1)
        header = "".join(f"header.{key} = {value};\n" for key, value in about.items()).ljust(1024)
        Path(f"day/100_{name}.continuous").write_bytes(header.encode() + records.tobytes())
    assert_traces(read("day"), counts * 0.195, 1000)


def test_the_recordings_of_open_ephys_are_trials():
    for take in (1, 2):
        place = Path(f"day/Record Node 101/experiment1/recording{take}")
        (stream := place / "continuous/Acquisition_Board-100.Rhythm Data").mkdir(parents=True)
        (VALUES * take).round().astype("<i2").tofile(stream / "continuous.dat")
        np.save(stream / "sample_numbers.npy", 5000 * take + np.arange(60))
        np.save(stream / "timestamps.npy", 5 * take + np.arange(60) / 1000)
        channels = [{"channel_name": f"CH{number}", "bit_volts": 1.0, "units": "uV"} for number in (1, 2, 3)]
        about = {"folder_name": f"{stream.name}/", "sample_rate": 1000.0, "num_channels": 3, "channels": channels}
        structure = {"GUI version": "0.6.7", "continuous": [about], "events": [], "spikes": []}
        (place / "structure.oebin").write_text(json.dumps(structure))
    assert_traces(read("day"), [VALUES.round(), (2 * VALUES).round()], 1000)


@pytest.mark.parametrize(
    ("stream", "table", "number", "entity"),
    [
        ("TimeStampStream", "InfoTimeStamp", "TimeStampEntityID", "TimeStampEntity_"),
        ("SegmentStream", "InfoSegment", "SegmentID", "SegmentData_ts_"),
    ],
)
def test_the_spikes_of_multi_channel_systems(stream, table, number, entity):
    with h5py.File("day.h5", "w") as root:
        root.attrs["McsHdf5ProtocolType"] = np.bytes_("RawData")
        group = root.create_group(f"Data/Recording_0/{stream}/Stream_0")
        group.attrs["DataSubType"] = np.bytes_("Spike" if stream == "SegmentStream" else "NeuralSpike")
        rows = [(unit, 0, label) for unit, label in enumerate(["12", "13", "21", "22"])]
        group[table] = np.array(rows, [(number, "i4"), ("GroupID", "i4"), ("Label", "S8")])
        for unit in range(3):  # an electrode without spikes has no entry
            group[f"{entity}{unit}"] = (TIMES[None, unit == OWNERS] * 1e6).astype(np.int64)
    assert_spikes(read("day.h5"), (100, 100, 100, 0))
    assert read("day.h5").channel_names == ["12", "13", "21", "22"]


def test_an_axion_list_without_its_settings_still_keeps_the_wells_apart():
    electrodes = np.array(["A1_11", "A1_12", "B2_11"])[OWNERS]
    spikes = pd.DataFrame({"Time (s)": TIMES, "Electrode": electrodes, "Amplitude(mV)": 0.02})
    spikes.to_csv("plate.csv", index=False, sep=";", decimal=",")
    with pytest.raises(SteerError, match="wells A1, B2"):
        read("plate.csv")
    assert_spikes(read("plate.csv", channels="A1_*"), (100, 100))


def test_the_events_that_inscopix_exports_are_spikes():
    rows = [
        f"{time:.1f}, C{unit}, {1 + time}" for unit in range(3) for time in np.unique(TIMES[unit == OWNERS].round(1))
    ]
    Path("day.csv").write_text("\n".join(["Time (s), Cell Name, Value", *rows]))
    assert_spikes(read("day.csv"), [len(np.unique(TIMES[unit == OWNERS].round(1))) for unit in range(3)])


def test_the_spikes_of_3brain():
    with h5py.File("day.bxr", "w") as root:
        root.attrs["SamplingRate"] = 19753.775
        root["Well_A1/SpikeTimes"], root["Well_A1/SpikeChIdxs"] = (TIMES * 19753.775).astype(int), OWNERS + 64
        root["Well_A1/SpikeForms"] = np.zeros(300 * 20, np.int16)
    assert_spikes(read("day.bxr"))


def test_the_spikes_of_maxwell():
    with h5py.File("day.raw.h5", "w") as root:
        spikes = np.zeros(300, [("frameno", "i8"), ("channel", "i4"), ("amplitude", "f4")])
        spikes["frameno"], spikes["channel"] = 9e8 + TIMES * 20_000, OWNERS
        root["data_store/data0000/spikes"], root["data_store/data0000/settings/sampling"] = spikes, [20_000.0]
        mapping = [(0, 700, 0, 0), (1, 35, 0, 0), (2, 12, 0, 0)]
        columns = [("channel", "i4"), ("electrode", "i4"), ("x", "f8"), ("y", "f8")]
        root["data_store/data0000/settings/mapping"] = np.array(mapping, columns)
    assert_spikes(read("day.raw.h5"))
    assert read("day.raw.h5").channel_names == ["electrode_12", "electrode_35", "electrode_700"]
