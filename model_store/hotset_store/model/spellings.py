"""The different ways in which one value is written on its way to a model."""

from collections.abc import Iterator

import numpy as np

from hotset_core.derive import narrow
from hotset_core.derive.cells import MISSING, is_missing
from hotset_core.derive.rules import TRUTH
from hotset_core.schema import fold_category, number_text, parse_decimal

# Either may be a real category, so only a model that has no such label reads it as null.
_NULL_WORDS = ("na", "none")
# What pandas reads as missing, so that a model of free text is unlikely to have met it as text.
_NULL_TEXTS = ("n/a", "#n/a", "null", "nan", "<na>")
# Booleans travel as numbers on some routes and as words on others.
_BOOLEANS = {"true": "1", "false": "0", "1": "true", "0": "false"}
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)

SPECIAL_WORDS = MISSING | {*_NULL_WORDS, *_BOOLEANS}
"""With decimals, the only folded ASCII text that need not be unseen when it is no label."""


def read_number(text: str) -> float | None:
    """A decimal, or 1 and 0 for "true" and "false"."""
    number = parse_decimal(text)
    return TRUTH.get(text.strip().lower()) if number is None else number


def is_null_category(folded: str) -> bool:
    return folded in _NULL_WORDS or is_missing(folded)


def is_null_text(text: str) -> bool:
    return text.strip().lower() in _NULL_TEXTS


def synonyms(folded: str) -> Iterator[str]:
    """Other labels for the same value: as a boolean, as a float32, or not in full width."""
    if folded in _BOOLEANS:
        yield _BOOLEANS[folded]
    elif not folded.isascii():
        yield fold_category(narrow(folded))
    elif "." in folded and (number := parse_decimal(folded)) and abs(number) < _LARGEST_FLOAT32:
        single = np.float32(number)
        widened, shortest = float(single), float(str(single))
        if number in (widened, shortest):
            yield number_text(shortest if number == widened else widened)
