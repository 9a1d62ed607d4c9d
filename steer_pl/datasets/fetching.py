"""Fetching one address: what is worth another attempt, how long to wait for it, and resuming."""

import time
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from pathlib import Path

import requests
from tqdm import tqdm

from steer_pl.errors import SteerError

ATTEMPTS = 4
FIRST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 300
_TIMEOUT_SECONDS = (4, 120)  # to connect, and between bytes: the server builds an archive before it sends it
_PASSING = (403, 408, 429)  # GIN is reported to answer 403 when it is merely busy
CHUNK_BYTES = 1 << 18


class Retry(Exception):
    """A failure that another attempt may not meet."""

    def __init__(self, cause: str, seconds: float = 0) -> None:
        super().__init__(cause)
        self.seconds = seconds


def opened(url: str, first_byte: int = 0) -> requests.Response:
    headers = {"Range": f"bytes={first_byte}-", "Accept-Encoding": "identity"} if first_byte else {}
    response = requests.get(url, stream=True, timeout=_TIMEOUT_SECONDS, headers=headers)
    status = response.status_code
    if status == 200 or (first_byte and status in (206, 416)):
        return response
    response.close()
    seconds = _seconds_asked(response.headers.get("Retry-After", "0"))
    if (status < 500 and status not in _PASSING) or seconds > _LONGEST_PAUSE_SECONDS:
        wait = f", and asks to be left alone for {seconds:.0f} s" * bool(seconds)
        raise SteerError(f"{url} could not be fetched: the server answered {status}{wait}.")
    raise Retry(f"the server answered {status}", seconds)


def persist(url: str, attempt: Callable[[], None], attempts: int = ATTEMPTS) -> None:
    for count in range(attempts):
        try:
            return attempt()
        except (Retry, requests.RequestException) as error:
            cause = str(error) if isinstance(error, Retry) else f"the connection failed ({type(error).__name__})"
            if count == attempts - 1 or isinstance(error, ValueError | requests.exceptions.SSLError):
                raise SteerError(f"{url} could not be fetched: {cause}.") from error
            time.sleep(max(FIRST_PAUSE_SECONDS * 2**count, getattr(error, "seconds", 0)))


def fetch_resuming(url: str, target: Path, fault: Callable[[Path], str | None]) -> None:
    """What has come is kept beside `target`, for this call's next attempt or for a later call."""
    part = target.with_name(f"{target.name}.part")
    part.parent.mkdir(parents=True, exist_ok=True)
    part.touch()

    def attempt() -> None:
        with opened(url, have := part.stat().st_size) as response:
            if response.status_code != 416:  # which says that all of it is here
                resumed = response.headers.get("Content-Range", "").startswith(f"bytes {have}-")
                total = have * resumed + int(response.headers.get("Content-Length", 0))
                with (
                    part.open("ab" if resumed else "wb") as stream,
                    tqdm(total=total, initial=have * resumed, unit="B", unit_scale=True, disable=None) as bar,
                ):
                    for chunk in response.iter_content(CHUNK_BYTES):
                        bar.update(stream.write(chunk))
        if cause := fault(part):
            part.write_bytes(b"")
            raise Retry(cause)
        part.replace(target)

    persist(url, attempt)


def _seconds_asked(header: str) -> float:
    try:
        return max(0, int(header) if header.isdecimal() else parsedate_to_datetime(header).timestamp() - time.time())
    except ValueError:
        return 0
