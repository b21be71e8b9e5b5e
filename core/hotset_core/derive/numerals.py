"""Numbers as people write them: a cell that is one number, and the numbers within a text."""

# ruff: noqa: RUF001

import math
import re
import unicodedata
from collections.abc import Iterator
from decimal import Context, Decimal
from enum import StrEnum, auto
from functools import lru_cache, reduce
from typing import NamedTuple

from hotset_core.derive import units
from hotset_core.derive.cells import MAX_NUMERAL, MAX_TEXT, PADDING, narrow
from hotset_core.derive.units import BARE, Unit

# Words that may stand before or after a number and leave its value alone.
_BEFORE = (
    r"[~≈<>≤≥]=?|about|approx\.?|around|circa|ca\.|up to|upto|over|under|from|more than|less than"
    r"|ab|bis|über|até|hasta|desde|más de|mais de|plus de|oltre|do|od|ponad|до|от|более|около|约|約"
)
_AFTER = (
    r"[*+]+|\([^()\d]*\)|\b(?:ono|obo|vb|vhb|neg\.?|negotiable|onwards|or more|or less|and above"
    r"|driven|ve üzeri|и более)|' ?y?[ae] kadar|以上|以下|以内|左右"
)
_TO = r"[-\u2013\u2014~〜]|to|bis|à|до|ila"


class Shape(StrEnum):
    """What a cell's digits and marks give away. The examples have "." as their mark."""

    WHOLE = auto()  # 7, 42000, 20 100
    HUNDREDS = auto()  # 500: as a column that groups its thousands would write it
    DECIMAL = auto()  # 1.5, 1.2345
    THREE_PLACES = auto()  # 0.999, 1234.567
    GROUPED = auto()  # 1,234.5 and 1,234,567: the other mark can only be grouping
    EITHER = auto()  # 1.598
    EITHER_LARGE = auto()  # 12.345
    EITHER_ROUND = auto()  # 12.500
    TEXT = auto()


EITHER = (Shape.EITHER, Shape.EITHER_LARGE, Shape.EITHER_ROUND)
OTHER_MARK = {".": ",", ",": "."}

GAPS = " \xa0\u2009\u202f'\u2019"
"""What may part a number's thousands, besides a mark."""

_EXACT = Context(prec=2 * MAX_NUMERAL)  # Not the thread's, which the calling program may round.
_EXPONENT = r"(?:[eE][-+]?[0-9]{1,3})"


def _shape_patterns(mark: str) -> list[tuple[Shape, str]]:
    point, group = f"[{mark}]", f"[{OTHER_MARK[mark]}]"
    whole = r"(?:[0-9]+|[0-9]{1,3}(?: [0-9]{3})+)"
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?:(?:{group}[0-9]{{3}})*|(?:{group}[0-9]{{2}})+){group}[0-9]{{3}}"
    )
    return [
        (Shape.EITHER_ROUND, rf"[1-9][0-9]{{0,2}}{point}[0-9]{{2}}0"),
        (Shape.EITHER, rf"[1-9]{point}[0-9]{{3}}"),
        (Shape.EITHER_LARGE, rf"[1-9][0-9]{{1,2}}{point}[0-9]{{3}}"),
        (Shape.THREE_PLACES, rf"{whole}?{point}[0-9]{{3}}"),
        (Shape.DECIMAL, rf"(?:{whole}{point}[0-9]*|{point}[0-9]+){_EXPONENT}?"),
        (Shape.GROUPED, rf"{grouped}(?:{point}[0-9]*)?"),
    ]


# The first pattern that fits wins, so those that are in doubt come before those that are not.
_SHAPES = [
    (Shape.HUNDREDS, "", r"[1-9][0-9]{2}"),
    (Shape.WHOLE, "", rf"[0-9]+{_EXPONENT}?|[0-9]{{1,3}}(?: [0-9]{{3}})+"),
    *(
        (shape, mark, pattern)
        for pair in zip(_shape_patterns("."), _shape_patterns(","), strict=True)
        for mark, (shape, pattern) in zip(".,", pair, strict=True)
    ),
]
_SHAPE = re.compile("|".join(f"({pattern})" for _, _, pattern in _SHAPES))
_SPACED = str.maketrans(dict.fromkeys(GAPS, " "))

