"""Listing and fetching files of a GIN repository at a pinned commit.

The commit's archive holds small files whole, and for large ones a pointer with the size and checksum.
"""

import hashlib
import io
import re
import shutil
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath, PureWindowsPath
from urllib.parse import quote

from steer_pl._files import atomic
from steer_pl.datasets.fetching import ATTEMPTS, CHUNK_BYTES, Retry, fetch_resuming, opened, persist
from steer_pl.errors import SteerError
from steer_pl.readers.formats import what_stands_in

_ARCHIVE_ATTEMPTS = 2  # the server gives up on a large archive after a minute, and will again
_LARGEST_ARCHIVE_BYTES = 1 << 35
_POINTER = re.compile(rb"/annex/objects/(MD5|SHA256)E?-s(\d+)--([0-9a-f]+)(\.\S*)?\s*")


@dataclass(frozen=True)
class RemoteFile:
    path: str
    size: int
    member: str  # its name in the archive
    checksum: tuple[str, str] | None = None  # None if the archive holds the file itself


class Repository:
    def __init__(self, url: str, commit: str, folder: Path) -> None:
        self.url, self.commit, self.folder = url.rstrip("/"), commit, folder
        self.archive, self.published = folder / f".listing-{commit}.zip", folder / ".published.zip"

    def files(self) -> list[RemoteFile]:
        if zipfile.is_zipfile(self.published):
            self.archive = self.published
        elif not zipfile.is_zipfile(self.archive):
            url = f"{self.url}/archive/{self.commit}.zip"
            self._fetch(url, self.archive, _LARGEST_ARCHIVE_BYTES, _check_archive, attempts=_ARCHIVE_ATTEMPTS)
        with zipfile.ZipFile(self.archive) as archive:
            members = (member for member in archive.infolist() if not member.is_dir())
            return [_listed(archive, member, wrapped=self.archive != self.published) for member in members]

    def fetch_published(self, url: str) -> None:
        """The zip of the whole dataset, which from then on stands for the repository."""
        fetch_resuming(url, self.published, _check_archive)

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
            with zipfile.ZipFile(self.archive) as archive, atomic(target) as scratch, scratch.open("wb") as stream:
                shutil.copyfileobj(archive.open(file.member), stream)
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
        attempts: int = ATTEMPTS,
    ) -> None:
        """The server ignores Range, so every attempt starts again."""

        def attempt() -> None:
            received = 0
            try:
                with atomic(target) as scratch:
                    with opened(url) as response, scratch.open("wb") as stream:
                        for chunk in response.iter_content(CHUNK_BYTES):
                            received += stream.write(chunk)
                            tick(len(chunk))
                            if received > most_bytes:
                                break
                    if cause := fault(scratch):
                        raise Retry(cause)
            except Exception:
                tick(-received)
                raise

        persist(url, attempt, attempts)


def _check_archive(path: Path) -> str | None:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() and "the archive is damaged"
    except (zipfile.BadZipFile, zlib.error, io.UnsupportedOperation):
        return f"{what_stands_in(path) or 'something else'} came in place of the archive"


def _listed(archive: zipfile.ZipFile, member: zipfile.ZipInfo, wrapped: bool) -> RemoteFile:
    path = member.filename.partition("/")[2] if wrapped else member.filename
    if not path or any(kind(path).anchor or ".." in kind(path).parts for kind in (PurePosixPath, PureWindowsPath)):
        raise SteerError(f"The listing names {member.filename!r}, which would leave the folder. Check --url.")
    pointer = _POINTER.fullmatch(archive.read(member)) if member.file_size < 1024 else None
    if pointer is None:
        return RemoteFile(path, member.file_size, member.filename)
    return RemoteFile(path, int(pointer[2]), member.filename, (pointer[1].decode().lower(), pointer[3].decode()))
