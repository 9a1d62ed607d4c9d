"""Writes simulated recordings the way a lab might keep them: a CSV per day, a manifest, and a protocol to try."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.simulators.circuits import simulate_circuit

folder = Path(sys.argv[1])
folder.mkdir()
simulation = simulate_circuit("driven", seed=3, sessions=100)
days = pd.date_range("2026-01-05", periods=len(simulation.activity))
files = [f"day{number + 1}.csv" for number in range(len(days))]
for file, activity, stimulus in zip(files, simulation.activity, simulation.stimulus, strict=True):
    table = pd.DataFrame(activity, columns=simulation.unit_names).assign(
        stim_left=stimulus[:, 0], stim_right=stimulus[:, 1]
    )
    table.set_index(pd.Index(np.arange(len(table)) / 100, name="time (s)")).round(4).to_csv(folder / file)
protocol = {"protocol_left": simulation.protocol[:, 0], "protocol_right": simulation.protocol[:, 1]}
manifest = pd.DataFrame(
    {"session": range(1, len(days) + 1), "file": files, "time": days, **protocol, "simulated": True}
)
manifest.round(dict.fromkeys(protocol, 3)).to_csv(folder / "manifest.csv", index=False)
pd.DataFrame({"left": np.linspace(0.4, 1.3, 20).round(2), "right": 0.5}).to_csv(folder / "ramp.csv", index=False)
