"""LightGBM boosters, read from their text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hotset_core.batch import Floats
from hotset_core.errors import quoted
from hotset_store.convert.folding import FoldedColumn, fold_trees
from hotset_store.formats import lightgbm_text
from hotset_store.formats.lightgbm_categories import category_columns
from hotset_store.formats.lightgbm_text import BoosterText
from hotset_store.packed.blueprint import Blueprint, UnpackableError
from hotset_store.packed.layout import ZERO, Link
from hotset_store.pickled.sklearn_internals import booster_of

_LINKS = {
    **dict.fromkeys(("regression", "regression_l1", "huber", "fair"), Link.IDENTITY),
    **dict.fromkeys(("quantile", "mape", "custom"), Link.IDENTITY),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), Link.EXP),
}


def convert(estimator: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    # The text stops at the best iteration, as `predict` does.
    booster = lightgbm_text.parse(booster_of(estimator).model_to_string())
    return from_text(booster, encode_categories(booster, columns))


def encode_categories(booster: BoosterText, columns: Sequence[FoldedColumn]) -> list[FoldedColumn]:
    """The columns with their labels replaced by the codes that LightGBM gives them."""
    encoded = list(columns)
    labelled = [index for index, column in enumerate(columns) if column.raw]
    for index, (labels, from_pandas) in category_columns(booster, labelled).items():
        if from_pandas or columns[index].raw:
            codes = {label: code if from_pandas else label for code, label in enumerate(labels)}
            encoded[index] = columns[index].encoded(codes, null=np.nan, other=np.nan)
    return encoded


def link_of(objective: str) -> Link | None:
    name, *options = objective.split(" ")
    return Link.SIGNED_SQUARE if "sqrt" in options else _LINKS.get(name)


def from_text(booster: BoosterText, columns: Sequence[FoldedColumn]) -> Blueprint:
    objective = booster.head.get("objective", "custom")
    link = link_of(objective)
    if link is None or booster.head["num_tree_per_iteration"] != "1":
        raise UnpackableError(f"LightGBM's objective {quoted(objective)} is not supported")
    if booster.linear_leaves:
        raise UnpackableError("LightGBM's linear_tree is not supported")

    nodes = booster.nodes.copy()
    is_split = nodes["left"] > 0
    nodes["value"][is_split] = _around_zero(nodes["value"][is_split])
    nodes["missing_left"][nodes["set"] >= 0] = False
    if "average_output" in booster.head:
        nodes["value"][~is_split] /= booster.trees
    blueprint = fold_trees(nodes, booster.sets, columns)
    blueprint.link = link
    return blueprint


def _around_zero(thresholds: Floats) -> Floats:
    """LightGBM rounds tiny values to 0 before it compares, so they all go the way that 0 does."""
    edge = np.where(thresholds < 0, np.nextafter(-ZERO, -1), ZERO)
    return np.where(np.abs(thresholds) <= ZERO, edge, thresholds)
