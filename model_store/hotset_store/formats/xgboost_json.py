"""Reads XGBoost's JSON and UBJSON models without XGBoost."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Rows
from hotset_core.errors import InvalidArgumentError
from hotset_store.formats import ubjson
from hotset_store.formats.example import ColumnType
from hotset_store.packed.blueprint import Nodes, blank_nodes

_INTEGERS = dict(
    enumerate([f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")], start=9)
)
"""The type of a categorical's whole-number labels, by the number that XGBoost gives it."""

_MAX_CODE = 2**24


@dataclass(slots=True)
class XGBoostModel:
    """An XGBoost model, parsed from its file."""

    version: int
    """The major version of XGBoost that saved it."""
    names: list[str]
    features: int
    categoricals: dict[int, ColumnType]
    """By column. One has no categories if the file does not record them."""
    label_counts: list[int]
    """By column, even where the labels themselves cannot be read. Empty before version 3.1."""
    objective: str
    outputs: int
    base_score: float
    best_rounds: int | None
    """How many rounds early stopping chose, if it was used."""
    from_sklearn: bool
    nodes: Nodes
    """A split's value is the smallest float32 that goes right. Empty for a linear booster."""
    rounds: Rows
    """The boosting round of each node."""
    sets: list[NDArray[np.uint32]]
    """Bit sets of the codes that go right."""

    def codes(self, column: int) -> int:
        """How many categories that column has; at least, if only the splits show it."""
        if self.label_counts:
            return self.label_counts[column]
        used = self.nodes["set"][(self.nodes["feature"] == column) & (self.nodes["set"] >= 0)]
        sets = (self.sets[index] for index in used)
        return max((32 * len(s) - 32 + int(s[-1]).bit_length() for s in sets), default=0)


def parse(data: bytes) -> XGBoostModel:
    """Raises InvalidArgumentError unless the whole model is there and consistent."""
    with _reading():
        document = ubjson.loads(data) if data[:2] in (b"{L", b"{i", b"{U") else json.loads(data)
        return _parse(document)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (LookupError, ValueError, TypeError, AttributeError, ArithmeticError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise InvalidArgumentError(f"it is a damaged XGBoost model: {fault}") from None
    except RecursionError:
        raise InvalidArgumentError("it is a damaged XGBoost model: it nests too deep") from None


def _parse(document: dict[str, Any]) -> XGBoostModel:
    learner = document["learner"]
    booster, parameters = learner["gradient_booster"], learner["learner_model_param"]
    model, attributes = booster.get("gbtree", booster)["model"], learner["attributes"]
    names, features = list(learner.get("feature_names", ())), int(parameters["num_feature"])
    _require(0 < features < _MAX_CODE and len(names) in (0, features), "the features")

    trees = model.get("trees", [])
    nodes, tree_of, sets = _nodes(trees, features)
    if "weight_drop" in booster:
        weights = np.asarray(booster["weight_drop"], np.float32)[tree_of]
        nodes["value"] *= np.where(nodes["left"] == 0, weights, 1)
    if "iteration_indptr" in model:
        rounds = np.searchsorted(model["iteration_indptr"], tree_of, "right") - 1
    else:
        rounds = tree_of // int(model.get("gbtree_model_param", {}).get("num_parallel_tree", 1))

    labels = model.get("cats", {}).get("enc")
    declared = {i for i, kind in enumerate(learner.get("feature_types", ())) if kind == "c"}
    declared.update(nodes["feature"][nodes["set"] >= 0].tolist())
    _require(not labels or len(model["cats"]["feature_segments"]) == features + 1, "the labels")
    _require(max(declared, default=0) < features, "the features")
    return XGBoostModel(
        version=int(document["version"][0]),
        names=names,
        features=features,
        categoricals={i: _categorical(labels[i] if labels else None) for i in sorted(declared)},
        label_counts=np.diff(model["cats"]["feature_segments"]).tolist() if labels else [],
        objective=str(learner["objective"]["name"]),
        outputs=max(int(parameters["num_class"]), int(parameters.get("num_target", 1))),
        base_score=float(np.float32(parameters["base_score"].strip("[]").split(",")[0])),
        best_rounds=int(attributes["best_iteration"]) + 1
        if "best_iteration" in attributes
        else None,
        from_sklearn="scikit_learn" in attributes,
        nodes=nodes,
        rounds=rounds,
        sets=sets,
    )


def _categorical(stored: dict[str, Any] | None) -> ColumnType:
    if stored is None:
        return ColumnType("category")
    values = np.asarray(stored["values"])
    if "offsets" not in stored:
        dtype = _INTEGERS[stored["type"]]
        return ColumnType("category", dtype, tuple(values.astype(dtype).tolist()))
    text = values.astype(np.uint8).tobytes()
    # XGBoost counts characters where it should count bytes, which garbles all but ASCII.
    if not text.isascii():
        return ColumnType("category")
    labels = (text[start:stop].decode() for start, stop in pairwise(stored["offsets"]))
    return ColumnType("category", "", tuple(labels))


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} do not add up")


