"""Predicts where the type of a column is unknown and may change the answer.

Without example rows, nothing says whether the user's own code wants 500, 500.0 or "500". So it is
given each. If the answers agree, the type did not matter. If the code only looks the value up, a
wrong type is priced as a value that it has never seen, and the answer that differs from that is
the right one. Any other disagreement is an error for the row.
"""

from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_core.schema import parse_decimal
from hotset_store.formats.example import BOOLEAN, FLOAT, INTEGER, TEXT, ColumnType
from hotset_store.pickled.fields import Field
from hotset_store.pickled.frames import TRUTHS, is_whole

_Columns = Sequence[NDArray[Any]]
_Typing = tuple[ColumnType | None, ...]
_Predict = Callable[[_Columns, _Typing], Floats]
_Mask = NDArray[np.bool_]

_SPELT = ColumnType("text", "", ("False", "True"))
_LAST_RESORTS = (BOOLEAN, _SPELT)
"""Types that count only where the value is unknown as any other."""

_UNSEEN_WORD, _UNSEEN_NUMBERS = "?unseen?", ("987654321", "-987654321")
_MAX_COMBINED = 2
"""Up to this many features are tried in every combination of types; more are tried alike."""

_MAX_AGREEING_GROUPS = 8
"""Once this many groups of a batch show that integers change nothing, the rest are not tried."""


class Answers(NamedTuple):
    """Predictions, and the rows for which they rest on a guess."""

    value: Floats
    doubtful: _Mask


class _Shape(IntEnum):
    """What a value looks like, which decides the types that it could have."""

    WORD, NULL, FRACTION, WHOLE, BIT, TRUTH = range(6)


_READINGS = {
    _Shape.WORD: (TEXT,),
    _Shape.FRACTION: (TEXT, FLOAT),
    _Shape.WHOLE: (TEXT, INTEGER, FLOAT),
    _Shape.BIT: (TEXT, INTEGER, FLOAT, *_LAST_RESORTS),
    _Shape.TRUTH: (TEXT, *_LAST_RESORTS),
}


def predict_guessing(
    predict: _Predict, fields: list[Field], columns: _Columns, types: Sequence[ColumnType | None]
) -> Answers:
    """Rows go in groups of the same shapes, so that no row changes the type of another."""
    rows = len(columns[0])
    answers = Answers(np.empty(rows), np.zeros(rows, bool))
    shapes = {
        index: _shapes(columns[index])
        for index, field in enumerate(fields)
        if (field.guessed and field.role == "unknown")
        or (field.opaque and field.type and field.type.kind in ("integer", "boolean"))
    }
    numbers = [index for index, f in enumerate(fields) if f.guessed and f.role == "number"]
    for group in _groups(list(shapes.values()), rows):
        readings = [(usual,) for usual in types]
        for index, shape in shapes.items():
            if fields[index].guessed:
                readings[index] = _READINGS.get(shape[group[0]], readings[index])  # type: ignore[assignment]
        part = columns if len(group) == rows else [column[group] for column in columns]
        found = _as_floats_or_integers(predict, part, readings, tuple(types), numbers)
        answers.value[group], answers.doubtful[group] = found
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


def _as_floats_or_integers(
    predict: _Predict,
    columns: _Columns,
    readings: Sequence[_Typing],
    usual: _Typing,
    numbers: list[int],
) -> Answers:
    """`numbers` are the features that are surely numbers. Both types must give one answer."""
    rows, failure = len(columns[0]), None
    try:
        answers = _Group(predict, columns, readings, usual).answers()
    except Exception as error:
        failure, answers = error, Answers(np.empty(rows), np.zeros(rows, bool))
    whole = [is_whole(columns[index]) for index in numbers]
    for tried, group in enumerate(_groups(whole, rows)):
        if tried >= _MAX_AGREEING_GROUPS and not failure and not answers.doubtful.any():
            break
        changed = [index for index, mask in zip(numbers, whole, strict=True) if mask[group[0]]]
        options = [(INTEGER,) if i in changed else each for i, each in enumerate(readings)]
        first = tuple(INTEGER if i in changed else each for i, each in enumerate(usual))
        part = [column[group] for column in columns] if changed else []
        try:
            found = _Group(predict, part, options, first).answers() if changed else None
        except Exception:
            found = None
        if found is not None and failure:
            answers.value[group], answers.doubtful[group] = found
        elif found is not None:
            answers.doubtful[group] |= found.doubtful | ~_same(found.value, answers.value[group])
        elif failure:
            raise failure
    return answers


