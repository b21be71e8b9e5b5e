"""scikit-learn's linear models, including those with a log link."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hotset_store.convert.folding import FoldedColumn, fold_weights
from hotset_store.packed.blueprint import Blueprint
from hotset_store.packed.layout import Link
from hotset_store.pickled.sklearn_internals import class_of

CLASSES = tuple(
    f"sklearn.{name}"
    for name in (
        *("LinearRegression", "Ridge", "RidgeCV", "Lasso", "LassoCV", "ElasticNet", "ElasticNetCV"),
        *("Lars", "LarsCV", "LassoLars", "LassoLarsCV", "LassoLarsIC"),
        *("OrthogonalMatchingPursuit", "OrthogonalMatchingPursuitCV"),
        *("BayesianRidge", "ARDRegression", "SGDRegressor", "PassiveAggressiveRegressor"),
        *("HuberRegressor", "QuantileRegressor", "TheilSenRegressor", "LinearSVR"),
        *("PoissonRegressor", "GammaRegressor", "TweedieRegressor"),
    )
)


def convert(estimator: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    weights = np.ravel(estimator.coef_).astype(np.float64)
    blueprint = fold_weights(weights, float(np.ravel(estimator.intercept_)[0]), columns)
    if _has_log_link(estimator):
        blueprint.link = Link.EXP
    return blueprint


def _has_log_link(estimator: Any) -> bool:
    if class_of(estimator) == "sklearn.TweedieRegressor":
        return bool(estimator.power > 0 if estimator.link == "auto" else estimator.link == "log")
    return class_of(estimator) in ("sklearn.GammaRegressor", "sklearn.PoissonRegressor")
