"""Fits that run side by side, on one thread each, and the file in which their results wait."""

import json
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import steer_pl
from steer_pl._process import tune_process

Row = dict[str, Any]


def workers(count: int) -> ProcessPoolExecutor:
    os.environ["OMP_NUM_THREADS"] = "1"
    tune_process()
    return ProcessPoolExecutor(count, get_context("spawn"))


def kept_rows(measure: Callable[[Any], Row], cases: Sequence[Any], out: Path, jobs: int, **labels: Any) -> list[Row]:
    """A row for each case, which is a NamedTuple. Rows are appended to `out`, and those that it holds are not made
    again. `labels` tell apart rows of one case."""
    out.parent.mkdir(parents=True, exist_ok=True)
    out.touch()
    held = [row for row in map(json.loads, out.read_text().splitlines()) if row | labels == row]
    rows = {case: next((row for row in held if row | case._asdict() == row), None) for case in cases}
    with workers(jobs) as pool:
        running = {pool.submit(measure, case): case for case, row in rows.items() if row is None}
        for finished in as_completed(running):
            if finished.exception():
                pool.shutdown(cancel_futures=True)
            rows[running[finished]] = row = running[finished]._asdict() | finished.result() | labels
            with out.open("a") as file:
                print(json.dumps(row), file=file)
    return [row for row in rows.values() if row]


@contextmanager
def fitted(recordings: steer_pl.Recordings | Path, **settings: Any) -> Iterator[steer_pl.Run]:
    warnings.simplefilter("ignore", steer_pl.SteerWarning)
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"tracking.mode": "disabled", "enable_progress_bar": False, "cache_dir": folder}
        yield steer_pl.fit(recordings, run_dir=Path(folder) / "run", **quiet | settings)
