"""From features by name to the float64 rows that a model scores, with what is odd in them."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import (
    NO_WARNINGS,
    Batch,
    Column,
    Flag,
    Floats,
    Rows,
    Texts,
    Value,
    WarningKind,
    Warnings,
)
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.keys import split_key
from hotset_store.model.inputs import FIRST_LABEL, NULL, UNSEEN, Input, label_of
from hotset_store.model.names import by_name

MAX_NAMED_VALUES = 256
"""How many of a feature's bad or unseen values one batch names. The rest are reported together."""

OTHER_VALUES = "…"
NOT_FINITE = "the model's prediction for these features is not a finite number"

EncodeValues = Callable[[int, Sequence[Value]], list[float]]
"""A faster `encode_or_infinite`, for the input at an index and several values."""

_FEW_LABELS = 16
_NULL_CELL = np.full(1, np.nan)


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
    flags: list[Flag]


def encode_row(
    inputs: Sequence[Input], key: str, features: Mapping[str, Value], ranges: Floats | None = None
) -> tuple[list[float], Warnings]:
    """One row. `ranges` has a low and a high for each input."""
    row: list[float] = []
    flagged: list[tuple[WarningKind, str]] = []
    ends = [(-math.inf, math.inf)] * len(inputs) if ranges is None else ranges.tolist()
    sent = by_name(inputs, features, key, None)
    for wanted, value, (low, high) in zip(inputs, sent, ends, strict=True):
        x = wanted.encode(value if wanted.key_part is None else _key_part(key, wanted.key_part))
        row.append(x)
        if not (low <= x <= high if wanted.codes is None else x >= FIRST_LABEL):
            tests = _tests(wanted, x, low, high).items()
            flagged += [(kind, wanted.sent_as) for kind, holds in tests if holds]
    return row, _warnings(flagged)


def warnings_of(flags: Iterable[Flag]) -> Warnings:
    """The warnings for a batch of one row."""
    return _warnings([(flag.kind, flag.feature) for flag in flags])


def _warnings(flagged: Sequence[tuple[str, str]]) -> Warnings:
    if not flagged:
        return NO_WARNINGS
    once = dict.fromkeys(flagged)
    return Warnings(*[tuple([n for k, n in once if k == kind]) for kind in Warnings._fields])


def warning_kinds(wanted: Input) -> tuple[WarningKind, ...]:
    """What callers are told about an input. They do not send a part of the key, nor miss one."""
    if not wanted.warns:
        return ()
    null: tuple[WarningKind, ...] = ("missing",) if wanted.key_part is None else ()
    if wanted.codes is None:
        return "out_of_range", *null
    return null if wanted.match in ("open", "hashed") else ("unseen", *null)


def _tests(
    wanted: Input, x: float | Floats, low: float, high: float
) -> dict[WarningKind, bool | NDArray[np.bool_]]:
    """Whether each kind of warning holds, for one encoded value or for a line of them."""
    tests: dict[WarningKind, bool | NDArray[np.bool_]]
    if wanted.codes is None:
        tests = {"out_of_range": (x < low) | (x > high), "missing": x != x}
    else:
        tests = {"unseen": x == UNSEEN, "missing": x == NULL}
    return {kind: tests[kind] for kind in warning_kinds(wanted)}


def encode_batch(
    inputs: Sequence[Input],
    batch: Batch,
    rows: Rows,
    ranges: Floats | None = None,
    encode_values: EncodeValues | None = None,
) -> Encoded:
    """Those rows of a batch, in time that does not grow with its other rows."""
    matrix = np.empty((len(inputs), len(rows)))
    try:
        columns = columns_for(inputs, batch)
    except InvalidArgumentError as error:
        matrix.fill(0)
        return Encoded(matrix, [(np.arange(len(rows)), str(error))], Counter(), [])

    # A refused value is encoded as infinity, so one test of the matrix finds every odd row.
    with_unseen: list[tuple[Input, Distinct, list[float]]] = []
    for index, (wanted, column) in enumerate(zip(inputs, columns, strict=True)):
        if not isinstance(column, Texts) and wanted.keeps_numbers:
            matrix[index] = column[rows]
            if not wanted.takes_null:
                matrix[index, np.isnan(matrix[index])] = math.inf
        else:
            found = distinct(wanted, column, rows)
            if encode_values is None:
                codes = [encode_or_infinite(wanted, value) for value in found.values]
            else:
                codes = encode_values(index, found.values)
            matrix[index] = np.array(codes, np.float64)[found.places]
            if UNSEEN in codes and "unseen" in warning_kinds(wanted):
                with_unseen.append((wanted, found, codes))
            del found, codes

    odd = _odd_lines(inputs, matrix, ranges)
    errors: list[tuple[Rows, str]] = []
    good: NDArray[np.bool_] | None = None
    for index in [index for index, refuses in odd.items() if refuses]:
        wanted = inputs[index]
        good = np.ones(len(rows), bool) if good is None else good
        if len(bad := np.flatnonzero(good & (np.abs(matrix[index]) > wanted.largest))):
            errors += _errors_for(wanted, distinct(wanted, columns[index], rows[bad]), bad)
            good[bad] = False
    flags = _flags(inputs, matrix, ranges, odd, good)
    if good is not None:
        matrix[:, ~good] = 0
    return Encoded(matrix, errors, _count_unseen(with_unseen, good), flags)


