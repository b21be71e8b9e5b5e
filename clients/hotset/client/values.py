"""Python's values as the numbers, text and nulls that a request can hold."""

import math
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from numbers import Integral, Real

import numpy as np

from hotset_core.batch import Value
from hotset_core.errors import InvalidArgumentError, quoted

Features = Mapping[str, object]

_LARGEST_EXACT_INTEGER = 2**53
"""A larger one travels as text, since it may be a category's label and a float would round it."""


def feature_values(features: Features) -> dict[str, Value]:
    return {
        checked_text(name, "a feature's name"): _value(name, item)
        for name, item in features.items()
    }


def checked_text(item: object, what: str) -> str:
    if not isinstance(item, str):
        raise InvalidArgumentError(f"{what} is {quoted(repr(item))}, which is not text")
    try:
        item.encode()
    except UnicodeEncodeError:
        raise InvalidArgumentError(f"{what} is {quoted(item)}, which is not Unicode") from None
    return item


def _value(name: str, item: object) -> Value:
    if isinstance(item, str):
        return checked_text(item, name)
    if isinstance(item, float | int | Real | Decimal | np.bool_):
        return _number(name, item)
    if item is None or type(item).__name__ in ("NAType", "NaTType"):  # pandas' nulls
        return None
    if isinstance(item, date):
        return item.isoformat()
    if isinstance(item, np.datetime64):
        return None if np.isnat(item) else str(item)
    raise InvalidArgumentError(f"{name} is a {type(item).__name__}; give a number, text or None")


def _number(name: str, item: float | Real | Decimal | np.bool_) -> Value:
    try:
        # By way of its shortest decimal, as an FP32 tensor is read: 1.6 stays 1.6.
        number = float(str(item) if isinstance(item, np.float32 | np.float16) else item)
    except OverflowError:
        raise InvalidArgumentError(f"{name} is too large to be a number") from None
    if abs(number) >= _LARGEST_EXACT_INTEGER and isinstance(item, Integral):
        return str(item)
    return None if math.isnan(number) else number
