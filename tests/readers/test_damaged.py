"""What `make fuzz` found."""

import io
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import steer_pl
from steer_pl.errors import SteerError
from steer_pl.readers import rehearsal
from steer_pl.training.config import FitConfig

LFP = np.random.default_rng(0).standard_normal((60, 3))
CELL = np.array([[1.0], [1.0, 2.0]], object)


def damaged_matlab(variables, old, new):
    savemat(stream := io.BytesIO(), variables)
    assert old in stream.getvalue()
    Path("a.mat").write_bytes(stream.getvalue().replace(old, new, 1))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (struct.pack("<2i", 9, 8), struct.pack("<2i", 10, 8)),
        (struct.pack("<4i", 5, 8, 1, 2), struct.pack("<4i", 5, 8, 30_000, 30_000)),
    ],
    ids=["a type of number that does not exist", "a cell array of 7 GB"],
)
def test_a_matlab_file_that_would_crash_scipy_is_refused_and_the_next_is_read(old, new):
    damaged_matlab({"spikes": CELL}, old, new)
    with pytest.raises(steer_pl.SteerError, match="a.mat: it (is damaged|cannot be read).*again"):
        steer_pl.read("a.mat")
    savemat("b.mat", {"lfp": LFP})
    assert steer_pl.read("b.mat").channels == 3


def test_a_sparse_matrix_is_checked_before_it_is_filled_in():
    matrix = sparse.csc_matrix(([1.0, 1.0], ([41, 43], [0, 1])), (60, 3))
    damaged_matlab({"counts": matrix}, struct.pack("<2i", 41, 43), struct.pack("<2i", 41, 1 << 30))
    with pytest.raises(steer_pl.SteerError, match="a.mat: it "):
        steer_pl.read("a.mat")
    savemat("a.mat", {"counts": sparse.csc_matrix((1 << 30, 3))})
    with pytest.raises(steer_pl.SteerError, match="a.mat: counts is a sparse matrix"):
        steer_pl.read("a.mat")


def test_an_hdf5_file_whose_heap_never_ends_is_refused(monkeypatch):
    monkeypatch.setattr(rehearsal, "_PATIENCE_SECONDS", 1.0)
    with h5py.File(stream := io.BytesIO(), "w") as root:
        root["lfp"], root["channel_names"] = LFP, [b"a", b"b", b"c"]
    content = bytearray(stream.getvalue())
    first_object = content.index(b"GCOL") + 16
    content[first_object : first_object + 96] = bytes(96)
    Path("a.h5").write_bytes(content)
    with pytest.raises(steer_pl.SteerError, match="a.h5: it (is damaged|cannot be read)"):
        steer_pl.read("a.h5")


def test_files_are_read_where_no_second_python_can_start(monkeypatch):
    monkeypatch.setattr(rehearsal, "_trial_readers", {})
    monkeypatch.setattr("sys.executable", "no-such-program")
    savemat("a.mat", {"lfp": LFP})
    assert steer_pl.read("a.mat").channels == 3


def test_a_session_that_starts_after_the_last_spike_is_refused():
    Path("spikes.csv").write_text("time,unit\n" + "".join(f"{tick / 10},{tick % 2}\n" for tick in range(1, 30)))
    Path("manifest.csv").write_text("session,file,start,stop\n1,spikes.csv,0,20\n2,spikes.csv,20,\n")
    with pytest.raises(steer_pl.SteerError, match="manifest.csv: session 2: it has no samples"):
        steer_pl.read("manifest.csv")


@pytest.mark.parametrize("section", ["data", "model", "trainer", "tracking"])
def test_an_empty_section_of_a_config_keeps_the_defaults(section):
    Path("a.yaml").write_text(f"{section}:\n")
    assert FitConfig(["--config=a.yaml"]).resolved() == FitConfig([]).resolved()


@pytest.mark.parametrize("text", ["model: 0", "trainer: [1]", "tracking: text", "data: {read: 0}", "config: 0"])
def test_a_section_of_a_config_that_holds_no_settings_is_refused(text):
    Path("a.yaml").write_text(text)
    with pytest.raises(SteerError, match=r"a\.yaml"):
        FitConfig(["--config=a.yaml"])
