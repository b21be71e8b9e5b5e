"""scikit-learn's GradientBoostingRegressor: a constant, plus shrunken trees."""

from collections.abc import Sequence
from typing import Any

from hotset_store.convert.folding import FoldedColumn
from hotset_store.convert.forests import sum_of_trees
from hotset_store.packed.blueprint import Blueprint, UnpackableError
from hotset_store.pickled.sklearn_internals import class_of


def convert(estimator: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    blueprint = sum_of_trees(estimator.estimators_[:, 0], estimator.learning_rate, columns)
    if class_of(estimator.init_) == "sklearn.DummyRegressor":
        blueprint.intercept = float(estimator.init_.constant_.item())
    elif estimator.init_ != "zero":
        raise UnpackableError(f"it boosts from a {type(estimator.init_).__name__}, not a constant")
    return blueprint
