"""The finished fits of a plan, looked up by benchmark, model and study."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from steer_pl._files import read_json, write_csv
from steer_pl.data.dataset import SessionData
from steer_pl.reproduction.plan import MODELS, OURS, Fit
from steer_pl.runs.directory import is_finished, load_run
from steer_pl.runs.stored import StoredRun
from steer_pl.workflows.reopen import reopen_data


class Results:
    def __init__(self, fits: list[Fit], folder: Path, quick: bool) -> None:
        self.fits, self.folder, self.quick = fits, folder, quick
        self._data: dict[str, SessionData] = {}

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per finished fit, with its metrics."""
        rows = [
            {
                "benchmark": fit.benchmark,
                "model": fit.model,
                "study": fit.study,
                "seed": fit.job.seed,
                "path": path,
            }
            | fit.tags
            | read_json(path / "metrics.json")
            for fit in sorted(self.fits, key=lambda fit: MODELS.index(fit.model))
            if is_finished(path := self.folder / fit.job.name)
        ]
        table = pd.DataFrame(rows)
        return table.astype({key: float for key in table if "/" in key})

    def rows(self, benchmark: str | None = None, model: str | None = None, study: str = "main") -> pd.DataFrame:
        table = self.table[self.table["study"] == study]
        for column, wanted in (("benchmark", benchmark), ("model", model)):
            table = table if wanted is None else table[table[column] == wanted]
        return table

    def runs(self, benchmark: str, model: str, study: str = "main") -> list[StoredRun]:
        return [load_run(path) for path in self.rows(benchmark, model, study)["path"]]

    def run(self, benchmark: str, model: str, study: str = "main") -> StoredRun:
        """The first seed's: figures of one run never pick the best."""
        return load_run(self.rows(benchmark, model, study)["path"].iloc[0])

    def data(self, benchmark: str) -> SessionData:
        """The first seed's."""
        if benchmark not in self._data:
            self._data[benchmark] = reopen_data(self.run(benchmark, OURS))
        return self._data[benchmark]

    def true_weights(self, benchmark: str) -> list[Float[np.ndarray, "sessions units units"]]:
        """Of each seed's simulation, in the order of `runs`."""
        later = map(reopen_data, self.runs(benchmark, OURS)[1:])
        return [np.asarray(one.contents[1].connectivity) for one in (self.data(benchmark), *later)]

    def tuned(self) -> dict[tuple[str, str], dict[str, Any]]:
        """Each trained baseline's best trial, by validation loss."""
        tuning = self.rows(study="tuning").sort_values("val/loss").drop_duplicates(["benchmark", "model"])
        return {(row.benchmark, row.model): row.tried for row in tuning.itertuples()}

    def kept(self, run: StoredRun, name: str, make: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """A slow analysis of one run, kept in its folder so that redrawing is quick."""
        path = run.path / "reproduction" / f"{name}.csv"
        if not path.exists():
            write_csv(path, make())
        return pd.read_csv(path)
