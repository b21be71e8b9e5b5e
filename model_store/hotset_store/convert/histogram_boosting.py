"""scikit-learn's HistGradientBoostingRegressor, with its native categories."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_store.convert.folding import FoldedColumn, fold_trees
from hotset_store.convert.preprocessing import transform
from hotset_store.packed.blueprint import Blueprint, Nodes, blank_nodes
from hotset_store.packed.layout import Link


def convert(estimator: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    trees = []
    sets: list[NDArray[np.uint32]] = []
    for (predictor,) in estimator._predictors:
        trees.append(_nodes(predictor.nodes, len(sets)))
        sets.extend(predictor.raw_left_cat_bitsets)
    # Its preprocessor codes the categories, makes the unseen missing, and moves them to the front.
    blueprint = fold_trees(np.concatenate(trees), sets, transform(estimator._preprocessor, columns))
    blueprint.intercept = float(estimator._baseline_prediction.item())
    if estimator.loss in ("gamma", "poisson"):
        blueprint.link = Link.EXP
    return blueprint


def _nodes(own: NDArray[np.void], first_set: int) -> Nodes:
    nodes = blank_nodes(len(own))
    nodes["value"] = np.where(own["is_leaf"], own["value"], own["num_threshold"])
    nodes["feature"], nodes["missing_left"] = own["feature_idx"], own["missing_go_to_left"]
    nodes["cover"] = own["count"]
    splits = np.flatnonzero(own["is_leaf"] == 0)
    for side in ("left", "right"):
        nodes[side][splits] = own[side][splits] - splits
    categorical = splits[own["is_categorical"][splits] > 0]
    nodes["set"][categorical] = first_set + own["bitset_idx"][categorical]
    return nodes
