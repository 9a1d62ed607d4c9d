"""Writes a simulated spiking network's sessions as a lab might: spikes and pulses in CSV files, and a manifest."""

import sys
from pathlib import Path

import pandas as pd

from steer_pl.data.spikes import BIN_SECONDS, TICK
from steer_pl.datasets import Spiking

folder = Path(sys.argv[1])
folder.mkdir()
recordings, rows = Spiking().observed()[0], []
spikes = pd.DataFrame({"time": (recordings._spikes.ticks + 0.5) * TICK, "unit": recordings._spikes.channels})
pulses = recordings._events[["time", "site"]].assign(time=recordings._events["time"] * BIN_SECONDS)
for day, (start, stop) in enumerate(recordings._trials[:, 1:] * BIN_SECONDS, 1):
    rows.append({"session": day, "file": f"day{day}_spikes.csv", "events": f"day{day}_pulses.csv", "simulated": True})
    for table, name in ((spikes, rows[-1]["file"]), (pulses, rows[-1]["events"])):
        own = table[table["time"].between(start, stop, "left")]
        own.assign(time=own["time"] - start).round(4).to_csv(folder / name, index=False)
pd.DataFrame(rows).to_csv(folder / "manifest.csv", index=False)
