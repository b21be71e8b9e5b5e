"""LightGBM boosters, read from their text."""

from collections.abc import Sequence

import numpy as np

from hotset_store.columns import Floats
from hotset_store.convert.columns import Column, fold_trees
from hotset_store.errors import quoted
from hotset_store.lightgbm_text import BoosterText
from hotset_store.packed.blueprint import Blueprint, UnpackableError
from hotset_store.packed.layout import ZERO, Link

_LINKS = {
    **dict.fromkeys(("regression", "regression_l1", "huber", "fair"), Link.IDENTITY),
    **dict.fromkeys(("quantile", "mape", "custom"), Link.IDENTITY),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), Link.EXP),
}


def from_text(booster: BoosterText, columns: Sequence[Column]) -> Blueprint:
    objective, *options = booster.head.get("objective", "custom").split(" ")
    if objective not in _LINKS:
        raise UnpackableError(f"LightGBM's {quoted(objective)} objective is not supported")
    if booster.linear_leaves:
        raise UnpackableError("LightGBM's linear_tree is not supported")

    nodes = booster.nodes.copy()
    is_split = nodes["left"] > 0
    nodes["value"][is_split] = _around_zero(nodes["value"][is_split])
    nodes["missing_left"][nodes["set"] >= 0] = False
    if "average_output" in booster.head:
        nodes["value"][~is_split] /= booster.trees
    blueprint = fold_trees(nodes, booster.sets, columns)
    blueprint.link = Link.SIGNED_SQUARE if "sqrt" in options else _LINKS[objective]
    return blueprint


def _around_zero(thresholds: Floats) -> Floats:
    """LightGBM rounds tiny values to 0 before it compares, so they all go the way that 0 does."""
    edge = np.where(thresholds < 0, np.nextafter(-ZERO, -1), ZERO)
    return np.where(np.abs(thresholds) <= ZERO, edge, thresholds)
