"""A pickled estimator behind the same interface as a packed model."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Batch, Column, Floats, Rows, Texts, Value, Warnings
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.schema import Feature, parse_decimal
from hotset_core.sizes import MIB
from hotset_store.model import encoding
from hotset_store.model.inputs import FIRST_LABEL, NULL, UNSEEN, Input, features_of, label_of
from hotset_store.model.interface import Estimates, Explanation
from hotset_store.pickled.caller import Caller, as_column, sample_of
from hotset_store.pickled.fields import ASK_FOR_EXAMPLE, Signature

_CALL_BYTES = 8 * MIB
"""Rows go to the estimator in calls that should each take no more than this."""

_MAX_FAILED_CALLS = 2048
_MAX_SUMMARY = 200
_GAVE_UP = "the model's own predict failed on too many rows near this one; send it alone"

_Errors = list[tuple[Rows, str]]


class PickledModel:
    """A model that is served by its estimator's own `predict`."""

    row_seconds = math.inf
    shared = None

    def __init__(self, caller: Caller, nbytes: int, width: int) -> None:
        """`nbytes` is the estimator's own; `width`, the most numbers that it makes from a row."""
        self._caller = caller
        self.size = nbytes, width
        self._inputs = caller.inputs
        self._knows_refusals = False
        self._row_bytes = 48 * (width + len(caller.signature.fields) + 16)
        self.nbytes = nbytes + 4096 + 2 * sum(wanted.nbytes for wanted in caller.inputs)

    @property
    def signature(self) -> Signature:
        return self._caller.signature

    @property
    def features(self) -> tuple[Feature, ...]:
        return features_of(self._inputs)

    def scratch_bytes(self, rows: int) -> int:
        own = rows * (64 + 8 * len(self._inputs)) + 1024 * min(rows, _MAX_FAILED_CALLS)
        call = MIB + self._row_bytes * min(rows, self._rows_in_a_call)
        return encoding.encoding_bytes(self._inputs, rows) + own + call

    @property
    def _rows_in_a_call(self) -> int:
        return max(1, _CALL_BYTES // self._row_bytes)

    def predict_row(
        self, key: str, features: Mapping[str, Value]
    ) -> tuple[float, float, float, Warnings]:
        columns: dict[str, Column] = {
            name: Texts.of([value]) if isinstance(value, str) else np.array([value], np.float64)
            for name, value in features.items()
        }
        found = self.predict(Batch(Texts.of([key]), columns), np.arange(1))
        if found.errors:
            raise InvalidArgumentError(found.errors[0][1])
        return float(found.value[0]), math.nan, math.nan, encoding.warnings_of(found.flags)

    def predict(self, batch: Batch, rows: Rows) -> Estimates:
        if not self._knows_refusals:
            with suppress(Exception):
                return self._predict(batch, rows, isolate=False)
            # Most failures are a null or an unseen category. Learning once which of those it
            # refuses gives errors that name the feature, and saves a search for each such row.
            self._inputs = self._caller.strict_inputs(self._caller.inputs)
            self._knows_refusals = True
        return self._predict(batch, rows, isolate=True)

    def _predict(self, batch: Batch, rows: Rows, *, isolate: bool) -> Estimates:
        inputs = self._inputs
        matrix, errors, unseen, flags = encoding.encode_batch(inputs, batch, rows)
        value, low, high = np.full((3, len(rows)), np.nan)
        good = np.ones(len(rows), bool)
        for failed, _ in errors:
            good[failed] = False
        if good.any():
            columns = self._decode(inputs, matrix, batch, rows)
            self._call(columns, np.flatnonzero(good), value, errors, isolate=isolate)
        for failed, _ in errors:
            good[failed] = False
        if len(overflowed := np.flatnonzero(good & ~np.isfinite(value))):
            errors.append((overflowed, encoding.NOT_FINITE))
            value[overflowed] = np.nan
        flags = encoding.flags_among(flags, np.isfinite(value))
        return Estimates(value, low, high, errors, unseen, flags)

    def explain(self, batch: Batch, rows: Rows) -> Explanation:
        raise InvalidArgumentError(
            "this model cannot be explained: it is served by its own predict, not packed"
        )

    def _call(
        self,
        columns: list[NDArray[Any]],
        rows: Rows,
        value: Floats,
        errors: _Errors,
        *,
        isolate: bool,
    ) -> None:
        """Predict those rows. To `isolate`, halve whatever fails until the bad rows are alone."""
        step = self._rows_in_a_call
        waiting = [rows[start : start + step] for start in range(0, len(rows), step)]
        failed_calls = 0
        while waiting:
            part = waiting.pop()
            try:
                value[part], doubtful = self._caller([column[part] for column in columns])
            except Exception as error:
                if not isolate:
                    raise
                failed_calls += 1
                if len(part) == 1:
                    errors.append((part, _failure(error)))
                elif failed_calls > _MAX_FAILED_CALLS:
                    errors.append((part, _GAVE_UP))
                else:
                    waiting += np.array_split(part, 2)
            else:
                if doubtful.any():
                    errors.append((part[doubtful], self._doubt))
                    value[part[doubtful]] = np.nan

    @property
    def _doubt(self) -> str:
        guessed = ", ".join(quoted(f.name) for f in self._caller.fields if f.guessed)
        return (
            f"the answer depends on whether the model's own code takes text, integers or floats "
            f"for {guessed[:_MAX_SUMMARY]}, which it does not record; {ASK_FOR_EXAMPLE}"
        )

    def _decode(
        self, inputs: Sequence[Input], matrix: Floats, batch: Batch, rows: Rows
    ) -> list[NDArray[Any]]:
        """Each feature as the estimator knows it. An unseen category goes as it was sent."""
        columns: list[NDArray[Any]] = list(matrix)
        for index, sent in enumerate(encoding.columns_for(inputs, batch)):
            if inputs[index].codes is not None:
                found = encoding.distinct(inputs[index], sent, rows)
                values = [self._original(index, value) for value in found.values]
                columns[index] = as_column(values, self._caller.fields[index])[found.places]
        return columns

    def _original(self, index: int, value: Value) -> object:
        field, wanted = self._caller.fields[index], self._caller.inputs[index]
        code = NULL
        with suppress(InvalidArgumentError):  # Its rows have failed already.
            code = int(wanted.encode(value))
        if code == NULL or value is None:
            return field.null
        if code != UNSEEN:
            return field.categories[code - FIRST_LABEL]
        if isinstance(sample_of(field), str):
            return label_of(value)
        number = parse_decimal(value) if isinstance(value, str) else value
        return field.unseen_value() if number is None else number


def _failure(error: Exception) -> str:
    if isinstance(error, InvalidArgumentError):
        return str(error)
    return f"the model's own predict failed: {error_summary(error)}"


def error_summary(error: BaseException) -> str:
    """An exception from other people's code, in one short line."""
    first = str(error).strip().partition("\n")[0]
    text = f"{type(error).__name__}: {first}" if first else type(error).__name__
    return "".join(c if c.isprintable() else "?" for c in text[:_MAX_SUMMARY])
