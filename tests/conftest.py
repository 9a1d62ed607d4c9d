import gc
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from tests.networks import LinearLaw, blocks

os.environ.update(
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    WANDB_X_DISABLE_STATS="true",
    WANDB_X_DISABLE_MACHINE_INFO="true",
)
if "PYTEST_XDIST_WORKER" in os.environ:  # workers that each took every core would only wait for each other
    os.environ["OMP_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
QUIET = {"tracking.mode": "disabled", "enable_progress_bar": False}
# Every choice is made, so that a fit takes a second or two.
SETTLED = {
    "rank": 2,
    "form": "voltage",
    "tau": 5.0,
    "saturation": 0.8,
    "centre": "zero",
    "plastic_inputs": False,
    "plastic_bias": False,
    "stimulus_products": False,
    "span": 1,
    "ridge": 1e-5,
    "shrinkage": 1.0,
    "observation": "gaussian",
}
SETTLED_FLAGS = [
    *(f"--model.{name}={value}" for name, value in SETTLED.items()),
    "--data.batches_per_epoch=10",
    "--trainer.max_epochs=1",
    "--tracking.mode=disabled",
]
FEATURES = ["left", "right"]


def pytest_collection_finish():
    gc.freeze()  # or every collection of garbage would go through all that was imported


@pytest.fixture(autouse=True, scope="session")
def _subjects_pictures_are_made_but_not_rendered():
    """Rendering them takes longer than a small fit. A test that looks at them asks for `rendering`."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("steer_pl.workflows.circuits.save_figure", lambda *_: None)
        yield


@pytest.fixture
def rendering(monkeypatch):
    from steer_pl.report.drawing import save_figure

    monkeypatch.setattr("steer_pl.workflows.circuits.save_figure", save_figure)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _seeded():
    """Or a test's draws would depend on which tests its worker had run before."""
    import torch

    torch.manual_seed(0)


@pytest.fixture
def shared():
    """Other people's recordings, which are never copied into the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return folder


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and returns what it printed. With `fails`, returns its error."""
    from steer_pl.cli.main import main

    def run(*arguments, fails=False):
        capsys.readouterr()
        if not fails:
            main(list(map(str, arguments)))
            return "".join(capsys.readouterr())
        with pytest.raises(SystemExit) as ending:
            main(list(map(str, arguments)))
        assert ending.value.code
        return capsys.readouterr().err

    return run


@pytest.fixture
def quick_fit():
    import steer_pl

    def fit(recordings, **changes):
        return steer_pl.fit(recordings, **QUIET | SETTLED | {"max_epochs": 1, "batches_per_epoch": 10} | changes)

    return fit


@pytest.fixture(scope="session")
def small_npz(tmp_path_factory):
    network = LinearLaw(units=6)
    arrays, weights = network.run(blocks(network.rng, 40, 2), steps=100)
    path = tmp_path_factory.mktemp("small") / "small.npz"
    np.savez(path, **arrays, true_connectivity=weights, true_parameters=weights[:, 0, :2], simulated=True)
    return path


@pytest.fixture(scope="session")
def _linear(tmp_path_factory):
    import steer_pl

    network = LinearLaw()
    arrays, weights = network.run(blocks(network.rng, 150, 2))
    recordings = steer_pl.Recordings(**arrays, protocol_names=FEATURES, simulated=True)
    run = steer_pl.fit(recordings, run_dir=tmp_path_factory.mktemp("linear") / "run", max_epochs=1, **QUIET)
    return run.path, network, weights


@pytest.fixture
def linear(_linear, tmp_path):
    """A fit with default settings to a known linear law, the network after its last session, and its weights."""
    import copy

    import steer_pl

    path, network, weights = _linear
    return steer_pl.load(shutil.copytree(path, tmp_path / "run")), copy.deepcopy(network), weights
