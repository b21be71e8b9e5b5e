"""One feature as a model reads it: from the value that a caller sent to a float64."""

import math
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from typing import Any, Literal, get_args

from hotset_core.batch import Value
from hotset_core.derive import Derivation
from hotset_core.derive.cells import is_missing
from hotset_core.errors import DataLossError, InvalidArgumentError, quoted
from hotset_core.schema import Feature, fold_category, number_text
from hotset_store.model.spellings import is_null_category, is_null_text, read_number, synonyms

# A category is encoded as one of these two, or as FIRST_LABEL plus its place among the labels.
NULL, UNSEEN, FIRST_LABEL = 0, 1, 2

LARGEST = sys.float_info.max

Match = Literal["folded", "exact", "whole", "hashed", "open"]
"""How a value that is not itself a label finds one.

folded  by `fold_category`, which the labels have been through already
exact   by `fold_category` of both, if that leaves one label
whole   as LightGBM reads integer codes: by dropping the fraction
hashed  as CatBoost does: the labels are hashes, of just the values that it splits on
open    no matching: this is free text, which a pickled estimator reads for itself
"""

LooseCodes = Callable[[str], int | None]
"""For an exact match: the code for a folded label, which is UNSEEN if two labels share it."""

DType = Literal["", "text", "category", "integer", "float32", "boolean", "date"]
"""The type of the column that the model was fitted on. Empty if it is float64, or unknown."""

_MATCHES, _DTYPES = get_args(Match), get_args(DType)
_BOOLEAN_SPELLINGS: dict[float | None, list[str]] = {1: ["True", "1"], 0: ["False", "0"]}
_STORED_FIELDS = (
    *("match", "unit", "key_part", "takes_null", "takes_unseen", "largest"),
    *("dtype", "optional", "column"),
)


@dataclass(slots=True)
class Input:
    """One feature of a model, and the rules that turn a caller's value into a float64."""

    name: str
    codes: Mapping[str, int] | None = None
    """Each label's code, in order; None for a number."""
    match: Match = "folded"
    unit: str = ""
    key_part: int | None = None
    takes_null: bool = True
    takes_unseen: bool = True
    largest: float = LARGEST
    dtype: DType = ""
    optional: bool = False
    """Whether a request may leave it out, which counts as null."""
    column: str = ""
    """The raw column that callers send, if that is not `name`."""
    derivation: Derivation | None = None
    """What turns the raw column's value into this feature's."""
    _loose_codes: LooseCodes | None = field(default=None, repr=False, compare=False)

    @property
    def sent_as(self) -> str:
        """The name that callers know it by, in requests, errors, warnings and explanations."""
        return self.column or self.name

    @property
    def warns(self) -> bool:
        """Whether a null or unseen value here is worth telling the caller about."""
        return self.derivation is None or self.derivation.warns

    @property
    def keeps_numbers(self) -> bool:
        """Whether a number within `largest` is its own encoding."""
        derived = self.derivation is not None and not self.derivation.keeps_numbers
        return self.codes is None and self.dtype != "boolean" and not derived

    @property
    def feature(self) -> Feature:
        """Its raw column, as callers see it."""
        derivation = self.derivation
        if derivation is not None and derivation.takes == "category":
            return Feature(self.sent_as, "category", "", self.key_part, self.optional)
        is_number = self.codes is None or derivation is not None
        kind: Literal["number", "category"] = "number" if is_number else "category"
        return Feature(self.sent_as, kind, self.unit, self.key_part, self.optional, "", derivation)

    @property
    def nbytes(self) -> int:
        size = 320 + sys.getsizeof(self.name) + 4 * (len(self.unit) + len(self.column))
        if self.derivation is not None:
            size += self.derivation.nbytes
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

    def with_codes(self, codes: Mapping[str, int], loose: LooseCodes | None) -> "Input":
        """A copy with other labels. `dataclasses.replace` takes five times as long."""
        return Input(
            *(self.name, codes, self.match, self.unit, self.key_part, self.takes_null),
            *(self.takes_unseen, self.largest, self.dtype, self.optional, self.column),
            *(self.derivation, loose),
        )

    def encode(self, value: Value) -> float:
        """A number as itself, with NaN for null; a category as its code."""
        if isinstance(value, float) and math.isinf(value):
            raise self._refusal(value, "not a finite number")
        if self.derivation is not None and value is not None and value == value:
            value = self._derive(value, self.derivation)
        if value is None or value != value:
            return self._null()
        if self.codes is None:
            return self._number(value)
        text = label_of(value)
        code = self.codes.get(text) or self._near(text, self.codes)
        if code == UNSEEN and not self.takes_unseen:
            raise self._refusal(value, "not one of the categories that this model accepts")
        return code or self._null()

    def _null(self) -> float:
        if not self.takes_null:
            raise InvalidArgumentError(
                f"feature {quoted(self.sent_as)} is null, which this model does not accept"
            )
        return math.nan if self.codes is None else NULL

    def _derive(self, value: str | float, derivation: Derivation) -> Value:
        try:
            return derivation.apply(value)
        except InvalidArgumentError as error:
            raise self._refusal(value, str(error)) from None

    def _number(self, value: str | float) -> float:
        number = read_number(value) if isinstance(value, str) else value
        if self.dtype == "boolean" and number not in (0, 1):
            raise self._refusal(value, "neither true nor false")
        if number is None:
            raise self._refusal(value, "not a number")
        if abs(number) == math.inf:
            raise self._refusal(value, "not a finite number")
        if abs(number) > self.largest:
            raise self._refusal(value, "too large for this model")
        return float(number)

    def _hashed(self, text: str, codes: Mapping[str, int]) -> int:
        spellings = [text]
        if self.dtype == "boolean":
            spellings = _BOOLEAN_SPELLINGS.get(read_number(text), spellings)
        elif self.dtype == "integer":
            spellings = [fold_category(text)]
        return next(filter(None, map(codes.get, map(hashed_label, spellings))), UNSEEN)

    def _near(self, text: str, codes: Mapping[str, int]) -> int:
        """The code for text that is not itself a label."""
        # Some models take an unseen value but no null, and that is the nearest they have.
        null = UNSEEN if self.takes_unseen and not self.takes_null else NULL
        if self.match == "open":
            return null if is_null_text(text) else UNSEEN
        if self.match == "hashed":
            return self._hashed(text, codes)
        if self.match == "whole":
            number = read_number(text)
            if number is None and is_missing(text):
                return null
            if number is None or math.isinf(number):
                raise self._refusal(text, "not a number")
            return codes.get(str(int(number)), UNSEEN)
        if self.match == "exact":
            self._loose_codes = self._loose_codes or _loosen(codes).get
        find = self._loose_codes or codes.get
        folded = fold_category(text)
        if code := find(folded) or next(filter(None, map(find, synonyms(folded))), None):
            return code
        return null if is_null_category(folded) else UNSEEN

    def _refusal(self, value: str | float, fault: str) -> InvalidArgumentError:
        shown = quoted(value) if isinstance(value, str) else str(value).removesuffix(".0")
        return InvalidArgumentError(f"feature {quoted(self.sent_as)} is {shown}, which is {fault}")

    def to_json(self) -> dict[str, object]:
        """Its entry in a model file's header, which leaves out every default."""
        plain = Input("")
        entry: dict[str, object] = {"name": self.name}
        for name in _STORED_FIELDS:
            if getattr(self, name) != getattr(plain, name):
                entry[name] = getattr(self, name)
        if self.derivation is not None:
            entry["derivation"] = self.derivation.to_json()
        if self.codes is not None:
            entry["labels"] = list(self.codes)
        return entry


