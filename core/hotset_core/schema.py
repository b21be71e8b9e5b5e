"""The features that a model takes."""

import math
import re
from dataclasses import dataclass
from typing import Literal

from hotset_core.derive import Derivation
from hotset_core.keys import fold

# Narrower than `float`, which also reads "nan", "1_000" and digits of other scripts.
_DECIMAL = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
# Three digits after a comma may be thousands, so "1,600" is left alone.
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,(?!\d{3}\Z)\d+", re.ASCII)


@dataclass(frozen=True, slots=True)
class Feature:
    """One value that a model needs for each row, as callers see it."""

    name: str
    kind: Literal["number", "category"]
    unit: str = ""
    """The unit or currency that the training file wrote beside the numbers, if any."""
    key_part: int | None = None
    """Set if callers do not send the value, because it is this part of the requested key."""
    optional: bool = False
    """Whether a request may leave it out, to have it priced as missing."""
    column: str = ""
    """The raw column that training derives it from, if that is not `name`."""
    derivation: Derivation | None = None
    """How the raw column's cells are read."""


@dataclass(frozen=True, slots=True)
class Description:
    """What a caller must send: the store's segment columns, and some models' features."""

    segment_by: tuple[str, ...]
    features: tuple[Feature, ...]
    release: int | None = None


def parse_decimal(text: str) -> float | None:
    """The number in plain decimal text such as "2017" or "3e5", or None if it is anything else."""
    text = text.strip()
    return float(text) if _DECIMAL.fullmatch(text) else None


def number_text(number: float) -> str:
    """A number as a category's label: 2017.0 is "2017"."""
    return str(int(number)) if number % 1 == 0 else repr(float(number))


def fold_category(value: str | float) -> str:
    """One spelling for a category, whatever its case and spacing, and for "2017.0" and 2017."""
    text = value if isinstance(value, str) else number_text(value)
    text = " ".join((text.lower() if text.isascii() else fold(text)).split())
    if "," in text and _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(",", ".")
    # Only text with a point is read as a number, so that codes like "007" and "3e5" stay whole.
    if "." in text and (number := parse_decimal(text)) is not None and math.isfinite(number):
        return number_text(number)
    return text
