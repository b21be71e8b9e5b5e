"""scikit-learn's linear models, including those with a log link."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hotset_store.convert.folding import FoldedColumn, fold_weights
from hotset_store.packed.blueprint import Blueprint
from hotset_store.packed.layout import Link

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
    if hasattr(estimator, "_base_loss") and type(estimator._base_loss.link).__name__ == "LogLink":
        blueprint.link = Link.EXP
    return blueprint
