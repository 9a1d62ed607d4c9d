"""Names as people type them."""

import unicodedata


def folded(text: str) -> str:
    """The same for spellings that differ only in letter case or in how Unicode composes them."""
    return unicodedata.normalize("NFKC", text).casefold()


def as_label(text: str) -> str:
    """The same for a site, a subject or the like, also where a full stop was typed after it."""
    return folded(text).rstrip(". ")