def features_of(inputs: Sequence[Input]) -> tuple[Feature, ...]:
    """One feature for each raw column. It is text if any input reads it as that."""
    features: dict[tuple[str, int | None], Feature] = {}
    for wanted in inputs:
        feature = wanted.feature
        known = features.setdefault((feature.name, feature.key_part), feature)
        if (known.kind, feature.kind) == ("number", "category"):
            features[feature.name, feature.key_part] = feature
    return tuple(features.values())


def label_of(value: str | float) -> str:
    return value if isinstance(value, str) else number_text(value)


def code_labels(labels: Iterable[str]) -> dict[str, int]:
    return dict(zip(labels, count(FIRST_LABEL), strict=False))


def hashed_label(text: str) -> str:
    """What stands for a category in a model that holds only CatBoost's hash of it."""
    return f"#{_city_hash()(text.encode(errors='surrogatepass')) & 0xFFFFFFFF:08x}"


@cache
def _city_hash() -> Any:
    from clickhouse_cityhash.cityhash import CityHash64

    return CityHash64


def _loosen(codes: Mapping[str, int]) -> dict[str, int]:
    loose: dict[str, int] = {}
    for code, label in enumerate(codes, FIRST_LABEL):
        folded = fold_category(label)
        loose[folded] = UNSEEN if folded in loose else code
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


def _input_from_json(
    name: object, labels: Any = None, derivation: Any = None, **options: Any
) -> Input:
    if not isinstance(name, str) or not isinstance(labels, list | None):
        raise TypeError
    "".join(labels or ())  # Raises unless all are text.
    read = Input(name, None if labels is None else code_labels(labels), **options)
    if derivation is not None:
        read.derivation = Derivation.from_json(derivation)
    flags = read.takes_null, read.takes_unseen, read.optional
    if not (
        options.keys() <= set(_STORED_FIELDS)
        and read.match in _MATCHES
        and read.dtype in _DTYPES
        and isinstance(read.unit, str)
        and isinstance(read.column, str)
        and all(isinstance(flag, bool) for flag in flags)
        and (read.key_part is None or (isinstance(read.key_part, int) and read.key_part >= 0))
        and 0 < read.largest <= LARGEST
    ):
        raise TypeError
    return read
