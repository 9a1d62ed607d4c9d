"""Axon, Intan, SpikeGLX, TDT, Neuralynx, Blackrock, Spike2 and BrainVision, through neo."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError
from steer_pl.readers.clips import Contents, Line, pieces_joined, shifts_apart
from steer_pl.readers.dates import day_of
from steer_pl.readers.layouts.neo_files import NeoFile, Piece, imported
from steer_pl.readers.pulses import from_edges, from_words, line_of
from steer_pl.readers.streams import Stream

_BETWEEN_PHASES = 1e-3  # seconds; the phases of one pulse are closer, and two pulses further apart


class Axon(NeoFile):
    title, rawio = "Axon", "AxonRawIO"

    def lines(self) -> Iterator[Line]:
        about = self.reader._axon_info
        tick = about.get("protocol", about)["fSynchTimeUnit"] * 1e-6
        tick = tick or 1 / (self.reader.get_signal_sampling_rate(0) * self.reader.signal_channels_count(0))
        comments = [tag["sComment"].decode("cp1252", "replace").strip("\0 ") for tag in about["listTag"]]
        yield line_of("tags", "notes", [tag["lTagTime"] * tick for tag in about["listTag"]], comments)


class Intan(NeoFile):
    title, rawio, options = "Intan", "IntanRawIO", {"ignore_integrity_checks": True}  # which would refuse a gap

    def pieces(self, segment: int, stream: int) -> list[Piece]:
        rate, size = float(self.reader._global_info["sampling_rate"]), self.reader.get_signal_size(0, 0, stream)
        every = max(round(len(self._ticks) / size), 1)  # the auxiliary inputs are sampled less often
        return [(0, first // every, stop // every, self._ticks[first] / rate) for first, stop in self._stretches]

    def streams(self) -> Iterator[Stream]:
        for stream in super().streams():
            if "Stim" not in stream.name:
                is_amplifier = "2000 amplifier" in stream.name
                yield stream._replace(
                    role="triggers" if "digital" in stream.name else "activity" if is_amplifier else "no activity"
                )

    def lines(self) -> Iterator[Line]:
        """The currents of a stimulating headstage. Their phases cancel, so each pulse counts by its peak, in µA."""
        for stream in (stream for stream in super().streams() if "Stim" in stream.name):
            for name in stream.channels:
                clips = stream.clips([name])
                on = [np.flatnonzero(clip.samples[:, 0]) for clip in clips]
                times = np.concatenate([clip.start + own / stream.rate for clip, own in zip(clips, on, strict=True)])
                sizes = np.concatenate([np.abs(clip.samples[own, 0]) for clip, own in zip(clips, on, strict=True)])
                if len(first := np.flatnonzero(np.diff(times, prepend=-np.inf) > _BETWEEN_PHASES)):
                    durations = np.maximum.reduceat(times, first) - times[first] + 1 / stream.rate
                    yield line_of(
                        name, "wire", times[first], None, durations, (1e6 * np.maximum.reduceat(sizes, first)).round(3)
                    )

    @cached_property
    def _ticks(self) -> np.ndarray:
        return self.reader.get_intan_timestamps()

    @cached_property
    def _stretches(self) -> list[tuple[int, int]]:
        edges = [0, *(np.flatnonzero(np.diff(self._ticks) != 1) + 1).tolist(), len(self._ticks)]
        return list(zip(edges, edges[1:], strict=False))


class SpikeGlx(NeoFile):
    title, rawio, files = "SpikeGLX", "SpikeGLXRawIO", ("*.ap.meta", "*.lf.meta", "*.nidq.meta")

    def places(self, folder: Path) -> list[Path]:
        return list(
            dict.fromkeys(
                one.parent if re.search(r"_imec\d+$", one.name) and one != folder else one
                for one in super().places(folder)
            )
        )

    def days(self) -> list[float]:
        made = self.reader.signals_info_list[0]["meta"].get("fileCreateTime")
        return day_of(made and datetime.fromisoformat(made))

    def streams(self) -> Iterator[Stream]:
        probes = any(name.startswith("imec") for name in self.reader.header["signal_streams"]["name"])
        for stream in super().streams():
            is_neural = (
                stream.name.endswith((".ap", ".lf")) if probes else any(n.startswith("MN") for n in stream.channels)
            )
            yield stream if is_neural else stream._replace(role="no activity")

    def lines(self) -> Iterator[Line]:
        """neo gives every segment the edges of the first, and only those of eight lines."""
        for segment, shift in zip(self.segments, self.shifts, strict=True):
            about = self.reader.signals_info_dict.get((segment, "nidq"), {"channel_names": []})
            for column, name in enumerate(about["channel_names"]):
                if name.startswith("XD"):
                    words = np.memmap(about["bin_file"], "<i2", "r", shape=(about["sample_length"], about["num_chan"]))[
                        :, column
                    ]
                    changes = np.flatnonzero(np.diff(words, prepend=words[:1]))
                    line = from_words(
                        name, shift + about["t_start"] + changes / about["sampling_rate"], words[changes], int(words[0])
                    )
                    meta = about["meta"]
                    sync = f"XD0 {meta.get('syncNiChan')}" if meta.get("syncNiChanType") == "0" else ""
                    yield line._replace(events=line.events.replace({"site": {sync: f"{sync} (sync)"}}))


class Tdt(NeoFile):
    title, rawio, files, noise_unit = "TDT", "TdtRawIO", ("*.tsq",), 31
    _ONSET, _OFFSET = 0x101, 0x102

    def places(self, folder: Path) -> list[Path]:
        return [file for place in super().places(folder) for file in place.glob("*.tsq")]

    def days(self) -> list[float]:
        return [self.reader._global_t_start / 86_400]

    def streams(self) -> Iterator[Stream]:
        """A store has no unit, whatever neo says. In photometry it is named by its light, and _405A is a control."""
        for stream in super().streams():
            is_control = re.fullmatch(r"_?4[01]5[A-Za-z]?|Fi\d[a-z]", stream.name)
            yield stream._replace(units=[""] * len(stream.units), role="no activity" if is_control else "activity")

    def pieces(self, segment: int, stream: int) -> list[Piece]:
        channels = self.reader.header["signal_channels"]
        first = np.flatnonzero(channels["stream_id"] == str(stream))[0]
        starts = self.reader._sigs_index[segment][first]["timestamp"] - self.reader._global_t_start
        lengths = np.full(len(starts), self.reader._sig_sample_per_chunk[stream])
        return [(segment, *one) for one in pieces_joined(starts, lengths, channels["sampling_rate"][first])]

    def lines(self) -> Iterator[Line]:
        """An epoch's ends are a store of their own, such as PC0\\ beside PC0/."""
        index = self.reader._tsq[0]
        onsets, offsets = (index[index["evtype"] == kind] for kind in (self._ONSET, self._OFFSET))
        for store in np.unique(onsets["evname"]):
            rising, falling = onsets[onsets["evname"] == store], offsets[offsets["evname"].astype("S3") == store[:3]]
            times = np.append(falling["timestamp"], rising["timestamp"]) - self.reader._global_t_start
            order, name = times.argsort(kind="stable"), store.decode("cp1252").strip("/_")
            yield from_edges(name, times[order], np.full(len(times), name), order >= len(falling))


