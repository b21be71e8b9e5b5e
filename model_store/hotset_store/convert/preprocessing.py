"""What each of scikit-learn's transformers does to its columns, in its own order of operations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hotset_core.batch import Floats
from hotset_store.convert import encoders
from hotset_store.convert.folding import FoldedColumn, to_float32
from hotset_store.packed.blueprint import UnpackableError
from hotset_store.pickled import sklearn_internals


def transform(step: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    if sklearn_internals.passes_through(step):
        return list(columns)
    transformer = _TRANSFORMERS.get(sklearn_internals.class_of(step))
    if transformer is None:
        raise UnpackableError(f"{type(step).__name__} has no packed form")
    made = transformer(step, columns)
    if transformer not in _ARITHMETIC:
        return made
    if np.result_type(*{column.dtype for column in columns}) != np.float32:
        return [replace(column, dtype="float64") for column in made]
    if transformer is _imputer:
        return [replace(column.then(to_float32), dtype="float32") for column in made]
    return [_in_float32(step, columns, index, column) for index, column in enumerate(made)]


def _in_float32(
    scaler: Any, columns: Sequence[FoldedColumn], index: int, scaled: FoldedColumn
) -> FoldedColumn:
    """Each version of scikit-learn rounds at other points, so the scaler does its own sums."""
    from sklearn import config_context

    def scale(numbers: Floats) -> Floats:
        rows = np.zeros((len(numbers), len(columns)), np.float32)
        rows[:, index] = numbers
        with config_context(assume_finite=True):
            return np.asarray(scaler.transform(rows), np.float64)[:, index]

    own = columns[index].then(scale)
    return replace(scaled, values=own.values, steps=own.steps, dtype="float32")


def _pipeline(pipeline: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    for _, step in pipeline.steps:
        columns = transform(step, columns)
    return list(columns)


def _column_transformer(transformer: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    if transformer.transformer_weights:
        raise UnpackableError("ColumnTransformer's transformer_weights are not supported")
    return [
        replace(column, sparse=bool(transformer.sparse_output_))
        for step, reads, _ in sklearn_internals.branches(transformer)
        for column in transform(step, [columns[index] for index in reads])
    ]


def _imputer(imputer: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    marker = imputer.missing_values
    kept = sklearn_internals.imputed_columns(imputer)
    filled = [_fill(columns[index], marker, imputer.statistics_[index]) for index in kept]
    indicated = imputer.indicator_.features_ if imputer.add_indicator else []
    return filled + [_indicate(columns[index], marker) for index in indicated]


def _fill(column: FoldedColumn, marker: Any, fill: Any) -> FoldedColumn:
    if column.values is not None:
        return replace(column, values=np.where(_is(column, marker), fill, column.values))
    if not sklearn_internals.is_null(marker):
        raise UnpackableError(f"SimpleImputer takes {marker!r} for a missing number")
    return column.then(lambda x: np.where(np.isnan(x), float(fill), x))


def _indicate(column: FoldedColumn, marker: Any) -> FoldedColumn:
    if column.values is not None:
        return FoldedColumn(column.feature, _is(column, marker))
    return column.then(lambda x: np.isnan(x).astype(np.float64), slope=0)


def _is(column: FoldedColumn, marker: Any) -> Any:
    return column.values != column.values if marker != marker else column.values == marker


def _standardise(column: FoldedColumn, centre: float, scale: float) -> FoldedColumn:
    return column.then(lambda x: (x - centre) / scale, 1 / scale)


def _standardiser(columns: Sequence[FoldedColumn], centres: Any, scales: Any) -> list[FoldedColumn]:
    each = np.broadcast_arrays(
        0.0 if centres is None else centres, 1.0 if scales is None else scales, range(len(columns))
    )
    return [_standardise(columns[i], float(c), float(s)) for c, s, i in zip(*each, strict=True)]


def _standard_scaler(scaler: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    return _standardiser(columns, scaler.mean_ if scaler.with_mean else None, scaler.scale_)


def _robust_scaler(scaler: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    return _standardiser(columns, scaler.center_, scaler.scale_)


def _max_abs_scaler(scaler: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    scaled = _standardiser(columns, None, scaler.scale_)
    return [_clip(column, -1, 1) for column in scaled] if getattr(scaler, "clip", False) else scaled


def _min_max_scaler(scaler: Any, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    def stretch(column: FoldedColumn, scale: float, offset: float) -> FoldedColumn:
        return column.then(lambda x: x * scale + offset, scale)

    scaled = list(map(stretch, columns, scaler.scale_.tolist(), scaler.min_.tolist()))
    return [_clip(column, *scaler.feature_range) for column in scaled] if scaler.clip else scaled


def _clip(column: FoldedColumn, low: float, high: float) -> FoldedColumn:
    if column.values is None:
        start, stop = column.last_at_most(np.array([low, high], np.float64)).tolist()
        column = replace(column, low=max(start, column.low), high=min(stop, column.high))
    return column.then(lambda x: x.clip(low, high))


_ARITHMETIC = (_imputer, _standard_scaler, _robust_scaler, _max_abs_scaler, _min_max_scaler)

_TRANSFORMERS: dict[str, Callable[[Any, Sequence[FoldedColumn]], list[FoldedColumn]]] = {
    "sklearn.Pipeline": _pipeline,
    "sklearn.ColumnTransformer": _column_transformer,
    "sklearn.SimpleImputer": _imputer,
    "sklearn.StandardScaler": _standard_scaler,
    "sklearn.RobustScaler": _robust_scaler,
    "sklearn.MaxAbsScaler": _max_abs_scaler,
    "sklearn.MinMaxScaler": _min_max_scaler,
    "sklearn.OneHotEncoder": encoders.one_hot,
    "sklearn.OrdinalEncoder": encoders.ordinal,
    "sklearn.TargetEncoder": encoders.target,
}
