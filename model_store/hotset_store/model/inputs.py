"""One feature as a model reads it: from the value that a caller sent to a float64."""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import count
from typing import Any, Literal

from hotset_core.batch import Value
from hotset_core.errors import DataLossError, InvalidArgumentError, quoted
from hotset_core.schema import Feature, fold_category, number_text, parse_decimal

# A category is encoded as one of these two, or as FIRST_LABEL plus its place among the labels.
NULL, UNSEEN, FIRST_LABEL = 0, 1, 2

LARGEST = sys.float_info.max

Match = Literal["folded", "exact", "whole", "open"]
"""How a value that is not itself a label finds one.

folded  by `fold_category`, which the labels have been through already
exact   by `fold_category` of both, if that leaves one label
whole   as LightGBM reads integer codes: by dropping the fraction
open    no matching: this is free text, which a pickled estimator reads for itself
"""

_MATCHES = ("folded", "exact", "whole", "open")
# Either may be a real category, so only a model that has no such label reads it as null.
_NULL_WORDS = ("na", "none")
_BOOLEANS = {"true": "1", "false": "0"}


@dataclass(slots=True)
class Input:
    """One feature of a model, and the rules that turn a caller's value into a float64."""

    name: str
    codes: dict[str, int] | None = None
    """Each label's code, in order; None for a number."""
    match: Match = "folded"
    unit: str = ""
    key_part: int | None = None
    takes_null: bool = True
    takes_unseen: bool = True
    largest: float = LARGEST
    _loose_codes: dict[str, int] | None = field(default=None, repr=False, compare=False)

    @property
    def feature(self) -> Feature:
        kind: Literal["number", "category"] = "number" if self.codes is None else "category"
        return Feature(self.name, kind, self.unit, self.key_part)

    @property
    def nbytes(self) -> int:
        size = 256 + sys.getsizeof(self.name) + 4 * len(self.unit)
        if codes := self.codes:
            # Each label has an int, and a string that the allocator rounds up. Folding can
            # lengthen a character that is not ASCII.
            text = "".join(codes)
            strings = (
                len(text) + 64 * len(codes) if text.isascii() else 12 * len(text) + 96 * len(codes)
            )
            table = sys.getsizeof(codes) + strings + 32 * len(codes)
            size += 2 * table + 256 if self.match == "exact" else table  # See `_loose_codes`.
        return size

    def encode(self, value: Value) -> float:
        """A number as itself, with NaN for null; a category as its code."""
        if value is None or value != value:
            if not self.takes_null:
                raise InvalidArgumentError(
                    f"feature {quoted(self.name)} is null, which this model does not accept"
                )
            return math.nan if self.codes is None else NULL
        if self.codes is None:
            return self._number(value)
        if not isinstance(value, str) and math.isinf(value):
            raise self._refusal(value, "not a finite number")
        text = label_of(value)
        code = self.codes.get(text) or self._near(text, self.codes)
        if code == NULL:
            return self.encode(None)
        if code == UNSEEN and not self.takes_unseen:
            raise self._refusal(value, "not one of the categories that this model accepts")
        return code

    def _number(self, value: str | float) -> float:
        number = parse_decimal(value) if isinstance(value, str) else value
        if number is None:
            raise self._refusal(value, "not a number")
        if abs(number) == math.inf:
            raise self._refusal(value, "not a finite number")
        if abs(number) > self.largest:
            raise self._refusal(value, "too large for this model")
        return float(number)

    def _near(self, text: str, codes: dict[str, int]) -> int:
        if self.match == "open":
            return UNSEEN
        if self.match == "whole":
            number = parse_decimal(text)
            if number is None or math.isinf(number):
                raise self._refusal(text, "not a number")
            return codes.get(str(int(number)), UNSEEN)
        if self.match == "exact":
            codes = self._loose_codes = self._loose_codes or _loosen(codes)
        folded = fold_category(text)
        return codes.get(folded, NULL if folded in _NULL_WORDS else UNSEEN)

    def _refusal(self, value: str | float, fault: str) -> InvalidArgumentError:
        shown = quoted(value) if isinstance(value, str) else str(value).removesuffix(".0")
        return InvalidArgumentError(f"feature {quoted(self.name)} is {shown}, which is {fault}")

    def to_json(self) -> dict[str, object]:
        """Its entry in a model file's header, which leaves out every default."""
        plain = Input("")
        entry: dict[str, object] = {"name": self.name}
        for name in ("match", "unit", "key_part", "takes_null", "takes_unseen", "largest"):
            if getattr(self, name) != getattr(plain, name):
                entry[name] = getattr(self, name)
        if self.codes is not None:
            entry["labels"] = list(self.codes)
        return entry


def label_of(value: str | float) -> str:
    return value if isinstance(value, str) else number_text(value)


def code_labels(labels: Iterable[str]) -> dict[str, int]:
    return dict(zip(labels, count(FIRST_LABEL), strict=False))


def _loosen(codes: dict[str, int]) -> dict[str, int]:
    """Codes by folded label. A spelling that two labels share stands for neither."""
    loose: dict[str, int] = {}
    for label, code in codes.items():
        folded = fold_category(label)
        loose[folded] = UNSEEN if folded in loose else code
    if loose.keys() <= _BOOLEANS.keys():  # Booleans travel as numbers.
        loose |= {_BOOLEANS[word]: code for word, code in loose.items()}
    return loose


def inputs_from_json(entries: Any) -> list[Input]:
    """The inputs that a header lists, validated. Raises DataLossError for a malformed list."""
    try:
        inputs = [_input_from_json(**entry) for entry in entries]
    except TypeError:
        inputs = []
    if not inputs:
        raise DataLossError("its header does not list features properly")
    return inputs


def _input_from_json(name: object, labels: Any = None, **options: Any) -> Input:
    if not isinstance(name, str):
        raise TypeError
    read = Input(name, None if labels is None else code_labels(labels), **options)
    "".join(labels or ())  # Raises unless all are text.
    if options and not (
        read.match in _MATCHES
        and isinstance(read.unit, str)
        and (read.key_part is None or (isinstance(read.key_part, int) and read.key_part >= 0))
        and 0 < read.largest <= LARGEST
        and read._loose_codes is None
    ):
        raise TypeError
    return read
