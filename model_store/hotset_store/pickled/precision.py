"""Tells whether a scaler was fitted in float32.

That matters before trees. Their thresholds lie on or midway between scaled training values, so
a value that is scaled in another precision can fall on the other side of one.
"""

import math
from typing import Any, Literal

import numpy as np

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_store.formats.example import FLOAT, ColumnType
from hotset_store.pickled.estimators import nested
from hotset_store.pickled.fields import ASK_FOR_TYPED_EXAMPLE, Field
from hotset_store.pickled.sklearn_internals import class_of
from hotset_store.pickled.thresholds import precision_of_thresholds

Precision = Literal["", "float32", "float64", "either", "rounded"]

FLOAT32 = ColumnType("float32", "float32")

_KEPT_AS_GIVEN = {
    "sklearn.MinMaxScaler": "data_min_",
    "sklearn.MaxAbsScaler": "max_abs_",
    "sklearn.RobustScaler": "center_",
}
_TREE_WORDS = ("Tree", "Forest", "Boost", "Bagging", "lightgbm.", "xgboost.")
_FEW_BITS, _MANY_BITS = 44, 48
"""A sum of float64s that is no short decimal fits the first once in 500 times."""


def note_scaler(step: Any, fields: list[Field]) -> None:
    """Record what a step, if it is a scaler, shows of the fields that it reads.

    A field is "rounded" if it held float32s, which may have been scaled in either precision.
    """
    if name := _KEPT_AS_GIVEN.get(class_of(step)):
        single = getattr(getattr(step, name), "dtype", None) == np.float32
        for field in fields:
            field.scaled_in = "float32" if single else "float64"
    elif class_of(step) == "sklearn.StandardScaler" and step.mean_ is not None:
        counts = np.broadcast_to(step.n_samples_seen_, step.mean_.shape).tolist()
        scales = step.scale_.tolist() if step.with_std else [1.0] * len(counts)
        for field, mean, scale, count in zip(
            fields, step.mean_.tolist(), scales, counts, strict=False
        ):
            field.scaled_in = _precision_of_mean(mean, count)
            field.scaling = mean if step.with_mean else 0.0, scale


def _precision_of_mean(mean: float, count: float) -> Precision:
    """A StandardScaler sums in float64, where a sum of float32s leaves the last bits zero."""
    total = mean * count
    if not math.isfinite(total) or math.isclose(64 * total, round(64 * total), rel_tol=1e-15):
        return "either"
    if math.isclose(total, round(total, 4), rel_tol=1e-13):
        return "float64"

    def fits(bits: int) -> bool:
        unit = 2.0 ** (math.frexp(total)[1] - bits)
        return round(total / unit) * unit / count == mean

    # A sum takes float32's 24 bits, one for each doubling of the rows, and more for small values.
    if fits(min(32 + math.ceil(math.log2(count)), _FEW_BITS)):
        return "rounded"
    return "either" if fits(_MANY_BITS) else "float64"


def settle_precision(estimator: Any, fields: list[Field]) -> str:
    """Make float32 what surely was. Raises if only some was; warns if nothing shows either."""
    *_, last = nested(estimator)
    scaled = [field for field in fields if field.scaled_in and field.role == "number"]
    if not any(word in class_of(last) for word in _TREE_WORDS):
        return ""
    shown = {field.scaled_in for field in scaled}
    evidence = "either"
    if "either" in shown and "float64" not in shown:
        scalings = [f.scaling for f in scaled if f.scaling and f.scaled_in == "either"]
        evidence = precision_of_thresholds(last, scalings)
    if evidence == "float32":
        for field in scaled:
            field.type = FLOAT32
        return ""
    single = [field for field in scaled if field.scaled_in == "float32"]
    if "rounded" in shown and "float64" not in shown:
        # Beside a column of int64, scikit-learn would have scaled the float32s in float64.
        for field in scaled:
            kind = field.type.kind if field.type else None
            if field.scaled_in == "either" and kind not in ("", "float32"):
                rounded = next(field for field in scaled if field.scaled_in == "rounded")
                raise InvalidArgumentError(
                    f"{quoted(rounded.name)} was float32 when it was fitted, so its answers "
                    f"depend on the type of {quoted(field.name)}; {ASK_FOR_TYPED_EXAMPLE}"
                )
        single = scaled
    for field in single:
        if field.type in (None, FLOAT) or field.scaled_in == "float32":
            field.type = FLOAT32
    if shown == {evidence} == {"either"} and all(field.type in (None, FLOAT) for field in scaled):
        return f"its numbers are scaled in float64; if they were float32, {ASK_FOR_TYPED_EXAMPLE}"
    return ""
