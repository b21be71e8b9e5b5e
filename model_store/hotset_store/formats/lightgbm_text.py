"""Reads LightGBM's text format without LightGBM, whose own parser crashes on a damaged file."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, compress, pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from xxhash import xxh3_128_intdigest

from hotset_core.errors import InvalidArgumentError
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

# Checking takes longer than LightGBM's own load, and an evicted model comes back many times.
_checked: set[int] = set()
_MAX_REMEMBERED = 8192

_Fields = dict[str, str]


@dataclass(slots=True)
class BoosterText:
    """A LightGBM model, parsed from its text."""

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
    """Raises InvalidArgumentError unless the whole model is there and consistent."""
    with _reading():
        return _parse(*_divide(text))


def check_for_lightgbm(text: str) -> None:
    """As `parse`, and also check the parts that only LightGBM itself goes on to read."""
    digest = xxh3_128_intdigest(text.encode(errors="surrogatepass"))
    if digest in _checked:
        return
    with _reading():
        head, trees, footer = _divide(text)
        _check_statistics(trees, len(_parse(head, trees, footer).names))
        _require("\0" not in text and "\r" not in text, "the characters")
        starts = [found.start() for found in re.finditer("\nTree=", text)][: len(trees)]
        sizes = [str(stop - start) for start, stop in pairwise([*starts, len(text) - len(footer)])]
        _require(head.get("tree_sizes", "").split() in ([], sizes), "the sizes of its trees")
        parameters = footer.partition("\nparameters:")[2].partition("\nend of parameters")[0]
        _require(all(map(_PARAMETER.fullmatch, parameters.split("\n"))), "the parameters")
    if len(_checked) >= _MAX_REMEMBERED:
        _checked.clear()
    _checked.add(digest)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (KeyError, ValueError, OverflowError, RecursionError) as error:
        fault = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:200]
        raise InvalidArgumentError(f"it is a damaged LightGBM model: {fault}") from None


def _divide(text: str) -> tuple[_Fields, list[_Fields], str]:
    """The `key=value` lines of the head and of each tree, and the text that follows them."""
    if not text.startswith("tree"):
        raise InvalidArgumentError("it is not a LightGBM model, which would start with `tree`")
    end = text.find("\nend of trees")
    if end < 0:
        raise InvalidArgumentError("it is a LightGBM model that is cut off before its last tree")
    blocks, start = [], 0
    while start < end:
        stop = text.find("\nTree=", start, end) + 1 or end
        blocks.append(dict([line.partition("=")[::2] for line in text[start:stop].split("\n")]))
        start = stop
    return blocks[0], blocks[1:], text[end:]


def _parse(head: _Fields, trees: list[_Fields], footer: str) -> BoosterText:
    names, ranges = head["feature_names"].split(" "), head["feature_infos"].split(" ")
    _require(len(names) == len(ranges) == int(head["max_feature_idx"]) + 1, "the features")
    _require(int(head["num_class"]) > 0 < int(head["num_tree_per_iteration"]), "the classes")
    _require(trees and len(head.get("tree_sizes", "").split()) in (0, len(trees)), "the trees")
    linear = any(fields.get("is_linear", "0") != "0" for fields in trees)
    nodes, sets = _nodes(trees, len(names))
    return BoosterText(
        head, names, ranges, *_footer(footer, names), len(trees), nodes, sets, linear
    )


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


def _numbers(trees: list[_Fields], key: str, kind: type, counts: ArrayLike = 1) -> NDArray[Any]:
    """One line's values from every tree, end to end. Each tree must have its count of them."""

    def words(fields: _Fields, count: int) -> list[str]:
        found = fields[key].split() if count else []
        _require(len(found) == count, f"the values of {key} in tree {fields['Tree']}")
        return found

    lines = map(words, trees, np.broadcast_to(counts, len(trees)).tolist())
    return np.fromiter(map(kind, chain.from_iterable(lines)), kind)


def _within(values: NDArray[Any], limits: ArrayLike) -> bool:
    return bool(np.all((values >= 0) & (values < limits)))


