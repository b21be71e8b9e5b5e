"""Rows made to tell a packed model from its original: thresholds, nulls, unseen categories."""

from collections.abc import Sequence

import numpy as np

from hotset_core.batch import Batch, Column, Floats, Texts
from hotset_store.model.inputs import Input, label_of
from hotset_store.model.interface import Model
from hotset_store.packed.blueprint import Blueprint, Line, UnpackableError
from hotset_store.pickled.caller import Caller
from hotset_store.pickled.model import PickledModel
from hotset_store.pickled.signature import Field

TOLERANCE = 1e-9

_MIN_ROWS, _MAX_ROWS = 1024, 8192
_ODD_SHARE = 0.08


def compare(original: Caller, packed: Model, inputs: Sequence[Input], plan: Blueprint) -> None:
    """Raises UnpackableError unless the two agree on every probe."""
    labels = max(len(wanted.codes or ()) for wanted in inputs)
    rows = np.arange(min(max(_MIN_ROWS, 2 * labels), _MAX_ROWS))
    random = np.random.default_rng(0)
    columns: dict[str, Column] = {
        wanted.name: _numbers(_breakpoints(plan, index), wanted, len(rows), random)
        if wanted.codes is None
        else _categories(field, wanted, len(rows), random)
        for index, (field, wanted) in enumerate(zip(original.fields, inputs, strict=True))
    }
    batch = Batch(Texts([""], np.zeros(len(rows), np.int32)), columns)
    expected = PickledModel(original, 0, labels).predict(batch, rows).value
    actual = packed.predict(batch, rows).value

    answered = np.isfinite(expected)
    if not answered.any():
        raise UnpackableError("it answers none of the rows that would check a packed form")
    # A sum that nearly cancels keeps the rounding errors of its much larger terms.
    floor = 1e-3 * TOLERANCE * np.median(np.abs(expected[answered]))
    agree = np.isclose(actual, expected, TOLERANCE, floor, equal_nan=True)
    if not agree.all():
        first = np.argmin(agree)
        raise UnpackableError(
            f"its packed form differs on {np.count_nonzero(~agree)} of {len(rows)} probe rows, "
            f"as in {actual[first]:.12g} for {expected[first]:.12g}"
        )


def _breakpoints(plan: Blueprint, feature: int) -> Floats:
    """Where a feature's effect changes: its thresholds, or around the middle of its line."""
    nodes = plan.nodes
    marks = [nodes["value"][(nodes["feature"] == feature) & (nodes["left"] > 0)]]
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


def _categories(field: Field, wanted: Input, rows: int, random: np.random.Generator) -> Texts:
    labels = list(wanted.codes or ())
    codes = random.permutation(rows) % max(len(labels), 1)
    odd = random.random(rows) < _ODD_SHARE
    if special := [-1] * wanted.takes_null + [len(labels)] * wanted.takes_unseen:
        codes[odd] = random.choice(special, np.count_nonzero(odd))
    return Texts([*labels, label_of(field.unseen_value())], codes.astype(np.int32))
