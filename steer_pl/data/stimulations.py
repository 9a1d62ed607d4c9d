"""Stimulations that were given between recordings, and times as users give them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge

DAYS = "days"


class Stimulation(NamedTuple):
    """A dose that no recording shows. One at the very time of a session comes after that session."""

    subject: str
    time: float
    protocol: dict[str, float]  # a feature that is not named is zero


def in_days(times: Any, stimulations: Any) -> tuple[Any, Any, bool]:
    """Dates become days since the first session, in the table of `stimulations` too. Numbers stay as they are."""
    if (
        times is None
        or np.ndim(times) != 1
        or pd.api.types.infer_dtype(times) not in ("date", "datetime", "datetime64")
    ):
        return times, stimulations, False
    dates, day = pd.to_datetime(list(times), utc=True), pd.Timedelta(days=1)
    if isinstance(stimulations, pd.DataFrame) and "time" in stimulations:
        if pd.api.types.is_numeric_dtype(stimulations["time"]):
            raise SteerError("The sessions have dates, but stimulations has numbers as its times. Give both alike.")
        stimulations = stimulations.assign(time=(pd.to_datetime(stimulations["time"], utc=True) - dates.min()) / day)
    return np.asarray((dates - dates.min()) / day), stimulations, True


def checked_stimulations(given: Any, subjects: list[str], timed: bool) -> list[Stimulation]:
    """From a table of `time`, `subject` if there are several, and a column for each feature. In order of time."""
    if given is None or not len(given):
        return []
    if not timed:
        raise SteerError("Stimulations between recordings need the sessions' times. Give times too.")
    rows = _of_table(given, subjects) if isinstance(given, pd.DataFrame) else given
    if not all(isinstance(row, Stimulation) for row in rows):
        raise SteerError("Give stimulations as a DataFrame with the column time, and a column for each feature.")
    if unknown := sorted({row.subject for row in rows} - set(subjects)):
        raise SteerError(
            f"A stimulation is of the subject {unknown[0]!r}, who has no recording. "
            f"Give one of: {abridge(dict.fromkeys(subjects), 30)}."
        )
    if not all(np.isfinite([row.time, *row.protocol.values()]).all() for row in rows):
        raise SteerError("A stimulation has a missing or infinite time or dose. Fill it in.")
    return sorted(rows, key=lambda row: row.time)


def _of_table(table: pd.DataFrame, subjects: list[str]) -> list[Stimulation]:
    if "time" not in table or len(table.columns.difference(["time", "subject"])) == 0:
        raise SteerError(f"stimulations has the columns {abridge(table)}. Give time, and a column for each feature.")
    if "subject" not in table and len(set(subjects)) > 1:
        raise SteerError("stimulations does not say whose they are. Give it a subject column.")
    owners = table["subject"].map(str) if "subject" in table else [subjects[0]] * len(table)
    doses = table.drop(columns="subject", errors="ignore").rename(columns=str)
    if not all(map(pd.api.types.is_numeric_dtype, doses.dtypes)):
        raise SteerError("stimulations holds dates or text. Give numbers, or dates for the sessions' times too.")
    rows = doses.astype(float).to_dict("records")
    return [Stimulation(owner, row.pop("time"), row) for owner, row in zip(owners, rows, strict=True)]
