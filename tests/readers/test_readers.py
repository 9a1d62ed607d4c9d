import datetime
import json
from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import loadmat, savemat

from steer_pl import SteerError
from steer_pl.readers import npz
from steer_pl.readers.assemble import read_recordings
from steer_pl.readers.settings import Reading

SESSIONS = np.random.default_rng(0).standard_normal((3, 60, 4)).astype(np.float32)


def read(path, **settings):
    return read_recordings(Path(path), Reading(**settings), Path("cache")).recordings


def sessions_of(recordings):
    return recordings._samples.reshape(recordings.sessions, -1, recordings.channels)


def save_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["rig/lfp"] = values
        file["rig/lfp"].attrs["fs"] = 250.0


WRITERS = {
    ".npy": np.save,
    ".npz": lambda path, values: np.savez(path, lfp=values),
    ".mat": lambda path, values: savemat(path, {"rig": {"lfp": values, "fs": 250.0, "note": "first"}}),
    ".h5": save_hdf5,
}


@given(st.sampled_from(list(WRITERS)), st.sampled_from(list(permutations(range(3)))))
def test_any_order_of_axes_in_any_format(suffix, order):
    WRITERS[suffix](f"all{suffix}", SESSIONS.transpose(order))
    axes = ",".join(("sessions", "time", "channels")[axis] for axis in order)
    np.testing.assert_array_equal(sessions_of(read(f"all{suffix}", axes=axes)), SESSIONS)


@pytest.mark.parametrize("suffix", [*WRITERS, ".csv", ".tsv"])
def test_a_folder_is_read_in_natural_order(suffix):
    Path("days").mkdir()
    Path("days/README.txt").write_text("notes")
    for day, values in zip((1, 2, 10), SESSIONS, strict=True):
        if suffix in WRITERS:
            WRITERS[suffix](f"days/day{day}{suffix}", values.T)
        else:
            table = pd.DataFrame(values, columns=list("abcd")).assign(**{"Time (ms)": np.arange(60) * 4})
            table.to_csv(f"days/day{day}{suffix}", sep="," if suffix == ".csv" else "\t")
    recordings = read("days")
    assert recordings._description.session_names == ["day1", "day2", "day10"]
    assert recordings._description.sample_rate == (None if suffix.startswith(".np") else 250)
    np.testing.assert_array_equal(sessions_of(recordings), SESSIONS)


def test_matlab_cells_are_sessions_of_unequal_length():
    cells = np.empty((2, 2), object)
    cells[0], cells[1] = [SESSIONS[0], SESSIONS[1, :50]], [SESSIONS[0, :, :1], SESSIONS[1, :50, :1]]
    savemat("cells.mat", {"data": cells[0], "stimulus": cells[1]})
    recordings = read("cells.mat")
    assert recordings._segments.tolist() == [[0, 0, 60], [1, 60, 110]]
    np.testing.assert_array_equal(recordings._stimulus, recordings._samples[:, :1])


def test_neuroexplorer_fragments_leave_a_gap():
    export = {"SPK01a": [0.015, 0.02, 9.3], "WB01": np.zeros(400), "WB01_ts_step": 2.5e-5}
    for name, values in zip(("FP01", "FP02"), SESSIONS[0].T, strict=False):
        export |= {name: values, f"{name}_ts_step": 0.01, f"{name}_ts": [0, 9], f"{name}_ind": [1, 21]}
    savemat("export.mat", export)
    recordings = read("export.mat")
    assert recordings._description.channel_names == ["FP01", "FP02"] and recordings._description.sample_rate == 100
    assert recordings._segments.tolist() == [[0, 0, 20], [0, 20, 60]]
    Path("manifest.csv").write_text("session,file,start,stop\n1,export.mat,9.1,9.2\n")
    np.testing.assert_array_equal(read("manifest.csv")._samples, SESSIONS[0, 30:40, :2])
    assert read("export.mat", signal="spikes")._samples.sum() == 3


