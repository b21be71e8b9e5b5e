"""Calls an estimator with its columns in the form that it was fitted on."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from itertools import chain, combinations, islice, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_core.errors import InvalidArgumentError
from hotset_store.model.inputs import Input
from hotset_store.pickled.signature import Field, signature_of
from hotset_store.pickled.sklearn_internals import LIGHTGBM, booster_of, class_of, is_composite
from hotset_store.pickled.static_scan import frame_library
from hotset_store.pickled.threads import one_thread

_SAMPLE_NUMBER, _SAMPLE_TEXT, _NO_NUMBER = 1.0, "1", "word"
_MAX_GUESSES = 64
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Caller:
    """Builds the frame or array that an estimator takes, and calls its `predict`."""

    def __init__(self, estimator: Any) -> None:
        """Raises InvalidArgumentError unless it is a fitted regressor with one output."""
        self.estimator = estimator
        self.signature = signature_of(estimator)
        self.fields = self.signature.used
        self.sample: list[object] = [
            next(iter(field.categories), field.hint or _SAMPLE_NUMBER) for field in self.fields
        ]
        """A row that it should accept."""
        self._find_types()
        self.inputs = [field.as_input() for field in self.fields]

    def __call__(self, columns: Sequence[NDArray[Any]]) -> Floats:
        """Predictions, from a column for each of `fields`. Raises whatever the estimator does."""
        rows = len(columns[0])
        sent = dict(zip((field.name for field in self.fields), columns, strict=True))
        table = {
            field.name: sent.get(field.name, np.zeros(rows)) for field in self.signature.fields
        }
        with one_thread(), np.errstate(all="ignore"):
            predicted = np.asarray(self._predict(table), np.float64)
        if predicted.size != rows:
            raise ManyOutputsError(
                f"it predicts {predicted.size // rows} values for a row; Hotset serves one"
            )
        return predicted.ravel()

    def trial(self, changes: dict[int, object]) -> Exception | None:
        """What the estimator raises for the sample row with these changes, if anything."""
        row = [changes.get(index, value) for index, value in enumerate(self.sample)]
        try:
            self([as_column([value], like) for value, like in zip(row, self.sample, strict=True)])
        except Exception as error:
            return error
        return None

    def strict_inputs(self) -> list[Input]:
        """The inputs, refusing what the estimator does: nulls, unseen categories, huge numbers."""
        if self.trial({}):
            return self.inputs
        fields = dict(enumerate(self.fields))
        nulls = self._refused({i: field.null for i, field in fields.items()})
        unseen = self._refused(
            {i: f.unseen_value() for i, f in fields.items() if f.role == "category"}
        )
        huge = self._refused({i: 1e100 for i, f in fields.items() if f.role == "number"})
        return [
            replace(
                wanted,
                takes_null=index not in nulls,
                takes_unseen=index not in unseen,
                largest=_FLOAT32_MAX if index in huge else wanted.largest,
            )
            for index, wanted in enumerate(self.inputs)
        ]

    def _refused(self, changes: dict[int, object]) -> set[int]:
        if not changes or not self.trial(changes):
            return set()
        if self._reads_one_matrix:  # It checks every column alike, and there may be thousands.
            return set(changes)
        return {index for index, value in changes.items() if self.trial({index: value})}

    @property
    def _reads_one_matrix(self) -> bool:
        steps = [step for _, step in getattr(self.estimator, "steps", [("", self.estimator)])]
        return all(field.role == "number" for field in self.fields) and all(
            class_of(step).startswith("sklearn.") and not is_composite(step) for step in steps
        )

    def _find_types(self) -> None:
        """Find by trial which features that go to the user's own code are text, or only numbers."""
        unknown = [
            index
            for index, field in enumerate(self.fields)
            if field.role == "unknown" and field.hint is None
        ]
        if not unknown:
            return
        few = (texts for size in range(len(unknown)) for texts in combinations(unknown, size))
        for texts in chain(islice(few, _MAX_GUESSES), [unknown]):
            if not self.trial(dict.fromkeys(texts, _SAMPLE_TEXT)):
                for index in texts:
                    self.sample[index] = _SAMPLE_TEXT
                numbers = [index for index in unknown if index not in texts]
                for index in self._refused(dict.fromkeys(numbers, _NO_NUMBER)):
                    self.fields[index].role = "number"
                return

    def _predict(self, table: dict[str, NDArray[Any]]) -> Any:
        categorical = [field for field in self.fields if field.lightgbm == "pandas"]
        if class_of(self.estimator) in LIGHTGBM:
            # The booster takes codes as they are, which spares us pandas.
            table |= {field.name: _codes(field, table[field.name]) for field in categorical}
            matrix = np.column_stack(list(table.values())).astype(np.float64)
            return booster_of(self.estimator).predict(matrix, num_threads=1)
        if not self.signature.named and not categorical:
            return self.estimator.predict(np.column_stack(list(table.values())))
        if frame_library() == "polars":
            lists = {name: column.tolist() for name, column in table.items()}
            return self.estimator.predict(import_module("polars").DataFrame(lists, strict=False))
        pandas = import_module("pandas")
        for name, column in table.items():
            # Left to itself, pandas makes text a type of its own, in which None becomes NaN.
            if column.dtype == object:
                table[name] = pandas.Series(column, dtype=object, copy=False)
        for field in categorical:
            codes = np.nan_to_num(_codes(field, table[field.name]), nan=-1).astype(int)
            table[field.name] = pandas.Categorical.from_codes(codes, field.categories)
        frame = pandas.DataFrame(table, copy=False)
        return self.estimator.predict(
            frame if self.signature.named else frame.set_axis(range(len(table)), axis=1)
        )


class ManyOutputsError(InvalidArgumentError):
    """The estimator predicts more than one value for a row."""


def as_column(values: Sequence[object], like: object) -> NDArray[Any]:
    """Floats if these and the feature's usual value are all numbers, else objects."""
    numeric = all(type(v) is float or (type(v) is int and abs(v) < 2**53) for v in (like, *values))
    return np.array(values, np.float64 if numeric else object)


def _codes(field: Field, column: NDArray[Any]) -> Floats:
    places = {category: place for place, category in enumerate(field.categories)}
    return np.fromiter(map(places.get, column.tolist(), repeat(np.nan)), np.float64, len(column))
