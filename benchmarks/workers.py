"""Processes for fits that run side by side, on one thread each."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from steer_pl._process import tune_process


def workers(count: int) -> ProcessPoolExecutor:
    os.environ["OMP_NUM_THREADS"] = "1"
    tune_process()
    return ProcessPoolExecutor(count, get_context("spawn"))
