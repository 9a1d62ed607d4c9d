"""Which channels are cells, and whether a cell of one session is that of another."""

import json
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pynwb
import pytest
from pynwb import ophys
from scipy import sparse
from scipy.io import savemat

from steer_pl import SteerError, read
from tests.readers.samples import RNG

pytestmark = pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
REMEDIES = "unit_map.*pool_by_electrode.*sorted_together"


def traces(cells):
    """(time, cells). Cell k lies around 10 k."""
    return 10.0 * np.array(cells) + RNG.normal(0, 0.1, (60, len(cells)))


def trains(cells):
    """Cell k fires 100 + k times."""
    return [np.sort(RNG.uniform(0, 10, 100 + cell)).round(4) for cell in cells]


def cells_in(recordings):
    """For each session, the cell that each channel holds."""
    if recordings._spikes is None:
        return [np.round(np.mean(one, 0) / 10) for one in recordings.activity]
    return [np.sum(one, 0) - 100 for one in recordings.activity]


def spike_table(path, numbers, cells, unit="cluster_id", **columns):
    parts = (
        pd.DataFrame({"time": own, unit: numbers[k]} | {a: b[k] for a, b in columns.items()})
        for k, own in enumerate(trains(cells))
    )
    pd.concat(parts).sort_values("time").to_csv(path.with_suffix(".csv"), index=False)


def wide_table(path, numbers, cells):
    pd.DataFrame(traces(cells), columns=[f"ROI{number}" for number in numbers]).to_csv(path.with_suffix(".csv"))


def long_table(path, numbers, cells):
    wide = pd.DataFrame(traces(cells), columns=numbers).assign(time=np.arange(60) / 10)
    wide.melt("time", var_name="neuron", value_name="dff").to_csv(path.with_suffix(".csv"), index=False)


def inscopix_events(path, numbers, cells):
    spike_table(path, [f"C{number:02}" for number in numbers], cells, "Cell Name")


def matlab_clusters(path, numbers, cells, **more):
    own = trains(cells)
    labels = {
        name: np.repeat(values, [*map(len, own)]) for name, values in (more or {"spike_clusters": numbers}).items()
    }
    savemat(path.with_suffix(".mat"), {"spike_times": np.concatenate(own)} | labels)


def unit_files(path, numbers, cells):
    path.mkdir()
    for number, own in zip(numbers, trains(cells), strict=True):
        np.savetxt(path / f"unit{number}.txt", own)


def kilosort(path, numbers, cells, peaks=None):
    path.mkdir()
    own = trains(cells)
    np.save(path / "spike_times.npy", (np.concatenate(own) * 30_000).astype(int))
    for name in ("clusters", "templates"):
        np.save(path / f"spike_{name}.npy", np.repeat(numbers, [*map(len, own)]))
    (path / "params.py").write_text("sample_rate = 30000.")
    if peaks:
        np.save(path / "templates.npy", np.eye(32)[peaks][:, None] * np.array([0, -1, 0.5])[:, None])


def nwb(path, fill, description="simulated"):
    file = pynwb.NWBFile(description, "1", datetime(2026, 1, 1, tzinfo=UTC))
    fill(file)
    with pynwb.NWBHDF5IO(path.with_suffix(".nwb"), "w") as stream:
        stream.write(file)


def nwb_units(path, numbers, cells, **columns):
    def fill(file):
        for name in columns:
            file.add_unit_column(name, name)
        for k, own in enumerate(trains(cells)):
            file.add_unit(id=numbers[k], spike_times=own, **{name: values[k] for name, values in columns.items()})

    nwb(path, fill)


def nwb_rois(path, numbers, cells, neuropil=None, places=None, **columns):
    def fill(file):
        channel, device = ophys.OpticalChannel("green", "", 510.0), file.create_device("scope")
        about = {"description": "", "device": device, "excitation_lambda": 920.0, "indicator": "", "location": ""}
        module = file.create_processing_module("ophys", "")
        plane = file.create_imaging_plane(name="plane", optical_channel=channel, **about)
        table = module.add(ophys.ImageSegmentation()).create_plane_segmentation(
            name="rois", description="", imaging_plane=plane
        )
        for number, place in zip(numbers, places or numbers, strict=True):
            table.add_roi(id=number, pixel_mask=[(10 * place, 7, 1.0)])
        for name, values in columns.items():
            table.add_column(name, name, values)
        signals = {"Fluorescence": traces(cells)}
        if neuropil is not None:
            signals = {"Fluorescence": signals["Fluorescence"] + 0.7 * neuropil, "Neuropil": neuropil + 50}
        for name, values in signals.items():
            rois = table.create_roi_table_region("all", list(range(len(cells))))
            module.add(ophys.Fluorescence(name=name)).create_roi_response_series(
                name="plane0", data=values, rois=rois, unit="", rate=10.0
            )

    nwb(path, fill, "simulated" if neuropil is None else "suite2p_proc")


