"""The derivations that a model can store. A new one is a class here, and a name in `_RULES`."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, fields
from itertools import islice
from typing import Any, ClassVar, Literal

from hotset_core.derive import cells, dates, units
from hotset_core.derive.numerals import EITHER, Numeral, parse_numeral, quantities
from hotset_core.errors import DataLossError, InvalidArgumentError

Cell = float | str | None

TRUTH = {"true": 1.0, "false": 0.0}

_YEAR_WORD = re.compile(r"(?:19|20)\d\d(?:款|年|/\d+)?")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)*")


@dataclass(frozen=True, kw_only=True)
class Derivation(ABC):
    """A rule that computes one input of a model from the raw cell that a caller sends."""

    takes: ClassVar[Literal["number", "category"]] = "category"
    """The kind of feature that callers see."""

    warns: bool = True
    """Whether a result that is missing or unseen deserves a warning about the column."""

    @property
    def keeps_numbers(self) -> bool:
        """Whether `apply` returns every float as it is."""
        return False

    @property
    def nbytes(self) -> int:
        return 512 + 8 * len(repr(self))

    def apply(self, value: Cell) -> Cell:
        """None if the value is missing. Only `Number` refuses a cell, by InvalidArgumentError."""
        if isinstance(value, str):
            return None if cells.is_missing(value) else self._read(value)
        if value is None or math.isnan(value):
            return None
        return self._read(repr(float(value)).removesuffix(".0"))

    @abstractmethod
    def _read(self, text: str) -> Cell: ...

    def to_json(self) -> dict[str, Any]:
        """Its entry in a model file's header, which leaves out every default."""
        entry: dict[str, Any] = {"rule": type(self).__name__.lower()}
        for field in fields(self):
            if (value := getattr(self, field.name)) != field.default:
                entry[field.name] = list(value) if isinstance(value, tuple) else value
        return entry

    @staticmethod
    def from_json(entry: Any) -> "Derivation":
        try:
            rule = _RULES[entry["rule"]]
            defaults = {field.name: field.default for field in fields(rule)}
            given = {name: value for name, value in entry.items() if name != "rule"}
            return rule(**{name: _like(defaults[name], value) for name, value in given.items()})
        except (KeyError, TypeError, ValueError):
            raise DataLossError(
                "a feature is derived by a rule that is damaged, or from a newer Hotset"
            ) from None


@dataclass(frozen=True, kw_only=True)
class Number(Derivation):
    """The whole cell as one number in `unit`: "1.5 Lakh km", "101 - 125 HP", "2019/2020"."""

    takes = "number"

    unit: str = ""
    decimal: str = ""
    """The decimal mark of the training column, if any of its cells needed one to be chosen."""
    doubtful: str = ""
    """The marks that those cells had: "." for 12.500, whichever way it was read."""
    in_full_above: float = 0.0
    """If `unit` has a multiplier: a bare number above this is written in full. 0 for none."""
    junk: tuple[str, ...] = ()
    """Outlines of the unreadable cells that training took as missing, and so does this."""
    any_junk: bool = False
    """Set if training met too many kinds to list. Then every unreadable cell is missing."""

    def __post_init__(self) -> None:
        if self.decimal not in ("", ".", ","):
            raise ValueError(self.decimal)

    @property
    def keeps_numbers(self) -> bool:
        return not self.in_full_above

    def apply(self, value: Cell) -> float | None:
        if isinstance(value, str):
            return self._read(value)
        return None if value is None or math.isnan(value) else self._rescaled(value)

    def excuses(self, text: str) -> bool:
        """Whether an unreadable cell is like those that training took as missing."""
        return self.any_junk or cells.outline(text) in self.junk

    def _read(self, text: str) -> float | None:
        numeral, unit = parse_numeral(text), units.parse_unit(self.unit)
        is_bare = numeral is not None and numeral.unit == units.BARE
        if numeral and (value := numeral.value(self._decimal_for(numeral), unit)) is not None:
            return self._rescaled(value) if is_bare else value
        if (truth := TRUTH.get(text.lower())) is not None:
            return truth
        if cells.is_missing_number(text) or cells.outline(text) in self.junk:
            return None
        # A program may send "1.6" to a model whose training file wrote "1,6".
        plain = "." if is_bare and "," not in text else ""
        if numeral and (value := numeral.value(plain, unit)) is not None:
            return self._rescaled(value) if is_bare else value
        if self.any_junk:
            return None
        raise InvalidArgumentError(f"not a number in {self.unit}" if self.unit else "not a number")

    def _decimal_for(self, numeral: Numeral) -> str:
        """Training on "12.500" as thousands does not show that "12,500" is twelve and a half."""
        in_doubt = any(term.shape in EITHER and term.mark == self.decimal for term in numeral.terms)
        unproven = in_doubt and self.decimal not in self.doubtful and not numeral.unit.multiplier
        return "" if unproven else self.decimal

    def _rescaled(self, bare: float) -> float:
        if self.in_full_above and bare > self.in_full_above:
            return bare / 10.0 ** units.parse_unit(self.unit).exponent
        return bare


