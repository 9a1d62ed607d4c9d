"""Open Ephys, in its binary and its original format, through neo."""

import re
import warnings
from pathlib import Path

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Contents
from steer_pl.readers.layouts.folders import holders
from steer_pl.readers.layouts.neo_files import imported, neo_contents
from steer_pl.readers.settings import Reading

_OPEN_EPHYS = ("structure.oebin", "*.continuous")


def is_open_ephys(folder: Path) -> bool:
    return bool(holders(folder, *_OPEN_EPHYS))


def read_open_ephys(folder: Path, reading: Reading) -> Contents:
    places = holders(folder, *_OPEN_EPHYS)
    binary = (places[0] / _OPEN_EPHYS[0]).is_file()
    if len({place.parent.parent if binary else place for place in places}) > 1:
        raise SteerError(f"it has several record nodes: {abridge(places, 3)}. Name one in a manifest.")
    if binary and not re.fullmatch(r"experiment\d+/recording\d+", "/".join(places[0].absolute().parts[-2:])):
        raise SteerError("its structure.oebin is not in experimentN/recordingN. Keep the folders that Open Ephys made.")
    rawio = imported("neo.rawio")
    with warnings.catch_warnings(action="ignore"):
        root = places[0].absolute().parents[1] if binary else places[0]
        reader = (rawio.OpenEphysBinaryRawIO if binary else rawio.OpenEphysRawIO)(dirname=str(root))
        reader.parse_header()
    every = holders(root, _OPEN_EPHYS[0])
    segments = [(block, own) for block in range(reader.block_count()) for own in range(reader.segment_count(block))]
    if binary:  # neo lists experiments and recordings in natural order too
        segments = [segments[every.index(place.absolute())] for place in places]
    return neo_contents(reader, reading, segments, r"(?!ADC|AUX|SYNC|AP_SYNC|LFP_SYNC).*")
