"""How often download, fit and cohort report alignment on simulated cohorts in which nothing changes.

Run it from the checkout's root: python -m benchmarks.cohort_null
"""

import tempfile
from pathlib import Path

from steer_pl.analysis.cohort import analyse_cohort
from steer_pl.datasets.pd_dbs_download import download
from steer_pl.runs.directory import load_run
from steer_pl.training.config import FitConfig
from steer_pl.workflows.runner import run_fit
from tests.datasets.mock_gin import MockGin, cohort_files, simulated_cohort

DRAWS = 20
SMALL_MODEL = [
    "--config=paper/pd_dbs",
    *(f"--model.{size}" for size in ("hidden_size=12", "rank=4", "encoder_size=32", "embedding_size=8")),
    *("--model.learning_rate=0.01", "--tracking.mode=disabled"),
]


def summary(seed: int) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as name, MockGin(cohort_files(simulated_cohort(seed, effect=0))) as server:
        download(Path(name), server.url, [], dry_run=False, say=len)
        flags = [f"--data.path={name}", f"--run_dir={name}/run", "--trainer.enable_progress_bar=false"]
        config = FitConfig([*SMALL_MODEL, *flags, "--trainer.max_epochs=5"])
        return analyse_cohort(load_run(run_fit(config, [])), config.datamodule).summary


if __name__ == "__main__":
    summaries = [summary(seed) for seed in range(DRAWS)]
    print(f"Aligned in {sum(one['aligned'] for one in summaries)} of {DRAWS} simulated cohorts of pure noise")
    for key in ("cosine", "cosine_paper_shuffle", "cosine_valid_null"):
        print(f"mean {key}: {sum(one[key] for one in summaries) / DRAWS:.2f}")
