"""Adds to an imported model what its warnings and explanations need, where that can be known."""

from collections.abc import Sequence

import numpy as np

from hotset_store.convert.ranges import widen
from hotset_store.formats.example import Example
from hotset_store.model.encoding import encode_batch
from hotset_store.model.inputs import Input
from hotset_store.packed.blueprint import Blueprint
from hotset_store.packed.layout import ZERO
from hotset_store.pickled.fields import Field

_MIN_ROWS_FOR_RANGES = 1000
"""Fewer rows, like the first rows of a longer table, would flag values that are ordinary."""

_NO_THRESHOLD = 1e30


def annotate(
    blueprint: Blueprint, fields: Sequence[Field], inputs: Sequence[Input], example: Example | None
) -> None:
    rows = np.zeros((len(inputs), 0))
    if example is not None and len(example):
        encoded = encode_batch(inputs, example.batch(), np.arange(len(example)))
        failed = [row for bad, _ in encoded.errors for row in bad.tolist()]
        rows = np.delete(encoded.matrix, failed, axis=1)
    if blueprint.terms and rows.size:
        blueprint.background = rows
    for index, (field, values) in enumerate(zip(fields, rows, strict=True)):
        span, known = field.span, values[~np.isnan(values)]
        if span is None and example and example.complete and len(known) >= _MIN_ROWS_FOR_RANGES:
            span = float(known.min()), float(known.max())
        if span is not None and field.role == "number" and inputs[index].dtype != "boolean":
            bounds = widen(*span)
            if _holds_thresholds(blueprint, index, *bounds):
                blueprint.ranges[index] = bounds


def _holds_thresholds(blueprint: Blueprint, feature: int, low: float, high: float) -> bool:
    """A threshold outside the range shows that the model has seen other rows than those."""
    nodes = blueprint.nodes
    thresholds = nodes["value"][(nodes["feature"] == feature) & (nodes["left"] > 0)]
    real = thresholds[(np.abs(thresholds) > 2 * ZERO) & (np.abs(thresholds) < _NO_THRESHOLD)]
    return bool(((low <= real) & (real <= high)).all())
