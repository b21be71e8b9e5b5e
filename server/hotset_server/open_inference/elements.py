"""What a tensor's elements stand for: narrow floats as decimals, and encoded text as text."""

import binascii
import json
import math
import struct
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hotset_core.batch import Floats
from hotset_core.schema import number_text

_CHUNK = 8192


class NarrowFloat(NamedTuple):
    """Reads FP16 or FP32 values as the shortest decimals that round to them.

    A caller's 1.6 arrives as 1.60000002, which is another label, and may be past a tree's split.
    A number that the type cannot hold exactly was never rounded to it, and is left as it is.
    """

    code: str
    digits: range
    """From the significant digits that always survive the type, to those that always suffice."""
    largest: float
    whole_below: int

    def decimal(self, number: float) -> float:
        if number.is_integer() and abs(number) < self.whole_below:
            return number
        if abs(number) <= self.largest and self._rounded(number) == number:
            for digits in self.digits:
                if self._rounded(short := float(f"{number:.{digits}g}")) == number:
                    return short
        return number

    def decimals(self, numbers: Floats) -> None:
        """`decimal` for each, in place."""
        with np.errstate(all="ignore"):
            for start in range(0, len(numbers), _CHUNK):
                self._shorten(numbers[start : start + _CHUNK])

    def _shorten(self, numbers: Floats) -> None:
        whole = (numbers == np.rint(numbers)) & (abs(numbers) < self.whole_below)
        places = np.flatnonzero((numbers.astype(self.code) == numbers) & ~whole)
        for digits in self.digits:
            long = numbers[places]
            decimals = digits - 1 - np.floor(np.log10(abs(long)))
            scale = 10.0 ** abs(decimals)  # Exact, as negative powers of ten are not.
            short = np.where(
                decimals < 0, np.rint(long / scale) * scale, np.rint(long * scale) / scale
            )
            found = short.astype(self.code) == long
            numbers[places[found]] = short[found]
            places = places[~found]

    def _rounded(self, number: float) -> float:
        try:
            return float(struct.unpack(self.code, struct.pack(self.code, number))[0])
        except OverflowError:
            return math.inf


NARROW_FLOATS = {
    "FP16": NarrowFloat("<e", range(3, 6), 65504.0, 2**11),
    "FP32": NarrowFloat("<f", range(6, 10), float(np.finfo(np.float32).max), 2**24),
}


def as_text(element: str | float | None) -> str:
    """A JSON value in a BYTES tensor, which may mix labels and numbers. Null is empty."""
    if isinstance(element, str):
        return element
    if element is None or element != element:
        return ""
    return number_text(as_float(element))


def as_float(number: float) -> float:
    """An integer too large for a float is infinite, which a model refuses by the feature's name."""
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def _from_base64(text: str) -> str:
    return binascii.a2b_base64(text, strict_mode=True).decode()


def _from_json(text: str) -> str:
    if text.lstrip().startswith(("[", "{")):
        raise ValueError
    return as_text(json.loads(text))


TEXT_DECODERS: dict[str, Callable[[str], str]] = {"base64": _from_base64, "pd_json": _from_json}
"""By MLServer's `content_type`. Each raises ValueError. Its other types leave text as it is."""