def suite2p(path, numbers, cells, is_cell=None, places=None, neuropil=0, plane="plane0"):
    (place := path / "suite2p" / plane).mkdir(parents=True)
    np.save(place / "F.npy", (traces(cells) + 0.7 * neuropil).T)
    np.save(place / "Fneu.npy", (np.full((60, len(cells)), 50) + neuropil).T)
    np.save(place / "iscell.npy", np.column_stack([is_cell or [1] * len(cells), np.ones(len(cells))]))
    if places:
        savemat(place / "Fall.mat", {"ops": {"fs": 10.0}, "stat": np.array([{"med": [10 * one, 7]} for one in places])})


def caiman(path, numbers, cells, places=None, **estimates):
    footprints = sparse.csc_matrix(np.eye(100 * 4)[:, 10 * np.array(places or numbers)])
    with h5py.File(path.with_suffix(".hdf5"), "w") as root:
        root["estimates/C"], root["params/data/fr"], root["dims"] = traces(cells).T, 20, (100, 4)
        for name, values in ({"idx_components_bad": "NoneType", "S": traces(cells).T} | estimates).items():
            root[f"estimates/{name}"] = values
        for name in ("data", "indices", "indptr"):
            root[f"estimates/A/{name}"] = getattr(footprints, name)


def days(write, *sessions):
    """Each session is the numbers, the cells, and perhaps more for the writer."""
    Path("days").mkdir()
    for day, (numbers, cells, *more) in enumerate(sessions, 1):
        write(Path(f"days/day{day}"), list(numbers), list(cells), **more[0] if more else {})


ANY_NUMBERS = [spike_table, wide_table, long_table, inscopix_events, matlab_clusters, unit_files, nwb_units, nwb_rois]


@pytest.mark.parametrize("write", [*ANY_NUMBERS, kilosort, suite2p, caiman])
def test_numbers_that_count_are_matched_only_if_every_session_has_the_same(write):
    days(write, (range(3), [1, 2, 3]), (range(3), [1, 2, 3]))
    np.testing.assert_array_equal(cells_in(read("days")), [[1, 2, 3]] * 2)
    write(Path("days/day3"), [0, 1], [1, 2])
    with pytest.raises(SteerError, match=f"day1 and day3.*{REMEDIES}"):
        read("days")
    np.testing.assert_array_equal(cells_in(read("days", sorted_together=True))[2], [1, 2, np.nan])


@pytest.mark.parametrize("write", [one for one in ANY_NUMBERS if one is not inscopix_events])
@pytest.mark.parametrize(
    ("first", "second", "are_ids"), [([101, 105, 121], [105, 121], True), ([3, 7, 12], [2, 7], False)]
)
def test_scattered_numbers_are_ids_only_if_a_sorter_could_not_have_given_them(write, first, second, are_ids):
    days(write, (first, [1, 2, 3]), (second, [2, 3]))
    if are_ids:
        np.testing.assert_array_equal(cells_in(read("days"))[1], [np.nan, 2, 3])
    else:
        with pytest.raises(SteerError, match=REMEDIES):
            read("days")


def test_the_sessions_of_one_table_are_checked_and_mapped_too():
    days(spike_table, (range(3), [1, 2, 3]), (range(2), [3, 1]))
    pd.concat(pd.read_csv(f"days/day{k}.csv").assign(session=f"day{k}") for k in (1, 2)).to_csv("all.csv", index=False)
    with pytest.raises(SteerError, match=REMEDIES):
        read("all.csv")
    Path("map.csv").write_text("session,unit,name\nday1,0,a\nday1,2,c\nday2,0,c\nday2,1,a\n")
    np.testing.assert_array_equal(cells_in(read("all.csv", unit_map="map.csv")), [[1, 3]] * 2)


