"""Predicts where the type of a column is unknown and may change the answer.

Without example rows, nothing says whether the user's own code wants 500, 500.0 or "500". So it is
given each, and `readings.py` chooses among its answers.
"""

from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Rows
from hotset_core.schema import parse_decimal
from hotset_store.formats.example import FLOAT, INTEGER, TEXT, ColumnType
from hotset_store.pickled.fields import Field
from hotset_store.pickled.frames import TRUTHS, is_whole
from hotset_store.pickled.readings import (
    LAST_RESORTS,
    Answers,
    Columns,
    Predict,
    Readings,
    Types,
    same,
)

_MAX_AGREEING_GROUPS = 8
"""Once this many groups of a batch show that integers change nothing, the rest are not tried."""


class _Shape(IntEnum):
    """What a value looks like, which decides the types that it could have."""

    WORD, NULL, FRACTION, WHOLE, BIT, TRUTH = range(6)


_OPTIONS: dict[int, Types] = {
    _Shape.WORD: (TEXT,),
    _Shape.FRACTION: (TEXT, FLOAT),
    _Shape.WHOLE: (TEXT, INTEGER, FLOAT),
    _Shape.BIT: (TEXT, INTEGER, FLOAT, *LAST_RESORTS),
    _Shape.TRUTH: (TEXT, *LAST_RESORTS),
}


class Guesser:
    """Calls one estimator with each type that its features may have, until one is proven."""

    def __init__(self, fields: list[Field], types: Sequence[ColumnType | None]) -> None:
        self._usual = tuple(types)
        guessed = {index: field for index, field in enumerate(fields) if field.guessed}
        self._free = [index for index, field in guessed.items() if field.role == "unknown"]
        self._numbers = [index for index, field in guessed.items() if field.role == "number"]
        self._integers = [
            index
            for index, field in enumerate(fields)
            if field.opaque and field.type and field.type.kind in ("integer", "boolean")
        ]
        self._proven: dict[tuple[int, int], Types] = {}
        """By feature and shape. Each is a fact about the estimator, so threads may share it."""

    def __call__(self, predict: Predict, columns: Columns) -> Answers:
        """Rows go in groups of the same shapes, so that no row changes the type of another."""
        rows = len(columns[0])
        answers = Answers(np.empty(rows), np.zeros(rows, bool))
        shapes = {index: _shapes(columns[index]) for index in (*self._free, *self._integers)}
        for group in _groups(list(shapes.values()), rows):
            part = columns if len(group) == rows else [column[group] for column in columns]
            shared = {index: int(shapes[index][group[0]]) for index in self._free}
            answers.value[group], answers.doubtful[group] = self._compare(predict, part, shared)
        return answers

    def _compare(self, predict: Predict, columns: Columns, shapes: dict[int, int]) -> Answers:
        """What is surely a number must give one answer as a float and as an integer, or fail."""
        rows, failure = len(columns[0]), None
        try:
            answers = self._read(predict, columns, shapes, [])
        except Exception as error:
            failure, answers = error, Answers(np.empty(rows), np.zeros(rows, bool))
        whole = {index: is_whole(columns[index]) for index in self._numbers}
        for tried, group in enumerate(_groups(list(whole.values()), rows)):
            if tried >= _MAX_AGREEING_GROUPS and not failure and not answers.doubtful.any():
                break
            found = None
            if integers := [index for index, mask in whole.items() if mask[group[0]]]:
                with suppress(Exception):
                    found = self._read(predict, [each[group] for each in columns], shapes, integers)
            if found is not None and failure:
                answers.value[group], answers.doubtful[group] = found
            elif found is not None:
                answers.doubtful[group] |= found.doubtful | ~same(found.value, answers.value[group])
            elif failure:
                raise failure
        return answers

    def _read(
        self, predict: Predict, columns: Columns, shapes: dict[int, int], integers: list[int]
    ) -> Answers:
        options: list[Types] = [
            (INTEGER if i in integers else t,) for i, t in enumerate(self._usual)
        ]
        for index, shape in shapes.items():
            options[index] = self._proven.get((index, shape)) or _OPTIONS.get(shape, options[index])
        readings = Readings(predict, columns, options, self._usual)
        answers = readings.answers()
        self._proven.update({(i, shapes[i]): types for i, types in readings.proven.items()})
        return answers


def _shapes(column: NDArray[Any]) -> NDArray[np.uint8]:
    if column.dtype != object:
        return is_whole(column).astype(np.uint8)
    known = {value: _shape(value) for value in set(column.tolist())}
    return np.array([known[value] for value in column.tolist()], np.uint8)


def _shape(value: object) -> _Shape:
    if value is None or value != value:
        return _Shape.NULL
    text = str(value).lower()
    if text in TRUTHS:
        return _Shape.BIT if text.isdigit() else _Shape.TRUTH
    if (number := parse_decimal(text)) is None:
        return _Shape.WORD
    return _Shape.WHOLE if abs(number) < 2**53 and number.is_integer() else _Shape.FRACTION


def _groups(keys: list[NDArray[Any]], rows: int) -> list[Rows]:
    """The rows that agree in every key, largest group first."""
    if not keys or rows == 1:
        return [np.arange(rows)]
    _, places, sizes = np.unique(keys, return_inverse=True, return_counts=True, axis=1)
    groups = np.split(np.argsort(places.ravel(), kind="stable"), np.cumsum(sizes)[:-1])
    return sorted(groups, key=len, reverse=True)
