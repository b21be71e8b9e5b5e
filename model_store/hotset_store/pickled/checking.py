"""Checks a model on example rows, sent as requests are, against the estimator's own `predict`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Batch, Floats, Texts, Value
from hotset_core.errors import InvalidArgumentError
from hotset_store.formats.example import Example
from hotset_store.model.interface import Model
from hotset_store.pickled.caller import INVERSES, Caller, predict_with
from hotset_store.pickled.model import error_summary
from hotset_store.pickled.threads import one_thread

_ROWS_CHECKED, _ROWS_SENT_ALONE = 1000, 16

Agreement = Callable[[Floats, Floats], NDArray[np.bool_]]
"""Whether each of a model's answers is near enough to the original's."""


class Reference(NamedTuple):
    """The right answers for an example's first rows."""

    value: Floats
    """NaN where a row is refused."""
    fault: str
    """Why the first such row is."""

    @property
    def answered(self) -> bool:
        return bool(np.isfinite(self.value).any())


def own_answers(caller: Caller, example: Example) -> Reference:
    """From the user's own frame or array, which owes nothing to how Hotset reads a request."""
    places = {name: place for place, name in enumerate(example.types)}
    columns = [places[field.name] for field in caller.signature.fields]

    def predict(start: int, stop: int) -> Floats:
        # Choosing columns makes a copy, which the user's steps are free to change.
        table: Any = getattr(example.table, "iloc", example.table)[start:stop, columns]
        if example.named and not caller.signature.named:
            table = table.to_numpy()
        with one_thread(), np.errstate(all="ignore"):
            predicted = np.asarray(predict_with(caller.estimator, table), np.float64)
            return INVERSES[caller.transform](predicted.reshape(stop - start))

    try:
        return Reference(predict(0, min(len(example), _ROWS_CHECKED)), "")
    except Exception as error:
        fault = error_summary(error)
    value = np.full(min(len(example), 4 * _ROWS_SENT_ALONE), np.nan)
    for row in range(len(value)):
        try:
            value[row] = predict(row, row + 1)[0]
        except Exception:
            continue
    return Reference(value, fault)


def answers_of(model: Model, example: Example) -> Reference:
    rows = np.arange(min(len(example), _ROWS_CHECKED))
    found = model.predict(example.batch(), rows)
    first = min(found.errors, key=lambda error: error[0][0], default=(None, ""))
    return Reference(found.value, first[1])


def difference(
    model: Model, example: Example | None, reference: Reference | None, agree: Agreement
) -> str:
    """How the model's answers differ, in a batch or alone; empty if they do not."""
    if example is None or reference is None:
        return ""
    rows = np.flatnonzero(np.isfinite(reference.value))
    batch, expected = example.batch(), reference.value[rows]
    actual = model.predict(batch, rows).value
    if not (same := agree(actual, expected)).all():
        first = int(np.argmin(same))
        gives = _fault(model, batch, rows[first]) if np.isnan(actual[first]) else ""
        return (
            f"it differs from its own predict on {np.count_nonzero(~same)} of {len(rows)} example "
            f"rows: row {rows[first] + 1} gives {gives or format(actual[first], '.9g')}, "
            f"not {expected[first]:.9g}"
        )
    for place in range(min(len(rows), _ROWS_SENT_ALONE)):
        try:
            actual[place] = model.predict_row("", _row(batch, rows[place]))[0]
        except InvalidArgumentError as error:
            return f"example row {rows[place] + 1} fails when it is sent alone: {error}"
    if not (same := agree(actual, expected)).all():
        first = int(np.argmin(same))
        return (
            f"example row {rows[first] + 1} gives {actual[first]:.9g} alone and "
            f"{expected[first]:.9g} among the others, so a step depends on its whole batch"
        )
    return ""


def roughly_equal(actual: Floats, expected: Floats) -> NDArray[np.bool_]:
    """For one estimator's own answers, which float32 sums change with the size of a batch."""
    return np.isclose(actual, expected, 2e-5, 2e-5 * np.median(np.abs(expected)))


def _fault(model: Model, batch: Batch, row: int) -> str:
    errors = model.predict(batch, np.array([row])).errors
    return f"an error ({errors[0][1]})" if errors else "an error in a batch"


def _row(batch: Batch, row: int) -> dict[str, Value]:
    return {
        name: column[row : row + 1].tolist()[0] if isinstance(column, Texts) else float(column[row])
        for name, column in batch.columns.items()
    }
