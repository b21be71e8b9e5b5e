"""What each of scikit-learn's transformers does to its columns, in its own order of operations."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hotset_store.convert import encoders
from hotset_store.convert.columns import Column
from hotset_store.native import anatomy
from hotset_store.packed.blueprint import UnpackableError


def transform(step: Any, columns: Sequence[Column]) -> list[Column]:
    if anatomy.passes_through(step):
        return list(columns)
    transformer = _TRANSFORMERS.get(anatomy.class_of(step))
    if transformer is None:
        raise UnpackableError(f"{type(step).__name__} has no packed form")
    return transformer(step, columns)


def _pipeline(pipeline: Any, columns: Sequence[Column]) -> list[Column]:
    for _, step in pipeline.steps:
        columns = transform(step, columns)
    return list(columns)


def _column_transformer(transformer: Any, columns: Sequence[Column]) -> list[Column]:
    if transformer.transformer_weights:
        raise UnpackableError("ColumnTransformer's transformer_weights are not supported")
    return [
        column
        for step, reads, _ in anatomy.branches(transformer)
        for column in transform(step, [columns[index] for index in reads])
    ]


def _imputer(imputer: Any, columns: Sequence[Column]) -> list[Column]:
    marker = imputer.missing_values
    kept = anatomy.imputed_columns(imputer)
    filled = [_fill(columns[index], marker, imputer.statistics_[index]) for index in kept]
    indicated = imputer.indicator_.features_ if imputer.add_indicator else []
    return filled + [_indicate(columns[index], marker) for index in indicated]


def _fill(column: Column, marker: Any, fill: Any) -> Column:
    if column.values is not None:
        return replace(column, values=np.where(_is(column, marker), fill, column.values))
    if not anatomy.is_null(marker):
        raise UnpackableError(f"SimpleImputer takes {marker!r} for a missing number")
    return column.then(lambda x: np.where(np.isnan(x), float(fill), x))


def _indicate(column: Column, marker: Any) -> Column:
    if column.values is not None:
        return Column(column.feature, _is(column, marker))
    return column.then(lambda x: np.isnan(x).astype(np.float64), slope=0)


def _is(column: Column, marker: Any) -> Any:
    return column.values != column.values if marker != marker else column.values == marker


def _standardise(column: Column, centre: float, scale: float) -> Column:
    return column.then(lambda x: (x - centre) / scale, 1 / scale)


def _standardiser(columns: Sequence[Column], centres: Any, scales: Any) -> list[Column]:
    each = np.broadcast_arrays(
        0.0 if centres is None else centres, 1.0 if scales is None else scales, range(len(columns))
    )
    return [_standardise(columns[i], float(c), float(s)) for c, s, i in zip(*each, strict=True)]


def _standard_scaler(scaler: Any, columns: Sequence[Column]) -> list[Column]:
    return _standardiser(columns, scaler.mean_ if scaler.with_mean else None, scaler.scale_)


def _robust_scaler(scaler: Any, columns: Sequence[Column]) -> list[Column]:
    return _standardiser(columns, scaler.center_, scaler.scale_)


def _max_abs_scaler(scaler: Any, columns: Sequence[Column]) -> list[Column]:
    scaled = _standardiser(columns, None, scaler.scale_)
    return [_clip(column, -1, 1) for column in scaled] if getattr(scaler, "clip", False) else scaled


def _min_max_scaler(scaler: Any, columns: Sequence[Column]) -> list[Column]:
    def stretch(column: Column, scale: float, offset: float) -> Column:
        return column.then(lambda x: x * scale + offset, scale)

    scaled = list(map(stretch, columns, scaler.scale_.tolist(), scaler.min_.tolist()))
    return [_clip(column, *scaler.feature_range) for column in scaled] if scaler.clip else scaled


def _clip(column: Column, low: float, high: float) -> Column:
    if column.values is None:
        start, stop = column.last_at_most(np.array([low, high], np.float64)).tolist()
        column = replace(column, low=max(start, column.low), high=min(stop, column.high))
    return column.then(lambda x: x.clip(low, high))


_TRANSFORMERS: dict[str, Callable[[Any, Sequence[Column]], list[Column]]] = {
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
