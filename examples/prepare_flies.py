"""Adds the stimulus to the flies' calcium traces (Gkanias et al. 2022): a CSV for each trial, in each fly's folder."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

FRAMES_PER_SECOND, ODOUR, SHOCK = 5, range(25, 50), range(44, 49)
SHOCKED_TRIALS = (3, 5, 7, 9, 11, 14, 16)

source, folder = map(Path, sys.argv[1:])
folder.mkdir()
for trial in range(17):
    name = f"realSCREEN_112pt2.xlsx_finaldata{('O', 'M+S')[trial % 2]}_timepoint{trial // 2 + 1}.csv"
    flies = pd.read_csv(source / name, header=None)
    table = pd.DataFrame({"time": flies.index / FRAMES_PER_SECOND})
    given = {"OCT": (ODOUR, trial % 2 == 0), "MCH": (ODOUR, trial % 2 == 1), "shock": (SHOCK, trial in SHOCKED_TRIALS)}
    for stimulus, (frames, used) in given.items():
        table[f"stim_{stimulus}"] = np.isin(table.index, frames) * int(used)
    for fly in flies:
        (own := folder / f"fly{fly + 1}").mkdir(exist_ok=True)
        table.assign(MBON=flies[fly]).to_csv(own / f"trial{trial}.csv", index=False)
