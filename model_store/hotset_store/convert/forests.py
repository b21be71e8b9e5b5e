"""scikit-learn's decision trees, and the forests that average them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hotset_store.convert.folding import FoldedColumn, before_rounding, fold_trees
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
    nodes["value"][splits] = before_rounding(tree.threshold[splits])
    nodes["missing_left"], nodes["cover"] = tree.missing_go_to_left, tree.weighted_n_node_samples
    return nodes
