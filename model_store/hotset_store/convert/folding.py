"""Folds preprocessing into a model, so that the kernel needs none.

Each column that the final estimator sees is a function of one feature. For a number that
function never falls, so a threshold on the column is a threshold on the feature. For a
category it is a table, so any test of the column is a set of categories.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

from hotset_core.batch import Floats
from hotset_store.model.inputs import FIRST_LABEL, LARGEST
from hotset_store.packed.blueprint import Blueprint, Line, Nodes, Table, UnpackableError
from hotset_store.packed.layout import ZERO
from hotset_store.pickled.fields import Field, Signature
from hotset_store.pickled.frames import numpy_type

Step = Callable[[Floats], Floats]

_SIGN = np.uint64(2**63)
_WORKING_BYTES = 2**17


@dataclass(frozen=True, slots=True)
class FoldedColumn:
    """One column inside a pipeline, as a function of the one feature that it is computed from."""

    feature: int
    values: NDArray[Any] | None = None
    """For a category: what this column holds for each code."""
    raw: bool = False
    """Whether those are still labels, rather than numbers that an encoder made of them."""
    steps: tuple[Step, ...] = ()
    """For a number: what has been done to it."""
    slope: float = 1.0
    low: float = -np.inf
    high: float = np.inf
    """Between these two values of the feature, the column is a line of that slope."""
    dtype: str = "float64"
    """With those of the columns beside it, this decides the precision that a step works in."""
    sparse: bool = False
    """Whether it is in a sparse matrix, which leaves its zeros out."""
    absent: tuple[float, float] | None = None
    """For a number: the ends of what the final model reads as missing, besides NaN."""

    def then(self, step: Step, slope: float = 1.0) -> "FoldedColumn":
        if self.values is not None:
            return replace(self, values=step(self.table()))
        return replace(self, steps=(*self.steps, step), slope=self.slope * slope)

    def at(self, numbers: Floats) -> Floats:
        with np.errstate(all="ignore"):
            for step in self.steps:
                numbers = step(numbers)
        return numbers

    def table(self) -> Floats:
        if self.raw:
            raise UnpackableError("a feature is used both as a category and as a number")
        return np.asarray(self.values, np.float64)

    def labels(self) -> list[Any]:
        """Of a raw category: its values but for null and the one that stands for the unseen."""
        return [] if self.values is None else list(self.values[FIRST_LABEL:])

    def encoded(self, codes: Mapping[Any, float], *, null: float, other: float) -> "FoldedColumn":
        """Each of its values replaced by a code."""
        if self.values is None:
            raise UnpackableError("a computed number is used as a category")
        values = self.values.tolist()
        found = [null if value != value else codes.get(value, other) for value in values]
        return FoldedColumn(self.feature, np.array(found, np.float64))

    def last_at_most(self, limits: Floats) -> Floats:
        """For each limit, the largest value of the feature that keeps this column within it."""
        if not self.steps:
            return limits
        # Doubles sort as these integers do, so bisection finds the very last one.
        low, high = (_ordinal(np.full(len(limits), end)) for end in (-np.inf, np.inf))
        for _ in range(64):
            middle = low + (high - low) // np.uint64(2)
            within = self.at(_double(middle)) <= limits
            low, high = np.where(within, middle, low), np.where(within, high, middle)
        return _double(low)


def columns_of(signature: Signature) -> list[FoldedColumn]:
    """The columns that an estimator is handed. One that it drops belongs to no feature."""
    places = {field.name: place for place, field in enumerate(signature.used)}
    return [_column_of(field, places.get(field.name, -1)) for field in signature.fields]


def _column_of(field: Field, feature: int) -> FoldedColumn:
    if field.role == "category":
        values = np.array([field.null, field.unseen_value(), *field.categories], object)
        return FoldedColumn(feature, values, raw=field.coded_by != "whole")
    if field.type is not None and field.type.kind in ("integer", "boolean"):
        return FoldedColumn(feature, dtype=numpy_type(field.type).name)
    if field.type is not None and field.type.kind == "float32":
        return FoldedColumn(feature, steps=(to_float32,), dtype="float32")
    return FoldedColumn(feature)


def to_float32(numbers: Floats) -> Floats:
    return numbers.astype(np.float32).astype(np.float64)


def before_rounding(thresholds: Floats) -> Floats:
    """The largest doubles that are at most these once they have been rounded to float32."""
    with np.errstate(over="ignore"):
        nearest = thresholds.astype(np.float32)
        below = np.where(nearest > thresholds, np.nextafter(nearest, np.float32(-np.inf)), nearest)
        midway = (below.astype(np.float64) + np.nextafter(below, np.float32(np.inf))) / 2
        return np.where(midway.astype(np.float32) == below, midway, np.nextafter(midway, -np.inf))


def _ordinal(numbers: Floats) -> NDArray[np.uint64]:
    bits = numbers.view(np.uint64)
    return np.where(bits & _SIGN, ~bits, bits | _SIGN)


def _double(ordinals: NDArray[np.uint64]) -> Floats:
    return np.where(ordinals & _SIGN, ordinals ^ _SIGN, ~ordinals).view(np.float64)


def fold_trees(
    nodes: Nodes, bit_sets: Sequence[NDArray[np.uint32]], columns: Sequence[FoldedColumn]
) -> Blueprint:
    """Trees that test features, from trees that test columns and hold sets of their values."""
    blueprint = Blueprint(nodes=nodes.copy())
    splits = np.flatnonzero(nodes["left"])
    splits = splits[np.argsort(nodes["feature"][splits], kind="stable")]
    used, starts = np.unique(nodes["feature"][splits], return_index=True)
    for index, places in zip(used.tolist(), np.split(splits, starts)[1:], strict=True):
        column, alike = columns[index], nodes[places]
        alike["feature"] = column.feature
        if column.values is None:
            _fold_number(alike, column, blueprint.sentinels)
        else:
            _fold_category(alike, column.table(), bit_sets, blueprint.sets)
        blueprint.nodes[places] = alike
    return blueprint


def _fold_number(
    splits: Nodes, column: FoldedColumn, sentinels: dict[int, tuple[float, float]]
) -> None:
    if (splits["set"] >= 0).any():
        raise UnpackableError("a number is used as a category")
    probes = np.array([np.nan, -1.0, 1.0])
    filled, *others = column.at(probes)
    if splits["zero_is_missing"].any() and not (np.isnan(filled) and others == [-1, 1]):
        raise UnpackableError("zero_as_missing follows an imputer or a scaler")
    default_left = splits["missing_left"].copy()
    low, high = column.absent or (np.inf, -np.inf)
    if not (np.isnan(filled) or low <= filled <= high):
        splits["missing_left"] = filled <= splits["value"]
    thresholds, places = np.unique(splits["value"], return_inverse=True)
    splits["value"] = column.last_at_most(thresholds)[places]
    if column.absent is None:
        return
    before, last = column.last_at_most(np.array([np.nextafter(low, -np.inf), high])).tolist()
    if before < -LARGEST / 2 and last > LARGEST / 2:  # An indicator, which is 0 for any number.
        splits["value"] = np.where(default_left, np.inf, -np.inf)
    elif before < last:
        ends = float(np.nextafter(before, np.inf)), last
        if sentinels.setdefault(column.feature, ends) != ends:
            raise UnpackableError("two columns of one feature read different values as missing")
        splits["zero_is_missing"], splits["sentinel_left"] = True, default_left


def _fold_category(
    splits: Nodes,
    table: Floats,
    bit_sets: Sequence[NDArray[np.uint32]],
    sets: list[NDArray[np.bool_]],
) -> None:
    tests = repack_fields(splits[["set", "value", "missing_left", "zero_is_missing"]])
    as_bytes = tests.view(f"V{tests.itemsize}")
    _, first, places = np.unique(as_bytes, return_index=True, return_inverse=True)
    splits["set"] = len(sets) + places
    at_once = 1 + _WORKING_BYTES // max(len(table), 4 * max(map(len, bit_sets), default=0))
    for start in range(0, len(first), at_once):
        sets.extend(_goes_left(tests[first[start : start + at_once]], table, bit_sets))


def _goes_left(
    tests: Nodes, values: Floats, bit_sets: Sequence[NDArray[np.uint32]]
) -> NDArray[np.bool_]:
    """For each test and value, whether the value goes left."""
    passes = values <= tests["value"][:, None]
    absent = np.isnan(values) | ((np.abs(values) <= ZERO) & tests["zero_is_missing"][:, None])
    if (is_set := tests["set"] >= 0).any():
        passes[is_set] = _members([bit_sets[index] for index in tests["set"][is_set]], values)
        absent[is_set] = np.isnan(values)
    return np.where(absent, tests["missing_left"][:, None], passes)


def _members(bit_sets: list[NDArray[np.uint32]], values: Floats) -> NDArray[np.bool_]:
    """For each set and value, whether the value's whole part is in the set."""
    width = max(map(len, bit_sets))
    words = np.zeros((len(bit_sets), width + 1), "<u4")
    for line, bit_set in zip(words, bit_sets, strict=True):
        line[: len(bit_set)] = bit_set
    bit = np.where((values > -1) & (values < 32 * width), values, 32 * width).astype(np.intp)
    return words.view(np.uint8)[:, bit // 8] >> (bit % 8).astype(np.uint8) & 1 > 0


def fold_weights(weights: Floats, intercept: float, columns: Sequence[FoldedColumn]) -> Blueprint:
    """Terms in the features, from a weight for each column."""
    blueprint = Blueprint(intercept=intercept)
    effects: dict[int, Floats] = {}
    for weight, column in zip(weights.tolist(), columns, strict=True):
        if weight == 0:
            continue
        if column.values is not None:
            effects[column.feature] = effects.get(column.feature, 0) + weight * column.table()
            continue
        # Measuring from where the column is 0 keeps the precision that centring gave.
        crossing = column.last_at_most(np.zeros(1))[0]
        centre = np.clip(crossing if abs(crossing) < LARGEST else 0.0, column.low, column.high)
        base, filled = column.at(np.array([centre, np.nan])).tolist()
        blueprint.intercept += weight * base
        line = weight * column.slope, centre, column.low, column.high, weight * (filled - base)
        blueprint.terms.append(Line(column.feature, *line))
    blueprint.terms += [Table(feature, table) for feature, table in effects.items()]
    return blueprint
