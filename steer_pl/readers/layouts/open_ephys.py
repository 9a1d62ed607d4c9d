"""Open Ephys, in its binary and its original format. neo would close or fill their gaps, so they are read here."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Cell, Contents, Line, natural_key, pieces_joined, shifts_apart
from steer_pl.readers.dates import day_of
from steer_pl.readers.layouts.folders import holders, mapped_array
from steer_pl.readers.layouts.neo_files import imported
from steer_pl.readers.pulses import from_edges, line_of
from steer_pl.readers.settings import Reading
from steer_pl.readers.streams import Stream, with_streams
from steer_pl.readers.text import LARGEST_CONFIG_BYTES, read_text, start_of

FILES = ("structure.oebin", "*.continuous", "*.spikes")
_TTL = 3  # the kind of event, in the original format


class _Take(NamedTuple):
    """One recording, on its own clock."""

    streams: list[Stream]
    lines: list[Line]
    spikes: dict[tuple[str, int], np.ndarray]  # by electrode and unit

    @property
    def extent(self) -> tuple[float, float]:
        times = [start + n / one.rate * end for one in self.streams for start, n in one.stretches for end in (0, 1)]
        times = times or [end(own) for own in self.spikes.values() for end in (min, max)]
        return min(times, default=0), max(times, default=0)


def read_open_ephys(folder: Path, reading: Reading) -> Contents:
    places = holders(folder, *FILES)
    binary = (places[0] / FILES[0]).is_file()
    if len({place.parent.parent if binary else place for place in places}) > 1:
        raise SteerError(f"it has several record nodes: {abridge(places, 3)}. Name one in a manifest.")
    takes = [*map(_binary, places)] if binary else _original(places[0])
    contents, parts = Contents(layout="Open Ephys", cells={}, days=_days(places[0], binary)), {}  # type: ignore[var-annotated]
    for take, shift in zip(takes, shifts_apart([take.extent for take in takes]), strict=True):
        for stream in take.streams:
            own = parts.setdefault((stream.name, *stream.channels), (stream, []))[1]
            own += [(start + shift, n, partial(stream.read, k)) for k, (start, n) in enumerate(stream.stretches)]
        contents.lines += [
            line._replace(events=line.events.assign(time=line.events["time"] + shift)) for line in take.lines
        ]
        for (electrode, number), times in take.spikes.items():
            name = f"{electrode}#{number}"
            contents.spikes[name] = np.append(contents.spikes.get(name, []), times + shift)
            contents.cells = (contents.cells or {}) | {name: Cell(number, electrode)}
    streams = [
        stream._replace(stretches=[one[:2] for one in own], read=lambda k, columns, own=own: own[k][2](columns))  # type: ignore[misc]
        for stream, own in parts.values()
    ]
    unsorted = not any(cell.number for cell in (contents.cells or {}).values())
    return with_streams(replace(contents, by_electrode=unsorted), streams, reading)


def _binary(place: Path) -> _Take:
    structure, take = json.loads(read_text(place / FILES[0], LARGEST_CONFIG_BYTES)), _Take([], [], {})
    probes = any(re.search("Neuropix|Probe", about["folder_name"]) for about in structure["continuous"])
    for about, folder in _parts(place, structure, "continuous"):
        names, rate = [one["channel_name"] for one in about["channels"]], float(about["sample_rate"])
        if not (rows := (folder / "continuous.dat").stat().st_size // (2 * len(names))):
            continue
        counts, numbers = (
            np.memmap(folder / "continuous.dat", "<i2", "r", shape=(rows, len(names))),
            _numbers(folder)[:rows],
        )
        edges = [0, *(np.flatnonzero(np.diff(numbers) != 1) + 1), rows]
        steps = np.array([one["bit_volts"] for one in about["channels"]], np.float32)
        units = [one.get("units") or ("V" if "ADC" in one["channel_name"] else "uV") for one in about["channels"]]
        stretches = [(numbers[a] / rate, b - a) for a, b in zip(edges, edges[1:], strict=False)]
        stream = Stream(folder.name, names, units, rate, stretches, partial(_scaled, counts, edges, steps))
        take.streams.append(stream._replace(role="no activity") if probes and "DAQ" in folder.name else stream)
    events = list(_parts(place, structure, "events"))
    several = sum("TTL" in folder.name for _, folder in events) > 1
    for about, folder in events:
        times = _on_first_clock(_numbers(folder) / about["sample_rate"], folder, place, take)
        states = next(filter(Path.is_file, (folder / "states.npy", folder / "channel_states.npy")), None)
        if states:
            signs, prefix = mapped_array(states), f"{folder.parent.name} " * several
            sites = np.array([f"{prefix}TTL {line}" for line in np.abs(signs)], str)
            take.lines.append(from_edges(about["channel_name"], times, sites, signs > 0))
        elif (folder / "text.npy").is_file():
            texts = [text.decode(errors="replace") for text in mapped_array(folder / "text.npy")]
            take.lines.append(line_of("messages", "notes", times, texts))
    for about, folder in _parts(place, structure, "spikes"):
        times = _numbers(folder) / about["sample_rate"]
        older = (folder / "spike_times.npy").is_file()  # before version 0.6, a folder held several electrodes
        clusters = mapped_array(folder / ("spike_clusters.npy" if older else "clusters.npy"))
        electrodes = mapped_array(folder / "spike_electrode_indices.npy") if older else np.zeros(len(times), int)
        for electrode, unit in np.unique(np.column_stack([electrodes, clusters]), axis=0).tolist():
            name = f"{folder.name} {electrode}" if older else about.get("name", folder.name)
            take.spikes[name, unit] = times[(electrodes == electrode) & (clusters == unit)]
    return take


def _parts(place: Path, structure: dict[str, Any], kind: str) -> list[tuple[dict[str, Any], Path]]:
    folders = [
        (about, place / kind / about.get("folder_name", about.get("folder", ""))) for about in structure.get(kind, [])
    ]
    return [one for one in folders if one[1].is_dir() and one[1].resolve().is_relative_to((place / kind).resolve())]


def _numbers(folder: Path) -> np.ndarray:
    """Of the samples. Until version 0.6 they were called times."""
    names = ("sample_numbers.npy", "spike_times.npy", "timestamps.npy")
    return mapped_array(next((folder / name for name in names if (folder / name).is_file()), folder / names[0])).ravel()


def _on_first_clock(times: np.ndarray, folder: Path, place: Path, take: _Take) -> np.ndarray:
    """Another device counts samples of its own. From version 0.6 on, the timestamps of both are synchronised."""
    neural = next((stream for stream in take.streams if stream.role == "activity"), None)
    if neural is None or folder.parent.name == neural.name or not (folder / "sample_numbers.npy").is_file():
        return times
    reference = place / "continuous" / neural.name
    own, known = (mapped_array(one / "timestamps.npy") for one in (folder, reference))
    if not len(own) or min(own.min(), known[0]) < 0:  # they were not
        return times
    return own + np.interp(own, known[::1000], _numbers(reference)[::1000] / neural.rate - known[::1000])


def _scaled(counts: np.ndarray, edges: list[int], steps: np.ndarray, stretch: int, columns: list[int]) -> np.ndarray:
    return counts[edges[stretch] : edges[stretch + 1], columns] * steps[columns]


def _original(place: Path) -> list[_Take]:
    """Each time that acquisition is restarted, the files' names get the next number."""
    layout = imported("neo.rawio.openephysrawio")
    takes: dict[int, _Take] = {}
    for file in sorted(place.iterdir(), key=natural_key):
        if (
            file.suffix not in (".continuous", ".events", ".spikes")
            or file.stem.startswith("messages")
            or file.stat().st_size <= 1024
        ):
            continue
        about = layout.read_file_header(file)
        # From version 0.6 a channel's number may end the name too, as in 100_1.
        found = re.fullmatch(r"(.*\D.*|\d+_\d+)_(\d+)", file.stem)
        stem, take = (
            found[1] if found else file.stem,
            takes.setdefault(int(found[2]) if found else 1, _Take([], [], {})),
        )
        kinds = {".continuous": layout.continuous_dtype, ".events": layout.events_dtype}
        dtype = np.dtype(kinds.get(file.suffix) or layout.make_spikes_dtype(file))
        records = np.memmap(file, dtype, "r", 1024, ((file.stat().st_size - 1024) // dtype.itemsize,))
        rate = about.get("sampleRate") or _rate_beside(place, layout)
        times = records["timestamp"] / rate
        if file.suffix == ".continuous":
            name, pieces = stem.rpartition("_")[2], pieces_joined(times, np.full(len(times), 1024), rate)
            name = about.get("channel", name).strip("'") if name.isdecimal() else name
            read = partial(_records, [records[a // 1024 : b // 1024] for a, b, _ in pieces], about["bitVolts"])
            unit, stretches = "uV" if name.upper().startswith("CH") else "V", [(start, b - a) for a, b, start in pieces]
            take.streams.append(Stream(stem.rpartition("_")[0], [name], [unit], rate, stretches, read))
        elif file.suffix == ".events":
            own = records["event_type"] == _TTL
            sites = np.array([f"TTL {line + 1}" for line in records["chan_id"][own].tolist()], str)
            take.lines.append(from_edges(stem, times[own], sites, records["event_id"][own] > 0))
        else:
            take.spikes.update(
                {(stem, int(unit)): times[records["sorted_id"] == unit] for unit in np.unique(records["sorted_id"])}
            )
    return [takes[number] for number in sorted(takes)]


def _rate_beside(place: Path, layout: Any) -> float:
    return layout.read_file_header(next(file for pattern in FILES[1:] for file in place.glob(pattern)))["sampleRate"]


def _records(stretches: list[np.ndarray], step: float, stretch: int, _: list[int]) -> np.ndarray:
    return stretches[stretch]["samples"].reshape(-1, 1) * np.float32(step)


def _days(place: Path, binary: bool) -> list[float]:
    if binary:
        messages = place / "sync_messages.txt"
        found = messages.is_file() and re.search(rb"since midnight Jan 1st 1970 UTC\): (\d+)", start_of(messages, 1024))
        return [int(found[1]) / 86_400_000] if found else []
    header = start_of(next(file for pattern in FILES[1:] for file in place.glob(pattern)), 1024)
    with suppress(ValueError, TypeError):
        return day_of(datetime.strptime(re.search(rb"date_created = '(.*?)'", header)[1].decode(), "%d-%b-%Y %H%M%S"))  # type: ignore[index]
    return []
