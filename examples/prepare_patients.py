"""Lays out the patients' evoked potentials (Caldwell et al.) as a cohort: a CSV for each block, and a manifest."""

import sys
from pathlib import Path

import pandas as pd

source, folder = map(Path, sys.argv[1:])
folder.mkdir()
rows = []
for patient, own in pd.read_csv(Path(__file__).with_name("patient_blocks.csv"), dtype=str).groupby("patient"):
    table = pd.read_csv(source / f"{patient}_PairedPulseData_avg_5.csv")
    table = table[table["chanVec"].isin(map(int, own["channels"].iloc[0].split()))]
    table["repeat"] = table.groupby(["blockVec", "stimLevelVec", "chanVec"]).cumcount()
    amplitudes = table.pivot(index=["blockVec", "repeat", "stimLevelVec"], columns="chanVec", values="PPvec")
    # The block after a conditioning bears its name. The block before it has no condition.
    conditions = dict.fromkeys(own["block_before"], "") | dict(
        zip(own["block_after"], own["conditioning"], strict=True)
    )
    for block in sorted(conditions, key=int):
        trials = (1e6 * amplitudes.loc[int(block)]).rename(columns="channel {} (uV)".format).reset_index()
        trials = trials.drop(columns="repeat").rename(columns={"stimLevelVec": "stim_current"})
        trials.to_csv(folder / (file := f"{patient}_block{block}.csv"), index=False)
        rows.append({"subject": patient, "session": block, "file": file, "condition": conditions[block]})
pd.DataFrame(rows).to_csv(folder / "manifest.csv", index=False)
