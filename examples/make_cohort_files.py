"""A simulated experiment on eight mice, as a CSV for each day and a manifest. A drug blocks learning in four.

python examples/make_cohort_files.py mice
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from steer_pl.simulators.cohorts import simulate_cohort

SITES, GROUPS = ["left", "right"], {"stimulated": "saline", "sham": "blocker"}

folder, rng, rows = Path(sys.argv[1]), np.random.default_rng(0), []
folder.mkdir()
cohort, weights = simulate_cohort("voltage", "bcm", seed=7)
for number, name in enumerate(weights, 1):
    own, (mouse, talent) = cohort.subject(name), (f"mouse{number}", rng.normal(50, 5))
    (folder / mouse).mkdir()
    for day, (activity, stimulus) in enumerate(zip(own.activity, own.stimulus, strict=True)):
        trials, seconds = range(len(activity)), np.arange(len(activity[0])) / 100
        index = pd.MultiIndex.from_product([trials, seconds], names=["trial", "time (s)"])
        columns = [*(f"cell {chr(65 + k)} (mV)" for k in range(own.channels)), *(f"stim_{site}" for site in SITES)]
        values = np.hstack([np.vstack(activity), np.vstack(stimulus)])
        pd.DataFrame(values, index, columns).round(4).to_csv(folder / (file := f"{mouse}/day{day + 1}.csv"))
        # The score grows with practice, and with how far the connections have moved.
        score = talent + day + 20 * np.linalg.norm(weights[name][day] - weights[name][0]) + rng.normal(0, 1)
        protocol = {f"protocol_{site}": round(dose, 2) for site, dose in zip(SITES, own.protocol[day], strict=True)}
        labels = {"subject": mouse, "group": GROUPS[own.groups[0]], "day": day + 1, "file": file}
        rows.append(labels | protocol | {"outcome_score": round(score, 1), "simulated": True})
pd.DataFrame(rows).to_csv(folder / "manifest.csv", index=False)
