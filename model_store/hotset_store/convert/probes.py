"""Rows made to tell a packed model from its original: thresholds, nulls, unseen categories."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Batch, Column, Floats, Texts
from hotset_store.formats.example import Example, as_text
from hotset_store.model.inputs import Input, label_of
from hotset_store.model.interface import Model
from hotset_store.packed.blueprint import Blueprint, Line, UnpackableError, tree_sizes
from hotset_store.packed.layout import Link
from hotset_store.pickled.caller import Caller
from hotset_store.pickled.checking import Agreement
from hotset_store.pickled.estimators import lightgbm_of, nested, xgboost_of
from hotset_store.pickled.fields import Field
from hotset_store.pickled.model import PickledModel

TOLERANCE = 1e-9

_FLOAT32_STEP = 2.0**-23
_MIN_ROWS, _MAX_ROWS = 1024, 8192
_ODD_SHARE = 0.08


def agreement(original: Caller, plan: Blueprint) -> Agreement:
    """The kernel adds in float64, so it may differ by the rounding of a sum in float32."""
    *_, last = nested(original.estimator)
    if xgboost_of(last) is not None:
        terms = len(tree_sizes(plan.nodes))
    elif plan.terms and any(wanted.dtype == "float32" for wanted in original.inputs):
        terms = 256  # Weights of opposite signs make its partial sums far larger than its result.
    else:
        return partial(_agree, tolerance=TOLERANCE, floor=1e-3 * TOLERANCE, of_logarithm=False)
    tolerance = 2 * _FLOAT32_STEP * (1 + math.sqrt(terms))
    of_logarithm = plan.link in (Link.EXP, Link.EXPM1)
    return partial(_agree, tolerance=tolerance, floor=tolerance, of_logarithm=of_logarithm)


def _agree(
    actual: Floats, expected: Floats, tolerance: float, floor: float, of_logarithm: bool
) -> NDArray[np.bool_]:
    size = np.abs(expected[np.isfinite(expected)])
    scale = 1 + np.abs(np.log(size[size > 0])).max(initial=0) if of_logarithm else 1
    # A sum that nearly cancels keeps the rounding errors of its much larger terms.
    return np.isclose(actual, expected, scale * tolerance, floor * np.median(size), equal_nan=True)


def compare(
    original: Caller,
    packed: Model,
    inputs: Sequence[Input],
    plan: Blueprint,
    example: Example | None,
    agree: Agreement,
) -> None:
    """Raises UnpackableError unless the two agree on every probe."""
    labels = [_labels(field, original, example) for field in original.fields]
    widest = max(map(len, labels))
    rows = np.arange(min(max(_MIN_ROWS, 2 * widest), _MAX_ROWS))
    random = np.random.default_rng(0)
    columns: dict[str, Column] = {}
    for index, (field, wanted) in enumerate(zip(original.fields, inputs, strict=True)):
        if wanted.codes is not None:
            columns[wanted.name] = _categories(labels[index], field, wanted, len(rows), random)
            continue
        numbers = _numbers(_breakpoints(plan, index), wanted, len(rows), random)
        if wanted.dtype == "boolean":
            numbers = np.where(np.isnan(numbers), np.nan, random.integers(0, 2, len(rows)))
        elif wanted.dtype == "integer" and original.types[index] is not None:
            numbers = np.round(numbers).astype(np.float32).astype(np.float64)
        columns[wanted.name] = numbers
    batch = Batch(Texts([""], np.zeros(len(rows), np.int32)), columns)
    expected = PickledModel(original, 0, widest).predict(batch, rows).value
    actual = packed.predict(batch, rows).value

    if not np.isfinite(expected).any():
        raise UnpackableError("it answers none of the rows that would check a packed form")
    if not (same := agree(actual, expected)).all():
        first = np.argmin(same)
        raise UnpackableError(
            f"its packed form differs on {np.count_nonzero(~same)} of {len(rows)} probe rows, "
            f"as in {actual[first]:.12g} for {expected[first]:.12g}"
        )


def _labels(field: Field, original: Caller, example: Example | None) -> list[str]:
    """The categories that we read, and any more that the original or the example has."""
    if field.role == "number":
        return []
    labels = list(field.as_input().codes or ())
    if field.coded_by == "whole":
        labels += _lightgbm_codes(original.estimator, field.place)
    if field.coded_by == "hash" and example is not None:
        values = example.values.get(field.name, ())
        labels += [
            as_text(int(v) if v is True or v is False else v) for v in values if v is not None
        ]
    return list(dict.fromkeys(labels))


def _lightgbm_codes(estimator: Any, column: int) -> list[str]:
    """The codes that a column's splits test, as LightGBM itself lists them."""
    *_, last = nested(estimator)
    codes: list[str] = []

    def visit(node: dict[str, Any]) -> None:
        if node.get("decision_type") == "==" and node["split_feature"] == column:
            codes.extend(str(node["threshold"]).split("||"))

    if (booster := lightgbm_of(last)) is not None:
        booster.dump_model(object_hook=lambda node: visit(node) or {})  # type: ignore[func-returns-value]
    return codes


def _breakpoints(plan: Blueprint, feature: int) -> Floats:
    """Where a feature's effect changes: its thresholds, or around the middle of its line."""
    nodes = plan.nodes
    marks = [nodes["value"][(nodes["feature"] == feature) & (nodes["left"] > 0)]]
    marks.append(np.repeat(plan.sentinels.get(feature, ()), 1 + len(marks[0]) // 16))
    for term in plan.terms:
        if isinstance(term, Line) and term.feature == feature and term.weight:
            spread = np.linspace(-2, 2, 33) * min(1 / abs(term.weight), 1 + abs(term.centre))
            marks += [term.centre + spread, np.array([term.low, term.high])]
    return np.concatenate(marks)


def _numbers(marks: Floats, wanted: Input, rows: int, random: np.random.Generator) -> Floats:
    marks = marks[np.abs(marks) < min(wanted.largest, 1e100) / 2]
    drawn = random.choice(marks, rows) if len(marks) else random.normal(size=rows)
    # On each mark, and the very next double to either side.
    numbers: Floats = np.nextafter(drawn, drawn + random.integers(-1, 2, rows) * (1 + abs(drawn)))
    odd = random.random(rows) < _ODD_SHARE
    special = [0.0, -1.0, *([np.nan] * 2 if wanted.takes_null else [])]
    numbers[odd] = random.choice(special, np.count_nonzero(odd))
    return numbers


def _categories(
    labels: list[str], field: Field, wanted: Input, rows: int, random: np.random.Generator
) -> Texts:
    codes = random.permutation(rows) % max(len(labels), 1)
    odd = random.random(rows) < _ODD_SHARE
    if special := [-1] * wanted.takes_null + [len(labels)] * wanted.takes_unseen:
        codes[odd] = random.choice(special, np.count_nonzero(odd))
    return Texts([*labels, label_of(field.unseen_value())], codes.astype(np.int32))
