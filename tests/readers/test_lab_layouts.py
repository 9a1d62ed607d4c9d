"""The layouts in ../shared/inputs, each against its right reading."""

import json
import subprocess
import sys

import numpy as np
import pytest

import steer_pl
from tests.conftest import ROOT

INPUTS = ROOT.parent / "shared" / "inputs"
README = INPUTS / "README.md"
TABLE = README.read_text().partition("## Cases")[2].partition("| Check")[0] if README.exists() else ""
CASES = [line.split("`")[1] for line in TABLE.splitlines() if line.startswith("| `")]
MICROVOLTS = {"uv": 1, "μv": 1, "mv": 1e3, "v": 1e6, "volts": 1e6}

pytestmark = pytest.mark.xdist_group("layouts")


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("layouts")
    subprocess.run([sys.executable, "-B", INPUTS / "make_inputs.py", folder], check=True)
    return folder


@pytest.mark.parametrize("case", CASES)
def test_a_layout_is_read_right_or_refused_for_the_right_reason(cases, case):
    expected = json.loads((cases / case / "expected.json").read_text())
    try:
        recordings = steer_pl.read(cases / case / expected["path"])
    except steer_pl.SteerError as error:
        assert all(word in str(error) for word in expected.get("refusal_words", ["no refusal is right"])), error
        return
    known, names = recordings._description, recordings.channel_names
    order = list(range(len(names)))
    if "channel_names" in expected:
        order = [[f"_{name}".endswith(f"_{own}") for name in names].index(True) for own in expected["channel_names"]]
    sessions = [np.vstack(one)[:, order] for one in recordings.activity]
    sizes = (recordings.sessions, recordings.channels, recordings.stimulus_channels)
    assert sizes == tuple(expected.get(name) for name in ("sessions", "channels", "stimulus_channels"))
    if "means" in expected:
        values = [np.ma.masked_invalid(one).mean(0).filled(np.nan) for one in sessions]
        scale = MICROVOLTS[known.units.casefold()] if "means_in" in expected else 1
        np.testing.assert_allclose(np.multiply(values, scale), np.array(expected["means"], float), atol=0.05)
    else:
        np.testing.assert_array_equal([np.nansum(one, 0) for one in sessions], expected["spike_counts"])
    np.testing.assert_allclose([np.isfinite(one).sum(0) for one in sessions], expected["samples"], rtol=0.02)
    found = {"dose": known.protocol, "sample_rate": known.sample_rate}
    found["days"] = np.concatenate([known.times[one] - known.times[one[0]] for one in known.series])
    for name in found.keys() & expected.keys():
        np.testing.assert_allclose(found[name], expected[name], rtol=0.02)
    assert known.subjects == expected.get("subjects", known.subjects)


@pytest.mark.skipif(not CASES, reason="../shared/inputs is absent")
def test_a_table_maps_units_that_were_numbered_anew(cases):
    rows = [f"day{day},{unit},n{unit + (day > 3)}" for day in range(1, 7) for unit in range(1, 5 - (day > 3))]
    with open("units.csv", "w") as table:
        print("session,unit,name", *rows, sep="\n", file=table)
    recordings = steer_pl.read(cases / "units_renumbered" / "data", unit_map="units.csv")
    assert recordings.channel_names == ["n1", "n2", "n3", "n4"]
    np.testing.assert_array_equal(recordings.activity[3].sum(0), [np.nan, 199, 239, 279])