def test_a_manifest_matches_channels_by_name_and_orders_by_time(monkeypatch):
    monkeypatch.setattr(npz, "MAPPED_ABOVE_BYTES", 500)  # so that samples go by way of the disk
    for name, values, columns in zip(
        "xyz", SESSIONS, (["FP01", "FP02", "FP03"], ["fp3", "FP001"], ["FP02", "FP01"]), strict=True
    ):
        pd.DataFrame(values[:, : len(columns)], columns=columns).to_csv(f"{name}.csv", index=False)
    Path("m.csv").write_text(
        "Subject;Session;File;Time;Protocol_Dose;group\nr1;b;y.csv;20.01.2024;1,5;PD\nr2;a;z.csv;13.01.2024;0;sham\nr1;a;x.csv;13.01.2024;2;PD\n"
    )
    recordings = read("m.csv")
    description, samples = recordings._description, sessions_of(recordings)
    assert (description.subjects, description.session_names) == (["r1", "r1", "r2"], ["a", "b", "a"])
    assert description.times.tolist() == [0, 7, 0] and description.protocol.tolist() == [[2], [1.5], [0]]
    np.testing.assert_array_equal(samples[1].T, [SESSIONS[1, :, 1], np.full(60, np.nan), SESSIONS[1, :, 0]])


def test_filters_keep_the_band_and_lose_the_mains_and_the_alias():
    time = np.arange(8000) / 1000
    wanted = np.sin(2 * np.pi * 10 * time)
    signal = np.column_stack([wanted + 3 + np.sin(2 * np.pi * 50 * time) + np.sin(2 * np.pi * 190 * time)] * 2)
    signal[4000:4100, 1] = np.nan
    np.save("lfp.npy", signal)
    samples = read("lfp.npy", sample_rate=1000, band=[2, 80], notch=50, resample=200)._samples
    np.testing.assert_allclose(samples[400:1200, 0], wanted[2000:6000:5], atol=0.02)
    assert np.flatnonzero(np.isnan(samples[:, 1])).tolist() == list(range(800, 820))


@given(st.lists(st.integers(0, 999), min_size=5, max_size=80), st.sampled_from([1, 15000]))
def test_binning_matches_a_histogram(ticks, clock):
    times = np.array([0, *ticks]) / 100 + 0.001
    pd.DataFrame({"unit": 7, "time": times * clock}).to_csv("spikes.csv", index=False)
    counts = read("spikes.csv", bin_seconds=0.25, spike_clock=clock)._samples[:, 0]
    np.testing.assert_array_equal(counts, np.histogram(times, np.arange(len(counts) + 1) * 0.25)[0])
    assert counts.sum() == len(times)


def test_nwb_series_with_a_stimulus_on_another_clock():
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("test", "1", datetime.datetime(2024, 1, 1, tzinfo=datetime.UTC))
    file.add_acquisition(pynwb.TimeSeries(name="lfp", data=SESSIONS[0], unit="V", rate=10.0, conversion=2.0))
    file.add_stimulus(pynwb.TimeSeries(name="light", data=np.ones(100), unit="mW", rate=100.0, starting_time=2.0))
    with pynwb.NWBHDF5IO("a.nwb", "w") as stream:
        stream.write(file)
    recordings = read("a.nwb")
    np.testing.assert_allclose(recordings._samples, 2 * SESSIONS[0])
    np.testing.assert_allclose(recordings._stimulus[:, 0], np.arange(60) // 10 == 2, atol=1e-6)


def self_linking(path):
    with h5py.File(path, "w") as file:
        file["again"] = file


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.mat", lambda p: savemat(p, {"lfp": SESSIONS[0], "eeg": SESSIONS[1]}), "eeg.*lfp.*--data.read.activity"),
        ("a.mat", lambda p: savemat(p, {"lfp": SESSIONS}), "--data.read.axes"),
        ("a.npy", lambda p: np.save(p, np.ones((40, 50))), "either axis could be time"),
        ("a.npy", lambda p: np.save(p, np.array([{}])), "pickled"),
        ("a.npz", lambda p: np.savez(p, activity=np.array([{}])), "pickled"),
        ("a.h5", self_linking, "levels deep"),
        ("a.txt", lambda p: np.savetxt(p, np.arange(50) * 2e5), "spike_clock"),
        ("a.csv", lambda p: p.write_text("session,file\n1,gone.npy\n"), "line 2 names gone.npy"),
        ("a.mat", lambda p: p.write_text("/annex/objects/MD5-s1--0\n"), "pointer"),
        ("a.pl2", lambda p: p.touch(), "Export it"),
        *(
            (f"a{suffix}", lambda p: p.write_bytes(b"\x01damaged" * 40), "")
            for suffix in (".npz", ".mat", ".h5", ".nwb", ".plx", ".nex", ".edf")
        ),
    ],
)
def test_what_cannot_be_read_names_the_file_and_the_remedy(name, write, message):
    write(Path(name))
    with pytest.raises(SteerError, match=f"{name}: .*{message}"):
        read(name)


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("mouse1_180415.cell_metrics.cellinfo.mat", [], {"channels": 3}),
        ("d533101.cell_metrics.cellinfo.mat", [], {"channels": 1, "spikes": 849}),
        ("A8604-211122.nwb", [], {"channels": 3, "spikes": 21_354}),
        ("test.edf", [], {"channels": 136, "sample_rate": 512, "samples": 6 * 512}),
        ("test_edf_stim_channel.edf", [], {"channels": 20, "sample_rate": 128}),
        ("File_plexon_1.plx", [], {"channels": 4, "spikes": 24_717}),
        ("File_plexon_3.plx", ["--data.read.signal=spikes"], {"spikes": 8351}),
        ("File_plexon_3.plx", [], {"channels": 1}),
    ],
)
def test_labs_files_read_to_their_listed_counts(cli, shared, name, flags, expected):
    summary = json.loads(cli("inspect", shared / "formats" / name, "--json", *flags))
    assert {key: summary[key] for key in expected} == expected


