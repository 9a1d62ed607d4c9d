"""The project as a whole: its manual, its packaging, its layers and its promises."""

import ast
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

import steer_pl
from steer_pl.report.drawing import VERMILION
from tests.conftest import ROOT, SETTLED_FLAGS
from tests.networks import LinearLaw, blocks

LAYERS = (
    "data",
    "readers",
    "simulators",
    "datasets",
    "kernels",
    "model",
    "inference",
    "finishing",
    "rules",
    "paper",
    "metrics",
    "runs",
    "training",
    "analysis",
    "report",
    "workflows",
    "api",
    "reproduction",
    "cli",
)


def code_in(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S))


def follow(page, cli):
    for program, *arguments in map(shlex.split, code_in(page, "sh").splitlines()):
        if program == "python":
            subprocess.run([sys.executable, ROOT / arguments[0], *arguments[1:]], check=True)
        else:
            cli(*arguments)


def supported(run):
    evidence = json.loads(Path(f"checkpoints/{run}/evidence.json").read_text())
    return {name for name, claim in evidence.items() if isinstance(claim, dict) and claim.get("supported")}


@pytest.mark.slow
def test_the_tutorial_of_the_loop_runs_and_its_report_opens_in_a_browser(cli, rendering):
    follow("tutorial.md", cli)
    run = steer_pl.load("checkpoints/day40")
    assert {"change", "predictable"} <= supported("day40") and run.metrics["simulated"]
    assert run.rule().supported and run.rule().candidates["rule"].iloc[0] == "covariance"
    assert Path("ramp/forecast.png").exists() and Path("plan.png").exists()
    if not (browser := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    page = Path("checkpoints/day40/report.html").absolute()
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--no-proxy-server"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--user-data-dir=profile", "--window-size=1100,4000"]
    subprocess.run(
        [browser, *flags, "--screenshot=page.png", page.as_uri()], check=True, capture_output=True, timeout=120
    )
    pixels = imread("page.png")[..., :3]
    assert (np.abs(pixels - to_rgb(VERMILION)).max(-1) < 0.02).sum() > 1000, "the pictures are drawn"


@pytest.mark.slow
@pytest.mark.long
def test_the_tutorial_of_the_flies_runs(cli, shared):
    Path("fruitfly").symlink_to(shared / "fly")
    follow("tutorial_flies.md", cli)
    exec(code_in("tutorial_flies.md", "python"), names := {})
    assert names["response"][11] < 0.3 * names["response"][3]
    assert names["run"].effects().set_index("measure").loc["inputs", "estimate"] > 0


@pytest.mark.slow
def test_the_tutorial_of_a_cohort_finds_who_learned_and_by_which_rule(cli):
    follow("tutorial_cohort.md", cli)
    run = steer_pl.load("checkpoints/mice")
    assert "more in saline than in blocker" in Path("checkpoints/mice/report.html").read_text()
    assert run.rule("saline").candidates["rule"].iloc[0] == "BCM" and not run.rule("blocker").supported


@pytest.mark.slow
def test_in_the_patients_the_response_rises_after_pairing_and_not_after_its_control(cli, shared):
    Path("evoked").symlink_to(shared / "evoked")
    follow("tutorial_patients.md", cli)
    table = steer_pl.load("checkpoints/patients").effects().query("measure == 'response'").set_index("group")
    assert table.loc["A/B 200", "lower"] > 0 and table.loc["A/A 200", "lower"] < 0 < table.loc["A/A 200", "upper"]


@pytest.mark.slow
@pytest.mark.long
def test_the_tutorial_of_spikes_runs(cli):
    follow("tutorial_spikes.md", cli)
    assert {"change", "stimulus_driven"} <= supported("spikes")
    assert "raises the pathway B's units → A's units" in steer_pl.load("checkpoints/spikes").explain().sentences[0]


@pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
@pytest.mark.slow
def test_the_python_example_runs():
    network = LinearLaw()
    names = network.run(blocks(network.rng, 60, 2))[0]
    exec(code_in("api.md", "python"), names)
    assert names["design"].reachable


def test_links_in_the_docs_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
        return {re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings}

    for page in (ROOT / "README.md", ROOT / "CHANGELOG.md", *(ROOT / "docs").glob("*.md")):
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists() and (not anchor or anchor in anchors(target)), f"{page.name}: {file}#{anchor}"


def test_imports_point_one_way():
    for level, layer in enumerate(LAYERS):
        for path in [*(ROOT / "steer_pl" / layer).rglob("*.py"), *(ROOT / "steer_pl").glob(f"{layer}.py")]:
            modules = [
                node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            ]
            used = {module.split(".")[1] for module in modules if module.startswith("steer_pl.")}
            assert not used & set(LAYERS[level + 1 :]), path
            if layer in ("kernels", "model", "inference", "finishing", "paper", "runs", "analysis"):
                assert not any(module.startswith(("lightning", "wandb")) for module in modules), path


def test_help_imports_nothing_slow():
    script = "import sys, steer_pl.cli.main as m; m.build_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout.split()
    assert "argparse" in loaded and not {"torch", "numpy", "pandas", "lightning"} & set(loaded)


@pytest.mark.parametrize(
    ("commands", "unwanted"),
    [
        (
            ["simulate --data.sessions=6 --data.units=5 --out=a.npz", "inspect a.npz --data.horizon 3 --plot=a.png"],
            {"torch", "lightning", "wandb"},
        ),
        (["explain run", "suggest run --sessions=2 --out=next.csv"], {"lightning", "wandb"}),
    ],
    ids=["reading", "questions"],
)
def test_commands_import_only_what_they_need(commands, unwanted):
    shutil.copytree(ROOT / "tests/stored/format_2", "run")
    script = f"import sys, steer_pl.cli.main as m; [m.main(one.split()) for one in {commands}]; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout.split()
    assert "pandas" in loaded and not unwanted & set(loaded)


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.slow
def test_an_install_outside_the_checkout_has_its_presets_and_templates(source, tmp_path):
    """The new environment borrows this one's dependencies, but not its steer-pl."""
    copy = tmp_path / "copy"
    for folder in ("steer_pl", "conf"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / file, copy)
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir=dist", copy], check=True)
        (package,) = Path("dist").glob("*.whl")
    else:
        for command in ("init -q", "add .", "-c user.name=test -c user.email=test@localhost commit -qm copy"):
            subprocess.run(["git", *command.split()], cwd=copy, check=True)
        package = f"git+{copy.as_uri()}"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "env"], check=True)
    (next(Path("env").glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    install = [
        "env/bin/python",
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--ignore-installed",
    ]
    subprocess.run([*install, package], check=True)
    shutil.rmtree(copy)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    small = ["--data.sessions=20", "--data.units=10", "--model.fused=false", *SETTLED_FLAGS]
    subprocess.run(["env/bin/steer-pl", "fit", "--config", "bcm", "--run_dir=run", *small], check=True, env=environment)
    assert steer_pl.load("run").metrics["simulated"]
    assert list(Path("env").glob("lib/*/site-packages/steer_pl/report/templates/report.html"))
