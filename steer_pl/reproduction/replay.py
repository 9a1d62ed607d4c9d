"""Forecasts and designs on `bcm_protocols`, checked by running the simulator on from its last session."""

import copy
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from steer_pl.api import Run, load
from steer_pl.datasets import BcmProtocols
from steer_pl.errors import SteerWarning
from steer_pl.simulators.bcm import LARGEST_AMPLITUDE, Amplitudes, BcmNetwork
from steer_pl.workflows.reopen import reopen_data

FORECAST_SESSIONS = 60
DESIGN_SESSIONS, REPLAN_EVERY = 30, 10
BUDGET_SHARE = 0.5
_BOUNDS: dict[str, Any] = {"min": 0.0, "max": LARGEST_AMPLITUDE}

Matrices = Float[np.ndarray, "sessions units units"]


def unseen_protocols() -> dict[str, Amplitudes]:
    """Training holds each level for 5 to 30 sessions and then jumps. None of these does."""
    session = np.arange(FORECAST_SESSIONS)[:, None]
    return {
        "ramp": session / (FORECAST_SESSIONS - 1) * [1.4, 0.7],
        "washout": np.zeros((FORECAST_SESSIONS, 2)),
        "fast alternation": 1.4 * (session % 2 == [0, 1]),
    }


class Replay:
    def __init__(self, run_dir: Path) -> None:
        self.run = load(run_dir)
        data = reopen_data(self.run._stored)
        assert isinstance(data, BcmProtocols) and data.contents[1].connectivity is not None
        self.network, self.last = data.continued(), data.contents[1].connectivity[-1]

    def true_changes(self, protocol: Amplitudes, network: BcmNetwork | None = None) -> Matrices:
        """From the last recorded session to after each future one."""
        network = network or copy.deepcopy(self.network)
        during = network.run(protocol).truth.connectivity
        assert during is not None
        return np.concatenate([during[1:], network.weights[None]]) - self.last

    def forecasts(self) -> pd.DataFrame:
        """A row per family and future session. Bands are on scales, so the truth is projected on the motifs."""
        tables, start = [], self.run.connectivity(-1)
        fitted = self.run._stored.fitted
        scales = fitted.scales[-1:]
        motifs = (fitted.model.connectivity(scales + torch.eye(scales.shape[1])).numpy() - start).reshape(
            scales.shape[1], -1
        )
        for family, protocol in unseen_protocols().items():
            with warnings.catch_warnings(action="ignore", category=SteerWarning):
                forecast = self.run.forecast(protocol)
            true = self.true_changes(protocol)
            projected = scales.numpy() + true.reshape(len(true), -1) @ np.linalg.pinv(motifs)
            columns = {
                "error": np.square(forecast.connectivity() - start - true).sum((1, 2)),
                "change": np.square(true).sum((1, 2)),
                "covered": ((forecast.lower <= projected) & (projected <= forecast.upper)).mean(axis=1),
            }
            for motif, name in enumerate(forecast.motif_scales.columns[:2]):
                bands = {"forecast": forecast.motif_scales, "lower": forecast.lower, "upper": forecast.upper}
                columns |= {f"{name}_{kind}": table[name] for kind, table in bands.items()} | {
                    f"{name}_true": projected[:, motif]
                }
            tables.append(pd.DataFrame(columns).reset_index().assign(family=family))
        return pd.concat(tables, ignore_index=True)

    def designs(self, count: int) -> pd.DataFrame:
        """A row per target and plan. A target is where two random blocks of stimulation take the simulator."""
        rng, rows = np.random.default_rng(0), []
        for number in range(count):
            reaching = np.repeat(rng.uniform(0, LARGEST_AMPLITUDE, (2, 2)), DESIGN_SESSIONS // 2, 0)
            target, budget = self.true_changes(reaching)[-1], BUDGET_SHARE * reaching.sum()
            with warnings.catch_warnings(action="ignore", category=SteerWarning):
                began = time.perf_counter()
                free = self.run.design(target, DESIGN_SESSIONS, **_BOUNDS)
                seconds = time.perf_counter() - began
                thrifty = self.run.design(target, DESIGN_SESSIONS, budget=budget, **_BOUNDS)
                replanned = self._replanned(target, free.protocol.to_numpy())
            plans = {
                "no stimulation": 0 * reaching,
                "designed": free.protocol.to_numpy(),
                "replanned": replanned,
                "designed, on a budget": thrifty.protocol.to_numpy(),
                "best constant, on that budget": self._best_constant(target, budget),
            }
            for plan, protocol in plans.items():
                changes, end = self.true_changes(protocol), np.square(target).sum()
                allowed = protocol.min() >= 0 and protocol.max() <= LARGEST_AMPLITUDE
                allowed &= "budget" not in plan or protocol.sum() <= budget * (1 + 1e-9)
                closed = 1 - np.square(changes[-1] - target).sum() / end
                rows.append((number + 1, plan, closed, protocol.sum(), allowed, seconds))
        return pd.DataFrame(rows, columns=["target", "plan", "closed", "dose", "within_constraints", "seconds"])

    def _replanned(self, target: Float[np.ndarray, "units units"], plan: Amplitudes) -> Amplitudes:
        """Only the recordings of the sessions so far reach the model; what is left to do is its own estimate."""
        run, network, applied = Run(self.run._stored), copy.deepcopy(self.network), []
        for done in range(REPLAN_EVERY, DESIGN_SESSIONS, REPLAN_EVERY):
            applied.append(plan[:REPLAN_EVERY])
            run.update(network.run(applied[-1]).observe()[0])
            left = target - (run.connectivity(-1) - self.run.connectivity(-1))
            plan = run.design(left, DESIGN_SESSIONS - done, **_BOUNDS).protocol.to_numpy()
        return np.concatenate([*applied, plan])

    def _best_constant(self, target: Float[np.ndarray, "units units"], budget: float) -> Amplitudes:
        """Found in the simulator itself, on a grid, so it owes nothing to the model's errors."""
        doses, shares = np.linspace(0.25, 1, 4) * budget / DESIGN_SESSIONS, np.linspace(0, 1, 9)
        levels = [
            np.minimum(dose * np.array([share, 1 - share]), LARGEST_AMPLITUDE) for dose in doses for share in shares
        ]
        tried = [np.tile(level, (DESIGN_SESSIONS, 1)) for level in [np.zeros(2), *levels]]
        return min(tried, key=lambda protocol: np.square(self.true_changes(protocol)[-1] - target).sum())
