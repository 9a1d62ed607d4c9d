"""What users are told when their input cannot be used, or a result needs care."""

import difflib
import os
import shlex
import subprocess
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SteerError(ValueError):
    """A problem that the user can mend. The message names the cause and the remedy."""


class SteerWarning(UserWarning):
    """A result was produced, but there is a reason to doubt it."""


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put the file, or whatever else is being read, in front of any error about it."""
    try:
        yield
    except SteerError as error:
        raise SteerError(f"{place}: {error}") from error
    except OSError as error:
        raise SteerError(f"{place}: {error.strerror or error}. Check the path and its permissions.") from error


@contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Ours are listed, whatever the filters say, and then all are given as usual."""
    kept: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SteerWarning)
            yield kept
    finally:
        kept += dict.fromkeys(str(one.message) for one in caught if one.category is SteerWarning)
        for one in caught:
            warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    options = list(known)
    nearest = difflib.get_close_matches(word, options, n=1, cutoff=0.7)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {abridge(options, 30)}."


def abridge(names: Iterable[object], most: int = 8) -> str:
    listed = [str(name) for name in names]
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest


def command_line(*arguments: object, program: str = "steer-pl") -> str:
    """Quoted for this system's shell."""
    words = [program, *map(str, arguments)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
