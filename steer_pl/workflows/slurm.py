"""Resumable tasks as Slurm job arrays."""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from steer_pl._files import read_json, write_json
from steer_pl.errors import SteerError

LONGEST_ARRAY = 1000  # by default, Slurm refuses an index above this
_DEFAULTS = {"job_name": "steer-pl", "time": 60, "cpus_per_task": 2}
_MOST_REQUEUES = 10
_ALIVE = ("PENDING", "CONFIGURING", "RUNNING", "COMPLETING", "REQUEUE", "RESIZING", "SUSPENDED")


@dataclass(frozen=True)
class _Resumable:
    """Before a job's time is up, submitit requeues it if it has a `checkpoint` method."""

    task: Callable[[], None]

    def __call__(self) -> None:
        self.task()

    def checkpoint(self) -> Any:
        import submitit

        return submitit.helpers.DelayedSubmission(self)


def run_on_slurm(
    tasks: dict[str, Callable[[], None]], folder: Path, parameters: dict[str, Any], workers: int | None
) -> Iterator[str]:
    """Yield each task's name as it ends. Those that an earlier call left in the queue are waited for."""
    try:
        import submitit
    except ImportError as error:
        raise SteerError('Slurm needs submitit. In the checkout, run: pip install ".[slurm]"') from error
    record, jobs = folder / "submitted.json", dict[str, Any]()
    try:
        earlier = read_json(record) if record.exists() else {}
        known = {name: submitit.SlurmJob[None](folder, earlier[name]) for name in tasks if name in earlier}
        jobs |= {name: job for name, job in known.items() if job.state.startswith(_ALIVE)}
        waiting, order = [name for name in tasks if name not in jobs], dict[str, Any]()
        for start in range(0, len(waiting), LONGEST_ARRAY):
            names = waiting[start : start + LONGEST_ARRAY]
            executor = submitit.SlurmExecutor(folder, max_num_timeout=_MOST_REQUEUES)
            executor.update_parameters(**_DEFAULTS | _spelled(parameters, workers) | order)
            submitted = executor.submit_array([_Resumable(tasks[name]) for name in names])
            jobs |= dict(zip(names, submitted, strict=True))
            write_json(record, {name: job.job_id for name, job in jobs.items()})
            if workers:  # the limit holds for each array, so they take turns
                order = {"dependency": f"afterany:{_array_of(submitted[0])}"}
    except BaseException as error:
        _cancel(jobs)
        if isinstance(error, RuntimeError | ValueError):
            advice = "Check the slurm section, or set executor: local."
            raise SteerError(f"Slurm did not take the jobs: {error} {advice}") from error
        raise
    names_by_id = {job.job_id: name for name, job in jobs.items()}
    try:
        for job in submitit.helpers.as_completed(list(jobs.values()), poll_frequency=2):
            yield names_by_id[job.job_id]
    except (KeyboardInterrupt, GeneratorExit):
        _cancel(jobs)
        raise


def _spelled(parameters: dict[str, Any], workers: int | None) -> dict[str, Any]:
    """As submitit's SlurmExecutor takes them."""
    own: dict[str, Any] = {"array_parallelism": workers} if workers else {}
    own |= {name.replace("-", "_"): value for name, value in parameters.items()}
    if "mem_gb" in own:
        own["mem"] = f"{round(1024 * float(own.pop('mem_gb')))}M"
    return own


def _array_of(job: Any) -> str:
    return job.job_id.partition("_")[0]


def _cancel(jobs: dict[str, Any]) -> None:
    if jobs:
        with suppress(OSError):
            subprocess.run(["scancel", *dict.fromkeys(map(_array_of, jobs.values()))], check=False)
