"""Output that any terminal can take, whatever its encoding."""

import codecs
import io
import sys

_PLAIN = {"Δ": "d", "²": "^2", "³": "^3", "₂": "2", "₀": "0", "‖": "|", "→": "->", "≤": "<=", "≥": ">=", "±": "+/-"}
_PLAIN |= {"·": "*", "µ": "u", "τ": "tau", "λ": "lambda", "φ": "phi", "…": "..."}


def spell_what_cannot_be_shown() -> None:
    codecs.register_error("steer_pl", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="steer_pl")


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    return "".join(_PLAIN.get(sign) or sign.encode("ascii", "backslashreplace").decode() for sign in signs), error.end
