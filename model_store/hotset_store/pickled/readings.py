"""Chooses among the answers that an estimator gives when the same rows are given other types.

If the answers agree, the type did not matter. If its code only looks a value up, a wrong type is
priced as a value that it has never seen, and the answer that differs from that is the right one.
Any other disagreement leaves the row in doubt.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_store.formats.example import BOOLEAN, FLOAT, INTEGER, TEXT, ColumnType

Columns = Sequence[NDArray[Any]]
Types = tuple[ColumnType | None, ...]
Predict = Callable[[Columns, Types], Floats]
"""Predictions for some columns, each cast to its type."""

_Mask = NDArray[np.bool_]

SPELT_OUT = ColumnType("text", "", ("False", "True"))
LAST_RESORTS = (BOOLEAN, SPELT_OUT)
"""Types that count only where the value is unknown as any other."""

_UNSEEN_WORD, _UNSEEN_NUMBERS = "?unseen?", ("987654321", "-987654321")
_MAX_COMBINED = 2
"""Up to this many features are tried in every combination of types; more are tried alike."""


class Answers(NamedTuple):
    """Predictions, and the rows for which they rest on a guess."""

    value: Floats
    doubtful: _Mask


class Readings:
    """Some rows, and for each feature the types that its values in them could have."""

    def __init__(
        self, predict: Predict, columns: Columns, options: Sequence[Types], usual: Types
    ) -> None:
        self._predict, self._columns, self._options = predict, columns, options
        self._usual = tuple(
            first if first in each else each[0] for first, each in zip(usual, options, strict=True)
        )
        self._open = [index for index, each in enumerate(options) if len(each) > 1]
        self._found: dict[Types, Floats] = {}
        self._failures: list[Exception] = []
        self._replaced: dict[tuple[Types, int, str], Floats | None] = {}
        self.proven: dict[int, Types] = {}
        """After `answers`: for some features, the only types in which their values were known."""

    def answers(self) -> Answers:
        """Raises what the estimator did, if it refuses every type."""
        for typing in dict.fromkeys([self._usual, *self._typings()]):
            self._try(typing)
        if not self._found:
            raise self._failures.pop(0)
        first, *others = self._found.values()
        if all(same(first, other).all() for other in others):
            return Answers(first, np.zeros(len(first), bool))
        if len(self._open) > _MAX_COMBINED:
            self._try(self._best_of_each())
        return self._choose()

    def _try(self, typing: Types) -> None:
        try:
            if typing not in self._found:
                self._found[typing] = self._predict(self._columns, typing)
        except Exception as error:
            self._failures.append(error.with_traceback(None))

    def _typings(self) -> Iterator[Types]:
        if len(self._open) <= _MAX_COMBINED:
            yield from product(*self._options)
            return
        for alike in TEXT, INTEGER, FLOAT, BOOLEAN:
            yield tuple(
                alike if alike in each and (usual != TEXT or SPELT_OUT in each) else usual
                for usual, each in zip(self._usual, self._options, strict=True)
            )

    def _known(self) -> _Mask:
        """By typing, open feature and row: whether the answer is not that for an unseen value."""
        return np.array(
            [
                [~same(value, self._with(typing, index, _UNSEEN_WORD)) for index in self._open]
                for typing, value in self._found.items()
            ]
        )

    def _best_of_each(self) -> Types:
        typings, best = list(self._found), self._known().sum(axis=2).argmax(axis=0)
        chosen = {i: typings[place][i] for i, place in zip(self._open, best, strict=True)}
        return tuple(chosen.get(index, usual) for index, usual in enumerate(self._usual))

    def _choose(self) -> Answers:
        """The answer of the typings under which it knows every value that it knows under any."""
        typings, values = list(self._found), np.array(list(self._found.values()))
        known = self._known()
        plain = np.array([all(t[i] not in LAST_RESORTS for i in self._open) for t in typings])
        best = (known == known.any(axis=0)).all(axis=1)
        best[~plain] &= ~best[plain].any(axis=0)
        chosen = values[best.argmax(axis=0), np.arange(values.shape[1])]
        differs = ~same(values, chosen)
        doubtful = ~best.any(axis=0) | (best & differs).any(axis=0)

        overruled = differs[plain].any(axis=0) & best[plain].any(axis=0)
        looked_up = {}
        for place, index in enumerate(self._open):
            types = [typing[index] for typing in typings]
            if BOOLEAN in types and not {INTEGER, FLOAT} & set(types):
                # Code that takes a boolean and no number is no parser of numbers.
                doubtful |= (differs & known[:, place])[types.index(BOOLEAN)]
            decided = known[:, place].any(axis=0) & ~known[:, place].all(axis=0)
            if decided.any():
                only_looks_up = self._only_looks_up(typings[best[:, 0].argmax()], index)
                doubtful |= overruled & decided & ~only_looks_up
                looked_up[place] = decided & only_looks_up
        for place, rows in looked_up.items():
            knowing = known[:, place, rows & ~doubtful]
            types = [t[self._open[place]] for t, k in zip(typings, knowing, strict=True) if k.any()]
            if types:
                self.proven[self._open[place]] = tuple(dict.fromkeys(types))
        return Answers(chosen, doubtful)

    def _only_looks_up(self, typing: Types, index: int) -> _Mask:
        """For each row, whether all values of a feature that it has never seen get one answer."""
        word = self._with(typing, index, _UNSEEN_WORD)
        if word is None:
            return np.zeros(len(self._columns[0]), bool)
        alike: _Mask = np.all(
            [same(word, self._with(typing, index, n)) for n in _UNSEEN_NUMBERS], 0
        )
        return alike

    def _with(self, typing: Types, index: int, text: str) -> Floats | None:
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


def same(first: Floats, second: Floats | None) -> _Mask:
    if second is None:
        return np.zeros(first.shape, bool)
    return np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True)
