"""Reads LightGBM's text format without LightGBM, which trusts a file enough to die of a bad one."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_store.errors import InvalidArgumentError
from hotset_store.packed.blueprint import Nodes, blank_nodes

_CATEGORICAL, _DEFAULT_LEFT = 1, 2
_MISSING_NONE, _MISSING_ZERO = 0, 1
_PANDAS = "pandas_categorical:"

_PARAMETER = re.compile(r"(\[\w+: .*\])?")
_STATISTICS = {
    **dict.fromkeys(("split_gain", "leaf_weight", "internal_value", "internal_weight"), float),
    **dict.fromkeys(("leaf_count", "internal_count"), int),
}
_TREE_KEYS = {
    *("", "Tree", "num_leaves", "num_cat", "shrinkage", "leaf_value", *_STATISTICS),
    *("split_feature", "threshold", "decision_type", "left_child", "right_child"),
    *("cat_boundaries", "cat_threshold"),
    *("is_linear", "leaf_const", "num_features", "leaf_features", "leaf_coeff"),
}

_Fields = dict[str, str]


@dataclass(slots=True)
class BoosterText:
    head: _Fields
    """The lines before the first tree."""
    names: list[str]
    ranges: list[str]
    """For each feature: "[low:high]", the codes of a category joined by ":", or "none"."""
    declared_categories: list[int]
    pandas_categories: list[list[Any]]
    trees: int
    nodes: Nodes
    sets: list[NDArray[np.uint32]]
    """Bit sets of the codes that go left."""
    linear_leaves: bool


def parse(text: str) -> BoosterText:
    """Raises InvalidArgumentError unless the whole model is there and hangs together."""
    if not text.startswith("tree"):
        raise InvalidArgumentError("it is not a LightGBM model, which would start with `tree`")
    end = text.find("\nend of trees")
    if end < 0:
        raise InvalidArgumentError("it is a LightGBM model that is cut off before its last tree")
    with _reading():
        return _parse(text, end)


def check_for_lightgbm(text: str) -> None:
    """As `parse`, and also check the parts that only LightGBM itself goes on to read."""
    features = len(parse(text).names)
    end = text.find("\nend of trees")
    with _reading():
        blocks = _blocks(text, end)
        sizes = next(blocks).get("tree_sizes", "").split()
        starts = [found.start() for found in re.finditer("\nTree=", text[:end])]
        actual = [str(stop - start) for start, stop in pairwise([*starts, end])]
        _require("\0" not in text and "\r" not in text, "the characters")
        _require(not sizes or sizes == actual, "the sizes of its trees")
        for fields in blocks:
            _check_statistics(fields, features)
        parameters = text[end:].partition("\nparameters:")[2].partition("\nend of parameters")[0]
        _require(all(map(_PARAMETER.fullmatch, parameters.split("\n"))), "the parameters")


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError, OverflowError, RecursionError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise InvalidArgumentError(f"it is a damaged LightGBM model: {fault}") from None


def _check_statistics(fields: _Fields, features: int) -> None:
    leaves = int(fields["num_leaves"])
    _require(fields.keys() <= _TREE_KEYS, f"the lines of tree {fields['Tree']}")
    _require(int(fields["num_cat"]) == 0 or _sets(fields), f"the sets of tree {fields['Tree']}")
    float(fields.get("shrinkage", 1))
    for key, kind in _STATISTICS.items():
        if key in fields and leaves > 1:
            _numbers(fields, key, kind, leaves if key.startswith("leaf") else leaves - 1)
    if int(fields.get("is_linear", 0)):
        _numbers(fields, "leaf_const", np.float64, leaves)
        counts = _numbers(fields, "num_features", np.uint32, leaves)
        used = _numbers(fields, "leaf_features", np.uint32, int(counts.sum()))
        _numbers(fields, "leaf_coeff", np.float64, len(used))
        _require(used.max(initial=0) < features, f"the linear leaves of tree {fields['Tree']}")


def _parse(text: str, end: int) -> BoosterText:
    blocks = _blocks(text, end)
    head = next(blocks)
    names, ranges = head["feature_names"].split(" "), head["feature_infos"].split(" ")
    _require(len(names) == len(ranges) == int(head["max_feature_idx"]) + 1, "the features")
    _require(int(head["num_class"]) > 0 < int(head["num_tree_per_iteration"]), "the classes")

    trees, linear_leaves = [], False
    sets: list[NDArray[np.uint32]] = []
    for fields in blocks:
        trees.append(_tree(fields, len(names), sets))
        linear_leaves |= fields.get("is_linear", "0") != "0"
    _require(trees and len(head.get("tree_sizes", "").split()) in (0, len(trees)), "the trees")

    declared, pandas = _footer(text[end:], names)
    nodes = np.concatenate(trees)
    return BoosterText(
        head, names, ranges, declared, pandas, len(trees), nodes, sets, linear_leaves
    )


def _blocks(text: str, end: int) -> Iterator[_Fields]:
    """The `key=value` lines of the head, then of each tree."""
    start = 0
    while start < end:
        stop = text.find("\nTree=", start, end) + 1 or end
        yield dict(line.partition("=")[::2] for line in text[start:stop].split("\n"))
        start = stop


def _footer(footer: str, names: list[str]) -> tuple[list[int], list[list[Any]]]:
    declared: list[int] = []
    pandas = None
    for line in footer.split("\n"):
        if line.startswith("[categorical_feature: "):
            listed = line[line.index(" ") + 1 : -1].removeprefix("name:").split(",")
            declared = [int(i) if i.isdigit() else names.index(i) for i in listed if i]
        elif line.startswith(_PANDAS):
            pandas = json.loads(line.removeprefix(_PANDAS))
    # The labels come last of all, and without them the trees would be misread.
    if not footer.rstrip().rpartition("\n")[2].startswith(("end of parameters", _PANDAS)):
        raise ValueError("it is cut off after its last tree")
    lists = pandas or []
    _require(isinstance(lists, list) and all(isinstance(i, list) for i in lists), "the categories")
    return sorted(declared), lists


def _require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"{what} do not add up")


def _numbers(fields: _Fields, key: str, kind: type, count: int) -> NDArray[Any]:
    numbers: NDArray[Any] = np.array(fields[key].split(), kind)
    _require(len(numbers) == count, f"the values of {key} in tree {fields['Tree']}")
    return numbers


def _tree(fields: _Fields, features: int, sets: list[NDArray[np.uint32]]) -> Nodes:
    """Its splits, then its leaves. Adds its sets to `sets`."""
    count = int(fields["num_leaves"]) - 1
    leaves = _numbers(fields, "leaf_value", np.float64, count + 1)
    nodes = blank_nodes(2 * count + 1)
    nodes["value"][count:] = leaves
    if count == 0:
        return nodes
    where = f"of tree {fields['Tree']}"

    children = np.array([_numbers(fields, k, int, count) for k in ("left_child", "right_child")])
    _require(children.max() < count, f"the branches {where}")
    children = np.where(children < 0, count + ~children, children)
    steps = children - np.arange(count)
    once_each = np.array_equal(np.sort(children, axis=None), np.arange(1, len(nodes)))
    _require(once_each and steps.min() > 0, f"the branches {where}")

    splits = nodes[:count]
    splits["left"], splits["right"] = steps
    splits["feature"] = feature = _numbers(fields, "split_feature", np.int32, count)
    splits["value"] = threshold = _numbers(fields, "threshold", np.float64, count)
    _require(feature.min() >= 0 and feature.max() < features, f"the features {where}")
    _require(not np.isnan(threshold).any(), f"the thresholds {where}")

    decision = _numbers(fields, "decision_type", np.int8, count)
    missing = decision >> 2 & 3
    # A split that met no missing value in training reads one as 0.
    default_left = decision & _DEFAULT_LEFT > 0
    splits["missing_left"] = np.where(missing == _MISSING_NONE, threshold >= 0, default_left)
    splits["zero_is_missing"] = missing == _MISSING_ZERO

    if (categorical := decision & _CATEGORICAL > 0).any():
        own = _sets(fields)
        chosen = threshold[categorical]
        _require(chosen.min() >= 0 and chosen.max() < len(own), f"the categories {where}")
        splits["set"][categorical] = len(sets) + chosen.astype(int)
        sets += own
    return nodes


def _sets(fields: _Fields) -> list[NDArray[np.uint32]]:
    bounds = _numbers(fields, "cat_boundaries", int, int(fields["num_cat"]) + 1).tolist()
    _require(bounds[:1] == [0] and bounds == sorted(bounds), f"the sets of tree {fields['Tree']}")
    words = _numbers(fields, "cat_threshold", np.uint32, bounds[-1])
    return [words[start:stop] for start, stop in pairwise(bounds)]