def _nodes(
    trees: list[dict[str, Any]], features: int
) -> tuple[Nodes, Rows, list[NDArray[np.uint32]]]:
    """The nodes that can be reached, the tree of each, and the sets that they test."""
    if not trees:
        return blank_nodes(0), np.zeros(0, np.intp), []
    sizes = np.array([len(tree["left_children"]) for tree in trees])
    roots = np.cumsum(sizes) - sizes

    def joined(key: str, kind: type) -> NDArray[Any]:
        _require(sizes.all() and [len(tree[key]) for tree in trees] == sizes.tolist(), key)
        return np.concatenate([np.asarray(tree[key], kind) for tree in trees])

    tree_of = np.repeat(np.arange(len(trees)), sizes)
    left, right = joined("left_children", np.intp), joined("right_children", np.intp)
    order = _reachable(left, right, roots, sizes, tree_of)
    place = np.zeros(len(left), np.intp)
    place[order] = np.arange(len(order))

    nodes = blank_nodes(len(left))
    nodes["value"] = joined("split_conditions", np.float32)
    nodes["cover"] = joined("sum_hessian", np.float32)
    splits = order[left[order] >= 0]
    for side, child in ("left", left), ("right", right):
        nodes[side][splits] = place[roots[tree_of[splits]] + child[splits]] - place[splits]
    nodes["feature"][splits] = used = joined("split_indices", np.intp)[splits]
    nodes["missing_left"][splits] = joined("default_left", np.bool_)[splits]
    _require(((used >= 0) & (used < features)).all(), "the splits' features")

    sets: list[NDArray[np.uint32]] = []
    for root, size, tree in zip(roots, sizes, trees, strict=True):
        for node, bit_set in _sets(tree):
            _require(0 <= node < size, "the categorical splits")
            if nodes["left"][root + node]:  # Pruning can leave a set behind on a leaf.
                nodes["set"][root + node], nodes["value"][root + node] = len(sets), 0
                sets.append(bit_set)
    _require(not np.isnan(nodes["value"][order]).any(), "the thresholds")
    return nodes[order], tree_of[order], sets


def _reachable(left: Rows, right: Rows, roots: Rows, sizes: Rows, tree_of: Rows) -> Rows:
    """Each tree's nodes, level by level. Pruning leaves unused nodes, and reuses their places."""
    levels, seen = [roots], len(roots)
    while len(splits := levels[-1][left[levels[-1]] >= 0]):
        children, tree = np.stack([left[splits], right[splits]]), tree_of[splits]
        seen += children.size
        _require(((children > 0) & (children < sizes[tree])).all(), "the branches")
        _require(seen <= len(left), "the branches")
        levels.append((roots[tree] + children).T.ravel())
    reached = np.concatenate(levels)
    _require(np.bincount(reached).max() == 1, "the branches")
    return reached[np.argsort(tree_of[reached], kind="stable")]


def _sets(tree: dict[str, Any]) -> Iterator[tuple[int, NDArray[np.uint32]]]:
    codes = np.asarray(tree.get("categories", ()), np.intp)
    _require(((codes >= 0) & (codes < _MAX_CODE)).all(), "the categories")
    listed = (tree.get(f"categories_{part}", ()) for part in ("nodes", "segments", "sizes"))
    for node, start, size in zip(*listed, strict=True):
        members = codes[start : start + size]
        bits = np.zeros(members.max(initial=0) // 32 * 32 + 32, bool)
        bits[members] = True
        yield int(node), np.packbits(bits, bitorder="little").view("<u4")