_LETTER = r"(?:[^\W\d_]|[\u0900-\u0e7f])"  # Indic and Thai vowel signs are not letters to `re`.
_SIGN = r"[$¢£¤¥฿\u20a0-\u20c0]"
_DIGITS = rf"[.,]?[0-9](?:[0-9.,]|[{GAPS}][0-9])*+{_EXPONENT}?"
_TERM = re.compile(
    rf"(?P<minus>[-\u2212])?\+?\s*(?P<before>{_LETTER}{{0,3}}{_SIGN}|{_LETTER}{{1,4}}\.?)?\s*"
    rf"(?P<late>[-\u2212])?(?P<digits>{_DIGITS})\s*"
    rf"(?P<after>(?:{_LETTER}|{_SIGN}|%)(?:{_LETTER}|{_SIGN}|[./ ²³·]){{0,19}}"
    r"(?:(?<=[mмtMМT])[23]|100 ?(?i:km|км))?)?"
)
_QUALIFIERS = re.compile(rf"\A(?:{_BEFORE})(?![^\W\d])\s*|(?:\s*(?:{_AFTER}))+\Z", re.IGNORECASE)
_AFTER_DIGITS = re.compile(r"(?<=[0-9])(?:[.,][-\u2013]{1,2}|/-|\+(?![0-9]))")  # 500,- and 500+
_YEAR_PAIR = re.compile(r"((?:19|20)[0-9]{2}) ?[-/\u2013] ?((?:19|20)?[0-9]{2})")
_RANGE = re.compile(rf"(.*?[0-9].*?)\s*(?:{_TO})\s*(.*[0-9].*)", re.IGNORECASE)
_COMPOUND = re.compile(rf"(\D*{_DIGITS}\s*\D+?)\s*([0-9].*)")
_OTHER_DIGITS = re.compile(r"(?![0-9])\d")
_AFTER_MONEY = {Unit("", "l"): Unit("lakh"), Unit("", "m"): Unit(units.MILLION)}  # ₹5.5L, $1.2m
_ARABIC_MARKS = str.maketrans("٫٬", ".,")


class Digits(NamedTuple):
    """A run of digits and marks, and the power of ten that it counts."""

    text: str
    shape: Shape
    mark: str
    """Its decimal mark; or its only mark, if that could be either."""
    exponent: int = 0

    def decimal_mark(self, decimal: str) -> str | None:
        """The mark to read it by in a column with that decimal mark; None if it does not fit."""
        if self.shape in EITHER:
            return decimal or None
        if decimal and self.mark not in ("", decimal):
            return None
        return decimal or self.mark or "."

    def value(self, decimal: str) -> Decimal | None:
        if (mark := self.decimal_mark(decimal)) is None:
            return None
        plain = self.text.replace(OTHER_MARK[mark], "").replace(" ", "").replace(mark, ".")
        return Decimal(plain).scaleb(self.exponent, _EXACT)


class Numeral(NamedTuple):
    """A cell that is one number: `weight` times the sum of its `terms`, in `unit`."""

    terms: tuple[Digits, ...]
    unit: Unit
    weight: float = 1.0

    def value(self, decimal: str, wanted: Unit) -> float | None:
        """None if its marks do not fit `decimal`, or its unit cannot be converted."""
        conversion = units.conversion(self.unit, wanted)
        values = [value for term in self.terms if (value := term.value(decimal)) is not None]
        if conversion is None or len(values) < len(self.terms):
            return None
        exponent, factor = conversion
        total = float(reduce(_EXACT.add, values).scaleb(exponent, _EXACT)) * (self.weight * factor)
        return total if math.isfinite(total) else None


def parse_numeral(cell: str) -> Numeral | None:
    """The number that a cell is: alone, as a year pair, as a range or as a sum of multiples."""
    text = cell.strip(PADDING)
    if len(text) > MAX_NUMERAL:
        return None
    text = _QUALIFIERS.sub("", _AFTER_DIGITS.sub("", _with_ascii_digits(text)))
    return _single(text) or _year_pair(text) or _range(text) or _compound(text)


def _with_ascii_digits(text: str) -> str:
    if text.isascii():
        return text
    text = narrow(text).translate(_ARABIC_MARKS)
    return _OTHER_DIGITS.sub(lambda digit: str(unicodedata.decimal(digit[0])), text)


def _digits(text: str) -> Digits | None:
    text = text.translate(_SPACED)
    found = _SHAPE.fullmatch(text)
    return Digits(text, *_SHAPES[found.lastindex - 1][:2]) if found and found.lastindex else None


def _single(text: str) -> Numeral | None:
    """One number, as in "-£8.50", "Rs. 2.55 Lakh", "150 tys. km"."""
    found = _TERM.fullmatch(text)
    if not found or not (digits := _digits(found["digits"])):
        return None
    unit = units.parse_unit(found["after"] or "")
    if found["before"]:
        before = units.canonical(found["before"])
        is_money = units.kind_of(before) == "money"
        if is_money and unit in _AFTER_MONEY:
            unit = _AFTER_MONEY[unit]
        # Few units go before a number: "A4" and "L200" are names.
        if not (is_money or before == "km") or unit.base not in ("", before):
            return None
        unit = Unit(unit.multiplier, before)
    return Numeral((digits,), unit, -1.0 if found["minus"] or found["late"] else 1.0)


