"""Text files as people save them: any common encoding and line ending."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

from steer_pl.errors import SteerError

LARGEST_CONFIG_BYTES = 1 << 22
DEEPEST_NESTING = 32
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has no three accented letters in a row, as other scripts do, and no UTF-8 or Shift JIS among them.
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff][\xa1-\xff]{2}|[\xc2\xc3][\x80-\xbf]|[\x81-\x9f][\x40-\xfc][\x81-\x9f][\x80-\xfc]"
)


def read_text(path: Path, largest_bytes: int, encoding: str | None = None) -> str:
    """Unicode is recognised. Western text is read as Windows-1252 unless `encoding` says otherwise."""
    if path.stat().st_size > largest_bytes:
        raise SteerError(
            f"it is larger than the limit of {largest_bytes >> 20} MB for this kind of text. "
            "Use .npy or HDF5 for samples."
        )
    raw = path.read_bytes()
    guess = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if guess is None and b"\0" in raw[:2000]:
        guess = "utf-16-le" if raw[1:2000:2].count(0) > raw[:2000:2].count(0) else "utf-16-be"
    for name in [encoding] if encoding else [guess] if guess else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(name)
        except (UnicodeDecodeError, LookupError):
            continue
        if name == "cp1252" and not encoding and (found := _NOT_WESTERN.search(raw)):
            line = raw.count(b"\n", 0, found.start()) + 1
            raise SteerError(
                f"line {line} is neither UTF-8 nor Western European text. Save it as UTF-8, or give its encoding."
            )
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    raise SteerError("it is not text in a known encoding. Save it as UTF-8.")


def start_of(path: Path, size: int) -> bytes:
    """A file's first bytes, in which ASCII reads the same whatever the encoding."""
    with path.open("rb") as stream:
        return stream.read(size).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")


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
