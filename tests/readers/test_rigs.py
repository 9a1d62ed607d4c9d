"""What a rig recorded is what is read: its gaps, units, pulses, dates and spikes, in every format."""

import shutil
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import neo.rawio
import numpy as np
import pyedflib
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from steer_pl import SteerError, read
from steer_pl.readers.assemble import read_recordings
from steer_pl.readers.settings import Reading
from steer_pl.readers.units import factor
from tests.readers import rigs
from tests.readers.rigs import RATE, RECORD, STEP, WRITERS, random_take, saved

pytestmark = pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
UNDATED, INSTANTS = ("nex", "open ephys 0.5"), ("plexon",)
SPIKING = (
    "open ephys",
    "open ephys 0.5",
    "open ephys original",
    "plexon",
    "nex",
    "tdt",
    "neuralynx",
    "blackrock",
    "spike2",
)


def trials_of(session):
    return session if isinstance(session, list) else [session]


def in_microvolts(recordings, session):
    return [one * factor(recordings._description.units, "uV") for one in trials_of(recordings.activity[session])]


def pulses_of(take, lasting=True):
    """As the stimulus should be: a column for each line."""
    stimulus = np.zeros((take.ticks[-1] + 1, len(take.lines)))
    for line, at, length in take.pulses:
        stimulus[at : at + (length if lasting else 1), line - 1] = 1
    return stimulus[take.ticks]


@pytest.mark.parametrize("rig", WRITERS)
@settings(max_examples=3, phases=[Phase.generate])
@given(
    st.integers(0, 10**6),
    st.lists(st.integers(3, 60_000), max_size=2),
    st.permutations(["uV", "mV", "V"]),
    st.integers(1, 200),
)
def test_random_recordings_are_read_back_the_same(rig, seed, gaps, units, days):
    shutil.rmtree("days", ignore_errors=True)
    rng, first = np.random.default_rng(seed), datetime(2026, 1, 5, 10)
    takes = [
        random_take(rng, own, unit=units[k], date=first + timedelta(days * k)) for k, own in enumerate([[37], gaps])
    ]
    saved(rig, takes)
    recordings = read("days", sample_rate=RATE if rig == "frame counter" else None)
    assert recordings.sample_rate == pytest.approx(RATE, rel=1e-5)
    assert recordings.times.tolist() == ([1, 2] if rig in UNDATED else pytest.approx([0, days]))
    for session, take in enumerate(takes[::-1] if rig in UNDATED else takes):
        trials, lengths = in_microvolts(recordings, session), [len(own) for _, own in take.stretches]
        assert [*map(len, trials)] == ([RECORD] * (len(lengths) + 1) if rig == "abf" else lengths)
        np.testing.assert_allclose(np.vstack(trials), STEP * take.counts, atol=2e-3)
        stimulus = np.vstack(trials_of(recordings.stimulus[session])) / (40 if rig == "rhs" else 1)
        np.testing.assert_allclose(stimulus, pulses_of(take, rig not in INSTANTS), atol=2e-3)


