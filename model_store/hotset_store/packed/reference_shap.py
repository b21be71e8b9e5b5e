"""Exact TreeSHAP in NumPy, which the C must agree with. `shap.h` derives the method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_store.packed import layout
from hotset_store.packed.reference import goes_right, ranks_of, term_values
from hotset_store.packed.sections import Sections, check, require, sections_of, tree_shapes

_BLOCK = 512
_NODE_BYTES = 256


class _Tree(NamedTuple):
    """Its nodes are numbered as cells are: the leaves, and then the splits from the root on."""

    leaves: Floats
    splits: NDArray[np.void]
    children: list[list[int]]
    covers: list[float]


class Explainer:
    """A packed body with its appendix, both checked. Raises ValueError if either is malformed."""

    __slots__ = ("_appendix", "_body", "_points", "depth", "scratch_bytes")

    def __init__(self, body: bytes, appendix: bytes) -> None:
        self._body, self._appendix = body, appendix
        parts = sections_of(body)
        check(parts)
        leaves, _ = tree_shapes(parts)
        require(len(appendix) == 8 * len(parts["terms"]) + 4 * leaves.sum(), "appendix")
        self.depth = max(map(_depth, _trees(parts, appendix)), default=0)
        self._points = min(self.depth, parts["head"]["features"].item()) // 2 + 1
        lines = 8 * self._points * (self.depth + 2) + len(parts["slots"]) + 16
        self.scratch_bytes = 65_536 + 8 * _BLOCK * lines + _NODE_BYTES * int(leaves.max(initial=0))

    def explain(self, matrix: Floats, amounts: Floats) -> float:
        """Fill in each feature's share of each row's sum, and return the sum's expected value."""
        parts = sections_of(self._body)
        means = np.frombuffer(self._appendix, "<f8", len(parts["terms"]))
        points, weights = np.polynomial.legendre.leggauss(self._points)
        rule = (points[:, None] + 1) / 2, weights / 2
        amounts.fill(0)
        with np.errstate(all="ignore"):
            base = parts["head"]["intercept"].item() + means.sum()
            for term, mean in zip(parts["terms"], means, strict=True):
                amounts[term["feature"]] += term_values(parts, term, matrix[term["feature"]]) - mean
            for start in range(0, matrix.shape[1], _BLOCK):
                rows = slice(start, start + _BLOCK)
                ranks = ranks_of(parts, matrix[:, rows])
                for tree in _trees(parts, self._appendix):
                    _Descent(parts, tree, ranks, amounts[:, rows], *rule).from_root()
            return float(base + sum(map(_mean, _trees(parts, self._appendix))))


def _trees(parts: Sections, appendix: bytes) -> Iterator[_Tree]:
    covers = np.frombuffer(appendix, "<f4", offset=8 * len(parts["terms"]))
    for count, root, stored in zip(*tree_shapes(parts), parts["trees"], strict=True):
        splits = parts["cells"][root : root + stored].view(layout.SPLIT)
        index = np.arange(count - 1)[:, None]
        if parts["head"]["symmetric"].item():
            splits = splits[np.log2(index[:, 0] + 1).astype(np.intp)]
            children = (count + 2 * index + [1, 2]) % (2 * count - 1)
        else:
            children = count + index + np.column_stack([splits["left"], splits["right"]])
        # A split that two others lead to could make a descent take exponential time.
        require(len(np.unique(children)) == children.size, "trees")
        own = covers[:count].tolist() + [0.0] * (count - 1)
        for split in reversed(range(count - 1)):
            own[count + split] = own[children[split, 0]] + own[children[split, 1]]
        yield _Tree(parts["cells"][root - count : root], splits, children.tolist(), own)
        covers = covers[count:]


def _depth(tree: _Tree) -> int:
    depths = [0] * len(tree.covers)
    for node, (left, right) in enumerate(tree.children, len(tree.leaves)):
        depths[left] = depths[right] = depths[node] + 1
    return max(depths)


def _share(tree: _Tree, node: int, child: int) -> float:
    """The share of a split's training rows that went to one child. Half if it had none."""
    return tree.covers[child] / tree.covers[node] if tree.covers[node] > 0 else 0.5


def _mean(tree: _Tree) -> float:
    means = tree.leaves.tolist() + [0.0] * len(tree.children)
    for node in reversed(range(len(tree.leaves), len(means))):
        children = tree.children[node - len(tree.leaves)]
        means[node] = sum(_share(tree, node, child) * means[child] for child in children)
    return float(means[len(tree.leaves)])


class _Descent(NamedTuple):
    """One tree's part in some rows' explanations."""

    parts: Sections
    tree: _Tree
    ranks: Rows
    amounts: Floats
    points: Floats
    weights: Floats

    def from_root(self) -> None:
        product = np.ones((len(self.points), self.ranks.shape[1]))
        self._visit(len(self.tree.leaves), product, {})

    def _visit(
        self, node: int, product: Floats, path: dict[int, tuple[float, NDArray[np.bool_]]]
    ) -> Floats:
        """The sum, over the leaves below, of each one's value times its path's product.

        `path` has, for each feature tested so far, its share of the cover and who passed.
        """
        tree, t = self.tree, self.points
        if (index := node - len(tree.leaves)) < 0:
            return product * float(tree.leaves[node])
        split = tree.splits[index]
        ranks = self.ranks[split["slot"]]
        right = goes_right(self.parts, np.broadcast_to(split, ranks.shape), ranks)
        feature = int(self.parts["slots"]["feature"][split["slot"]])
        before, passed = path.get(feature, (1.0, np.ones(len(ranks), bool)))
        total = np.zeros_like(product)
        for child, follows in zip(tree.children[index], (~right, right), strict=True):
            share = _share(tree, node, child)
            after, passes = before * share, passed & follows
            old = before * (1 - t) + t
            ratio = np.where(passed, (after * (1 - t) + t * passes) / old, share)
            path[feature] = after, passes
            below = self._visit(child, product * ratio, path)
            slope = np.where(passes, (1 - after) / (after * (1 - t) + t), -1 / (1 - t))
            change = slope - (1 - before) / old
            self.amounts[feature] += passed * (self.weights @ (change * below))
            total += below
        path[feature] = before, passed
        return total