def _year_pair(text: str) -> Numeral | None:
    """The first of a build year and a model year, as in "2019/2020"."""
    found = _YEAR_PAIR.fullmatch(text)
    if found and (int(found[2]) - int(found[1])) % 100 <= 1:
        return _single(found[1])
    return None


def _range(text: str) -> Numeral | None:
    """The midpoint of "101 - 125 HP"."""
    found = _RANGE.fullmatch(text)
    if not found or not (low := _single(found[1])) or not (high := _single(found[2])):
        return None
    if low.unit.base and high.unit.base not in ("", low.unit.base):
        return None
    unit = Unit(high.unit.multiplier, high.unit.base or low.unit.base)
    shift = low.unit.exponent - unit.exponent if low.unit.multiplier else 0
    ends = (low.terms[0]._replace(exponent=shift), high.terms[0])
    # Which is larger does not hang on the decimal mark, except in "900 - 1.200".
    sizes = [end.value(_as_thousands(end)) or 0 for end in ends]
    if min(low.weight, high.weight) < 0 or sizes[0] > sizes[1]:
        return None
    return Numeral(ends, unit, 0.5)


def _compound(text: str) -> Numeral | None:
    """The sum in "1万5000km" or "1 tỷ 200 triệu"."""
    found = _COMPOUND.fullmatch(text)
    if not found or not (large := _single(found[1])) or not large.unit.multiplier:
        return None
    small = _single(found[2]) or _compound(found[2])
    if not small or small.unit.exponent >= large.unit.exponent:
        return None
    if small.unit == BARE and len(small.terms[0].text) < 3:
        return None  # In speech "1万5" is 15,000.
    shift = large.unit.exponent - small.unit.exponent
    unit = Unit(small.unit.multiplier, small.unit.base or large.unit.base)
    return Numeral((large.terms[0]._replace(exponent=shift), *small.terms), unit, large.weight)


def _as_thousands(digits: Digits) -> str:
    """The decimal mark under which a doubtful mark parts thousands."""
    return OTHER_MARK[digits.mark] if digits.shape in EITHER else ""


_RUN = rf"(?:(?<![\w.,])[0-9]{{1,3}}(?:[{GAPS}][0-9]{{3}})+(?![0-9])|[0-9]+(?:[.,][0-9]+)*)"
_UNIT_WORD = (
    rf"(?:{_LETTER}|{_SIGN}|%)+(?:[-./·](?:100 ?)?{_LETTER}+)?(?:(?<=[mм])[23²³](?![0-9]))?"
)
_LONGEST_UNIT = 20
_WITHIN_TEXT = re.compile(
    rf"({_RUN})(?: ?[-\u2013~] ?({_RUN}))?(?=[ _]?({_UNIT_WORD})?(?:\.? ({_UNIT_WORD}))?)"
)


def quantities(text: str) -> Iterator[tuple[float, str]]:
    """Each number in a text, with its base unit, or "" if none that is known follows it.

    No column decides the marks here: "4,000" is thousands, unless it is in litres.
    """
    text, end = _with_ascii_digits(text[:MAX_TEXT]), 0
    for found in _WITHIN_TEXT.finditer(text):
        if found.start() < end:
            continue  # These digits are part of a unit, as in "cm3".
        unit = _unit_after((found[3] or "")[:_LONGEST_UNIT], (found[4] or "")[:_LONGEST_UNIT])
        end = found.end(3) if unit.base else 0
        ends = [
            _value_within(run, unit)
            for run in found.group(1, 2)
            if 0 < len(run or "") <= MAX_NUMERAL
        ]
        if values := [value for value in ends if value is not None]:
            is_range = values == sorted(values)
            yield sum(values) / len(values) if is_range else values[0], unit.base


@lru_cache(maxsize=512)
def _unit_after(word: str, next_word: str) -> Unit:
    for written in (word, re.split("[-./·]", word)[0]):
        unit = units.parse_unit(written)
        if unit.multiplier and not unit.base:
            unit = Unit(unit.multiplier, units.canonical(next_word))
        if units.kind_of(unit.base):
            return unit
    # With no unit after them, the letters in "320 M Sport" and "2.0 CR" are no multipliers.
    return BARE if unit.multiplier.isascii() else Unit(unit.multiplier)


@lru_cache(maxsize=512)
def _value_within(run: str, unit: Unit) -> float | None:
    if not (digits := _digits(run)):
        return None
    value = digits.value(digits.mark if unit.base == "l" else _as_thousands(digits))
    return None if value is None else float(value.scaleb(unit.exponent, _EXACT))