@pytest.mark.parametrize(
    ("rig", "reader", "inner"),
    [
        ("brainvision integers", "BrainVisionRawIO", ""),
        ("open ephys", "OpenEphysBinaryRawIO", ""),
        ("open ephys original", "OpenEphysRawIO", ""),
        ("nex", "NeuroExplorerRawIO", ""),
        ("abf", "AxonRawIO", ""),
        ("rhd", "IntanRawIO", ""),
        ("rhs", "IntanRawIO", ""),
        ("spikeglx", "SpikeGLXRawIO", ""),
        ("tdt", "TdtRawIO", "tank_block.tsq"),
        ("neuralynx", "NeuralynxRawIO", ""),
        ("blackrock", "BlackrockRawIO", ""),
        ("spike2", "Spike2RawIO", ""),
    ],
)
def test_a_file_without_gaps_has_the_samples_that_neo_reads(rig, reader, inner):
    (path,) = saved(rig, [random_take(np.random.default_rng(0), ())])
    (file := getattr(neo.rawio, reader)(str(path / inner))).parse_header()
    names = file.header["signal_channels"][["name", "stream_id"]]
    stream = (
        file.header["signal_streams"]["id"].tolist().index(next(s for n, s in names if n in ("CH1", "LF0", "LFP1 1")))
    )
    theirs = file.rescale_signal_raw_to_float(
        file.get_analogsignal_chunk(0, 0, stream_index=stream), stream_index=stream
    )
    np.testing.assert_allclose(trials_of(read(path).activity[0])[0][:, 0], theirs[:, 0], rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("name", ["test.edf", "test_edf_stim_channel.edf"])
def test_real_edf_files_have_the_samples_and_annotations_that_pyedflib_reads(shared, name):
    recordings = read(path := shared / "formats" / name, events="type*")
    with pyedflib.EdfReader(str(path)) as file:
        theirs = [file.readSignal(file.getSignalLabels().index(one)) for one in recordings.channel_names]
        onsets, _, labels = file.readAnnotations()
    np.testing.assert_allclose(recordings.activity[0].T, theirs, rtol=1e-5, atol=1e-3)
    if len(onsets):
        np.testing.assert_allclose(np.sort(recordings._events["time"]) / 512, onsets[labels != "start"], atol=1e-4)


def test_edf_as_its_library_writes_it():
    rng, dates = np.random.default_rng(0), [datetime(2026, 1, 5, 10), datetime(2026, 1, 12, 22)]
    takes = [
        rigs.Take([(0, rng.integers(-900, 900, (3000, 2)))], [(1, 40, 5), (2, 1500, 20)], date, unit)
        for date, unit in zip(dates, ("mV", "uV"), strict=True)
    ]
    Path("days").mkdir()
    for name, take in zip("ba", takes, strict=True):
        rigs.edf_by_library(Path("days", name), take)
    recordings = read("days")
    assert recordings.times.tolist() == pytest.approx([0, 7.5])
    for session, take in enumerate(takes):
        np.testing.assert_allclose(in_microvolts(recordings, session)[0], STEP * take.counts, atol=2e-3)
        np.testing.assert_allclose(recordings.stimulus[session], pulses_of(take), atol=1e-3)


def spiking_take(seed, units, **about):
    take = random_take(rng := np.random.default_rng(seed), (60_000,), **about)
    return replace(
        take,
        spikes={
            unit: np.sort(rng.choice(take.ticks[np.arange(len(take.ticks)) % RECORD < 950], 90 + k, replace=False))
            for k, unit in enumerate(units)
        },
    )


@pytest.mark.parametrize("rig", SPIKING)
def test_spikes_keep_their_pulses_and_a_pause_is_no_silence(rig):
    (path,) = saved(rig, [take := spiking_take(0, [(1, 1), (1, 2), (2, 1)])])
    recordings = read(path, signal="spikes")
    assert np.vstack(recordings.activity[0]).sum(0).tolist() == [90, 91, 92]
    assert [*map(len, recordings.activity[0])] == pytest.approx([2 * RECORD / 50, RECORD / 50], abs=1.5)
    assert recordings.stimulus_channels == 2 and len(recordings._events) == len(take.pulses)
    pulse, spike = min(at for _, at, _ in take.pulses), take.fired[0][0]
    assert recordings._events["time"].min() * 50 - recordings._spikes.ticks[0] == pytest.approx(pulse - spike, abs=1)


@pytest.mark.parametrize("rig", SPIKING)
def test_units_that_were_sorted_day_by_day_are_refused_and_can_be_pooled(rig):
    later = spiking_take(1, [(1, 1), (1, 2), (1, 3)], date=datetime(2026, 1, 6))
    saved(rig, [spiking_take(0, [(1, 1), (1, 2), (2, 1)]), later])
    with pytest.raises(SteerError, match="unit_map.*pool_by_electrode.*sorted_together"):
        read("days", signal="spikes")
    pooled = read("days", signal="spikes", pool_by_electrode=True)
    counts = sorted(np.vstack(one).sum(0).tolist() for one in pooled.activity)
    assert counts == [[181, 92], [273, 0]]
    assert read("days", signal="spikes", sorted_together=True).channels == 4


@pytest.mark.parametrize("rig", sorted(WRITERS.keys() - {"spikeglx", "tdt", "rhs", "plexon"}))
def test_other_signals_are_not_activity_unless_they_are_named(rig):
    (path,) = saved(rig, [take := random_take(np.random.default_rng(0), (), 4, others=("ECG1", "AUX1"))])
    rate = {"sample_rate": RATE} if rig == "frame counter" else {}
    found = read_recordings(path, Reading(**rate), Path("cache"))
    np.testing.assert_allclose(np.vstack(in_microvolts(found.recordings, 0)), STEP * take.counts[:, :2], atol=2e-3)
    assert "no activity" in " ".join(found.passed_over)
    assert read(path, channels="electrode_2" if rig == "nwb" else "ECG1*", **rate).channels == 1


@pytest.mark.parametrize("later", ["experiment1/recording2", "experiment2/recording1"])
def test_each_recording_of_open_ephys_has_its_own_pulses(later):
    takes = [random_take(np.random.default_rng(seed), ()) for seed in (0, 1)]
    rigs.open_ephys(Path("day"), takes[0])
    rigs.open_ephys(Path("day"), takes[1], recording=later, zero=90_000 * later.endswith("2"))
    np.testing.assert_allclose(read("day").stimulus[0], [*map(pulses_of, takes)], atol=1e-3)
    np.testing.assert_allclose(read(Path("day/Record Node 101", later)).stimulus[0], pulses_of(takes[1]), atol=1e-3)


@pytest.mark.parametrize("setting", ["events", "stimulus"])
def test_a_line_is_chosen_by_name_and_the_others_are_listed(setting, cli):
    rigs.open_ephys(Path("day"), random_take(np.random.default_rng(0)))
    assert read("day", **{setting: "ttl 2"}).stimulus_names == ["TTL 2"]
    assert "the events TTL 1" in cli("inspect", "day", f"--data.read.{setting}", "TTL 2")
    assert read("day", events=[]).stimulus_channels == 0


@pytest.mark.parametrize("rig", sorted(WRITERS.keys() - {"csv", "frame counter"}))
def test_a_file_that_is_cut_short_is_refused_by_name_or_read_as_far_as_it_goes(rig):
    (path,) = saved(rig, [take := random_take(np.random.default_rng(0))])
    largest = max(
        (one for one in Path("days").rglob("*.*") if one.suffix != ".npy"),
        key=lambda one: one.stat().st_size * one.is_file(),
    )
    largest.write_bytes(largest.read_bytes()[: largest.stat().st_size * 9 // 10])
    try:
        samples = np.vstack(in_microvolts(read(path, events=[]), 0))
    except SteerError as error:
        assert path.name in str(error)
    else:
        known = np.isfinite(samples)
        np.testing.assert_allclose(samples[known], (STEP * take.counts[: len(samples)])[known], atol=2e-3)
