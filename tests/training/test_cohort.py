"""Several animals, whose cells differ though their names are the same."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import steer_pl
from steer_pl import Recordings, SteerError
from steer_pl.analysis.verdicts.claims import Claim, corrected, in_any
from steer_pl.data.windows import WindowSource
from steer_pl.inference.fit import Fit
from steer_pl.model.settings import ModelSettings
from steer_pl.readers.npz import write_npz
from steer_pl.simulators.experiment import Experiment
from tests.conftest import QUIET, SETTLED_FLAGS
from tests.networks import LinearLaw, blocks

pytestmark = pytest.mark.xdist_group("cohort")
# Cells, sessions and samples. The sham animal's network never changes, and the last animal was recorded only twice.
ANIMALS = {"ann": (6, 14, 200), "<b>bo</b>": (4, 12, 300), "sham": (5, 10, 200), "twice": (5, 2, 200)}
SETTINGS = QUIET | {"form": "voltage", "observation": "gaussian", "max_epochs": 2}


def animal(name):
    units, sessions, steps = ANIMALS[name]
    network = LinearLaw(list(ANIMALS).index(name), units, (1e9, 1e9) if name == "sham" else (6.0, 3.0))
    network.input_weights = 2 * network.pre  # so that the activity visits both motifs alike
    return network, *network.run(blocks(network.rng, sessions, 2), steps)


def together(arrays, **labels):
    joined = {key: [row for own in arrays.values() for row in own[key]] for key in ("activity", "stimulus", "protocol")}
    subjects = [name for name, own in arrays.items() for _ in own["protocol"]]
    return Recordings(**joined, subjects=subjects, simulated=True, **labels)


@pytest.fixture(scope="module")
def _cohort(tmp_path_factory):
    recordings = together({name: animal(name)[1] for name in ANIMALS})
    return steer_pl.fit(recordings, run_dir=tmp_path_factory.mktemp("cohort") / "run", **SETTINGS).path


@pytest.fixture
def cohort(_cohort):
    return steer_pl.load(shutil.copytree(_cohort, Path("run").absolute()))


def test_each_animal_gets_the_change_of_its_own_cells(cohort):
    assert cohort.subjects == list(ANIMALS) and "4 subjects" in repr(cohort)
    for name, (units, sessions, _) in ANIMALS.items():
        own, weights = cohort.subject(name), animal(name)[2]
        assert own.connectivity().shape == (sessions, units, units) and len(own.motif_scales) == sessions
        change, true = own.change(), weights[-1] - weights[0]
        assert np.mean((change.lower <= true) & (true <= change.upper)) > 0.8
        if name == "sham":
            assert np.mean((change.lower > 0) | (change.upper < 0)) <= 0.1
        elif name != "twice":
            assert np.corrcoef(change.estimate.ravel(), true.ravel())[0, 1] > 0.8
    scored = [cohort.subject(name).metrics.get("test/ev_inferred") for name in ANIMALS]
    assert scored[-1] is None and cohort.metrics["test/ev_inferred"] == pytest.approx(np.mean(scored[:-1]))


def test_an_animal_owes_nothing_to_the_others(cohort):
    alone = steer_pl.fit(Recordings(**animal("<b>bo</b>")[1]), **SETTINGS)
    np.testing.assert_array_equal(alone.connectivity(), cohort.subject("<b>bo</b>").connectivity())


@pytest.mark.parametrize("question", ["change", "connectivity", "input_weights", "excitability", "pathways", "explain"])
def test_a_question_about_cells_needs_a_subject(cohort, question):
    with pytest.raises(SteerError, match="several subjects.*ann, <b>bo</b>, sham, twice"):
        getattr(cohort, question)()


@pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
def test_a_subjects_view_forecasts_and_pickles(cohort, cli):
    own, protocol = pickle.loads(pickle.dumps(cohort.subject("ann"))), np.ones((3, 2))
    expected = cohort.forecast(protocol, subject="ann").connectivity()
    np.testing.assert_array_equal(own.forecast(protocol).connectivity(), expected)
    with pytest.raises(SteerError, match="Did you mean 'ann'"):
        cohort.subject("anne")
    with pytest.raises(SteerError, match="2 sessions are too few"):
        cohort.forecast(protocol, subject="twice")
    assert "--subject" in cli("pathways", "run", fails=True) and "Wrote" in cli("pathways", "run", "--subject=ann")
    assert "Subject twice\nIts motifs have no law" in cli("explain", "run")
    assert f"{cohort.metrics['test/ev_forecast']:.4f}" in cli("test", "run")


def test_the_controls_and_the_report_say_who_changed(cohort, cli):
    printed = cli("report", "run")
    evidence, page = json.loads(Path("run/evidence.json").read_text()), Path("run/report.html").read_text()
    assert evidence["change"]["subjects"] == ["ann", "<b>bo</b>"] and "shown in 2 of 4 subjects" in printed
    assert evidence["subjects"]["sham"]["change"]["supported"] is False
    assert "Subject &lt;b&gt;bo" in page and "<b>bo" not in page
    own = cohort.subject("sham").report()
    assert own.name == "report_subject_3.html" and "No change was shown" in own.read_text()


def test_new_sessions_go_to_their_own_animals(cohort, cli):
    network, _, weights = animal("<b>bo</b>")
    arrays, later = network.run(np.tile([1.4, 0.2], (2, 1)), 300)
    np.savez("new.npz", **arrays, subjects=["<b>bo</b>"] * 2)
    assert "afresh" not in cli("update", "run", "--data.path=new.npz", "--run_dir=second")
    before = cohort.subject("ann").connectivity()
    for run in (steer_pl.load("second"), cohort.update(together({"<b>bo</b>": arrays}))):
        change = run.subject("<b>bo</b>").change(11).estimate
        assert np.corrcoef(change.ravel(), (later[-1] - weights[-1]).ravel())[0, 1] > 0.7
        np.testing.assert_array_equal(run.subject("ann").connectivity(), before)
        assert run.motif_scales.index[-1][0] == "<b>bo</b>"


def test_recordings_show_each_subjects_own_cells():
    arrays = {name: animal(name)[1] for name in ("ann", "<b>bo</b>")}
    recordings = together(arrays, channel_names={"ann": list("abcdef"), "<b>bo</b>": list("zdax")}, sample_rate=20)
    own = recordings.subject("<b>bo</b>")
    assert own.channel_names == list("zdax") and own.subjects == ["<b>bo</b>"] * 12 and own.sample_rate == 20
    for name, values in arrays["<b>bo</b>"].items():
        np.testing.assert_allclose(getattr(own, name), values, atol=1e-6)
    write_npz(Path("both.npz"), recordings)
    assert steer_pl.read("both.npz").subject("<b>bo</b>").channel_names == list("zdax")


def test_spiking_animals_keep_their_own_units():
    rng, units = np.random.default_rng(0), {"a": "123", "b": "4132"}
    spikes = [{unit: rng.uniform(0, 20, 200) for unit in units[name]} for name in "aabbb"]
    events = [pd.DataFrame({"time": np.arange(1, 19), "site": "A"})] * 5
    run = steer_pl.fit(Recordings.from_spikes(spikes, 20, events=events, subjects=list("aabbb")), max_epochs=1, **QUIET)
    for name, own in units.items():
        change = run.subject(name).change()
        assert change.names == list(own) and ((change.lower <= 0) & (change.upper >= 0)).all()
    assert not run.controls()["change"]["supported"]


def test_a_change_in_one_of_many_subjects_has_to_beat_their_number():
    def claims(evidence):
        return corrected({str(k): Claim.of_evidence(evidence * (k == 7), 1) for k in range(100)})

    assert not in_any(claims(np.log(1000))).supported
    assert in_any(claims(50)).details["subjects"] == ["7"]


@pytest.mark.slow
def test_two_processes_share_out_the_subjects_to_the_same_result(cli, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    write_npz(Path("three.npz"), together({name: animal(name)[1] for name in ("ann", "sham", "twice")}))
    command = [
        sys.executable,
        "-m",
        "steer_pl",
        "fit",
        "--data.path=three.npz",
        *SETTLED_FLAGS,
        "--trainer.max_epochs=2",
    ]
    subprocess.run([*command, "--run_dir=one"], check=True)
    subprocess.run([*command, "--run_dir=two", "--trainer.devices=2"], check=True, timeout=300)
    one, two = steer_pl.load("one"), steer_pl.load("two")
    for name in one.subjects:
        np.testing.assert_array_equal(one.subject(name).change().upper, two.subject(name).change().upper)
    assert one.metrics["test/ev_forecast"] == two.metrics["test/ev_forecast"]


def test_an_animal_with_one_session_takes_the_form_that_the_others_showed():
    arrays = {}
    for name, form, sessions in (("new", "voltage", 1), ("old", "rate", 3)):
        experiment = Experiment(form, "oja", 0, size=0, units=8, stimuli=2)
        arrays[name] = vars(experiment.run(experiment.blocks(sessions))[0])
    settings = QUIET | {"observation": "gaussian", "max_epochs": 1, "local_rule": False}
    run = steer_pl.fit(together(arrays), **settings)
    alone = Fit.start(
        ModelSettings(observation="gaussian", encoder="none", law="none"),
        WindowSource(together({"new": arrays["new"]})),
        np.arange(1),
        0,
    )
    assert alone.form == "voltage"
    assert [run.subject(name)._fitted.model.settings.form for name in arrays] == ["rate", "rate"]
