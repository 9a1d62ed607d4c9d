"""Grids of fits, on local processes or on Slurm. A run's folder is named for its settings, so sweeps resume."""

import hashlib
import json
import multiprocessing
import os
import re
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import product
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from steer_pl._files import read_json, write_csv, write_text
from steer_pl.errors import SteerError, suggest
from steer_pl.presets import find_config, flattened
from steer_pl.readers.text import read_yaml
from steer_pl.runs.directory import is_finished
from steer_pl.training.config import FitConfig, as_flags
from steer_pl.workflows.runner import run_fit
from steer_pl.workflows.slurm import run_on_slurm

_BLOCK_KEYS = ("config", "overlays", "seeds", "grid", "settings")
_KEYS = (*_BLOCK_KEYS, "blocks", "name", "executor", "workers", "slurm")
_MOST_JOBS = 10_000


@dataclass(frozen=True)
class Job:
    config: str
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)
    overlay: str | None = None  # a second config, such as a baseline, laid over the first
    scores_only: bool = False  # no refit and no pictures

    @property
    def configs(self) -> list[str]:
        return [self.config, *([self.overlay] if self.overlay else [])]

    @cached_property
    def name(self) -> str:
        content = [*(read_yaml(find_config(config)) for config in self.configs), self.settings]
        digest = hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:8]
        stem = re.sub(r"\W+", "-", "-".join(Path(config).stem for config in self.configs), flags=re.ASCII)
        return f"{stem.strip('-')}-{digest}-seed{self.seed}"

    def arguments(self) -> list[str]:
        return [
            *(f"--config={config}" for config in self.configs),
            f"--seed_everything={self.seed}",
            *as_flags(self.settings),
        ]


@dataclass(frozen=True)
class Sweep:
    name: str
    jobs: list[Job]
    executor: str = "local"
    workers: int | None = None
    slurm: dict[str, Any] = field(default_factory=dict)


def read_sweep(path: Path) -> Sweep:
    """Reads the file and checks every job's settings, so that a typo costs seconds and not a night."""
    content = read_yaml(path)
    try:
        _check_keys(content, _KEYS)
        blocks = content.get("blocks") or [{}]
        if not isinstance(blocks, list) or not all(isinstance(block, dict) for block in blocks):
            raise SteerError("blocks must be a list of sections, each with its own config or grid.")
        jobs = {job.name: job for block in blocks for job in _jobs(content, block, path.parent)}
        for job in {name.rpartition("-")[0]: job for name, job in jobs.items()}.values():
            FitConfig(job.arguments())
        executor, workers = content.get("executor", "local"), content.get("workers")
        if executor not in ("local", "slurm"):
            raise SteerError(f"executor is {executor!r}. Give local or slurm.")
        if workers is not None and (not isinstance(workers, int) or workers < 1):
            raise SteerError(f"workers is {workers!r}. Give a whole number of at least 1.")
        name = str(content.get("name", path.stem))
        return Sweep(name, list(jobs.values()), executor, workers, _section(content, "slurm"))
    except SteerError as error:
        raise SteerError(f"{path}: {error}") from error


def run_sweep(sweep: Sweep, out: Path, say: Callable[[str], object] = print) -> pd.DataFrame:
    """Fit whatever is not finished under `out`, and write a row per job to results.csv."""
    out = out.absolute()
    (out / "logs").mkdir(parents=True, exist_ok=True)
    waiting = [job for job in sweep.jobs if not is_finished(out / job.name)]
    say(f"{len(sweep.jobs) - len(waiting)} of {len(sweep.jobs)} runs are finished already.")
    execute = _on_slurm if sweep.executor == "slurm" else _on_local_processes
    for count, job in enumerate(execute(sweep, waiting, out) if waiting else (), 1):
        outcome = "done" if is_finished(out / job.name) else f"failed: {_last_words(job, out)}"
        say(f"[{count}/{len(waiting)}] {job.name} {outcome}")
    table = pd.DataFrame([_row(job, out) for job in sweep.jobs])
    write_csv(out / "results.csv", table)
    return table


