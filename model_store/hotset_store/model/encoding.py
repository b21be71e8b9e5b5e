"""From features by name to the float64 rows that a model scores."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Batch, Column, Floats, Rows, Texts, Value
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.keys import fold, split_key
from hotset_store.model.inputs import UNSEEN, Input, label_of

MAX_NAMED_VALUES = 256
"""How many of a feature's bad or unseen values one batch names. The rest are reported together."""

OTHER_VALUES = "…"
NOT_FINITE = "the model's prediction for these features is not a finite number"

_T = TypeVar("_T")

_FEW_LABELS = 16
_MAX_NAME_LENGTH = 200


class Distinct(NamedTuple):
    """Some rows of a column: row `i` holds `values[places[i]]`."""

    values: Sequence[Value]
    places: NDArray[np.integer]


class Encoded(NamedTuple):
    """Some rows of a batch as a matrix, with the rows that could not be encoded."""

    matrix: Floats
    """One line for each feature. A row that has an error is zero throughout."""
    errors: list[tuple[Rows, str]]
    unseen: Counter[tuple[str, str]]


def encode_row(
    inputs: Sequence[Input], key: str, features: Mapping[str, Value]
) -> tuple[list[float], tuple[str, ...]]:
    """One row, and the names of its features whose category is unseen."""
    row: list[float] = []
    unseen: tuple[str, ...] = ()
    for wanted, sent in zip(inputs, _by_name(inputs, features, key), strict=True):
        value = sent if wanted.key_part is None else _key_part(key, wanted.key_part)
        if wanted.codes is None:
            usual = type(value) is float and abs(value) <= wanted.largest
            row.append(value if usual else wanted.encode(value))  # type: ignore[arg-type]
        else:
            code = wanted.codes.get(value) or wanted.encode(value)  # type: ignore[arg-type]
            row.append(code)
            if code == UNSEEN and wanted.match != "open":
                unseen += (wanted.name,)
    return row, unseen


def encode_batch(inputs: Sequence[Input], batch: Batch, rows: Rows) -> Encoded:
    """Those rows of a batch, in time that does not grow with its other rows."""
    matrix = np.empty((len(inputs), len(rows)))
    try:
        columns = columns_for(inputs, batch)
    except InvalidArgumentError as error:
        matrix.fill(0)
        return Encoded(matrix, [(np.arange(len(rows)), str(error))], Counter())

    # A refused value is encoded as infinity, so one test of the matrix finds every bad row.
    with_unseen: list[tuple[Input, Distinct, list[float]]] = []
    for index, (wanted, column) in enumerate(zip(inputs, columns, strict=True)):
        if wanted.codes is None and not isinstance(column, Texts):
            matrix[index] = column[rows]
            if not wanted.takes_null:
                matrix[index, np.isnan(matrix[index])] = math.inf
        else:
            found = distinct(wanted, column, rows)
            codes = [_encode_or_infinite(wanted, value) for value in found.values]
            matrix[index] = np.array(codes, np.float64)[found.places]
            if wanted.codes is not None and UNSEEN in codes and wanted.match != "open":
                with_unseen.append((wanted, found, codes))
            del found, codes

    errors: list[tuple[Rows, str]] = []
    good: NDArray[np.bool_] | slice = slice(None)
    if np.count_nonzero(np.abs(matrix) > min([wanted.largest for wanted in inputs])):
        good = np.ones(len(rows), bool)
        for wanted, column, line in zip(inputs, columns, matrix, strict=True):
            if len(bad := np.flatnonzero(good & (np.abs(line) > wanted.largest))):
                errors += _errors_for(wanted, distinct(wanted, column, rows[bad]), bad)
                good[bad] = False
        matrix[:, ~good] = 0
    return Encoded(matrix, errors, _count_unseen(with_unseen, good))


def encoding_bytes(inputs: Sequence[Input], rows: int) -> int:
    """The most memory that `encode_batch` takes, even if every value is new and wrong."""
    categories = sum(wanted.codes is not None for wanted in inputs)
    per_row = 17 * len(inputs) + 64 * categories + 128
    messages = min(rows, (MAX_NAMED_VALUES + 1) * len(inputs))
    unseen = min(rows, MAX_NAMED_VALUES + 1) * categories
    return 16_384 + 256 * len(inputs) + rows * per_row + 1024 * messages + 256 * unseen


def columns_for(inputs: Sequence[Input], batch: Batch) -> list[Column]:
    """The column that each input reads."""
    return _by_name(inputs, batch.columns, batch.segments)


