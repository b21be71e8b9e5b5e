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

EncodeCells = Callable[[int, Sequence[Value], NDArray[np.int32], Floats], None]
"""Fills a line as `encode_or_infinite` would, from an input's index, values, and rows' places."""

_FEW_LABELS = 16
_UNBOUNDED = -math.inf, math.inf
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
    ends = [_UNBOUNDED] * len(inputs) if ranges is None else ranges.tolist()
    sent = by_name(inputs, features, key, None)
    for wanted, value, (low, high) in zip(inputs, sent, ends, strict=True):
        x = wanted.encode(value if wanted.key_part is None else _key_part(key, wanted.key_part))
        row.append(x)
        if not (low <= x <= high if wanted.codes is None else x >= FIRST_LABEL):
            kinds = (kind for kind in warning_kinds(wanted) if _holds(kind, wanted, x, low, high))
            flagged += [(kind, wanted.sent_as) for kind in kinds]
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


def _holds(
    kind: WarningKind, wanted: Input, x: float | Floats, low: float, high: float
) -> bool | NDArray[np.bool_]:
    """Whether a warning holds, for one encoded value or for a line of them."""
    if kind == "out_of_range":
        return (x < low) | (x > high)
    if kind == "unseen":
        return x == UNSEEN
    return x != x if wanted.codes is None else x == NULL


def encode_batch(
    inputs: Sequence[Input],
    batch: Batch,
    rows: Rows,
    ranges: Floats | None = None,
    encode_cells: EncodeCells | None = None,
) -> Encoded:
    """Those rows of a batch, in time that does not grow with its other rows."""
    matrix = np.empty((len(inputs), len(rows)))
    try:
        columns = columns_for(inputs, batch)
    except InvalidArgumentError as error:
        matrix.fill(0)
        return Encoded(matrix, [(np.arange(len(rows)), str(error))], Counter(), [])

    # A refused value is encoded as infinity, so one test of the matrix finds every odd row.
    for index, (wanted, column, line) in enumerate(zip(inputs, columns, matrix, strict=True)):
        if not isinstance(column, Texts) and wanted.keeps_numbers:
            line[:] = column[rows]
            if not wanted.takes_null:
                line[np.isnan(line)] = math.inf
        elif encode_cells is None:
            values, places = distinct(wanted, column, rows)
            line[:] = np.array([encode_or_infinite(wanted, v) for v in values], np.float64)[places]
        elif isinstance(column, Texts) and wanted.key_part is None:
            encode_cells(index, column.labels, np.asarray(column.codes[rows], np.int32), line)
        else:
            values, places = distinct(wanted, column, rows)
            encode_cells(index, values, places.astype(np.int32), line)

    encoded = Encoded(matrix, [], Counter(), [])
    odd = _odd_lines(inputs, matrix, ranges)
    good: NDArray[np.bool_] | None = None
    for index in [index for index, refuses in odd.items() if refuses]:
        wanted = inputs[index]
        good = np.ones(len(rows), bool) if good is None else good
        if len(bad := np.flatnonzero(good & (np.abs(matrix[index]) > wanted.largest))):
            found = distinct(wanted, columns[index], rows[bad])
            encoded.errors.extend(_errors_for(wanted, found, bad))
            good[bad] = False
    for (kind, name), (index, at) in _flagged(inputs, matrix, ranges, odd, good).items():
        encoded.flags.append(Flag(kind, name, at))
        if kind == "unseen":
            _count_unseen(encoded.unseen, inputs[index], columns[index], rows[at])
    if good is not None:
        matrix[:, ~good] = 0
    return encoded


def _odd_lines(inputs: Sequence[Input], matrix: Floats, ranges: Floats | None) -> dict[int, bool]:
    """The inputs that have a value to flag or to refuse, and whether there is one to refuse."""
    if not matrix.size:
        return {}
    ends = [_UNBOUNDED] * len(inputs) if ranges is None else ranges.tolist()
    extremes = matrix.min(axis=1).tolist(), matrix.max(axis=1).tolist()
    odd = {}
    for index, (wanted, (low, high), least, most) in enumerate(
        zip(inputs, ends, *extremes, strict=True)
    ):
        if least != least:  # A null hides the extremes.
            odd[index] = bool(np.count_nonzero(np.abs(matrix[index]) > wanted.largest))
        elif least < -wanted.largest or most > wanted.largest:
            odd[index] = True
        elif least < (low if wanted.codes is None else FIRST_LABEL) or most > high:
            odd[index] = False
    return odd


def _flagged(
    inputs: Sequence[Input],
    matrix: Floats,
    ranges: Floats | None,
    odd: Iterable[int],
    good: NDArray[np.bool_] | None,
) -> dict[tuple[WarningKind, str], tuple[int, Rows]]:
    """For each kind of warning and column: an input that reads the column, and the rows."""
    flagged: dict[tuple[WarningKind, str], tuple[int, Rows]] = {}
    for index in odd:
        wanted = inputs[index]
        low, high = _UNBOUNDED if ranges is None else ranges[index].tolist()
        for kind in warning_kinds(wanted):
            holds = np.asarray(_holds(kind, wanted, matrix[index], low, high))
            if len(at := (holds if good is None else holds & good).nonzero()[0]):
                if earlier := flagged.get((kind, wanted.sent_as)):
                    at = np.union1d(earlier[1], at)
                flagged[kind, wanted.sent_as] = index, at
    return flagged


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
    unseen: Counter[tuple[str, str]], wanted: Input, column: Column, rows: Rows
) -> None:
    cells = column.codes[rows] if isinstance(column, Texts) else column[rows]
    for place, (cell, count) in enumerate(Counter(cells.tolist()).items()):
        if place >= MAX_NAMED_VALUES:
            label = OTHER_VALUES
        elif not isinstance(column, Texts):
            label = label_of(cell)
        elif wanted.key_part is None:
            label = column.labels[cell]
        else:
            label = _key_part(column.labels[cell], wanted.key_part) or ""
        unseen[wanted.sent_as, label] += count
