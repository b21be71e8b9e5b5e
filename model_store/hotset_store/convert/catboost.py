"""CatBoost's trees on numbers and one-hot categories, read from the JSON that it exports."""

import json
import os
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_store.convert.folding import FoldedColumn, before_rounding, fold_trees
from hotset_store.formats.example import BOOLEAN
from hotset_store.model.inputs import hashed_label
from hotset_store.packed.blueprint import Blueprint, Nodes, UnpackableError, blank_nodes
from hotset_store.packed.layout import Link
from hotset_store.pickled.fields import Field, Signature

_Json = dict[str, Any]


def with_hashed_labels(signature: Signature, estimator: Any) -> Signature:
    """The signature of the packed form, in which each one-hot feature is a category of hashes."""
    if not any(field.coded_by == "hash" for field in signature.fields):
        return signature
    hashes = _hashes(_exported(estimator))
    truths = set(map(hashed_label, ("True", "False", "1", "0")))

    def hashed(field: Field) -> Field:
        if field.coded_by != "hash":
            return field
        labels = hashes[field.place]
        column = BOOLEAN if labels and truths.issuperset(labels) else field.given
        return replace(field, role="category", categories=tuple(labels), type=column)

    return replace(signature, fields=list(map(hashed, signature.fields)))


def convert(estimator: Any, columns: Sequence[FoldedColumn]) -> Blueprint:
    model = _exported(estimator)
    tests = _Tests(model)
    encoded = list(columns)
    for index, labels in _hashes(model).items():
        encoded[index] = _encode(columns[index], labels)
    if "oblivious_trees" in model:
        trees = [_symmetric_tree(tree, tests) for tree in model["oblivious_trees"]]
    else:
        trees = [np.concatenate(_uneven_tree(tree, tests)) for tree in model["trees"]]
    nodes = np.concatenate(trees)
    scale, (bias,) = model["scale_and_bias"]
    nodes["value"][nodes["left"] == 0] *= scale

    blueprint = fold_trees(nodes, tests.sets, encoded)
    blueprint.intercept, blueprint.symmetric = bias, "oblivious_trees" in model
    parameters = estimator.get_params()
    loss = str(parameters.get("loss_function", parameters.get("objective")))
    if type(estimator).__name__ == "CatBoostRegressor" and loss.startswith(("Poisson", "Tweedie")):
        blueprint.link = Link.EXP
    return blueprint


def _exported(estimator: Any) -> _Json:
    if estimator.get_text_feature_indices() or estimator.get_embedding_feature_indices():
        raise UnpackableError("CatBoost's text and embedding features are not supported")
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "model.json")
        estimator.save_model(path, format="json")
        with open(path, "rb") as file:
            model: _Json = json.load(file)
    if model["features_info"].get("ctrs"):
        raise UnpackableError(
            "CatBoost's statistics of categories (CTRs) are not supported; a larger "
            "one_hot_max_size avoids them"
        )
    return model


def _hashes(model: _Json) -> dict[int, list[str]]:
    """For each categorical column, the values that some split tests, as `hashed_label` gives."""
    return {
        feature["flat_feature_index"]: list(map(_label, feature.get("values", ())))
        for feature in model["features_info"].get("categorical_features", ())
    }


def _label(value: int) -> str:
    return f"#{value & 0xFFFFFFFF:08x}"


def _encode(column: FoldedColumn, labels: list[str]) -> FoldedColumn:
    """Each value's place among the labels, or NaN. Text that an imputer put in is hashed here."""
    if column.values is None or not column.raw:
        raise UnpackableError("a computed column is one of CatBoost's categories")
    places = {label: place for place, label in enumerate(labels)}
    texts = [value for value in column.values.tolist() if isinstance(value, str)]
    codes = {text: places.get(hashed_label(text), np.nan) for text in texts} | places
    return column.encoded(codes, null=np.nan, other=np.nan)


class _Tests:
    """Turns CatBoost's splits into nodes, in which what fails a split's test goes left."""

    def __init__(self, model: _Json) -> None:
        features = model["features_info"]
        self._numbers = features.get("float_features", [])
        self._categories = features.get("categorical_features", [])
        self._known: dict[int, Nodes] = {}
        self.sets: list[NDArray[np.uint32]] = []

    def node(self, split: _Json) -> Nodes:
        if split["split_index"] not in self._known:
            self._known[split["split_index"]] = self._node(split)
        return self._known[split["split_index"]].copy()

    def _node(self, split: _Json) -> Nodes:
        node = blank_nodes(1)
        if split["split_type"] == "FloatFeature":
            feature = self._numbers[split["float_feature_index"]]
            node["value"] = before_rounding(np.array([np.float32(split["border"])], np.float64))
            node["missing_left"] = feature["nan_value_treatment"] != "AsTrue"
        else:
            feature = self._categories[split["cat_feature_index"]]
            goes_left = np.ones(len(feature["values"]) // 32 * 32 + 32, bool)
            goes_left[feature["values"].index(split["value"])] = False
            node["set"], node["missing_left"] = len(self.sets), True
            self.sets.append(np.packbits(goes_left, bitorder="little").view("<u4"))
        node["feature"] = feature["flat_feature_index"]
        return node


def _symmetric_tree(tree: _Json, tests: _Tests) -> Nodes:
    """Level by level. Its last split gives the highest bit of a leaf's number, so is the root."""
    levels = [tests.node(split) for split in reversed(tree["splits"] or ())]
    leaves = blank_nodes(2 ** len(levels))
    leaves["value"], leaves["cover"] = tree["leaf_values"], tree.get("leaf_weights", 0)
    nodes = np.concatenate([*(n.repeat(2**depth) for depth, n in enumerate(levels)), leaves])
    splits = np.arange(len(leaves) - 1)
    nodes["left"][splits], nodes["right"][splits] = splits + 1, splits + 2
    return nodes


def _uneven_tree(tree: _Json, tests: _Tests) -> list[Nodes]:
    if "split" not in tree:
        leaf = blank_nodes(1)
        leaf["value"], leaf["cover"] = tree["value"], tree.get("weight", 0)
        return [leaf]
    node = tests.node(tree["split"])
    left, right = _uneven_tree(tree["left"], tests), _uneven_tree(tree["right"], tests)
    node["left"], node["right"] = 1, 1 + len(left)
    return [node, *left, *right]
