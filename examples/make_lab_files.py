"""A simulated lab. Each call records further days of one circuit into a folder: a CSV per day, and a manifest.

python examples/make_lab_files.py lab             # the first 24 days
python examples/make_lab_files.py lab next.csv    # and then a day for each row of this protocol
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.simulators.experiment import Experiment

SITES = ["left", "right"]

folder, experiment = Path(sys.argv[1]), Experiment("voltage", "covariance", seed=7)
protocol = experiment.blocks(24).round(2)
if len(sys.argv) > 2:
    earlier = pd.read_csv(folder / "manifest.csv").filter(like="protocol_")
    protocol = np.vstack([earlier, pd.read_csv(sys.argv[2])[SITES].round(2)])
else:
    folder.mkdir()
# The simulation starts again each time, and gives the earlier days just as it did before.
simulation, files = experiment.run(protocol)[0], [f"day{day + 1}.csv" for day in range(len(protocol))]
for file, activity, stimulus in zip(files, simulation.activity, simulation.stimulus, strict=True):
    index = pd.MultiIndex.from_product(
        [range(len(activity)), np.arange(activity.shape[1]) / 100], names=["trial", "time (s)"]
    )
    columns = [*simulation.unit_names, *(f"stim_{site}" for site in SITES)]
    pd.DataFrame(np.vstack(np.concatenate([activity, stimulus], -1)), index, columns).round(4).to_csv(folder / file)
days = {"session": range(1, len(files) + 1), "file": files, "date": pd.date_range("2026-01-05", periods=len(files))}
manifest = pd.DataFrame(days).join(pd.DataFrame(protocol, columns=SITES).add_prefix("protocol_"))
manifest.assign(simulated=True).to_csv(folder / "manifest.csv", index=False)
pd.DataFrame({"left": np.linspace(0.4, 1.3, 20).round(2), "right": 0.5}).to_csv(folder / "ramp.csv", index=False)
