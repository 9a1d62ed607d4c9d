import json
import socket
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from steer_pl.datasets import fetching
from steer_pl.datasets.pd_dbs_layout import select
from tests.datasets.mock_gin import TOP, MockGin, cohort_files, pointer, simulated_cohort

FILES = cohort_files(simulated_cohort(0, 1, rats=1, steps=300))
WANTED = sorted(name for name in FILES if "LFP#1" in name)


@pytest.fixture(autouse=True)
def no_waiting_or_proxy(monkeypatch):
    monkeypatch.setattr(fetching, "FIRST_PAUSE_SECONDS", 0.001)
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def fetched(folder="data/pd-dbs"):
    return {str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*.mat")}


def test_only_the_selection_is_fetched_whatever_the_server_does(cli):
    with MockGin(FILES) as server:
        assert "Nothing was fetched" in cli("download", "pd-dbs", "--url", server.url, "--dry-run") and not fetched()
        server.faults = [403, 500, 504, None, 200, "pointer", "cut", None, "corrupt"]
        printed = cli("download", "pd-dbs", "--url", server.url)
        assert fetched() == {name: FILES[name] for name in WANTED} and "kB to fetch" in printed
        assert "surgery.docx" in Path("data/pd-dbs/not_understood.txt").read_text()

        Path("data/pd-dbs/manifest.csv").write_text("corrected")
        server.requests.clear()
        cli("download", "pd-dbs", "--url", server.url)
        assert not server.requests and Path("data/pd-dbs/manifest.csv").read_text() == "corrected"


def test_a_file_that_keeps_failing_leaves_no_part_and_the_rest_is_kept(cli):
    with MockGin(FILES) as server:
        server.faults = ["cut"] * fetching.ATTEMPTS
        assert "finished files are kept" in cli("download", "pd-dbs", "--url", server.url, fails=True)
        assert len(fetched()) == len(WANTED) - 1 and all(FILES[name] == content for name, content in fetched().items())
        server.requests.clear()
        cli("download", "pd-dbs", "--url", server.url)
        assert len(server.requests) == 1


@pytest.mark.parametrize(
    "name", ["../PD/sub-01/week02/walk.mat", "/PD/sub-01/week02/walk.mat", "..\\PD/sub-01/week02/walk.mat"]
)
def test_a_path_that_leaves_the_folder_is_rejected(cli, name):
    with MockGin({name: b"x"}) as server:
        assert "leave the folder" in cli("download", "pd-dbs", "--url", server.url, fails=True)
    assert not list(Path().rglob("*.mat"))


def test_an_unreachable_server_says_what_to_do(cli):
    with socket.socket() as closed:  # bound and not listening, so connections are refused
        closed.bind(("127.0.0.1", 0))
        error = cli("download", "pd-dbs", "--url", f"http://127.0.0.1:{closed.getsockname()[1]}", fails=True)
    assert "connection failed" in error and "--local" in error


def test_a_copy_made_by_hand_without_walk_labels(cli):
    for name, content in cohort_files(simulated_cohort(0, 1, rats=1, steps=300), label="").items():
        (Path("copy") / name).parent.mkdir(parents=True, exist_ok=True)
        (Path("copy") / name).write_bytes(content)
    assert "12 of them have no walk label" in cli("download", "pd-dbs", "--local", "--out", "copy")
    assert "--data.walk_only false" in cli("fit", "--config=pd_dbs", "--data.path=copy", fails=True)
    summary = json.loads(cli("inspect", "copy", "--config=pd_dbs", "--json", "--data.walk_only=false"))
    assert (summary["sessions"], summary["subjects"], summary["simulated"]) == (12, 3, True)
    assert summary["split"] == {"train": 12, "validation": 0, "test": 0, "horizon": 20}

    next(Path("copy").rglob("*LFP#1.mat")).write_bytes(pointer(b"content"))
    assert "pointers" in cli("download", "pd-dbs", "--local", "--out", "copy", fails=True)


def test_days_of_stimulation_are_left_out_for_the_dbs_group_only():
    paths = [
        f"{TOP}/{group}/sub-01/week05/{day}/Morning/lfp.mat"
        for group in ("PD", "PD with DBS")
        for day in ("Day 2", "day34", "x")
    ]
    selection = select(paths)
    assert [(entry.group, entry.day) for entry in selection.recordings] == [
        ("PD-DBS", 34),
        ("PD", 34),
        ("PD", 30),
        ("PD", None),
    ]
    assert list(selection.not_understood) == [paths[-1]]


@pytest.mark.slow
@pytest.mark.long
def test_as_a_cohort_the_rats_show_the_step_on_which_dbs_acts(cli):
    with MockGin(cohort_files(simulated_cohort(0, 1, rats=2))) as server:
        cli("download", "pd-dbs", "--url", server.url)
    cli("fit", "--config=pd_dbs", "--run_dir=run", "--tracking.mode=disabled", "--trainer.enable_progress_bar=false")
    cli("cohort", "run")
    steps = pd.read_csv("run/cohort/steps.csv").query("compared").groupby("group")["delta_c"].mean()
    assert steps["PD-DBS"] > 2 * max(steps["PD"], steps["sham"])


@pytest.mark.slow
def test_download_fit_and_cohort_find_a_planted_effect(cli):
    with MockGin(cohort_files(simulated_cohort(0, 1))) as server:
        cli("download", "pd-dbs", "--url", server.url)
    cli("fit", "--config=paper/pd_dbs", "--run_dir=run", "--tracking.mode=disabled", "--trainer.max_epochs=4")
    assert "simulated" in cli("cohort", "run")
    assert json.loads(Path("run/cohort/cohort.json").read_text())["aligned"]
    tests = pd.read_csv("run/cohort/group_tests.csv").query("measure == 'delta_c'")
    with_dbs = (tests["first"] == "PD-DBS") | (tests["second"] == "PD-DBS")
    assert with_dbs.sum() == 2 and (tests["p_value"] < 0.05).tolist() == with_dbs.tolist()
    sizes = pd.read_csv("run/cohort/steps.csv").query("compared").groupby("group")["delta_c"].mean()
    assert sizes["PD-DBS"] > 3 * max(sizes["PD"], sizes["sham"])
    assert Path("run/cohort/cohort.png").exists()


def test_the_published_zip_stands_in_for_an_archive_that_is_never_built_and_resumes(cli, monkeypatch):
    monkeypatch.setattr(fetching, "CHUNK_BYTES", 1000)
    left = Path("data/pd-dbs/PD/.1.partial.a.mat")
    left.parent.mkdir(parents=True)
    left.touch()
    with MockGin(FILES) as server:
        server.builds_archives, server.faults = False, ["cut"]
        flags = ["download", "pd-dbs", "--url", server.url, "--zip-url", f"{server.url}.zip"]
        assert "Without --dry-run" in cli(*flags, "--dry-run", fails=True)
        assert "The folder 'sham' is the group sham, with 1 rats" in cli(*flags)
        assert server.first_bytes[-1] > 0 and not left.exists()
    assert fetched() == {name: FILES[name] for name in WANTED}


def test_what_cannot_succeed_is_not_retried_and_a_wait_is_honoured(cli, monkeypatch):
    pauses = []
    monkeypatch.setattr(fetching, "time", SimpleNamespace(sleep=pauses.append))
    with MockGin(FILES) as server:
        server.faults = [404, 429]
        assert "answered 404" in cli("download", "pd-dbs", "--url", server.url, fails=True)
    assert pauses == [7] and len(fetched()) == len(WANTED) - 1


def test_folders_without_dbs_are_not_the_dbs_group_and_their_rats_never_merge():
    folders = ("PD with DBS", "PD without DBS", "non-DBS")
    paths = [f"{TOP}/{folder}/sub-01/week02/walk_state/morning.mat" for folder in folders]
    selection = select(paths)
    assert {entry.folder: entry.group for entry in selection.recordings} == dict(
        zip(folders, ["PD-DBS", "PD", "PD"], strict=True)
    )
    assert len({entry.subject for entry in selection.recordings}) == 3 and {e.state for e in selection.recordings} == {
        "walk"
    }
    assert "2 folders share the group PD" in " ".join(selection.mapping())
    assert {entry.group for entry in select(paths, {"non-DBS": "sham"}).recordings} == {"PD-DBS", "PD", "sham"}
