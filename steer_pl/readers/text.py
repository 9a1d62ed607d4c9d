"""Text files as people save them: any common encoding and line ending, and gzipped."""

import gzip
import zlib
from pathlib import Path
from typing import Any

import yaml
from charset_normalizer import from_bytes

from steer_pl.errors import SteerError

LARGEST_CONFIG_BYTES = 1 << 22
DEEPEST_NESTING = 32
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".csv.gz", ".tsv.gz", ".txt.gz")
# Among more code pages, a few names in a table of numbers are not enough to choose by.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def suffix_of(path: Path) -> str:
    return "".join(path.suffixes[-2:] if _is_packed(path) else path.suffixes[-1:]).lower()


def stem_of(path: Path) -> str:
    return path.name if path.is_dir() else Path(path.stem).stem if _is_packed(path) else path.stem


def read_text(path: Path, largest_bytes: int, encoding: str | None = None) -> str:
    if path.stat().st_size > largest_bytes or len(raw := _first_bytes(path, largest_bytes + 1)) > largest_bytes:
        raise SteerError(
            f"it is larger than the limit of {largest_bytes >> 20} MB for this kind of text. "
            "Use .npy or HDF5 for samples."
        )
    # Only the header is judged, since the numbers below it look alike in any code page.
    options = {"cp_isolation": [encoding], "threshold": 100} if encoding else {"cp_isolation": _ENCODINGS}
    text = from_bytes(raw, steps=1, chunk_size=128, **options).best()  # type: ignore[arg-type]
    if text is None:
        known = encoding or "Unicode or Windows-1252"
        raise SteerError(f"it is not text in {known}. Save it as UTF-8, or give its encoding.")
    return str(text).lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def start_of(path: Path, size: int) -> bytes:
    """A file's first bytes, in which ASCII reads the same whatever the encoding."""
    return _first_bytes(path, size).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")


def _is_packed(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _first_bytes(path: Path, size: int) -> bytes:
    try:
        with gzip.open(path) if _is_packed(path) else path.open("rb") as stream:
            return stream.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise SteerError(f"it cannot be unpacked ({error}). Copy it again.") from error


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path, LARGEST_CONFIG_BYTES).replace("\xa0", " ").expandtabs(2)
        _check_extent(text)
        content = yaml.load(text, _UniqueKeyLoader)
    except (SteerError, yaml.YAMLError) as error:
        raise SteerError(f"{path} cannot be read as YAML: {' '.join(str(error).split())}") from error
    if not isinstance(content, dict):
        raise SteerError(f"{path} holds no settings. Write them as 'key: value' lines, as the presets do.")
    return content


def _check_extent(text: str) -> None:
    """Deep nesting overflows the parser's stack, and aliases of aliases multiply without bound."""
    depth = aliases = 0
    for event in yaml.parse(text, yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        aliases += isinstance(event, yaml.AliasEvent)
        if depth > DEEPEST_NESTING or aliases > DEEPEST_NESTING:
            raise SteerError(f"it has more than {DEEPEST_NESTING} levels of nesting or aliases. Write it out plainly.")


class _UniqueKeyLoader(yaml.SafeLoader):
    def construct_object(self, node: yaml.Node, deep: bool = False) -> Any:
        try:
            return super().construct_object(node, deep)
        except (ValueError, LookupError, AttributeError, OverflowError) as error:  # such as a thirteenth month
            kind, line = node.tag.rpartition(":")[2], node.start_mark.line + 1
            raise SteerError(f"line {line} holds no valid {kind}. Correct it, or quote it if it is text.") from error

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if str(key.value) in seen:
                raise SteerError(f"{key.value!r} is given again on line {key.start_mark.line + 1}. Keep one.")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)
