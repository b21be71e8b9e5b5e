"""scikit-learn's decision trees, and the forests that average them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hotset_core.batch import Floats
from hotset_store.convert.folding import FoldedColumn, fold_trees
from hotset_store.packed.blueprint import Blueprint, Nodes, blank_nodes

CLASSES = (
    "sklearn.DecisionTreeRegressor",
    "sklearn.ExtraTreeRegressor",
    "sklearn.RandomForestRegressor",
    "sklearn.ExtraTreesRegressor",
)


def convert(estimator: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    trees = getattr(estimator, "estimators_", [estimator])
    return sum_of_trees(trees, 1 / len(trees), columns)


def sum_of_trees(trees: Iterable[Any], weight: float, columns: Sequence[FoldedColumn]) -> Blueprint:
    return fold_trees(np.concatenate([_nodes(tree.tree_, weight) for tree in trees]), [], columns)


def _nodes(tree: Any, weight: float) -> Nodes:
    nodes = blank_nodes(tree.node_count)
    nodes["value"] = weight * tree.value[:, 0, 0]
    splits = np.flatnonzero(tree.children_left >= 0)
    nodes["left"][splits] = tree.children_left[splits] - splits
    nodes["right"][splits] = tree.children_right[splits] - splits
    nodes["feature"][splits] = tree.feature[splits]
    nodes["value"][splits] = _before_rounding(tree.threshold[splits])
    nodes["missing_left"] = tree.missing_go_to_left
    return nodes


def _before_rounding(thresholds: Floats) -> Floats:
    """The largest doubles that pass: scikit-learn rounds a value to float32 before it compares."""
    with np.errstate(over="ignore"):
        nearest = thresholds.astype(np.float32)
        below = np.where(nearest > thresholds, np.nextafter(nearest, np.float32(-np.inf)), nearest)
        midway = (below.astype(np.float64) + np.nextafter(below, np.float32(np.inf))) / 2
        return np.where(midway.astype(np.float32) == below, midway, np.nextafter(midway, -np.inf))