@pytest.mark.parametrize(
    ("write", "evidence"),
    [
        *((write, "places") for write in (nwb_rois, suite2p, caiman)),
        *((write, column) for write in (spike_table, nwb_units) for column in ("peak_channel", "depth")),
        (kilosort, "peaks"),
        (nwb_units, "original_cluster_id"),
    ],
)
def test_equal_numbers_are_not_matched_where_the_files_say_otherwise(write, evidence):
    days(write, *[(range(4), range(4), {evidence: [1, 3, 5, 7]})] * 2)
    assert read("days").channels == 4
    write(Path("days/day3"), list(range(4)), [0, 2, 1, 3], **{evidence: [1, 5, 3, 7]})
    with pytest.raises(SteerError, match=f"day2 and day3.*unit 1.*{REMEDIES}"):
        read("days")


def test_a_field_of_view_may_shift():
    days(nwb_rois, (range(4), range(4), {"places": [1, 3, 5, 7]}), (range(4), range(4), {"places": [3, 5, 7, 9]}))
    assert read("days").channels == 4


@pytest.mark.parametrize("write", [spike_table, nwb_units, nwb_rois])
@pytest.mark.parametrize(("column", "settings"), [("global_cell_id", {}), ("zelle", {"unit_ids": "zelle"})])
def test_a_column_of_lasting_ids_matches_the_cells(write, column, settings):
    days(write, (range(3), [1, 2, 3], {column: [1, 2, 3]}), (range(4), [3, 9, 1, 2], {column: [3, -1, 1, 2]}))
    np.testing.assert_array_equal(cells_in(read("days", **settings)), [[1, 2, 3]] * 2)


@pytest.mark.parametrize(
    ("write", "column"), [(spike_table, "electrode"), (nwb_units, "peak_channel"), (kilosort, "peaks")]
)
def test_units_are_pooled_by_electrode(write, column):
    days(write, (range(3), [1, 2, 3], {column: [4, 4, 9]}), (range(1), [5], {column: [9]}))
    np.testing.assert_array_equal(cells_in(read("days", pool_by_electrode=True)), [[103, 3], [-100, 5]])


def axion(path, numbers, cells):
    spike_table(path, [f"A1_1{number}" for number in numbers], cells, "Electrode", amplitude=[0.1] * 3)
    path.with_suffix(".csv").write_text(path.with_suffix(".csv").read_text().replace("time", "Time (s)"))


def three_brain(path, numbers, cells):
    own = trains(cells)
    with h5py.File(path.with_suffix(".bxr"), "w") as root:
        root.attrs["SamplingRate"] = 10_000
        root["Well_A1/SpikeTimes"], root["Well_A1/SpikeChIdxs"] = (
            np.concatenate(own) * 1e4,
            np.repeat(numbers, [*map(len, own)]),
        )


@pytest.mark.parametrize(
    "write",
    [
        axion,
        three_brain,
        lambda *given: spike_table(*given, "electrode"),
        lambda *given: matlab_clusters(*given, electrode=given[1]),
    ],
)
def test_an_electrode_that_is_silent_for_a_day_has_no_spikes(write):
    days(write, ([1, 2, 3], [1, 2, 3]), ([1, 3], [1, 3]))
    np.testing.assert_array_equal(cells_in(read("days"))[1], [1, -100, 3])


def cell_reg(table, version):
    if version == "v5":
        return savemat("tracked.mat", {"cell_registered_struct": {"cell_to_index_map": table}}) or "tracked.mat"
    with h5py.File("tracked.mat", "w", userblock_size=512) as root:
        root["cell_registered_struct/cell_to_index_map"] = np.transpose(table).astype(float)
    return "tracked.mat"


def roicat():
    Path("mouse.tracking.results_clusters.json").write_text(
        json.dumps({"labels_bySession": [[0, 1, 2, 3], [3, 1, 0, -1, 2], [2, 1, 0]]})
    )
    return "mouse.tracking.results_clusters.json"


def track2p(name):
    rows = np.array([[0, 2, 2], [1, 1, 1], [2, 4, 0], [3, 0, np.nan]])
    if name.endswith(".npy"):
        np.save(name, rows)
    else:
        pd.DataFrame(rows, columns=["2026-01-05_a", "2026-01-06_a", "2026-01-07_a"]).to_csv(
            name, sep=";", index=False, na_rep="NaN"
        )
    return name


