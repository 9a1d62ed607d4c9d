"""Value and gradient of each fused kernel, against its plain PyTorch twin and the machine's matrix-multiply rate."""

import argparse
import json
import statistics
import time
from collections.abc import Callable

import numpy as np
import torch

from steer_pl.data.stretches import Stretches
from steer_pl.kernels.filtering import MOST_AXES, Filter
from steer_pl.kernels.rollout import rollout
from steer_pl.kernels.spike_scan import PROFILE, Shapes, plain_log_likelihood, scan
from steer_pl.model.observations.spike_trains import read_trains, usual_sources
from steer_pl.model.point_process import Columns, summed_basis
from steer_pl.simulators.spiking import simulate_spiking

SIZES = {"lorenz": (28, 3), "bcm": (50, 2), "pd_dbs": (200, 24)}
BATCH, HORIZON = 128, 20
SESSIONS, TRIALS, SAMPLES, INPUTS = 40, 8, 50, 6


def median_seconds(*tasks: Callable[[], object], rounds: int = 9, calls: int = 20) -> list[float]:
    """Tasks take turns, so that a busy moment on the machine slows them alike."""
    timings: list[list[float]] = [[] for _ in tasks]
    for _ in range(rounds):
        for task, seconds in zip(tasks, timings, strict=True):
            task()
            start = time.perf_counter()
            for _ in range(calls):
                task()
            seconds.append((time.perf_counter() - start) / calls)
    return [statistics.median(seconds) for seconds in timings]


def matmul_rate() -> float:
    """The better of PyTorch's and NumPy's float32 rates, in operations per second."""
    matrix = torch.randn(1024, 1024)
    array = matrix.numpy()
    return 2 * 1024**3 / min(median_seconds(lambda: matrix @ matrix, lambda: array @ array, rounds=3, calls=5))


def of_rollout(units: int, rank: int) -> dict[str, float]:
    shapes = [
        (BATCH, units),
        (BATCH, HORIZON, units),
        (BATCH, rank),
        (units, rank),
        (units, rank),
        (units, units),
    ]
    inputs = [(torch.randn(shape) / units**0.5).requires_grad_() for shape in shapes]
    inputs.append(torch.tensor(0.1, requires_grad=True))
    upstream = torch.randn(BATCH, HORIZON, units)

    def both_passes(fused: bool) -> None:
        torch.autograd.grad(rollout(*inputs, fused=fused), inputs, upstream)

    return compared(both_passes, 3 * 2 * BATCH * HORIZON * units * (units + 2 * rank), calls=20)


def of_filter(units: int, indicator: bool) -> dict[str, float]:
    stretches, features = SESSIONS * TRIALS, units + MOST_AXES + INPUTS
    rows, edges = stretches * SAMPLES, np.arange(stretches + 1) * SAMPLES
    first = np.arange(SESSIONS + 1) * TRIALS
    data = Stretches(torch.randn(rows, units), torch.ones(1, units), torch.randn(rows, INPUTS), edges, first)
    parts = torch.randn(SESSIONS, features, units) / features, 0.1 + 0.3 * torch.rand(SESSIONS, 9, units)
    leaves = [part.requires_grad_() for part in (*parts, torch.randn(stretches, 2, units))]
    axes, precision = torch.randn(units, MOST_AXES) / units, torch.eye(units)

    def both_passes(fused: bool) -> None:
        torch.autograd.grad(Filter(*leaves, axes, False, fused, not indicator).losses(data, precision).sum(), leaves)

    return compared(both_passes, 2 * rows * units * (2 * features + 2 * units + 3 * MOST_AXES), calls=2)


def of_spikes(units: int) -> dict[str, float]:
    """Four seconds of a simulated network, since the twin is dense. The kernel also gives the curvature.

    It follows the spikes and multiplies no matrices, so it has no share of their rate.
    """
    recordings, first = simulate_spiking(4, 4, units, 0)[0], np.array([0])
    sources, rng = usual_sources(recordings, first), np.random.default_rng(0)
    trains, columns = read_trains(recordings, first, sources)[0], Columns(units, len(sources))
    theta = 0.1 * rng.standard_normal((units, columns.size))
    theta[:, columns.constant] = -5
    shapes = Shapes(rng.random(PROFILE), summed_basis(sources[:, 1]), rng.random((units, units)))
    leaves = [torch.tensor(part, dtype=torch.float32).requires_grad_() for part in (theta, *shapes)]

    def both_passes(fused: bool) -> object:
        if fused:
            return scan(trains, theta, shapes, 1)
        return torch.autograd.grad(plain_log_likelihood(trains, *leaves, 1), leaves[:2])

    return compared(both_passes, 0, calls=1)


def compared(both_passes: Callable[[bool], object], operations: int, calls: int) -> dict[str, float]:
    eager, fused = median_seconds(lambda: both_passes(False), lambda: both_passes(True), calls=calls)
    return {
        "speedup": eager / fused,
        "eager_ms": 1e3 * eager,
        "fused_ms": 1e3 * fused,
        "gflops": operations / fused / 1e9,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    as_json = parser.parse_args().json
    torch.manual_seed(0)
    results = {f"rollout, {name}": of_rollout(*size) for name, size in SIZES.items()}
    results |= {f"filter, {units} units": of_filter(units, False) for units in (50, 96)}
    results |= {"filter, with indicator": of_filter(50, True), "spikes, 50 units": of_spikes(50)}
    peak = matmul_rate() / 1e9
    for name, result in results.items():
        result |= {"matmul_share": result["gflops"] / peak, "threads": torch.get_num_threads()}
        if not as_json:
            print(f"{name:23}", "  ".join(f"{key} {value:.3g}" for key, value in result.items()))
    if as_json:
        print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