def _by_name(inputs: Sequence[Input], sent: Mapping[str, _T], key: _T) -> list[_T]:
    """What was sent for each input, or `key` for one that is part of the key."""
    try:
        return [sent[i.name] if i.key_part is None else key for i in inputs]
    except KeyError:
        sent_as = _match_names(inputs, sent)
    return [sent[sent_as[i.name]] if i.key_part is None else key for i in inputs]


def distinct(wanted: Input, column: Column, rows: Rows) -> Distinct:
    """The values in those rows, so that Python need look at each only once."""
    if not isinstance(column, Texts):
        numbers, places = _unique(column[rows])
        return Distinct(numbers.tolist(), places)
    labels = column.labels
    if len(labels) <= _FEW_LABELS and wanted.key_part is None:
        return Distinct([*labels, None], column.codes[rows])  # Null's code, -1, is the last place.
    used, places = _unique(column.codes[rows])
    values = [labels[code] if code >= 0 else None for code in used.tolist()]
    if wanted.key_part is not None:
        values = [_key_part(key or "", wanted.key_part) for key in values]
    return Distinct(values, places)


def _unique(items: NDArray[np.number]) -> tuple[NDArray[np.number], Rows]:
    """`np.unique` with its inverse, at a third of the fixed cost."""
    ordered = np.sort(items)
    first = np.ones(len(ordered), bool)
    # NaNs sort last and differ from each other: only the first of them follows a number.
    first[1:] = (ordered[1:] != ordered[:-1]) & (ordered[:-1] == ordered[:-1])
    values = ordered[first]
    return values, values.searchsorted(items)


def _match_names(inputs: Sequence[Input], sent: Collection[str]) -> dict[str, str]:
    """The name under which each feature was sent: its own, or the only one that is like it."""
    names = [wanted.name for wanted in inputs if wanted.key_part is None]
    sent_as = {name: name for name in names if name in sent}
    absent = [name for name in names if name not in sent_as]
    spare: dict[str, list[str]] = {}
    for name in sent:
        if name not in sent_as:
            spare.setdefault(_fold_name(name), []).append(name)
    rivals = Counter(map(_fold_name, absent))
    for name in absent:
        alike = spare.get(_fold_name(name), [])
        if len(alike) != 1 or rivals[_fold_name(name)] > 1:
            unclaimed = {folded: sent[0] for folded, sent in spare.items() if folded not in rivals}
            raise InvalidArgumentError(_absence_message(name, alike, unclaimed))
        sent_as[name] = alike[0]
    return sent_as


def _fold_name(name: str) -> str:
    # LightGBM stores "engine size" as "engine_size".
    return "_".join(fold(name).split())


def _absence_message(name: str, alike: list[str], unclaimed: dict[str, str]) -> str:
    absent = f"feature {quoted(name)} is missing from the request"
    if alike:
        return f"{absent}, and {quoted(alike[0])} is ambiguous; spell it exactly"
    short = [folded for folded in unclaimed if len(folded) <= _MAX_NAME_LENGTH]
    if near := get_close_matches(_fold_name(name)[:_MAX_NAME_LENGTH], short, n=1):
        return f"{absent}, which has {quoted(unclaimed[near[0]])}; did you mean {quoted(name)}?"
    return f"{absent}; send null if its value is unknown"


def _key_part(key: str, part: int) -> str | None:
    parts = split_key(key)
    return (parts[part] or None) if part < len(parts) else None


def _encode_or_infinite(wanted: Input, value: Value) -> float:
    try:
        return wanted.encode(value)
    except InvalidArgumentError:
        return math.inf


def _errors_for(wanted: Input, found: Distinct, bad: Rows) -> list[tuple[Rows, str]]:
    errors = []
    places = found.places % len(found.values)
    named = np.flatnonzero(np.bincount(places))[:MAX_NAMED_VALUES]
    for place in named.tolist():
        try:
            wanted.encode(found.values[place])
        except InvalidArgumentError as error:
            errors.append((bad[places == place], str(error)))
    if len(rest := bad[places > named[-1]]):
        message = f"feature {quoted(wanted.name)} has a value that this model does not accept"
        errors.append((rest, message))
    return errors


def _count_unseen(
    with_unseen: list[tuple[Input, Distinct, list[float]]], good: NDArray[np.bool_] | slice
) -> Counter[tuple[str, str]]:
    unseen: Counter[tuple[str, str]] = Counter()
    for wanted, found, codes in with_unseen:
        counts = np.bincount(found.places[good] % len(codes)).tolist()
        named = 0
        for value, code, count in zip(found.values, codes, counts, strict=False):
            if count and code == UNSEEN and value is not None:
                named += 1
                label = label_of(value) if named <= MAX_NAMED_VALUES else OTHER_VALUES
                unseen[wanted.name, label] += count
    return unseen
