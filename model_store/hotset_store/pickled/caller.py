"""Calls an estimator with its columns in the form that it was fitted on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_core.errors import InvalidArgumentError
from hotset_store.formats.example import FLOAT, ColumnType
from hotset_store.model.inputs import Input
from hotset_store.pickled import frames
from hotset_store.pickled.estimators import XGBOOST, inner_regressor
from hotset_store.pickled.fields import Field, Signature
from hotset_store.pickled.guessing import Guesser
from hotset_store.pickled.precision import FLOAT32
from hotset_store.pickled.readings import Answers
from hotset_store.pickled.sklearn_internals import (
    LIGHTGBM,
    booster_of,
    class_of,
    is_composite,
    steps_of,
)
from hotset_store.pickled.threads import one_thread

TargetTransform = Literal["", "log", "log1p"]
"""What was applied to the target by hand before fitting."""

INVERSES: dict[str, Callable[[Floats], Floats]] = {"": np.asarray, "log": np.exp, "log1p": np.expm1}

SAMPLE_DATE = "2020-01-01"
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class ManyOutputsError(InvalidArgumentError):
    """The estimator predicts more than one value for a row."""


class Caller:
    """Builds the frame or array that an estimator takes, and calls its `predict`.

    It takes a column for each of `fields`: floats for a number, the estimator's own values for a
    category, and text for the rest.
    """

    def __init__(
        self, estimator: Any, signature: Signature, transform: TargetTransform = ""
    ) -> None:
        self.estimator = estimator
        self.signature = signature
        self.transform = transform
        self.fields = signature.used

    @cached_property
    def inputs(self) -> list[Input]:
        return [field.as_input() for field in self.fields]

    @cached_property
    def types(self) -> list[ColumnType | None]:
        """What each column is cast to, unless its type is being guessed."""
        single = any(field.type and field.type.kind == "float32" for field in self.fields)
        return [_cast_to(field, single) for field in self.fields]

    @cached_property
    def _guesser(self) -> Guesser:
        return Guesser(self.fields, self.types)

    def __call__(self, columns: Sequence[NDArray[Any]]) -> Answers:
        """Raises whatever the estimator does."""
        with one_thread(), np.errstate(all="ignore"):
            return self._guesser(self._predict_as, columns)

    def trial(
        self, changes: Mapping[int, object], types: Mapping[int, ColumnType] | None = None
    ) -> Exception | None:
        """What the estimator raises, if anything, for a sample row with these changes."""
        row = [changes.get(index, sample_of(field)) for index, field in enumerate(self.fields)]
        columns = [as_column([value], field) for value, field in zip(row, self.fields, strict=True)]
        cast_to = [(types or {}).get(index, usual) for index, usual in enumerate(self.types)]
        try:
            with one_thread(), np.errstate(all="ignore"):
                self._predict_as(columns, cast_to)
        except Exception as error:
            return error
        return None

    def strict_inputs(self, inputs: list[Input]) -> list[Input]:
        """Those inputs, refusing what the estimator does: null, unseen or huge values."""
        if self.trial({}):
            return inputs
        fields = dict(enumerate(self.fields))
        nulls = self._refused({i: field.null for i, field in fields.items()})
        unseen = self._refused(
            {i: field.unseen_value() for i, field in fields.items() if field.role == "category"}
        )
        huge = self._refused({i: 1e100 for i, f in fields.items() if f.role == "number"})
        return [
            replace(
                wanted,
                takes_null=index not in nulls,
                takes_unseen=index not in unseen,
                largest=_FLOAT32_MAX if index in huge else wanted.largest,
            )
            for index, wanted in enumerate(inputs)
        ]

    def _refused(self, changes: dict[int, object]) -> set[int]:
        if not changes or not self.trial(changes):
            return set()
        if self._reads_one_matrix:  # It checks every column alike, and there may be thousands.
            return set(changes)
        return {index for index, value in changes.items() if self.trial({index: value})}

    @property
    def _reads_one_matrix(self) -> bool:
        steps = steps_of(self.estimator) or [self.estimator]
        return all(field.role == "number" for field in self.fields) and all(
            class_of(step).startswith("sklearn.") and not is_composite(step) for step in steps
        )

    def _predict_as(
        self, columns: Sequence[NDArray[Any]], types: Sequence[ColumnType | None]
    ) -> Floats:
        rows = len(columns[0])
        sent = {
            field.name: (frames.cast(field.name, column, wanted), wanted)
            for field, column, wanted in zip(self.fields, columns, types, strict=True)
        }
        # Zeros of the narrowest type leave the type of the whole matrix as it is.
        unused = np.zeros(rows, np.float32 if FLOAT32 in types else np.float64), None
        table = {field.name: sent.get(field.name, unused) for field in self.signature.fields}
        predicted = np.asarray(self._predict(table), np.float64)
        if predicted.size != rows:
            raise ManyOutputsError(
                f"it predicts {predicted.size // rows} values for a row; Hotset serves one"
            )
        return INVERSES[self.transform](predicted.ravel())

    def _predict(self, table: frames.Table) -> Any:
        categorical = any(wanted and wanted.kind == "category" for _, wanted in table.values())
        if class_of(self.estimator) in LIGHTGBM + XGBOOST:
            return predict_with(self.estimator, _coded_matrix(table))
        if not self.signature.named and not categorical:
            return self.estimator.predict(np.column_stack([c for c, _ in table.values()]))
        if self.signature.polars or frames.frame_library() == "polars":
            if categorical and _wraps_booster(self.estimator):
                return self.estimator.predict(_coded_matrix(table))
            return self.estimator.predict(frames.polars_frame(table))
        frame = frames.pandas_frame(table)
        return self.estimator.predict(
            frame if self.signature.named else frame.set_axis(range(len(table)), axis=1)
        )


def predict_with(estimator: Any, table: Any) -> Any:
    """The estimator's own prediction for a frame or an array."""
    if class_of(estimator) in LIGHTGBM:
        return booster_of(estimator).predict(table, num_threads=1)
    if class_of(estimator) == "xgboost.Booster":
        matrix = import_module("xgboost").DMatrix(table, nthread=1, enable_categorical=True)
        return estimator.predict(matrix, validate_features=hasattr(table, "columns"))
    if class_of(estimator) in XGBOOST:
        return estimator.predict(table, validate_features=hasattr(table, "columns"))
    return estimator.predict(table)