class Neuralynx(NeoFile):
    title, rawio, files = "Neuralynx", "NeuralynxRawIO", ("*.ncs", "*.nse", "*.ntt")
    options = {"gap_tolerance_ms": 0.1}  # its clock's own jitter

    def unit(self, channel: Any) -> tuple[str, str, int]:
        """neo lists a tetrode's unit once for each wire."""
        electrode, _, number = str(channel["name"]).removeprefix("ch").rsplit("#", 2)
        return f"{electrode}#{number}", electrode, int(number)

    def days(self) -> list[float]:
        return day_of(min(header["recording_opened"] for header in self.reader.file_headers.values()))

    def lines(self) -> Iterator[Line]:
        found = [
            pd.DataFrame(dict(zip("tdl", self.events(k), strict=True)))
            for k in range(self.reader.event_channels_count())
        ]
        if not found:
            return
        events = pd.concat(found).sort_values("t", kind="stable")
        events[["port", "word"]] = events["l"].str.extract(r"port (\d+) value \(0x([0-9A-Fa-f]+)\)")
        for port, own in events.groupby("port"):
            yield from_words(
                f"TTL port {port} bit", own["t"].to_numpy(), np.array([int(word, 16) for word in own["word"]])
            )
        notes = events[events["port"].isna()]
        yield line_of("messages", "notes", notes["t"], notes["l"].tolist())


class Blackrock(NeoFile):
    title, rawio, options, noise_unit = "Blackrock", "BlackrockRawIO", {"gap_tolerance_ms": 0.1}, 255

    def parse(self) -> None:
        """neo counts a pause once for the spikes and again for the events. One clock that runs on needs no count."""
        match = self.reader._match_nsx_and_nev_segment_ids

        def matched(number: int) -> None:
            if getattr(self.reader, "_nb_segment_nev", 1) > 1:
                match(number)

        self.reader._match_nsx_and_nev_segment_ids = matched
        super().parse()

    def days(self) -> list[float]:
        for header in self.reader._nsx_basic_header.values():
            with suppress(ValueError):  # the oldest files have no date
                moment: list[Any] = [int(header[part]) for part in ("year", "month", "day", "hour", "minute", "second")]
                return day_of(datetime(*moment))
        return super().days()

    def lines(self) -> Iterator[Line]:
        for index, line in enumerate(super().lines()):
            if line.source == "digital_input_port":
                times, _, words = self.events(index)
                line = from_words("digital input", times, words.astype(int))
            yield line


