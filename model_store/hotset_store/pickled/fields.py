"""The columns that an estimator takes, and what is known of each."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.schema import number_text
from hotset_store.formats.example import FLOAT, ColumnType
from hotset_store.model.inputs import Input, Match, code_labels

ASK_FOR_EXAMPLE = (
    "give a few rows as it was fitted on them: `hotset import --example FILE`, "
    "`hotset.publish(..., example=frame)`, or an example.csv or example.parquet in its folder"
)
ASK_FOR_TYPED_EXAMPLE = (
    "give example rows that keep their types: `hotset.publish(..., example=frame)`, or a Parquet "
    "file as `hotset import --example FILE` or as example.parquet in its folder"
)

_MATCHES: dict[str, Match] = {"whole": "whole", "hash": "hashed"}


@dataclass(slots=True)
class Field:
    """One column of what the estimator was fitted on."""

    name: str
    role: Literal["unused", "number", "category", "unknown"] = "unused"
    """Unknown if it travels as free text, to code that might want numbers or might want text."""
    categories: tuple[Any, ...] = ()
    null: float | None = np.nan
    given: ColumnType | None = None
    """Its type in the example, if there is one."""
    type: ColumnType | None = None
    """What it is cast to. None unless an example, the estimator or a trial has shown that."""
    opaque: bool = False
    """Whether code that Hotset does not know reads it, so that its type may matter."""
    usual: ColumnType = FLOAT
    """While its type is guessed: one with which a trial row was answered."""
    hint: ColumnType | None = None
    """If opaque: the labels of a column that has the same name, further on."""
    coded_by: Literal["", "pandas", "whole", "hash"] = ""
    """Set if a booster encodes it: from a pandas categorical, whole numbers, or its hash."""
    place: int = -1
    """Its place among that booster's columns."""
    scaled_in: Literal["", "float32", "float64", "either", "rounded"] = ""
    """What its scaler shows of the precision that it was fitted in. See `precision.py`."""
    scaling: tuple[float, float] | None = None
    """What a StandardScaler subtracts from it, and then divides it by."""
    span: tuple[float, float] | None = None
    """Its lowest and highest value in training, if the estimator records them."""

    @property
    def guessed(self) -> bool:
        return self.opaque and self.type is None and self.role != "category"

    def as_input(self) -> Input:
        dtype = self.type.kind if self.type else ""
        if self.role == "unknown":
            return Input(self.name, {}, "open", dtype=dtype)
        if self.role != "category":
            return Input(self.name, dtype=dtype)
        codes = code_labels(map(_label, self.categories))
        if len(codes) < len(self.categories):
            raise InvalidArgumentError(f"two categories of {quoted(self.name)} are written alike")
        return Input(self.name, codes, _MATCHES.get(self.coded_by, "exact"), dtype=dtype)

    def unseen_value(self) -> str | int:
        """A value of the right type that is none of the categories."""
        if any(isinstance(category, str) for category in self.categories):
            return "?" * (1 + max(len(str(category)) for category in self.categories))
        numbers = [abs(c) for c in self.categories if isinstance(c, int | float)]
        return 2 * int(max(numbers, default=0)) + 2

    def take_as_categorical(self, column: ColumnType) -> None:
        self.role, self.type = "category", column
        self.categories = tuple(dict.fromkeys([*self.categories, *column.labels]))


@dataclass(slots=True)
class Signature:
    """The columns that an estimator was fitted on, in order, and what held them."""

    fields: list[Field]
    named: bool
    """Whether it takes a frame rather than an array."""
    polars: bool = False
    borrowed: bool = False
    """Whether the names are a later step's, which may have been derived from others."""

    @property
    def used(self) -> list[Field]:
        """What callers send. A column that the estimator drops is not asked for."""
        return [field for field in self.fields if field.role != "unused"]


def _label(category: object) -> str:
    return number_text(category) if isinstance(category, float) else str(category)
