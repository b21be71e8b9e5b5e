"""Which converter packs which class. A new family is one file, and one line here."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hotset_store.convert import (
    catboost,
    forests,
    gradient_boosting,
    histogram_boosting,
    lightgbm,
    linear,
    xgboost,
)
from hotset_store.convert.folding import FoldedColumn
from hotset_store.convert.preprocessing import transform
from hotset_store.packed.blueprint import Blueprint, UnpackableError
from hotset_store.packed.layout import Link
from hotset_store.pickled.estimators import CATBOOST, XGBOOST
from hotset_store.pickled.sklearn_internals import LIGHTGBM, class_of

Converter = Callable[[Any, Sequence[FoldedColumn]], Blueprint]

_INVERSES: dict[object, Link] = {np.exp: Link.EXP, np.expm1: Link.EXPM1}


def blueprint_of(estimator: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    converter = _CONVERTERS.get(class_of(estimator))
    if converter is None:
        raise UnpackableError(f"{type(estimator).__name__} has no packed form")
    return converter(estimator, columns)


def _pipeline(pipeline: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    *steps, last = (step for _, step in pipeline.steps)
    for step in steps:
        columns = transform(step, columns)
    return blueprint_of(last, columns)


def with_inverse(blueprint: Blueprint, inverse: object) -> Blueprint:
    """Set the link that undoes a transform of the target."""
    if inverse not in _INVERSES or blueprint.link != Link.IDENTITY:
        raise UnpackableError("its target's transform is not one np.log or np.log1p")
    blueprint.link = _INVERSES[inverse]
    return blueprint


def _transformed_target(wrapper: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    blueprint = blueprint_of(wrapper.regressor_, columns)
    is_function = class_of(wrapper.transformer_) == "sklearn.FunctionTransformer"
    inverse = wrapper.transformer_.inverse_func if is_function else wrapper.transformer_
    return blueprint if inverse is None else with_inverse(blueprint, inverse)


def _search(search: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    return blueprint_of(search.best_estimator_, columns)


_CONVERTERS: dict[str, Converter] = {
    **dict.fromkeys(LIGHTGBM, lightgbm.convert),
    **dict.fromkeys(XGBOOST, xgboost.convert),
    **dict.fromkeys(CATBOOST, catboost.convert),
    **dict.fromkeys(forests.CLASSES, forests.convert),
    **dict.fromkeys(linear.CLASSES, linear.convert),
    "sklearn.GradientBoostingRegressor": gradient_boosting.convert,
    "sklearn.HistGradientBoostingRegressor": histogram_boosting.convert,
    "sklearn.Pipeline": _pipeline,
    "sklearn.TransformedTargetRegressor": _transformed_target,
    "sklearn.GridSearchCV": _search,
    "sklearn.RandomizedSearchCV": _search,
}