def sample_of(field: Field) -> object:
    """A value that the estimator should accept."""
    if field.role == "category":
        return next(iter(field.categories), 1.0)
    if field.role != "unknown":
        return 1.0
    if field.type is not None and field.type.kind == "date":
        return SAMPLE_DATE
    if field.guessed and field.usual == FLOAT:
        return "1"
    return str(field.hint.labels[0]) if field.hint and field.hint.labels else "1"


def as_column(values: Sequence[object], field: Field) -> NDArray[Any]:
    """Floats if these and the feature's usual value are all numbers, else objects."""
    both = (sample_of(field), *values)
    numeric = all(type(v) is float or (type(v) is int and abs(v) < 2**53) for v in both)
    return np.array(values, np.float64 if numeric else object)


def _cast_to(field: Field, beside_float32: bool) -> ColumnType | None:
    if field.guessed:
        return field.usual
    if field.opaque or field.type is None or field.type.kind not in ("integer", "boolean"):
        return field.type
    # Libraries make floats of these: float32, if that is beside them and holds them all.
    return FLOAT32 if beside_float32 and frames.numpy_type(field.type).itemsize <= 2 else None


def _coded_matrix(table: frames.Table) -> Floats:
    """A booster takes its categories' codes as they are, which spares us pandas."""
    columns = [
        frames.codes(column, wanted) if wanted and wanted.kind == "category" else column
        for column, wanted in table.values()
    ]
    return np.column_stack(columns).astype(np.float64)


def _wraps_booster(estimator: Any) -> bool:
    while (inner := inner_regressor(estimator)) is not None:
        estimator = inner
    return class_of(estimator) in LIGHTGBM + XGBOOST