@pytest.mark.parametrize(
    "tracker",
    [
        *(
            lambda version=version: cell_reg([[1, 3, 3], [2, 2, 2], [3, 5, 1], [4, 1, 0], [0, 4, 0]], version)
            for version in ("v5", "v7.3")
        ),
        lambda: cell_reg([[1, 2, 3], [2, 0, 2], [3, 4, 1], [4, 1, 0], [0, 3, 0]], "v7.3"),  # of the accepted ROIs alone
        roicat,
        lambda: track2p("plane0_suite2p_indices.csv"),
        lambda: track2p("plane0_suite2p_indices_nan.npy"),
    ],
)
def test_a_tracker_of_rois_matches_them_but_for_those_rejected(tracker):
    days(suite2p, ((), [1, 2, 3, 4]), ((), [4, 2, 1, 9, 3], {"is_cell": [1, 0, 1, 1, 1]}), ((), [3, 2, 1]))
    expected = [[1, 2, 3, 4], [1, np.nan, 3, 4], [1, 2, 3, np.nan]]
    np.testing.assert_array_equal(cells_in(read("days", unit_map=(path := tracker()))), expected)
    suite2p(Path("days/day4"), (), [1, 2])
    with pytest.raises(SteerError, match="tracked 3 sessions"):
        read("days", unit_map=path)


def test_a_tracker_meets_the_sessions_in_the_order_of_their_dates():
    Path("days").mkdir()
    for name, cells in (("30-01-2026", [1, 2, 3, 4]), ("02-02-2026", [4, 2, 1, 9, 3]), ("01-03-2026", [3, 2, 1])):
        suite2p(Path("days", name), (), cells)
    np.testing.assert_array_equal(cells_in(read("days", unit_map=roicat()))[1], [1, 2, 3, 4])


@pytest.mark.parametrize("name", ["UnitMatch.mat", "MatchTable.csv"])
def test_unit_match_merges_a_unit_that_was_split(name):
    days(kilosort, ([0, 4, 7], [1, 2, 9]), ([1, 2, 5], [2, 1, 3]))
    rows = pd.DataFrame([(1, 0, 1), (1, 4, 2), (1, 7, 3), (2, 1, 2), (2, 2, 1), (2, 5, 1)], dtype=float)
    columns = dict(zip(("recsesAll", "OriginalClusID", "UniqueID"), rows.to_numpy().T, strict=True))
    savemat("UnitMatch.mat", {"UniqueIDConversion": columns | {"GoodID": np.ones(6)}})
    sides = (rows.set_axis([f"RecSes {side}", f"ID{side}", f"UID {side}"], axis=1) for side in (1, 2))
    pd.merge(*sides, how="cross").to_csv("MatchTable.csv")
    np.testing.assert_array_equal(cells_in(read("days", unit_map=name)), [[1, 2], [104, 2]])


def test_a_manifest_names_each_subjects_tracker():
    days(suite2p, ((), [1, 2]), ((), [2, 1]), ((), [3, 4]), ((), [3, 4]))
    for subject, labels in (("a", [[0, 1], [1, 0]]), ("b", [[0, 1], [0, 1]])):
        Path(f"{subject}.json").write_text(json.dumps({"labels_bySession": labels}))
    rows = [f"{subject},{day},days/day{day},{subject}.json" for day, subject in enumerate("aabb", 1)]
    Path("list.csv").write_text("\n".join(["subject,session,file,unit_map", *rows]))
    np.testing.assert_array_equal(cells_in(read("list.csv")), [[1, 2], [1, 2], [3, 4], [3, 4]])


@pytest.mark.parametrize(
    ("write", "verdicts"),
    [
        (nwb_rois, {"Accepted": [1, 0, 1]}),
        (nwb_rois, {"rejected": [False, True, False]}),
        (nwb_rois, {"iscell": np.array([[1, 0.9], [0, 0.1], [1, 0.8]])}),
        (nwb_units, {"quality": ["good", "noise", "mua"]}),
        (spike_table, {"group": ["good", "noise", "mua"]}),
        (caiman, {"idx_components_bad": [1]}),
        (caiman, {"idx_components_bad": [1], "idx_components": [0, 2]}),
    ],
)
def test_rejected_cells_are_left_out(write, verdicts):
    days(write, (range(3), [1, 2, 3], verdicts))
    np.testing.assert_array_equal(cells_in(read("days")), [[1, 3]])