class Spike2(NeoFile):
    title, rawio, options = "Spike2", "Spike2RawIO", {"try_signal_grouping": False}
    _LEVELS, _DATE_AT = 4, 53

    def days(self) -> list[float]:
        with suppress(ValueError):  # older files have no date
            return day_of(datetime(*struct.unpack_from("<5BH", self.reader._memmap, self._DATE_AT)[::-1]))
        return []

    def lines(self) -> Iterator[Line]:
        """Its channels of events often hold spikes, so only their titles tell a stimulus."""
        for index, line in enumerate(super().lines()):
            about = self.reader._channel_infos[int(self.reader.header["event_channels"]["id"][index])]
            if about["kind"] == self._LEVELS:
                times = self.events(index)[0]
                high = np.arange(len(times)) % 2 != bool(about["init_low"])
                line = from_edges(line.source, times, np.full(len(times), line.source), high)
            yield line


class BrainVision(NeoFile):
    title, rawio = "BrainVision", "BrainVisionRawIO"

    def __init__(self, path: Path) -> None:
        sections = imported("neo.rawio.brainvisionrawio").read_brainvsion_soup
        self.about = sections(path)
        names = [self.about["Common Infos"][key] for key in ("MarkerFile", "DataFile")]
        if any(Path(name).name != name for name in names):  # a recording must not be able to read the rest of the disk
            raise SteerError("it names files in another folder. Keep its three files together.")
        super().__init__(path)
        markers = next(filter(Path.is_file, (path.with_name(names[0]), path.with_suffix(".vmrk"))))
        rows = [(line.split(",") + [""] * 2)[:6] for line in sections(markers)["Marker Infos"].values()]
        self.markers = pd.DataFrame(rows, columns=["kind", "label", "row", "rows", "channel", "date"])
        self.markers["row"] = self.markers["row"].astype(int) - 1
        self.rate = self.reader.get_signal_sampling_rate(0)
        starts = self.markers[self.markers["kind"] == "New Segment"]
        self.dates = pd.to_datetime(starts["date"], format="%Y%m%d%H%M%S%f", errors="coerce").set_axis(starts["row"])

    def contents(self) -> Contents:
        contents, bad = super().contents(), self.markers[self.markers["kind"] == "Bad Interval"]
        starts = self._seconds(bad["row"])
        contents.invalid = np.column_stack([starts, starts + bad["rows"].astype(int) / self.rate]) if len(bad) else None
        return contents

    def days(self) -> list[float]:
        return day_of(self.dates.dropna().min().to_pydatetime()) if self.dates.notna().any() else []

    def pieces(self, segment: int, stream: int) -> list[Piece]:
        """Each marker of a new segment follows a pause."""
        edges = np.unique([0, *self.dates.index, self.reader.get_signal_size(0, 0, 0)]).tolist()
        dated = (
            (self.dates - self.dates.min()).dt.total_seconds().groupby(level=0).first().reindex(edges[:-1]).fillna(0)
        )
        shifts = shifts_apart([(a, a + (n - 0.5) / self.rate) for a, n in zip(dated, np.diff(edges), strict=True)])
        return [(0, a, b, start) for a, b, start in zip(edges, edges[1:], dated + shifts, strict=False)]

    def streams(self) -> Iterator[Stream]:
        for stream in super().streams():
            yield stream._replace(units=["uV" if unit in ("u", "") else unit for unit in stream.units])

    def samples(self, piece: Piece, stream: int, columns: list[int]) -> np.ndarray:
        """neo applies a channel's resolution to integers only."""
        steps = np.array(
            [float((line.split(",") + ["", ""])[2] or 1) for line in self.about["Channel Infos"].values()], np.float32
        )
        return self.reader.get_analogsignal_chunk(0, *piece[:3], 0, np.array(columns)) * steps[columns]

    def lines(self) -> Iterator[Line]:
        for kind, own in self.markers[~self.markers["kind"].isin(["New Segment", "Bad Interval"])].groupby("kind"):
            rows = pd.to_numeric(own["rows"]).fillna(0).to_numpy()
            yield line_of(
                str(kind),
                "notes",
                self._seconds(own["row"]),
                own["label"].tolist(),
                np.where(rows > 1, rows, 0) / self.rate,
            )

    def _seconds(self, rows: pd.Series) -> np.ndarray:
        _, firsts, _, starts = np.transpose(self.pieces(0, 0))
        piece = (np.searchsorted(firsts, rows, side="right") - 1).clip(0)
        return starts[piece] + (rows.to_numpy() - firsts[piece]) / self.rate
