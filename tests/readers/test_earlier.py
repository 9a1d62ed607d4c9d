"""A run that an earlier release stored reads its files as that release did, faults and all."""

import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from steer_pl import read
from steer_pl.workflows.reopen import as_it_was_read
from tests.conftest import ROOT
from tests.readers import rigs
from tests.readers import test_identity as cells
from tests.readers.samples import TRACES

pytestmark = pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
STORED = ROOT / "tests/stored"


def from_a_rig(rig, **settings):
    def write():
        rng, spikes = np.random.default_rng(0), {(1, 1): np.arange(5, 1800, 7), (2, 1): np.arange(9, 1800, 11)}
        about = (
            {"date": datetime(2026, 1, day), "unit": unit, "spikes": spikes}
            for day, unit in ((5, "uV"), (9, "uV" if "counter" in rig else "mV"))
        )
        rigs.saved(rig, [rigs.random_take(rng, (0, 0, 500), others=("ECG1",), **one) for one in about])
        for table in Path("days").glob("*_events.csv"):
            table.unlink()
        return "days", settings

    return write


def edf():
    Path("days").mkdir()
    for day, unit in ((9, "uV"), (5, "mV")):
        counts = np.random.default_rng(day).integers(-900, 900, (2000, 3))
        take = rigs.Take([(0, counts)], [(1, 40, 5)], datetime(2026, 1, day), unit, others=("Status",))
        rigs.edf_by_library(Path("days", unit), take)
    return "days", {}


def of_cells(write, **more):
    return lambda: cells.days(write, (range(3), [1, 2, 3], more), (range(3), [1, 2, 3], more)) or ("days", {})


def renumbered():
    cells.days(cells.spike_table, (range(3), [1, 2, 3], {"group": ["good", "noise", "good"]}), (range(2), [1, 2]))
    return "days", {}


def silent_electrode():
    cells.days(cells.three_brain, ([1, 2, 3], [1, 2, 3]), ([1, 3], [1, 3]))
    return "days", {}


def one_table():
    stimulus = np.where(np.arange(60) % 9, 1, np.nan)
    pd.concat(TRACES.assign(session=f"day{k}", stim=k * stimulus, ecg=1.5) for k in (1, 10, 2)).to_csv(
        "all.csv", index=False
    )
    return "all.csv", {}


def manifest():
    TRACES.assign(time=np.arange(60) / 10).to_csv("day.csv", index=False)
    for name, site in (("a", "left"), ("b", "Left")):
        Path(f"{name}.csv").write_text(f"time,site,state,n_pulses\n1,{site},1,3\n2,{site},0,3\n")
    rows = "day2,day.csv,a.csv,2026-01-09,1\nday1,day.csv,b.csv,2026-01-05,2\n"
    Path("list.csv").write_text(f"session,file,events,Date of recording,dose\n{rows}")
    return "list.csv", {}


CASES = {
    **{rig: from_a_rig(rig) for rig in ("frame counter", "matlab", "hdf5", "nwb", "mcs", "open ephys original", "nex")},
    "open ephys": from_a_rig("open ephys", stimulus="TTL*"),
    "plexon": from_a_rig("plexon", stimulus="EVT01"),
    "plexon spikes": from_a_rig("plexon", signal="spikes"),
    "edf": edf,
    "suite2p": of_cells(cells.suite2p, neuropil=np.resize([3.0, -3.0], (60, 3))),
    "nwb rois": of_cells(cells.nwb_rois, Accepted=[1, 0, 1], global_cell_id=[9, 8, 7]),
    "kilosort": of_cells(cells.kilosort),
    "renumbered": renumbered,
    "silent electrode": silent_electrode,
    "one table": one_table,
    "manifest": manifest,
}


def summary(recordings):
    """Sums that any change of a value, a gap or an order would alter."""
    parts = (recordings._samples, recordings._stimulus, recordings._segments, recordings._description.times)
    return [float(np.nansum(one.ravel() * np.cos(np.arange(one.size)))) for one in parts]


@pytest.mark.parametrize("case", CASES)
def test_files_give_the_numbers_that_format_2_read_from_them(case, monkeypatch):
    """The release of format 2 made the stored summaries."""
    monkeypatch.setattr(cells, "RNG", np.random.default_rng(0))
    path, settings = CASES[case]()
    expected = json.loads((STORED / "format_2_readings.json").read_text())[case]
    assert summary(read(path, **as_it_was_read({"events": None} | settings))) == pytest.approx(expected, rel=1e-6)
