"""The `steer-pl` command. Nothing slow is imported until a command runs."""

import errno
import os
import sys
import warnings
from importlib import import_module
from typing import Any

from steer_pl._process import tune_process
from steer_pl.cli.parser import PASS_THROUGH, build_parser
from steer_pl.cli.terminal import spell_what_cannot_be_shown
from steer_pl.errors import SteerError, SteerWarning


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    spell_what_cannot_be_shown()
    parser = build_parser()
    if arguments[:1] == ["fit"]:
        options, rest = parser.parse_args(["fit"]), arguments[1:]
    elif arguments[:1] and arguments[0] in PASS_THROUGH:
        options, rest = parser.parse_known_args(arguments)
    else:
        options, rest = parser.parse_args(arguments), []
    options.settings = rest
    tune_process()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("always", SteerWarning)
            getattr(import_module("steer_pl.cli.commands"), options.command)(options)
            sys.stdout.flush()
    except SteerError as error:
        _fail(str(error))
    except OSError as error:
        if _is_closed_pipe(error):  # the reader, such as head, has all that it wants
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise SystemExit(141) from None
        _fail(
            f"{error.filename or 'A file'}: {error.strerror or error}. "
            "Check the path, its permissions and the free space."
        )
    except MemoryError:
        _fail("Out of memory. Use fewer channels or a lower sampling rate, or save the recordings as one .npz.")
    except KeyboardInterrupt:
        _fail("Interrupted.", 130)


def _is_closed_pipe(error: OSError) -> bool:
    on_windows = sys.platform == "win32" and error.errno == errno.EINVAL and not error.filename
    return on_windows or isinstance(error, BrokenPipeError)


def _fail(message: str, status: int = 1) -> None:
    print(f"steer-pl: error: {message}", file=sys.stderr)
    raise SystemExit(status)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"steer-pl: warning: {message}", file=sys.stderr)
