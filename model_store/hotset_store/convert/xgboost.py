"""XGBoost's tree boosters, read from their JSON."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hotset_core.errors import quoted
from hotset_store.convert.folding import FoldedColumn, before_rounding, fold_trees
from hotset_store.formats import xgboost_json
from hotset_store.formats.xgboost_json import XGBoostModel
from hotset_store.packed.blueprint import Blueprint, UnpackableError
from hotset_store.packed.layout import Link
from hotset_store.pickled.estimators import xgboost_of

LINKS = {
    **dict.fromkeys(("reg:squarederror", "reg:linear", "reg:squaredlogerror"), Link.IDENTITY),
    **dict.fromkeys(("reg:pseudohubererror", "reg:absoluteerror"), Link.IDENTITY),
    "reg:quantileerror": Link.IDENTITY,
    **dict.fromkeys(("count:poisson", "reg:gamma", "reg:tweedie"), Link.EXP),
}

_LATEST_VERSION = 3


def convert(estimator: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    booster: Any = xgboost_of(estimator)
    model = xgboost_json.parse(bytes(booster.save_raw("ubj")))
    # The scikit-learn classes stop at the best iteration, and a Booster does not.
    model.from_sklearn = booster is not estimator
    missing = getattr(estimator, "missing", None)
    return from_model(model, columns, math.nan if missing is None else float(missing))


def from_model(
    model: XGBoostModel, columns: Sequence[FoldedColumn], missing: float = math.nan
) -> Blueprint:
    """`missing` is a number that it reads as missing, as it does NaN."""
    link = LINKS.get(model.objective)
    if link is None or model.outputs > 1:
        raise UnpackableError(f"XGBoost's objective {quoted(model.objective)} is not supported")
    if not len(model.nodes):
        raise UnpackableError("XGBoost's gblinear is not supported")
    if model.version > _LATEST_VERSION:
        raise UnpackableError(f"XGBoost {model.version} is newer than this converter")

    rounds = model.best_rounds if model.from_sklearn and model.best_rounds else np.inf
    nodes = model.nodes[model.rounds < rounds]
    is_set = nodes["set"] >= 0
    numeric = (nodes["left"] > 0) & ~is_set
    nodes["value"][numeric] = before_rounding(_float32_below(nodes["value"][numeric]))
    # Its sets hold what goes right, and ours what goes left.
    nodes["left"][is_set], nodes["right"][is_set] = nodes["right"][is_set], nodes["left"][is_set]
    nodes["missing_left"] ^= is_set

    read = [_with_missing(column, missing) for column in _encode_categories(model, columns)]
    blueprint = fold_trees(nodes, model.sets, read)
    blueprint.link = link
    blueprint.intercept = math.log(model.base_score) if link == Link.EXP else model.base_score
    return blueprint


def _float32_below(values: Any) -> Any:
    return np.nextafter(np.float32(values), np.float32(-np.inf)).astype(np.float64)


def _encode_categories(model: XGBoostModel, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    encoded = list(columns)
    for index, categorical in model.categoricals.items():
        column = columns[index]
        if categorical.labels or column.raw:
            labels = categorical.labels or column.labels()
            codes = {label: code for code, label in enumerate(labels)}
            encoded[index] = column.encoded(codes, null=np.nan, other=np.nan)
    return encoded


def _with_missing(column: FoldedColumn, missing: float) -> FoldedColumn:
    """XGBoost also reads what a sparse matrix leaves out as missing, rather than as 0."""
    if column.values is not None:
        if column.raw:
            return column
        table = column.table()
        absent = (table.astype(np.float32) == np.float32(missing)) | (column.sparse & (table == 0))
        return replace(column, values=np.where(absent, np.nan, table))
    if math.isnan(missing):
        return replace(column, absent=(0.0, 0.0)) if column.sparse else column
    if column.sparse and missing:
        raise UnpackableError("XGBoost takes both 0 and another number for missing")
    below, last = before_rounding(np.array([_float32_below(missing), np.float32(missing)]))
    return replace(column, absent=(math.nextafter(below, math.inf), float(last)))
