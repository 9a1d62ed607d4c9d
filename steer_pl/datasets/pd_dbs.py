"""Rats with and without Parkinson's disease and deep brain stimulation. The data are Wang et al.'s (2024)."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from steer_pl.datasets.recorded import Recorded
from steer_pl.errors import SteerError, abridge, naming
from steer_pl.readers.assemble import Found, read_recordings
from steer_pl.readers.headings import COLUMNS
from steer_pl.readers.tables import plain, read_table


class PdDbs(Recorded):
    """The PD-DBS study, from the manifest that `steer-pl download pd-dbs` writes.

    Args:
        walk_only: Use walk segments alone, as the paper does. False: whole episodes.
    """

    def __init__(self, walk_only: bool = True, **data: Any) -> None:
        super().__init__(**data)
        self.walk_only = walk_only

    @cached_property
    def found(self) -> Found:
        path = Path(self.path or self.cache_dir / "pd-dbs")
        manifest = path / "manifest.csv" if path.is_dir() else path
        if not manifest.is_file():
            raise SteerError(f"{manifest} does not exist. Run steer-pl download pd-dbs, or give --data.path.")
        if self.walk_only:
            with naming(manifest):
                self._require_walk_labels(manifest)
        return read_recordings(
            manifest, replace(self.reading, state="walk") if self.walk_only else self.reading, self.cache_dir
        )

    def _require_walk_labels(self, manifest: Path) -> None:
        table = read_table(manifest, self.reading.dialect, COLUMNS)
        columns = (table.find(name) for name in ("subject", "session", "state"))
        rows = list(zip(*([""] * len(table.cells) if i is None else table.text(i) for i in columns), strict=True))
        walking = {row[:2] for row in rows if plain(row[2]) == "walk"}
        unlabelled = dict.fromkeys(" ".join(row[:2]) for row in rows if row[:2] not in walking)
        if unlabelled:
            raise SteerError(
                f"{len(unlabelled)} sessions have no walk segment ({abridge(unlabelled, 3)}), and the paper uses "
                "only those. Give each segment a row, with its start and stop in seconds and the state walk. "
                "Or use whole episodes: --data.walk_only false."
            )
