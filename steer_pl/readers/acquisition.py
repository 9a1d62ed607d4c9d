"""NWB through pynwb, and Plexon, NeuroExplorer and EDF through neo. Both come with the `formats` extra."""

import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from steer_pl.data.events import checked_events
from steer_pl.errors import SteerError, abridge, naming, suggest
from steer_pl.readers.clips import Clip, Contents, cut_by_times, matching, numbered, side_by_side
from steer_pl.readers.settings import Reading, names_a_table

_NEO_READERS = {".plx": "PlexonRawIO", ".nex": "NeuroExplorerRawIO", ".edf": "EDFRawIO"}
_SITE_COLUMNS = ("site", "stimulation_site", "stim_site", "electrode", "channel", "stimulus_name")


def read_nwb(path: Path, reading: Reading) -> Contents:
    pynwb = _imported("pynwb")
    with warnings.catch_warnings(action="ignore"), pynwb.NWBHDF5IO(path, "r") as stream:
        file = stream.read()
        series = {
            one.name: one
            for one in file.objects.values()
            if isinstance(one, pynwb.TimeSeries) and len(one.data.shape) in (1, 2) and one.data.dtype.kind in "iuf"
        }
        driving = matching(series, reading.stimulus) if reading.stimulus else [n for n in file.stimulus if n in series]
        neural = [
            name
            for name, one in series.items()
            if isinstance(one, pynwb.ecephys.ElectricalSeries | pynwb.ophys.RoiResponseSeries)
        ]
        events = _nwb_events(file.intervals or {}, reading)
        has_units = file.units is not None and "spike_times" in file.units.colnames
        if has_units and (reading.signal == "spikes" or not (neural or reading.signal or reading.activity)):
            spikes = {
                f"unit_{unit}": np.array(file.units["spike_times"][row]) for row, unit in enumerate(file.units.id[:])
            }
            clips = [clip for name in driving for clip in _nwb_clips(series[name], prefix=name)]
            return Contents(drives=clips, spikes=spikes, events=events, layout="spike times in the units table")
        names = (
            matching(series, reading.activity) if reading.activity else neural or sorted(series.keys() - set(driving))
        )
        if len(names) != 1 or reading.signal == "spikes":
            found = abridge(names or series) or "none"
            raise SteerError(
                f"it has no units table to read, or not one series of activity ({found}). "
                "Name one with --data.read.activity."
            )
        drives = [clip for name in driving for clip in _nwb_clips(series[name], prefix=name)]
        return Contents(
            _nwb_clips(series[names[0]]),
            drives=drives,
            events=events,
            layout=f"{names[0]} as (time, channels)",
            units=series[names[0]].unit,
        )


def _nwb_events(tables: dict[str, Any], reading: Reading) -> pd.DataFrame | None:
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


def _nwb_clips(series: Any, prefix: str | None = None) -> list[Clip]:
    samples = series.get_data_in_units().reshape(len(series.data), -1)
    names = [prefix] if prefix and samples.shape[1] == 1 else numbered(prefix or "channel", samples.shape[1])
    electrodes = getattr(series, "electrodes", None)
    if electrodes is not None and not prefix and len(electrodes.data) == len(names):
        names = [f"electrode_{number}" for number in np.array(electrodes.table.id[:])[electrodes.data[:]]]
    if series.rate:
        return [Clip(samples, names, float(series.rate), float(series.starting_time or 0))]
    return cut_by_times(samples, names, np.array(series.timestamps))


def read_with_neo(path: Path, reading: Reading) -> Contents:
    suffix = path.suffix.lower()
    if suffix == ".edf":
        _imported("pyedflib")
    options = {"progress_bar": False} if suffix == ".plx" else {}
    reader = getattr(_imported("neo.rawio"), _NEO_READERS[suffix])(filename=str(path), **options)
    try:
        with warnings.catch_warnings(action="ignore"):
            reader.parse_header()
            spikes, channels = _neo_spikes(reader), reader.header["signal_channels"]
            available = [str(name) for name in channels["name"]]
            events = _neo_events(reader, reading)
            if reading.signal == "spikes" or not available:
                return Contents(spikes=spikes, triggers=events, layout="spike times")
            hint = ""
            if spikes and not reading.signal:
                hint = f"; its {sum(map(len, spikes.values()))} spikes are read with --data.read.signal spikes"
            names = matching(available, reading.channels or "FP*") or ([] if reading.channels else available)
            if not names:
                raise SteerError(f"no channel matches {reading.channels}. {suggest(str(reading.channels), available)}")
            driving = matching(available, reading.stimulus)
            clips = side_by_side(_neo_signals(reader, [name for name in names if name not in driving]))
            units = {str(unit) for unit in channels["units"][np.isin(available, names)]}
            layout = f"{len(names)} of {len(available)} continuous channels{hint}"
            return Contents(
                clips,
                triggers=events,
                drives=_neo_signals(reader, driving),
                layout=layout,
                units=units.pop() if len(units) == 1 else "",
            )
    finally:
        if hasattr(reader, "edf_reader"):
            reader.close()


def _neo_signals(reader: Any, names: list[str]) -> list[Clip]:
    clips, channels = [], reader.header["signal_channels"]
    for stream, stream_id in enumerate(reader.header["signal_streams"]["id"]):
        own = channels[channels["stream_id"] == stream_id]
        indexes = np.flatnonzero(np.isin(own["name"], names))
        if indexes.size:
            place = {"stream_index": stream, "channel_indexes": indexes}
            samples = reader.rescale_signal_raw_to_float(reader.get_analogsignal_chunk(**place), "float32", **place)
            rate, start = reader.get_signal_sampling_rate(stream), reader.get_signal_t_start(0, 0, stream)
            clips.append(Clip(samples, own["name"][indexes].tolist(), float(rate), float(start)))
    return clips


def _neo_spikes(reader: Any) -> dict[str, np.ndarray]:
    spikes = {}
    for index, unit in enumerate(reader.header["spike_channels"]):
        times = reader.rescale_spike_timestamp(reader.get_spike_timestamps(0, 0, index), "float64")
        spikes[f"{unit['name']} {unit['id']}".strip()] = np.array(times)
    return spikes


def _neo_events(reader: Any, reading: Reading) -> dict[str, np.ndarray]:
    names = [str(name) for name in reader.header["event_channels"]["name"]]
    stamps = {
        name: reader.get_event_timestamps(0, 0, names.index(name))[0] for name in matching(names, reading.stimulus)
    }
    return {name: np.array(reader.rescale_event_timestamp(times, "float64")) for name, times in stamps.items()}


def _imported(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise SteerError(
            f'reading it needs {name.partition(".")[0]}. In the checkout, run: pip install ".[formats]"'
        ) from error