def _nodes(trees: list[_Fields], features: int) -> tuple[Nodes, list[NDArray[np.uint32]]]:
    """Each tree's splits, then its leaves; and the sets that they test."""
    counts = _numbers(trees, "num_leaves", int) - 1
    _require(counts.min() >= 0, "the leaves")
    leaves = _numbers(trees, "leaf_value", float, counts + 1)
    is_split = np.repeat([True, False] * len(trees), np.column_stack([counts, counts + 1]).ravel())
    at, roots = np.flatnonzero(is_split), np.cumsum(2 * counts + 1) - (2 * counts + 1)
    splits, size, root = blank_nodes(len(at)), np.repeat(counts, counts), np.repeat(roots, counts)

    reached = [roots]
    for side in ("left", "right"):
        child = _numbers(trees, f"{side}_child", int, counts)
        _require(_within(child + size + 1, 2 * size + 1), "the branches")
        reached.append(root + np.where(child < 0, size + ~child, child))
        splits[side] = reached[-1] - at
    once_each = (np.bincount(np.concatenate(reached)) == 1).all()
    _require(
        once_each and (splits["left"] > 0).all() and (splits["right"] > 0).all(), "the branches"
    )

    splits["feature"] = feature = _numbers(trees, "split_feature", int, counts)
    splits["value"] = threshold = _numbers(trees, "threshold", float, counts)
    _require(_within(feature, features), "the splits' features")
    _require(not np.isnan(threshold).any(), "the thresholds")

    decision = _numbers(trees, "decision_type", int, counts)
    missing = decision >> 2 & 3
    # A split that met no missing value in training reads one as 0.
    default_left = decision & _DEFAULT_LEFT > 0
    splits["missing_left"] = np.where(missing == _MISSING_NONE, threshold >= 0, default_left)
    splits["zero_is_missing"] = missing == _MISSING_ZERO

    set_counts, sets = _sets(trees)
    categorical = decision & _CATEGORICAL > 0
    tree = np.repeat(np.arange(len(trees)), counts)[categorical]
    _require(_within(threshold[categorical], set_counts[tree]), "the categorical splits")
    splits["set"][categorical] = (np.cumsum(set_counts) - set_counts)[tree] + threshold[categorical]

    nodes = blank_nodes(len(is_split))
    nodes[at], nodes["value"][~is_split] = splits, leaves
    if all("leaf_count" in fields for fields in compress(trees, counts)):
        covered = np.where(counts > 0, counts + 1, 0)
        at_leaves = ~is_split & np.repeat(counts > 0, 2 * counts + 1)
        nodes["cover"][at_leaves] = _numbers(trees, "leaf_count", int, covered)
    return nodes, sets


def _sets(trees: list[_Fields]) -> tuple[NDArray[Any], list[NDArray[np.uint32]]]:
    """How many sets each tree has, and all of them."""
    counts = _numbers(trees, "num_cat", int)
    _require(counts.min() >= 0, "the sets")
    having, lengths = list(compress(trees, counts)), counts[counts > 0] + 1
    bounds, last = _numbers(having, "cat_boundaries", int, lengths), np.cumsum(lengths) - 1
    widths = np.delete(np.diff(bounds), last[:-1])
    _require((widths >= 0).all() and not bounds[last - lengths + 1].any(), "the sets")
    words = _numbers(having, "cat_threshold", int, bounds[last])
    _require(_within(words, 2**32), "the sets")
    words = words.astype(np.uint32)
    return counts, [words[start:stop] for start, stop in pairwise([0, *np.cumsum(widths).tolist()])]


def _check_statistics(trees: list[_Fields], features: int) -> None:
    for fields in trees:
        _require(fields.keys() <= _TREE_KEYS, f"the lines of tree {fields['Tree']}")
    _numbers([fields for fields in trees if "shrinkage" in fields], "shrinkage", float)
    for key, kind in _STATISTICS.items():
        having = [fields for fields in trees if key in fields and fields["num_leaves"] != "1"]
        leaves = _numbers(having, "num_leaves", int)
        _numbers(having, key, kind, leaves if key.startswith("leaf") else leaves - 1)
    for fields in trees:
        if int(fields.get("is_linear", 0)):
            _numbers([fields], "leaf_const", float, int(fields["num_leaves"]))
            counts = _numbers([fields], "num_features", int, int(fields["num_leaves"]))
            used = _numbers([fields], "leaf_features", int, counts.sum())
            _numbers([fields], "leaf_coeff", float, len(used))
            _require(counts.min() >= 0 and _within(used, features), "the linear leaves")