@pytest.mark.slow
def test_the_locust_blocks_fit_from_a_manifest(cli, shared):
    blocks = [
        "Spontaneous_1",
        "Spontaneous_2",
        "C3H_1",
        "Citral",
        "Vanilla_1",
        "Octanol_1",
        "Mint_1",
        "C3H_2",
        "Spontaneous_3",
        "Spontaneous_4",
        "C3H_3",
        "C3H_4",
        "C3H_5",
        "C3H_6",
    ]
    files = [str(shared / "locust" / f"locust20010214_{block}_tetB_u*.txt") for block in blocks]
    odour = [int("Spontaneous" not in block) for block in blocks]
    pd.DataFrame({"session": blocks, "file": files, "protocol_odour": odour}).to_csv("locust.csv", index=False)
    flags = [
        f"--data.read.{flag}"
        for flag in ("spike_clock=15000", "trial_period=30", "trial_length=28.7", "bin_seconds=0.25")
    ]
    summary = json.loads(cli("inspect", "locust.csv", "--json", *flags))
    assert summary["channel_names"] == [f"u{unit}" for unit in range(1, 11)]
    assert summary["session_table"][0]["stretches"] == 28  # trials 11 and 21 were not recorded
    cli("fit", "--data.path=locust.csv", "--run_dir=run", "--trainer.max_epochs=1", "--tracking.mode=disabled", *flags)
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["test/ev_forecast"] > metrics["test/ev_persistence"]


def test_a_culture_is_read_by_settings_alone(shared):
    path = shared / "mea" / "response_data_mix0.mat"
    recordings = read(path, activity="data_mix0{2}.r", stimulus="data_mix0/2/o", session_samples=256)
    culture = loadmat(path, simplify_cells=True)["data_mix0"][1]
    np.testing.assert_array_equal(sessions_of(recordings), culture["r"].reshape(100, 256, 64))
    np.testing.assert_array_equal(recordings._stimulus, culture["o"])


def test_an_npz_keeps_its_labels_and_mask_under_a_reading_setting():
    mask = np.ones(SESSIONS.shape, bool)
    mask[0, :5, 1] = False
    labels = {"times": [1, 4, 2], "subjects": ["a", "a", "b"], "protocol": [1, 2, 3], "protocol_names": ["dose"]}
    np.savez("own.npz", activity=SESSIONS, stimulus=SESSIONS[..., :1], mask=mask, **labels)
    plain, with_rate = read("own.npz"), read("own.npz", sample_rate=100)
    assert with_rate._fingerprint == plain._fingerprint
    assert with_rate._description.to_dict() == plain._description.to_dict() | {"sample_rate": 100}
    with pytest.raises(SteerError, match="mask, subjects, times would be ignored"):
        read("own.npz", axes="sessions,time,channels")


def test_a_protocol_table_is_matched_to_sessions_by_name():
    Path("days").mkdir()
    for name, session in zip(("protocolA", "protocolB", "protocolC"), SESSIONS, strict=True):
        np.save(f"days/{name}.npy", session)
    Path("doses.csv").write_text("session,dose\nprotocolC,3\nprotocolA,1\nprotocolB,2\n")
    assert read("days", protocol="doses.csv")._description.protocol.ravel().tolist() == [1, 2, 3]
    Path("doses.csv").write_text("session,dose\n3,3\n1,1\n2,2\n")
    with pytest.raises(SteerError, match="Name them alike"):
        read("days", protocol="doses.csv")
