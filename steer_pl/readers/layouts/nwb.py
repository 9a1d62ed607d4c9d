"""NWB files, through pynwb, which comes with the `formats` extra."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.cells import label
from steer_pl.readers.clips import MOST_VALUES, Clip, Contents, Line, cut_by_times, matching, numbered
from steer_pl.readers.dates import day_of
from steer_pl.readers.event_tables import meanings
from steer_pl.readers.layouts.neo_files import imported
from steer_pl.readers.layouts.nwb_cells import columns_of, other_electrodes, with_cells
from steer_pl.readers.layouts.suite2p import without_neuropil
from steer_pl.readers.settings import Reading

_SITE_COLUMNS = ("site", "stimulation_site", "stim_site", "electrode", "channel", "stimulus_name")


def read_nwb(path: Path, reading: Reading) -> Contents:
    pynwb = imported("pynwb")
    with warnings.catch_warnings(action="ignore"), pynwb.NWBHDF5IO(path, "r") as stream:
        file = stream.read()
        series, from_suite2p = _numeric_series(file, pynwb), file.session_description == "suite2p_proc"
        stimuli = [name for name, one in series.items() if any(one is given for given in file.stimulus.values())]
        driving = _named(series, reading.stimulus) if reading.stimulus else stimuli
        kinds = pynwb.ecephys.ElectricalSeries | pynwb.ophys.RoiResponseSeries
        neural = [name for name, one in series.items() if isinstance(one, kinds)]
        neural = (
            [name for name in neural if _is_called(series[name], "Fluorescence")] or neural if from_suite2p else neural
        )
        cutouts = [one for one in file.objects.values() if isinstance(one, pynwb.ecephys.SpikeEventSeries)]
        has_units = file.units is not None and "spike_times" in file.units.colnames
        if (has_units or cutouts) and (
            reading.signal == "spikes" or not (neural or reading.signal or reading.activity)
        ):
            contents, names = _units(file.units, reading) if has_units else _crossings(cutouts), []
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
            neuropil = [one for one in series.values() if _is_called(one, "Neuropil") and from_suite2p]
            contents = _activity(series[names[0]], neuropil, reading)
            contents.passed_over += ["its units, which --data.read.signal spikes reads"] * has_units
        contents.passed_over += [f"the series {name}" for name in series if name not in (*names, *driving)]
        for name in driving:
            drives, held = (
                ([], held) if (held := _steps(series[name], name, pynwb)) else (_clips(series[name], name), {})
            )
            contents.drives += drives
            contents.steps |= held
            contents.units |= dict.fromkeys(
                [*held, *(own for clip in drives[:1] for own in clip.names)], series[name].unit
            )
        contents.lines = list(_lines(file, reading))
        if file.invalid_times is not None:
            contents.invalid = np.column_stack([file.invalid_times[end].data[:] for end in ("start_time", "stop_time")])
        # suite2p writes the time at which it ran.
        contents.days = day_of(file.session_start_time) * (reading.earlier_rules or not from_suite2p)
        return contents


def _is_called(series: Any, name: str) -> bool:
    return series.name == name or (series.parent.name == name and not re.fullmatch("Neuropil|Deconvolved", series.name))


def _activity(series: Any, neuropil: list[Any], reading: Reading) -> Contents:
    clips = _clips(series)
    names, layout = clips[0].names, f"{series.name} as (time, channels)"
    own = [one for one in neuropil if len(neuropil) == 1 or one.name == series.name]
    if own and _is_called(series, "Fluorescence") and reading.neuropil and not reading.earlier_rules:
        layout += f", less {reading.neuropil:g} of the neuropil"
        for clip, around in zip(clips, _clips(own[0]), strict=True):
            clip.samples[:] = without_neuropil(clip.samples, around.samples, reading.neuropil)
    contents = Contents(clips, layout=layout, units=dict.fromkeys(names, series.unit))
    if names[0].startswith("roi_"):
        return with_cells(contents, series.rois.table, np.array(series.rois.data[:]), reading)
    if names[0].startswith("electrode_"):
        contents.rejected = other_electrodes(
            names, series.electrodes.table, np.array(series.electrodes.data[:]), reading
        )
    return contents


def _numeric_series(file: Any, pynwb: Any) -> dict[str, Any]:
    """By name, and where names repeat, by as much of the path as there is."""
    found = [
        one
        for one in file.objects.values()
        if isinstance(one, pynwb.TimeSeries) and len(one.data.shape) in (1, 2) and one.data.dtype.kind in "iuf"
    ]
    found = [one for one in found if not isinstance(one, pynwb.ecephys.SpikeEventSeries)]  # which holds waveforms
    names = [one.name for one in found]
    return {one.name if names.count(one.name) == 1 else one.data.parent.name.strip("/"): one for one in found}


def _named(series: dict[str, Any], patterns: str | list[str]) -> list[str]:
    given = [patterns] if isinstance(patterns, str) else patterns
    return matching(series, given) or matching(
        series, [shape.format(one) for one in given for shape in ("*/{}", "*/{}/*")]
    )


def _units(units: Any, reading: Reading) -> Contents:
    names = [f"unit_{unit}" for unit in units.id[:]]
    contents = Contents(layout="spike times in the units table")
    contents.spikes = {name: np.array(units["spike_times"][row]) for row, name in enumerate(names)}
    if "obs_intervals" in units.colnames:
        contents.observed = {name: np.reshape(units["obs_intervals"][row], (-1, 2)) for row, name in enumerate(names)}
    return with_cells(contents, units, np.arange(len(names)), reading)


def _crossings(cutouts: list[Any]) -> Contents:
    spikes = {one.name: np.array(one.timestamps) for one in cutouts}
    return Contents(spikes=spikes, layout="the times of spike waveforms", cells={}, by_electrode=True)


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


def _lines(file: Any, reading: Reading) -> Iterator[Line]:
    """The tables of intervals and of events. Where no column names a site, the table is one."""
    tables = {name: table for name, table in (file.intervals or {}).items() if name != "invalid_times"}
    plainly = matching(tables, ["*stim*", "*pulse*"])
    for name, table in (tables | ({} if reading.earlier_rules else dict(file.events))).items():
        columns = columns_of(table).rename(columns=str.lower).set_axis(range(1, len(table) + 1))
        times = columns.pop("start_time" if name in tables else "timestamp")
        if name in tables:
            stops = columns.pop("stop_time")
            columns = columns.drop(columns="duration", errors="ignore").assign(duration=stops - times)
        site = next(
            (one for one in _SITE_COLUMNS if one in columns), None if name in tables else meanings(columns).get("site")
        )
        has_sites, sites = site == "site" and not plainly, name if site is None else columns.pop(site).map(label)
        columns = columns.filter(["duration", "amplitude"]) if reading.earlier_rules else columns
        events = pd.DataFrame({"time": times, "site": sites}).join(columns.drop(columns="time", errors="ignore"))
        yield Line(name, events, "pulses" if has_sites or re.search("stim|pulse", name, re.I) else "table")