def _odd_lines(inputs: Sequence[Input], matrix: Floats, ranges: Floats | None) -> dict[int, bool]:
    """The inputs that have a value to flag or to refuse, and whether there is one to refuse."""
    if not matrix.size:
        return {}
    # These skip NaN, which the plain minimum does not.
    least, most = np.fmin.reduce(matrix, axis=1).tolist(), np.fmax.reduce(matrix, axis=1).tolist()
    has_null = np.isnan(matrix.min(axis=1)).tolist()
    ends = [(-math.inf, math.inf)] * len(inputs) if ranges is None else ranges.tolist()
    odd = {}
    for index, (wanted, (low, high)) in enumerate(zip(inputs, ends, strict=True)):
        refuses = least[index] < -wanted.largest or most[index] > wanted.largest
        floor = low if wanted.codes is None else FIRST_LABEL
        if refuses or has_null[index] or least[index] < floor or most[index] > high:
            odd[index] = refuses
    return odd


def _flags(
    inputs: Sequence[Input],
    matrix: Floats,
    ranges: Floats | None,
    odd: Iterable[int],
    good: NDArray[np.bool_] | None,
) -> list[Flag]:
    flagged: dict[tuple[WarningKind, str], Rows] = {}
    for index in odd:
        wanted = inputs[index]
        low, high = (-math.inf, math.inf) if ranges is None else ranges[index].tolist()
        for kind, holds in _tests(wanted, matrix[index], low, high).items():
            if len(rows := np.asarray(holds if good is None else holds & good).nonzero()[0]):
                earlier = flagged.get((kind, wanted.sent_as))
                flagged[kind, wanted.sent_as] = (
                    rows if earlier is None else np.union1d(earlier, rows)
                )
    return [Flag(kind, name, rows) for (kind, name), rows in flagged.items()]


def flags_among(flags: Iterable[Flag], priced: NDArray[np.bool_]) -> list[Flag]:
    """The flags without the rows that failed after they were encoded."""
    kept = (flag._replace(rows=flag.rows[priced[flag.rows]]) for flag in flags)
    return [flag for flag in kept if len(flag.rows)]


def encoding_bytes(inputs: Sequence[Input], rows: int) -> int:
    """The most memory that `encode_batch` takes, even if every value is new and wrong."""
    categories = sum(wanted.codes is not None for wanted in inputs)
    per_row = 17 * len(inputs) + 64 * categories + 128
    messages = min(rows, (MAX_NAMED_VALUES + 1) * len(inputs))
    unseen = min(rows, MAX_NAMED_VALUES + 1) * categories
    return 16_384 + 1024 * len(inputs) + rows * per_row + 1024 * messages + 256 * unseen


def columns_for(inputs: Sequence[Input], batch: Batch) -> list[Column]:
    """The column that each input reads."""
    # A stride of 0 makes a column of any length out of one cell.
    nulls: Floats = np.ndarray(len(batch), np.float64, _NULL_CELL, strides=0)
    return by_name(inputs, batch.columns, batch.segments, nulls)


def distinct(wanted: Input, column: Column, rows: Rows) -> Distinct:
    """The values in those rows, so that Python need look at each only once."""
    if not isinstance(column, Texts):
        numbers, places = _unique(column[rows])
        return Distinct(numbers.tolist(), places)
    labels = column.labels
    if len(labels) <= _FEW_LABELS and wanted.key_part is None and wanted.derivation is None:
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


def _key_part(key: str, part: int) -> str | None:
    """One of the values that a key was joined from, or None if it is empty or there is none."""
    parts = split_key(key)
    return (parts[part] or None) if part < len(parts) else None


def encode_or_infinite(wanted: Input, value: Value) -> float:
    """The value's encoding, or infinity if it is refused."""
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
        message = f"feature {quoted(wanted.sent_as)} has a value that this model does not accept"
        errors.append((rest, message))
    return errors


def _count_unseen(
    with_unseen: list[tuple[Input, Distinct, list[float]]], good: NDArray[np.bool_] | None
) -> Counter[tuple[str, str]]:
    unseen: Counter[tuple[str, str]] = Counter()
    for wanted, found, codes in with_unseen:
        places = found.places if good is None else found.places[good]
        counts = np.bincount(places % len(codes)).tolist()
        named = others = 0
        for value, code, count in zip(found.values, codes, counts, strict=False):
            if count and code == UNSEEN and value is not None:
                named += 1
                others += count if named > MAX_NAMED_VALUES else 0
                # Set, not added to, as several inputs may find one cell of a column unseen.
                label = OTHER_VALUES if others else label_of(value)
                unseen[wanted.sent_as, label] = others or count
    return unseen
