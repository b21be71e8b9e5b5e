"""Gives each column the type that the estimator was fitted on, in a frame or an array.

A column arrives as float64 if it is a number, and otherwise as objects, with NaN or None for null.
"""

from collections.abc import Mapping
from datetime import datetime
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.schema import parse_decimal
from hotset_store.formats.example import NUMERIC, ColumnType
from hotset_store.pickled.sklearn_internals import is_null

Table = Mapping[str, tuple[NDArray[Any], ColumnType | None]]
"""Each column after `cast`, with its type."""

TRUTHS = {"false": 0, "true": 1, "0": 0, "1": 1}

NEEDS_PANDAS = "it needs pandas, which is not installed: pip install pandas"


@cache
def frame_library() -> str:
    return "pandas" if find_spec("pandas") else "polars"


def cast(name: str, column: NDArray[Any], wanted: ColumnType | None) -> NDArray[Any]:
    """As far as NumPy can hold the type. Integers stay floats if any is null or has a fraction."""
    if wanted is None or wanted.kind == "category":
        return column
    if wanted.kind in NUMERIC:
        numbers = _numbers(name, column)
        if wanted.kind == "float32":
            return numbers.astype(np.float32)
        if wanted.kind and is_whole(numbers).all():
            narrow = numbers.astype(numpy_type(wanted))
            return narrow if (narrow == numbers).all() else numbers.astype(np.int64)
        return numbers
    values = column.tolist()
    if wanted.kind == "date":
        values = [None if is_null(v) else _date(name, v, wanted.dtype) for v in values]
    elif wanted.labels:
        spelt = {word: wanted.labels[truth] for word, truth in TRUTHS.items()}
        values = [spelt.get(v.lower(), v) if isinstance(v, str) else v for v in values]
    return np.array(values, object)


def numpy_type(wanted: ColumnType) -> np.dtype[Any]:
    """Of a column of integers or booleans, which pandas may spell "Int16" or "int16[pyarrow]"."""
    name = wanted.dtype.lower().partition("[")[0]
    return np.dtype(bool if wanted.kind == "boolean" else name if "int" in name else np.int64)


def is_whole(numbers: Floats) -> NDArray[np.bool_]:
    whole: NDArray[np.bool_] = (np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))
    return whole


def codes(column: NDArray[Any], wanted: ColumnType) -> Floats:
    """Each value's place among the labels, or NaN."""
    places = {label: place for place, label in enumerate(wanted.labels)}
    return np.fromiter(map(places.get, column.tolist(), repeat(np.nan)), np.float64, len(column))


def _numbers(name: str, column: NDArray[Any]) -> Floats:
    if column.dtype != object:
        return column
    return np.array([_number(name, v) if isinstance(v, str) else v for v in column], np.float64)


def _number(name: str, text: str) -> float:
    number = TRUTHS.get(text.lower(), parse_decimal(text))
    if number is None:
        raise InvalidArgumentError(f"feature {quoted(name)} is {quoted(text)}, not a number")
    return number


def _date(name: str, text: str, dtype: str) -> object:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InvalidArgumentError(
            f"feature {quoted(name)} is {quoted(text)}, which is not a date such as 2020-03-31"
        ) from None
    if dtype == "date":
        return moment.date()
    return moment if "," in dtype else moment.replace(tzinfo=None)


def pandas_frame(table: Table) -> Any:
    pandas = import_module("pandas")
    columns = {name: _pandas_column(pandas, *typed) for name, typed in table.items()}
    return pandas.DataFrame(columns, copy=True)  # The user's steps may write to it.


def _pandas_column(pandas: Any, column: NDArray[Any], wanted: ColumnType | None) -> Any:
    kind, dtype = (wanted.kind, wanted.dtype) if wanted else ("", "")
    if wanted is not None and kind == "category":
        labels = pandas.Index(wanted.labels, dtype=dtype if "int" in dtype.lower() else None)
        places = np.nan_to_num(codes(column, wanted), nan=-1).astype(int)
        return pandas.Categorical.from_codes(places, labels, wanted.ordered)
    if kind == "date" and dtype != "date":
        return pandas.Series(column.tolist(), dtype=dtype or "datetime64[us]")
    if column.dtype == object:
        # Left to itself, pandas makes text a type of its own, in which None becomes NaN.
        own = kind == "text" and dtype.startswith("str")
        if dtype == "str" and pandas.__version__ < "3":
            own = False  # There, this would turn a null into "nan".
        return pandas.Series(column, dtype=dtype if own else object, copy=False)
    if dtype[:1].isupper() or dtype in ("boolean", "object") or "[" in dtype:
        try:
            return pandas.Series(column).astype(dtype)
        except (TypeError, ValueError):  # A fraction, or too large a number, for its integers.
            return column
    return column


def polars_frame(table: Table) -> Any:
    polars = import_module("polars")
    return polars.DataFrame([_polars_column(polars, name, *typed) for name, typed in table.items()])


def _polars_column(polars: Any, name: str, column: NDArray[Any], wanted: ColumnType | None) -> Any:
    if wanted is not None and wanted.kind == "category":
        labels = polars.Enum(list(map(str, wanted.labels)))
        return polars.Series(name, np.nan_to_num(codes(column, wanted), nan=-1)).replace_strict(
            dict(enumerate(labels.categories)), default=None, return_dtype=labels
        )
    if column.dtype != object:
        return polars.Series(name, column, nan_to_null=wanted is not None)
    values = [None if is_null(value) else value for value in column.tolist()]
    is_text = wanted is not None and wanted.kind == "text"
    return polars.Series(name, values, polars.String if is_text else None, strict=False)
