"""Segment keys: the values of the segment columns, folded and joined by `/`, as in `vw/golf`."""

import re
import unicodedata
from collections.abc import Iterable

from hotset_core.errors import InvalidArgumentError, ResourceExhaustedError, quoted

GLOBAL = "*"
"""The key of the model that every other segment finally falls back to."""

MAX_KEY_LENGTH = 1024
MAX_KEY_DEPTH = 16

# `%` is escaped only where it would read as an escape, so that "100%" stays as it was typed.
_NEEDS_ESCAPE = re.compile(r"/|%(?=2[5af])|\A\*\Z")
_ESCAPE = re.compile(r"%(2[5af])", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"(-?[0-9]+)\.0+")


def fold(text: str) -> str:
    """Trim, case-fold and NFC-normalise, so that spellings of one name compare equal."""
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", text.strip()).casefold())


def join_key(values: Iterable[str | None]) -> str:
    """The key for one row's segment columns. A missing value leaves its part empty."""
    return "/".join([_part(value or "") for value in values])


def _part(value: str) -> str:
    # Spreadsheets and data frames flip between 3 and 3.0, and scrapers between kinds of space.
    part = " ".join(fold(value).split())
    if whole_number := _WHOLE_NUMBER.fullmatch(part):
        return whole_number[1]
    return _NEEDS_ESCAPE.sub(lambda found: f"%{ord(found[0]):x}", part)


def split_key(key: str) -> list[str]:
    """The folded values that a key was joined from."""
    if key == GLOBAL:
        return []
    return [_ESCAPE.sub(lambda found: chr(int(found[1], 16)), part) for part in key.split("/")]


def normalise_key(text: str) -> str:
    """The key that a user means by `text`, a whole key such as " VW/Golf"."""
    key = text if len(text) > MAX_KEY_LENGTH else _canonical(text)
    if len(key) > MAX_KEY_LENGTH:
        raise ResourceExhaustedError(
            f"segment {quoted(text)} is longer than the limit of {MAX_KEY_LENGTH} characters"
        )
    if key.count("/") >= MAX_KEY_DEPTH:
        raise ResourceExhaustedError(
            f"segment {quoted(text)} has more than the limit of {MAX_KEY_DEPTH} parts"
        )
    try:
        key.encode()
    except UnicodeEncodeError:
        raise InvalidArgumentError(f"segment {quoted(text)} is not valid Unicode") from None
    return key


def _canonical(text: str) -> str:
    # Split before folding, which would join an escape's last letter to an accent after it.
    return GLOBAL if text.strip() == GLOBAL else join_key(split_key(text))


def lineage(key: str) -> list[str]:
    """The key, then each key that it falls back to: `vw/golf`, `vw`, `*`."""
    if key == GLOBAL:
        return [GLOBAL]
    parts = key.split("/")
    return ["/".join(parts[:depth]) for depth in range(len(parts), 0, -1)] + [GLOBAL]
