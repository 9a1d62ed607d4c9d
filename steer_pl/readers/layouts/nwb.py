"""NWB files, through pynwb, which comes with the `formats` extra."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from steer_pl.data.events import checked_events
from steer_pl.errors import SteerError, abridge, naming, suggest
from steer_pl.readers.clips import MOST_VALUES, Clip, Contents, cut_by_times, matching, numbered
from steer_pl.readers.layouts.neo_files import imported
from steer_pl.readers.settings import Reading, names_a_table

_SITE_COLUMNS = ("site", "stimulation_site", "stim_site", "electrode", "channel", "stimulus_name")


def read_nwb(path: Path, reading: Reading) -> Contents:
    pynwb = imported("pynwb")
    with warnings.catch_warnings(action="ignore"), pynwb.NWBHDF5IO(path, "r") as stream:
        file = stream.read()
        series = _numeric_series(file, pynwb)
        stimuli = [name for name, one in series.items() if any(one is given for given in file.stimulus.values())]
        driving = _named(series, reading.stimulus) if reading.stimulus else stimuli
        kinds = pynwb.ecephys.ElectricalSeries | pynwb.ophys.RoiResponseSeries
        neural = [name for name, one in series.items() if isinstance(one, kinds)]
        has_units = file.units is not None and "spike_times" in file.units.colnames
        if has_units and (reading.signal == "spikes" or not (neural or reading.signal or reading.activity)):
            contents, names = _units(file.units), []
        else:
            names = (
                _named(series, reading.activity) if reading.activity else neural or sorted(series.keys() - {*driving})
            )
            if len(names) != 1 or reading.signal == "spikes":
                found = abridge(names or series) or "none"
                raise SteerError(
                    f"it has no units table to read, or not one series of activity ({found}). "
                    "Name one with --data.read.activity."
                )
            contents = Contents(_clips(series[names[0]]), layout=f"{names[0]} as (time, channels)")
            contents.units = series[names[0]].unit
            contents.passed_over = ["its units, which --data.read.signal spikes reads"] * has_units
        contents.passed_over += [f"the series {name}" for name in series if name not in (*names, *driving)]
        for name in driving:
            if (held := _steps(series[name], name, pynwb)) is None:
                contents.drives += _clips(series[name], name)
            else:
                contents.steps |= held
        contents.events = _events(file.intervals or {}, reading)
        if file.invalid_times is not None:
            contents.invalid = np.column_stack([file.invalid_times[end].data[:] for end in ("start_time", "stop_time")])
        contents.day = file.session_start_time.timestamp() / 86_400
        return contents


def _numeric_series(file: Any, pynwb: Any) -> dict[str, Any]:
    """By name, and where names repeat, by as much of the path as there is."""
    found = [
        one
        for one in file.objects.values()
        if isinstance(one, pynwb.TimeSeries) and len(one.data.shape) in (1, 2) and one.data.dtype.kind in "iuf"
    ]
    names = [one.name for one in found]
    return {one.name if names.count(one.name) == 1 else one.data.parent.name.strip("/"): one for one in found}


def _named(series: dict[str, Any], patterns: str | list[str]) -> list[str]:
    given = [patterns] if isinstance(patterns, str) else patterns
    return matching(series, given) or matching(
        series, [shape.format(one) for one in given for shape in ("*/{}", "*/{}/*")]
    )


def _units(units: Any) -> Contents:
    names = [f"unit_{unit}" for unit in units.id[:]]
    contents = Contents(layout="spike times in the units table")
    contents.spikes = {name: np.array(units["spike_times"][row]) for row, name in enumerate(names)}
    if "obs_intervals" in units.colnames:
        contents.observed = {name: np.reshape(units["obs_intervals"][row], (-1, 2)) for row, name in enumerate(names)}
    return contents


def _clips(series: Any, prefix: str | None = None) -> list[Clip]:
    if np.prod(series.data.shape) > MOST_VALUES:
        raise SteerError(f"{series.name} has more than {MOST_VALUES:,} values. Save it in parts, or at a lower rate.")
    samples = series.get_data_in_units().reshape(len(series.data), -1)
    names = [prefix] if prefix and samples.shape[1] == 1 else numbered(prefix or "channel", samples.shape[1])
    for kind in () if prefix else ("electrode", "roi"):
        if (region := getattr(series, f"{kind}s", None)) is not None:
            if len(region.data) == len(samples) != samples.shape[1]:  # saved transposed, against the schema
                samples = samples.T
            if len(region.data) == samples.shape[1]:
                names = [f"{kind}_{number}" for number in np.array(region.table.id[:])[region.data[:]]]
    if series.rate:
        return [Clip(samples, names, float(series.rate), float(series.starting_time or 0))]
    return cut_by_times(samples, names, np.array(series.timestamps))


def _steps(series: Any, name: str, pynwb: Any) -> dict[str, tuple[np.ndarray, np.ndarray]] | None:
    """Of a stimulus that is stored only when it changes: the times, and the value that holds from each."""
    intervals = isinstance(series, pynwb.misc.IntervalSeries)
    if series.timestamps is None or not (intervals or series.continuity == "step"):
        return None
    times, values = (
        np.array(series.timestamps),
        np.array(series.get_data_in_units(), float).reshape(len(series.data), -1),
    )
    if intervals:
        values = np.sign(values).cumsum(0).clip(0, 1)
    names = [name] if values.shape[1] == 1 else numbered(name, values.shape[1])
    return {own: (times, column) for own, column in zip(names, values.T, strict=True)}


def _events(tables: dict[str, Any], reading: Reading) -> pd.DataFrame | None:
    """From the interval tables that the settings name, or else from those that are plainly about stimulation."""
    if reading.events == [] or names_a_table(reading.events):
        return None
    names = matching(tables, reading.events or ["*stim*", "*pulse*"])
    if reading.events and not names:
        raise SteerError(f"no interval table matches {reading.events}. {suggest(str(reading.events), tables)}")
    parts = []
    for name in names or [name for name, table in tables.items() if "site" in table.colnames]:
        table, start = tables[name], np.array(tables[name]["start_time"].data)
        columns = {column.lower(): table[column].data for column in table.colnames}
        sites = next((columns[column][:] for column in _SITE_COLUMNS if column in columns), name)
        events = {"time": start, "site": sites, "duration": columns["stop_time"][:] - start}
        events["amplitude"] = columns["amplitude"][:] if "amplitude" in columns else 1.0
        with naming(f"the table {name}"):
            parts.append(checked_events(events))
    return pd.concat(parts) if parts else None
