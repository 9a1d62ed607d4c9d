"""EDF, EDF+ and BDF. Neither neo nor pyedflib opens a discontinuous file, so the records are read here."""

import re
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from steer_pl.errors import SteerError
from steer_pl.readers.clips import Contents, Line, pieces_joined
from steer_pl.readers.dates import day_of
from steer_pl.readers.pulses import line_of
from steer_pl.readers.settings import Reading
from steer_pl.readers.streams import Stream, with_streams

_FILE = [("version", "S8"), ("patient", "S80"), ("recording", "S80"), ("start", "S16"), ("bytes", "S8")]
_FILE += [("kind", "S44"), ("records", "S8"), ("seconds", "S8"), ("signals", "S4")]
_SIGNAL = {"label": 16, "transducer": 80, "unit": 8, "low": 8, "high": 8, "least": 8, "most": 8, "filter": 80}
_SIGNAL |= {"samples": 8, "reserved": 32}
_ANNOTATION = re.compile(rb"([+-][\d.]+)(?:\x15([\d.]*))?\x14([^\0]*)")
_FIRST_YEAR = 1985  # of EDF's calendar. Its first day stands in for a date that was removed


def read_edf(path: Path, reading: Reading) -> Contents:
    about = np.fromfile(path, _FILE, 1)[0]
    count, width = int(about["signals"]), 3 if about["version"].startswith(b"\xff") else 2
    signals = np.fromfile(path, [(name, f"S{size}", (count,)) for name, size in _SIGNAL.items()], 1, offset=256)[0]
    labels, units = (
        [text.decode("latin-1").replace("Â", "").strip() for text in signals[key]] for key in ("label", "unit")
    )
    ends, header = np.append(0, signals["samples"].astype(int).cumsum()) * width, 256 * (count + 1)
    held, stated = (path.stat().st_size - header) // ends[-1], int(about["records"])
    if not held or held < stated:
        raise SteerError(f"it is cut short, with {held} of its {stated} records. Copy it again.")
    records = np.memmap(path, np.uint8, "r", header, (held if stated < 0 else stated, ends[-1]))
    parts = [records[:, a:b] for a, b in zip(ends, ends[1:], strict=False)]
    noted = [index for index, label in enumerate(labels) if re.fullmatch("[EB]DF Annotations", label)]
    seconds = float(about["seconds"])
    onsets, line = _annotations([parts[index] for index in noted], np.arange(len(records)) * seconds)
    streams = []
    for index in (index for index in range(count) if index not in noted):
        size = int(signals["samples"][index])
        low, high, least, most = (float(signals[key][index]) for key in ("low", "high", "least", "most"))
        gain, pieces = (high - low) / (most - least), pieces_joined(onsets, np.full(len(onsets), size), size / seconds)
        # BioSemi keeps the state of its amplifier in the upper bits.
        scale = None if width == 3 and labels[index] == "Status" else (gain, low - gain * least)
        read = partial(_samples, [parts[index][a // size : b // size] for a, b, _ in pieces], width, scale)
        stretches = [(start, b - a) for a, b, start in pieces]
        streams.append(Stream(f"signal {index + 1}", [labels[index]], [units[index]], size / seconds, stretches, read))
    return with_streams(Contents(lines=[line], days=_days(about["start"].decode()), layout="EDF"), streams, reading)


def _samples(
    stretches: list[np.ndarray], width: int, scale: tuple[float, float] | None, stretch: int, _: list[int]
) -> np.ndarray:
    stored = np.ascontiguousarray(stretches[stretch]).reshape(-1, width)
    counts = stored.view("<i2") if width == 2 else np.pad(stored, ((0, 0), (1, 0))).view("<i4") >> 8
    return (counts & 0xFFFF if scale is None else counts * scale[0] + scale[1]).astype(np.float32)


def _annotations(signals: list[np.ndarray], even: np.ndarray) -> tuple[np.ndarray, Line]:
    """When each record began, and the annotations. Both count from the first sample."""
    onsets, rows = even.copy(), []
    for place, signal in enumerate(signals):
        for record, content in enumerate(signal):
            lists = _ANNOTATION.findall(content.tobytes())
            if lists and not place:
                onsets[record] = float(lists[0][0])
            rows += [(float(t), text, float(d or 0)) for t, d, texts in lists for text in texts.split(b"\x14") if text]
    times, labels, durations = zip(*rows, strict=True) if rows else ((), (), ())
    sites = [label.decode(errors="replace") for label in labels]
    return onsets - onsets[0], line_of("annotations", "notes", np.subtract(times, onsets[0]), sites, list(durations))


def _days(start: str) -> list[float]:
    with suppress(ValueError):
        day, month, year, hour, minute, second = map(int, re.findall(r"\d\d", start))
        moment = datetime(_FIRST_YEAR + (year - _FIRST_YEAR) % 100, month, day, hour, minute, second)
        return day_of(moment) * (moment.date() > datetime(_FIRST_YEAR, 1, 1).date())
    return []
