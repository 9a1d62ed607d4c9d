"""Plexon's and NeuroExplorer's files. neo joins their fragments, so those are taken from its index of the file."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from steer_pl.readers.cells import cells_named
from steer_pl.readers.clips import Contents, Line, pieces_joined
from steer_pl.readers.layouts.neo_files import NeoFile, Piece
from steer_pl.readers.streams import Stream

_CONTINUOUS, _EVENTS = 5, 4  # kinds of block
_STROBED, _START, _STOP, _PAUSE, _RESUME = range(257, 262)  # channels of events


def _with_roles(streams: list[Stream]) -> Iterator[Stream]:
    """Plexon's AI channels are its auxiliary inputs."""
    for stream in streams:
        yield stream._replace(role="no activity") if re.match(r"AIF?\d", stream.channels[0]) else stream


class Plexon(NeoFile):
    title, rawio, options, events_are = "Plexon", "PlexonRawIO", {"progress_bar": False}, "wire"

    def contents(self) -> Contents:
        contents, blocks = super().contents(), self.reader._data_blocks[_EVENTS]
        stops, starts = (
            np.sort([tick for kind in kinds if kind in blocks for tick in blocks[kind]["timestamp"]])
            / self.reader._global_ssampling_rate
            for kinds in ((_STOP, _PAUSE), (_START, _RESUME))
        )
        contents.pauses = [(stop, starts[starts > stop][0]) for stop in stops if (starts > stop).any()]
        return contents

    def unit(self, channel: Any) -> tuple[str, str, int]:
        return f"{channel['name']} {channel['id']}".strip(), *super().unit(channel)[1:]

    def lines(self) -> Iterator[Line]:
        for line, number in zip(super().lines(), self.reader.header["event_channels"]["id"], strict=True):
            if int(number) <= _STROBED:
                yield line._replace(kind="notes") if int(number) == _STROBED or "eyboard" in line.source else line

    def streams(self) -> Iterator[Stream]:
        streams = []
        for channel in self.reader.header["signal_channels"]:
            blocks, rate = self.reader._data_blocks[_CONTINUOUS][int(channel["id"])], float(channel["sampling_rate"])
            pieces = pieces_joined(blocks["timestamp"] / self.reader._global_ssampling_rate, blocks["size"] // 2, rate)
            stretches = [(start, stop - first) for first, stop, start in pieces]
            read = partial(self._fragment, blocks, pieces, float(channel["gain"]))
            streams.append(Stream(str(channel["stream_id"]), [str(channel["name"])], ["mV"], rate, stretches, read))
        return _with_roles(streams)

    def _fragment(self, blocks: np.ndarray, pieces: list, gain: float, stretch: int, _: list[int]) -> np.ndarray:
        (first, stop, _), ends = pieces[stretch], np.cumsum(blocks["size"] // 2)
        own = blocks[(ends > first) & (ends <= stop)]
        counts = [self.reader._memmap[at : at + size] for at, size in zip(own["pos"], own["size"], strict=True)]
        return np.concatenate(counts).view("<i2")[:, None] * np.float32(gain)


class NeuroExplorer(NeoFile):
    title, rawio = "NeuroExplorer", "NeuroExplorerRawIO"

    def contents(self) -> Contents:
        contents = super().contents()
        contents.cells, contents.by_electrode = cells_named(contents.spikes, bare=False), False
        return contents

    def unit(self, channel: Any) -> tuple[str, str, int]:
        """A unit's waveforms are a second variable with the same times."""
        return str(channel["name"]).removesuffix("_wf"), "", 0

    def lines(self) -> Iterator[Line]:
        return (line for line in super().lines() if line.source not in ("AllFile", "Start", "Stop"))

    def streams(self) -> Iterator[Stream]:
        return _with_roles(list(super().streams()))

    def pieces(self, segment: int, stream: int) -> list[Piece]:
        about = self.reader._entity_headers[int(self.reader.header["signal_channels"][stream]["id"])]
        at, count = int(about["offset"]), int(about["n"])
        ticks, firsts = self.reader._memmap[at : at + 8 * count].view("<i4").reshape(2, count)
        lengths = np.diff(firsts, append=about["NPointsWave"])
        return [
            (0, *one) for one in pieces_joined(ticks / self.reader.global_header["freq"], lengths, about["WFrequency"])
        ]