class _Group:
    """Rows whose values could all have the same types."""

    def __init__(
        self, predict: _Predict, columns: _Columns, readings: Sequence[_Typing], usual: _Typing
    ) -> None:
        self._predict, self._columns, self._readings = predict, columns, readings
        self._usual = tuple(
            first if first in each else each[0] for first, each in zip(usual, readings, strict=True)
        )
        self._open = [index for index, each in enumerate(readings) if len(each) > 1]
        self._replaced: dict[tuple[_Typing, int, str], Floats | None] = {}

    def answers(self) -> Answers:
        found, failures = {}, []
        for typing in dict.fromkeys([self._usual, *self._typings()]):
            try:
                found[typing] = self._predict(self._columns, typing)
            except Exception as error:
                failures.append(error)
        if not found:
            raise failures[0]
        first, *others = found.values()
        if all(_same(first, other).all() for other in others):
            return Answers(first, np.zeros(len(first), bool))
        return self._choose(found)

    def _typings(self) -> Iterator[_Typing]:
        if len(self._open) <= _MAX_COMBINED:
            yield from product(*self._readings)
            return
        for alike in TEXT, INTEGER, FLOAT, BOOLEAN:
            yield tuple(
                alike if alike in each and (usual != TEXT or _SPELT in each) else usual
                for usual, each in zip(self._usual, self._readings, strict=True)
            )

    def _choose(self, found: dict[_Typing, Floats]) -> Answers:
        """The answer of the typings under which it recognises every value that it ever does."""
        values = np.array(list(found.values()))
        recognised = np.array(
            [
                [~_same(value, self._with(typing, index, _UNSEEN_WORD)) for index in self._open]
                for typing, value in found.items()
            ]
        )
        best = (recognised == recognised.any(axis=0)).all(axis=1)
        plain = np.array([all(t[i] not in _LAST_RESORTS for i in self._open) for t in found])
        best[~plain] &= ~best[plain].any(axis=0)
        chosen = values[best.argmax(axis=0), np.arange(values.shape[1])]
        differs = ~_same(values, chosen)
        doubtful = ~best.any(axis=0) | (best & differs).any(axis=0)
        overruled = differs[plain].any(axis=0) & best[plain].any(axis=0)
        if overruled.any():
            doubtful |= overruled & ~self._only_looks_up(next(iter(found)))
        return Answers(chosen, doubtful)

    def _only_looks_up(self, typing: _Typing) -> _Mask:
        """For each row, whether all values that it has never seen get one answer."""
        alike = np.ones(len(self._columns[0]), bool)
        for index in self._open:
            word = self._with(typing, index, _UNSEEN_WORD)
            for number in _UNSEEN_NUMBERS if word is not None else ():
                alike &= _same(word, self._with(typing, index, number))  # type: ignore[arg-type]
        return alike

    def _with(self, typing: _Typing, index: int, text: str) -> Floats | None:
        """The answers if one feature held that text; None if it is refused."""
        typing = (*typing[:index], TEXT, *typing[index + 1 :])
        if (typing, index, text) not in self._replaced:
            columns = list(self._columns)
            columns[index] = np.full(len(columns[0]), text, object)
            try:
                self._replaced[typing, index, text] = self._predict(columns, typing)
            except Exception:
                self._replaced[typing, index, text] = None
        return self._replaced[typing, index, text]


def _same(first: Floats, second: Floats | None) -> _Mask:
    if second is None:
        return np.zeros(first.shape, bool)
    return np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True)