def _jobs(content: dict[str, Any], block: dict[str, Any], folder: Path) -> Iterator[Job]:
    _check_keys(block, _BLOCK_KEYS)
    configs, overlays, seeds = (_listed(block.get(key, content.get(key))) for key in _BLOCK_KEYS[:3])
    grid, settings = (_section(content, key) | _section(block, key) for key in ("grid", "settings"))
    if not configs:
        raise SteerError("there is no config. Name a preset or a config file.")
    if not all(isinstance(seed, int) for seed in seeds):
        raise SteerError(f"seeds is {seeds}. Give a list of whole numbers, such as [0, 1, 2].")
    if {"run_dir", "seed_everything"} & {*grid, *settings}:
        raise SteerError("a sweep sets run_dir and seed_everything itself. Use --out and seeds.")
    axes: list[list[Any]] = [
        configs,
        overlays or [None],
        *([None] if values is None else _listed(values) for values in grid.values()),
        seeds or [0],
    ]
    if not all(axes):
        raise SteerError("a list in grid is empty. Give it a value, or remove it.")
    for count, (config, overlay, *values, seed) in enumerate(product(*axes)):
        if count == _MOST_JOBS:
            raise SteerError(f"the grid has more than {_MOST_JOBS} runs. Split it.")
        chosen = settings | dict(zip(grid, values, strict=True))
        yield Job(_located(config, folder), seed, chosen, overlay and _located(overlay, folder))


def _located(config: Any, folder: Path) -> str:
    """A file beside the sweep's comes before one in the working folder, and before a preset."""
    beside = folder / str(config)
    return str(beside if beside.is_file() else config)


def _check_keys(section: dict[str, Any], known: tuple[str, ...]) -> None:
    for key in section:
        if key not in known:
            raise SteerError(f"a sweep has no setting {key!r}. {suggest(str(key), known)}")


def _section(content: dict[str, Any], key: str) -> dict[str, Any]:
    section = content.get(key) or {}
    if not isinstance(section, dict):
        raise SteerError(f"{key} must hold 'name: value' lines.")
    return section if key == "slurm" else flattened(section)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _on_local_processes(sweep: Sweep, jobs: list[Job], out: Path) -> Iterator[Job]:
    """A process per fit, so that a crash costs one run. Where possible they fork from one that has imported all."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(sweep.workers or cores, len(jobs))
    threads = max(1, cores // workers)
    # OpenMP's threads do not survive a fork, and a forked process that asks for them waits forever.
    context: Any = multiprocessing.get_context("spawn")
    if sys.platform == "linux" and threads == 1:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__, "wandb"])
    waiting = list(jobs)
    running: dict[Any, tuple[Job, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                job = waiting.pop(0)
                process = context.Process(target=_fit_locally, args=(job, out, sweep.name, threads))
                process.start()
                running[process.sentinel] = job, process
            for sentinel in wait(list(running)):
                job, process = running.pop(sentinel)
                process.join()
                yield job
    finally:
        for _, process in running.values():
            process.kill()


def _fit_locally(job: Job, out: Path, group: str, threads: int) -> None:
    def end_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    torch.set_num_threads(threads)
    with threadpool_limits(threads):
        _fit(job, out, group)


def _fit(job: Job, out: Path, group: str) -> None:
    run_dir, log = out / job.name, out / "logs" / f"{job.name}.txt"
    defaults = [f"--tracking.group={group}", "--trainer.enable_progress_bar=false"]
    notes: list[str] = []
    log.unlink(missing_ok=True)
    try:
        config = FitConfig([*defaults, *job.arguments(), f"--run_dir={run_dir}"])
        run_fit(config, notes, scores_only=job.scores_only)
    except SteerError as error:
        notes.append(str(error))
    except Exception:  # whatever ends one fit must not end the others
        notes.append(traceback.format_exc())
    write_text(log, "\n".join(notes) + "\n")


def _on_slurm(sweep: Sweep, jobs: list[Job], out: Path) -> Iterator[Job]:
    tasks: dict[str, Callable[[], None]] = {job.name: partial(_fit, job, out, sweep.name) for job in jobs}
    by_name = {job.name: job for job in jobs}
    yield from map(by_name.__getitem__, run_on_slurm(tasks, out / "logs" / "slurm", sweep.slurm, sweep.workers))


def _last_words(job: Job, out: Path) -> str:
    log = out / "logs" / f"{job.name}.txt"
    lines = log.read_text(encoding="utf-8").strip().splitlines() if log.exists() else []
    return lines[-1] if lines else "its process was killed. Run the sweep again to resume it."


def _row(job: Job, out: Path) -> dict[str, Any]:
    row = {"run": job.name, "config": " + ".join(job.configs), "seed": job.seed, **job.settings}
    if is_finished(out / job.name):
        return row | {"status": "finished"} | read_json(out / job.name / "metrics.json")
    return row | {"status": "failed", "error": _last_words(job, out)}