@dataclass(frozen=True, kw_only=True)
class Quantity(Derivation):
    """One of the numbers in a text: in "4 cyl, 2.2 L", the first that converts to "l" is 2.2."""

    unit: str = ""
    """Empty for the numbers that have no known unit."""
    place: int = 0
    """Which of the numbers that qualify, counted from 0."""
    any_unit: bool = False
    """Whether every number qualifies. One that cannot be converted is taken as it is."""

    def _read(self, text: str) -> float | None:
        return self.pick(quantities(text))

    def pick(self, found: Iterable[tuple[float, str]]) -> float | None:
        """As `apply`, from a text's `quantities`."""
        values = (
            value * (factor or 1.0)
            for value, unit in found
            if (factor := self._factor(unit)) or self.any_unit
        )
        return next(islice(values, self.place, None), None)

    def _factor(self, unit: str) -> float | None:
        return units.factor(unit, self.unit) if bool(unit) == bool(self.unit) else None


@dataclass(frozen=True, kw_only=True)
class Letters(Derivation):
    """What is left of a text without its numbers: "t" for "2.0T", and "#" for "2.0"."""

    def _read(self, text: str) -> str:
        return self.pick(text)

    def pick(self, text: str) -> str:
        """As `apply`, for a text that is not missing."""
        return " ".join(cells.words(_NUMBER.sub(" ", text[: cells.MAX_TEXT]))) or "#"


@dataclass(frozen=True, kw_only=True)
class Year(Derivation):
    """The year in a title, or a date as a year with its month as the fraction."""

    months: bool = False

    def _read(self, text: str) -> float | None:
        return dates.year_in(text, months=self.months)


@dataclass(frozen=True, kw_only=True)
class Words(Derivation):
    """A title's leading words, years aside: two of "2015 Maruti Swift VDI" are "maruti swift"."""

    count: int = 1

    def _read(self, text: str) -> str | None:
        return self.pick(cells.words(text))

    def pick(self, words: list[str]) -> str | None:
        """As `apply`, from a text's `words`."""
        named = (word for word in words if word[0] > "2" or not _YEAR_WORD.fullmatch(word))
        return " ".join(islice(named, self.count)) or None


@dataclass(frozen=True, kw_only=True)
class Keyword(Derivation):
    """1 if a text has this word, and 0 if not."""

    word: str = ""

    def _read(self, text: str) -> float:
        if text.isascii() and self.word not in text[: cells.MAX_TEXT].lower():
            return 0.0  # Far cheaper than splitting, and the usual case.
        return float(self.word in cells.words(text))


@dataclass(frozen=True, kw_only=True)
class Items(Derivation):
    """How many items a list has, such as a car's equipment."""

    def _read(self, text: str) -> float:
        return 1.0 + sum(map(text.count, ",;|、，"))  # noqa: RUF001


_RULES: dict[str, type[Derivation]] = {
    rule.__name__.lower(): rule for rule in (Number, Quantity, Letters, Year, Words, Keyword, Items)
}
_LARGEST_COUNT = 1000


def _like(default: object, value: Any) -> Any:
    """A field's value from JSON, which must be of the same type as its default."""
    if isinstance(default, tuple) and isinstance(value, list):
        return tuple(_like("", item) for item in value)
    if type(value) is not type(default) or (
        type(value) is int and not 0 <= value <= _LARGEST_COUNT
    ):
        raise TypeError
    return value
