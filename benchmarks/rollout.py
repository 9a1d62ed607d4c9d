"""Forward plus backward of the fused rollout against the factored eager loop, at the paper's sizes."""

import argparse
import json
import statistics
import time
from collections.abc import Callable

import torch

from steer_pl.kernels.rollout import rollout

SIZES = {"lorenz": (28, 3), "bcm": (50, 2), "pd_dbs": (200, 24)}
BATCH, HORIZON = 128, 20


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


def measure(units: int, rank: int) -> dict[str, float]:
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

    eager, fused = median_seconds(lambda: both_passes(False), lambda: both_passes(True))
    operations = 3 * 2 * BATCH * HORIZON * units * (units + 2 * rank)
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
    results = {name: measure(*size) for name, size in SIZES.items()}
    peak = matmul_rate() / 1e9
    for name, result in results.items():
        result |= {"matmul_share": result["gflops"] / peak, "threads": torch.get_num_threads()}
        if not as_json:
            print(f"{name:7}", "  ".join(f"{key} {value:.3g}" for key, value in result.items()))
    if as_json:
        print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
