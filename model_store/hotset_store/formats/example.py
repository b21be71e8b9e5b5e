"""Example rows: a few rows as a model was fitted on them, which give its columns and types."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from importlib import import_module
from typing import Any, Literal, NamedTuple

import numpy as np

from hotset_core.batch import Batch, Column, Texts
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.schema import number_text

MAX_ROWS = 10_000
"""Rows after these are ignored."""

Kind = Literal["", "text", "category", "integer", "float32", "boolean", "date"]
"""The empty kind is float64."""

NUMERIC: tuple[Kind, ...] = ("", "integer", "float32", "boolean")

TRUTH_WORDS = (("False", "True"), ("false", "true"), ("FALSE", "TRUE"))


class ColumnType(NamedTuple):
    """The type that one column had when the model was fitted."""

    kind: Kind = ""
    dtype: str = ""
    """Its exact name in NumPy or pandas, such as "int16", if known; a category's is its labels'."""
    labels: tuple[Any, ...] = ()
    """A category's labels, if known. For text that holds booleans, its false and its true."""
    ordered: bool = False


FLOAT, INTEGER, BOOLEAN = ColumnType(), ColumnType("integer"), ColumnType("boolean")
TEXT, DATE = ColumnType("text"), ColumnType("date")


@dataclass(frozen=True, slots=True)
class Example:
    """A model's columns in order, with their types and perhaps some rows."""

    types: dict[str, ColumnType]
    values: dict[str, list[Any]]
    """Plain Python values, with None for null. Empty if only the types are known."""
    exact: bool
    """False for a source that cannot tell every type from every other, such as a CSV file."""
    named: bool = True
    polars: bool = False
    """Whether the model takes a Polars frame even where pandas is installed."""
    table: Any = None
    """The user's own frame or array, if there is one."""
    complete: bool = True
    """Whether these are all of the rows that were given."""

    def __len__(self) -> int:
        return len(next(iter(self.values.values()), ()))

    def head(self, rows: int) -> "Example":
        return replace(self, values={name: each[:rows] for name, each in self.values.items()})

    def batch(self) -> Batch:
        """The rows as a caller would send them."""
        columns = {name: _column(values) for name, values in self.values.items()}
        return Batch(Texts([""], np.zeros(len(self), np.int32)), columns)


def _column(values: list[Any]) -> Column:
    if all(value is None or isinstance(value, int | float) for value in values):
        return np.array(values, np.float64)
    return Texts.of(None if value is None else as_text(value) for value in values)


def as_text(value: object) -> str:
    if isinstance(value, date):
        return value.isoformat()
    return number_text(value) if isinstance(value, float) else str(value)


def text_type(values: Sequence[Any], dtype: str = "") -> ColumnType:
    """Text, with its spelling of true and false if it holds nothing else."""
    found = set(values) - {None}
    pairs = (*TRUTH_WORDS, ("0", "1"))
    truths = next((pair for pair in pairs if found and found <= set(pair)), ())
    return ColumnType("text", dtype, truths)


def example_of(table: Any) -> Example:
    """From a pandas or Polars frame, or a two-dimensional array."""
    library = type(table).__module__.partition(".")[0]
    if library not in ("pandas", "polars", "numpy") or len(getattr(table, "shape", ())) != 2:
        raise InvalidArgumentError(
            f"the example is a {type(table).__name__}; give a pandas or Polars frame, or a "
            "two-dimensional array, as the model was fitted on"
        )
    if not all(table.shape):
        raise InvalidArgumentError("the example has no rows")
    head, count = table[:MAX_ROWS], table.shape[1]
    if library == "numpy":
        names, columns = [], [_numpy_column(column) for column in head.T]
    elif library == "pandas":
        names = [] if list(head.columns) == list(range(count)) else list(map(str, head.columns))
        columns = [_pandas_column(column) for _, column in head.items()]
    else:
        names, columns = head.columns, [_polars_column(column) for column in head]
    keys = names or [f"f{index}" for index in range(count)]
    check_names(keys)
    types, values = (dict(zip(keys, part, strict=True)) for part in zip(*columns, strict=True))
    complete = len(head) == len(table)
    return Example(types, values, True, bool(names), library == "polars", head, complete)


def check_names(names: Sequence[str]) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise InvalidArgumentError(f"the example has two columns named {quoted(name)}")
        seen.add(name)


_Typed = tuple[ColumnType, list[Any]]


def _numpy_column(column: Any) -> _Typed:
    values = [None if value != value else value for value in column.tolist()]
    return _type_of(column.dtype.kind, column.dtype.name, values), values


def _pandas_column(column: Any) -> _Typed:
    present = zip(column.tolist(), column.notna().tolist(), strict=True)
    values = [_plain(value) if known else None for value, known in present]
    dtype = column.dtype
    if dtype.name != "category":
        return _type_of(dtype.kind, str(dtype), values), values
    labels = dtype.categories
    return ColumnType("category", str(labels.dtype), tuple(labels.tolist()), dtype.ordered), values


def _polars_column(column: Any) -> _Typed:
    polars, dtype = import_module("polars"), column.dtype
    values = [None if value != value else value for value in column.to_list()]
    if dtype == polars.Enum:
        return ColumnType("category", "", tuple(dtype.categories)), values
    if dtype == polars.Categorical:
        return ColumnType("category"), values
    if dtype == polars.Datetime:
        zone = f", {dtype.time_zone}" if dtype.time_zone else ""
        return ColumnType("date", f"datetime64[{dtype.time_unit}{zone}]"), values
    if dtype.is_integer() or dtype.is_float():
        name = str(dtype).lower()
        return _type_of(name[0], name, values), values
    return _type_of("b" if dtype == polars.Boolean else "O", "", values), values


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _type_of(kind: str, dtype: str, values: list[Any]) -> ColumnType:
    """From NumPy's letter for the column's kind, or from its values if they are objects."""
    if kind in "iu":
        return ColumnType("integer", dtype)
    if kind == "f":
        return ColumnType("float32" if dtype.lower() == "float32" else "", dtype)
    if kind in "bM":
        return ColumnType("boolean" if kind == "b" else "date", dtype)
    found = {type(value) for value in values if value is not None}
    if found and all(issubclass(each, date) for each in found):
        return DATE if any(issubclass(t, datetime) for t in found) else ColumnType("date", "date")
    if found in ({bool}, {int}):
        return ColumnType("boolean" if found == {bool} else "integer", "object")
    if found and found <= {int, float}:
        return FLOAT
    return text_type([as_text(v) for v in values if v is not None], dtype if kind == "O" else "")
