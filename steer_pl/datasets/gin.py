"""Listing and fetching files of a GIN repository at a pinned commit.

The commit's archive holds small files whole, and for large ones a pointer with the size and checksum.
"""

import hashlib
import io
import re
import time
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath, PureWindowsPath
from urllib.parse import quote

import requests

from steer_pl._files import atomic
from steer_pl.errors import SteerError
from steer_pl.readers.formats import what_stands_in

ATTEMPTS = 4
FIRST_PAUSE_SECONDS = 1.0
_TIMEOUT_SECONDS = (4, 120)  # to connect, and between bytes: the server builds an archive before it sends it
_LARGEST_ARCHIVE_BYTES = 1 << 35
_POINTER = re.compile(rb"/annex/objects/(MD5|SHA256)E?-s(\d+)--([0-9a-f]+)(\.\S*)?\s*")


@dataclass(frozen=True)
class RemoteFile:
    path: str
    size: int
    member: str  # its name in the archive
    checksum: tuple[str, str] | None = None  # None if the archive holds the file itself


class _Retry(Exception):
    """A failure that another attempt may not meet."""


class Repository:
    def __init__(self, url: str, commit: str, folder: Path) -> None:
        self.url, self.commit, self.folder = url.rstrip("/"), commit, folder
        self.archive = folder / f".listing-{commit}.zip"

    def files(self) -> list[RemoteFile]:
        if not zipfile.is_zipfile(self.archive):
            self._fetch(f"{self.url}/archive/{self.commit}.zip", self.archive, _LARGEST_ARCHIVE_BYTES, _check_archive)
        with zipfile.ZipFile(self.archive) as archive:
            return [_listed(archive, member) for member in archive.infolist() if not member.is_dir()]

    def has(self, file: RemoteFile) -> bool:
        path = self.folder / file.path
        return path.is_file() and self._fault(path, file) is None

    def download(self, file: RemoteFile, tick: Callable[[int], object]) -> None:
        """`tick` hears of every chunk, and of a failed attempt's as a negative count."""
        target = self.folder / file.path
        if not target.resolve().is_relative_to(self.folder.resolve()):
            raise SteerError(f"{target} is a link that leaves {self.folder}. Remove it.")
        if target.exists() and not what_stands_in(target):
            raise SteerError(f"{target} differs from the published file and is not overwritten. Move or delete it.")
        if file.checksum is None:
            with zipfile.ZipFile(self.archive) as archive, atomic(target) as scratch:
                scratch.write_bytes(archive.read(file.member))
            tick(file.size)
        else:
            url = f"{self.url}/raw/{self.commit}/{quote(file.path)}"
            self._fetch(url, target, file.size, lambda path: self._fault(path, file), tick)

    def _fault(self, path: Path, file: RemoteFile) -> str | None:
        if path.stat().st_size != file.size:
            return f"{what_stands_in(path) or 'a file'} of {path.stat().st_size} bytes came, not {file.size}"
        if file.checksum is None:
            with zipfile.ZipFile(self.archive) as archive:
                intact = zlib.crc32(path.read_bytes()) == archive.getinfo(file.member).CRC
        else:
            with path.open("rb") as stream:
                intact = hashlib.file_digest(stream, file.checksum[0]).hexdigest() == file.checksum[1]
        return None if intact else "its checksum is wrong"

    def _fetch(
        self,
        url: str,
        target: Path,
        most_bytes: int,
        fault: Callable[[Path], str | None],
        tick: Callable[[int], object] = int,
    ) -> None:
        """The server ignores Range, so every attempt starts again."""
        for attempt in range(ATTEMPTS):
            received = 0
            try:
                with atomic(target) as scratch:
                    with (
                        requests.get(url, stream=True, timeout=_TIMEOUT_SECONDS) as response,
                        scratch.open("wb") as stream,
                    ):
                        if response.status_code != 200:
                            raise _Retry(f"the server answered {response.status_code}")
                        for chunk in response.iter_content(1 << 18):
                            received += stream.write(chunk)
                            tick(len(chunk))
                            if received > most_bytes:
                                break
                    if cause := fault(scratch):
                        raise _Retry(cause)
                return
            except (_Retry, requests.RequestException) as error:
                tick(-received)
                cause = str(error) if isinstance(error, _Retry) else f"the connection failed ({type(error).__name__})"
                # With no network there is nothing to wait for.
                unreachable = isinstance(error, requests.ConnectionError | ValueError) and not self.archive.exists()
                if attempt == ATTEMPTS - 1 or (unreachable and attempt):
                    raise SteerError(f"{url} could not be fetched: {cause}.") from error
                time.sleep(FIRST_PAUSE_SECONDS * 2**attempt)


def _check_archive(path: Path) -> str | None:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() and "the archive is damaged"
    except (zipfile.BadZipFile, zlib.error, io.UnsupportedOperation):
        return f"{what_stands_in(path) or 'something else'} came in place of the archive"


def _listed(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> RemoteFile:
    path = member.filename.partition("/")[2]  # without the wrapper folder
    if not path or any(kind(path).anchor or ".." in kind(path).parts for kind in (PurePosixPath, PureWindowsPath)):
        raise SteerError(f"The listing names {member.filename!r}, which would leave the folder. Check --url.")
    pointer = _POINTER.fullmatch(archive.read(member)) if member.file_size < 1024 else None
    if pointer is None:
        return RemoteFile(path, member.file_size, member.filename)
    return RemoteFile(path, int(pointer[2]), member.filename, (pointer[1].decode().lower(), pointer[3].decode()))
