"""What the rigs that are read through neo share. neo comes with the `formats` extra."""

import warnings
from collections.abc import Iterator
from functools import cached_property, partial
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Cell, Contents, Line, shifts_apart
from steer_pl.readers.dates import day_of
from steer_pl.readers.layouts.folders import holders
from steer_pl.readers.pulses import line_of
from steer_pl.readers.settings import Reading
from steer_pl.readers.streams import Stream, with_streams

Piece = tuple[int, int, int, float]  # a segment, its first sample and its stop, and the time at which that part starts


class NeoFile:
    """A rig's class says where neo leaves out or misplaces what the file holds."""

    title: str
    rawio: str
    files: tuple[str, ...] = ()  # by which its folder is known, if it is one
    options: dict[str, Any] = {}
    events_are: Literal["wire", "notes"] = "notes"
    noise_unit = -1  # the number under which the sorter files what it rejects

    def __init__(self, path: Path) -> None:
        if self.files:
            path, *others = self.places(path)
            if others:
                raise SteerError(f"it has several recordings: {abridge([path, *others], 3)}. Name one in a manifest.")
        self.path, self.reader = path, getattr(imported("neo.rawio"), self.rawio)(str(path), **self.options)
        self.parse()
        self.segments = range(self.reader.segment_count(0))

    @classmethod
    def read(cls, path: Path, reading: Reading) -> Contents:
        with warnings.catch_warnings(action="ignore"):
            file = cls(path)
            return with_streams(file.contents(), list(file.streams()), reading)

    def parse(self) -> None:
        self.reader.parse_header()

    def places(self, folder: Path) -> list[Path]:
        return holders(folder, *self.files)

    def contents(self) -> Contents:
        spikes, cells, rejected = {}, {}, {}
        for index, channel in enumerate(self.reader.header["spike_channels"]):
            name, electrode, number = self.unit(channel)
            stamps = (self.reader.get_spike_timestamps(0, segment, index) for segment in self.segments)
            times = (self.reader.rescale_spike_timestamp(own, "float64") for own in stamps)
            spikes[name] = np.concatenate([own + shift for own, shift in zip(times, self.shifts, strict=True)])
            if number == self.noise_unit:
                rejected[name] = "noise"
            else:
                cells[name] = Cell(number, electrode)
        unsorted = not any(cell.number for cell in cells.values())
        about = {"days": self.days(), "layout": self.title, "lines": list(self.lines())}
        return Contents(spikes=spikes, cells=cells, rejected=rejected, by_electrode=unsorted, **about)  # type: ignore[arg-type]

    def unit(self, channel: Any) -> tuple[str, str, int]:
        """Its name, its electrode, and its number there, which is 0 for spikes that were not sorted."""
        label = next(str(one) for one in (channel["id"], channel["name"]) if "#" in one)
        electrode, _, number = label.rpartition("#")
        return label, electrode.removeprefix("ch"), int(number)

    def days(self) -> list[float]:
        return day_of(self.reader.raw_annotations["blocks"][0].get("rec_datetime"))

    def streams(self) -> Iterator[Stream]:
        channels = self.reader.header["signal_channels"]
        for index, stream in enumerate(self.reader.header["signal_streams"]):
            own = channels[channels["stream_id"] == stream["id"]]
            pieces = [piece for segment in self.segments for piece in self.pieces(segment, index)]
            stretches = [(start + self.shifts[segment], stop - first) for segment, first, stop, start in pieces]
            names, rate = [name.strip() for name in own["name"].tolist()], float(own["sampling_rate"][0])
            read = partial(self._stretch, index, pieces)
            yield Stream(str(stream["name"]), names, own["units"].tolist(), rate, stretches, read)

    def pieces(self, segment: int, stream: int) -> list[Piece]:
        size, start = (
            self.reader.get_signal_size(0, segment, stream),
            self.reader.get_signal_t_start(0, segment, stream),
        )
        return [(segment, 0, int(size), float(start))]

    def samples(self, piece: Piece, stream: int, columns: list[int]) -> np.ndarray:
        place = {"stream_index": stream, "channel_indexes": np.array(columns)}
        raw = self.reader.get_analogsignal_chunk(0, *piece[:3], **place)
        return self.reader.rescale_signal_raw_to_float(raw, "float32", **place)

    def lines(self) -> Iterator[Line]:
        for index, name in enumerate(self.reader.header["event_channels"]["name"].tolist()):
            times, durations, labels = self.events(index)
            sites = [f"{name} {label}".removesuffix(" 0") for label in labels]
            yield line_of(name, self.events_are, times, sites, durations)

    def events(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times, durations and labels of one channel of events, in all segments."""
        parts = []
        for segment, shift in zip(self.segments, self.shifts, strict=True):
            stamps, lengths, labels = self.reader.get_event_timestamps(0, segment, index)
            times = self.reader.rescale_event_timestamp(np.asarray(stamps), "float64", index) + shift
            durations = 0 * times if lengths is None else self.reader.rescale_epoch_duration(lengths, "float64", index)
            parts.append((times, durations, np.asarray(labels, str)))
        times, durations, labels = (np.concatenate(one) for one in zip(*parts, strict=True))
        return times, durations, labels

    @cached_property
    def shifts(self) -> list[float]:
        if not self.reader.signal_streams_count():
            return shifts_apart(
                [(self.reader.segment_t_start(0, k), self.reader.segment_t_stop(0, k)) for k in self.segments]
            )
        rate, wholes = self.reader.get_signal_sampling_rate(0), (NeoFile.pieces(self, k, 0)[0] for k in self.segments)
        return shifts_apart([(start, start + (size - 0.5) / rate) for _, _, size, start in wholes])

    def _stretch(self, stream: int, pieces: list[Piece], stretch: int, columns: list[int]) -> np.ndarray:
        return self.samples(pieces[stretch], stream, columns)


def imported(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise SteerError(
            f'reading it needs {name.partition(".")[0]}. In the checkout, run: pip install ".[formats]"'
        ) from error