def test_a_cell_that_is_rejected_on_one_day_is_missing_on_that_day():
    days(nwb_rois, (range(3), [1, 2, 3], {"Accepted": [1, 1, 1]}), (range(3), [1, 2, 3], {"Accepted": [1, 0, 1]}))
    np.testing.assert_array_equal(cells_in(read("days"))[1], [1, np.nan, 3])


def test_good_units_go_by_phys_label_and_else_by_kilosorts():
    kilosort(Path("day"), range(4), range(4))
    Path("day/cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n0\tgood\n1\tmua\n2\tgood\n3\tmua\n")
    Path("day/cluster_group.tsv").write_text("cluster_id\tgroup\n2\tmua\n3\tgood\n")
    assert read("day").channels == 4 and read("day", good_units=True).channel_names == ["unit_0", "unit_3"]


def test_the_curation_of_suite2ps_combined_view_wins():
    suite2p(Path("day"), (), [1, 2])
    suite2p(Path("day"), (), [3, 4], [0, 1], plane="plane1")
    suite2p(Path("day"), (), [1, 2, 3, 4], [0, 1, 1, 1], plane="combined")
    np.testing.assert_array_equal(cells_in(read("day")), [[2, 3, 4]])


@pytest.mark.parametrize("write", [suite2p, nwb_rois])
def test_the_neuropil_is_subtracted(write):
    days(write, (range(2), [1, 2], {"neuropil": np.tile([[20.0], [-20.0]], (30, 2))}))
    assert read("days").activity[0].std(0).max() < 0.2 and read("days", neuropil=0).activity[0].std(0).min() > 13


def test_spike_waveforms_are_no_trace():
    def fill(file):
        file.add_electrode(
            group=file.create_electrode_group("a", "", "", file.create_device("probe")), location="cortex"
        )
        about = {
            "data": np.ones((103, 32)),
            "timestamps": trains([3])[0],
            "electrodes": file.create_electrode_table_region([0], ""),
        }
        file.add_acquisition(pynwb.ecephys.SpikeEventSeries(name="wire1", **about))

    nwb(Path("day"), fill)
    np.testing.assert_array_equal(cells_in(read("day.nwb")), [[3]])


@pytest.mark.parametrize(("column", "states"), [("LedState", (1, 2)), ("Flags", (17, 18))])
def test_the_lights_of_photometry_are_read_apart(column, states):
    rows = {"FrameCounter": range(60), "Timestamp": np.arange(60) / 40, column: np.resize(states, 60)}
    pd.DataFrame(rows | {"Region0G": np.resize([5.0, 20.0], 60)}).to_csv("day.csv", index=False)
    with pytest.raises(SteerError, match=f"{column}.*--data.read.led"):
        read("day.csv")
    recordings = read("day.csv", led=2)
    assert recordings.activity[0].tolist() == [[20]] * 30 and recordings.sample_rate == pytest.approx(20)


@pytest.mark.parametrize(
    "write", [lambda *given: spike_table(*given, "zelle"), lambda *given: matlab_clusters(*given, zelle=given[1])]
)
@pytest.mark.parametrize("labels", [[4, 5, 6], np.array(["a", "b", "c"], object)])
def test_spikes_beside_unfamiliar_labels_are_not_one_unit(write, labels):
    Path("days").mkdir()
    write(Path("days/day1"), labels, [1, 2, 3])
    with pytest.raises(SteerError, match="--data.read.unit_ids zelle"):
        read("days")
    np.testing.assert_array_equal(cells_in(read("days", unit_ids="zelle")), [[1, 2, 3]])


def test_a_second_label_that_divides_a_unit_is_asked_about():
    spike_table(Path("day"), [1, 1, 2], [1, 2, 3], draht=[1, 2, 1])
    matlab_clusters(Path("day"), (), [1, 2, 3], clusters=[1, 1, 2], draht=[1, 2, 1])
    for name in ("day.csv", "day.mat"):
        with pytest.raises(SteerError, match="draht"):
            read(name)
    assert read("day.mat", unit_ids=["draht", "clusters"]).channels == 3
    spike_table(Path("day"), [1, 1, 2], [1, 2, 3], shank=[1, 2, 1])
    assert read("day.csv").channels == 3
