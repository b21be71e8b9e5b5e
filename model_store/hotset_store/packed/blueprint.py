"""A model in the shape that converters find easy to make, before it is laid out."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_core.errors import InvalidArgumentError
from hotset_store.packed.layout import MAX_SPLITS, Link

NODE = np.dtype(
    [
        ("feature", "i4"),
        ("left", "i4"),  # How far ahead each child lies. Both are 0 in a leaf.
        ("right", "i4"),
        ("set", "i4"),  # Its place in `Blueprint.sets`, or -1 for a split at a threshold.
        ("value", "f8"),  # A leaf's value, or the largest that goes left.
        ("missing_left", "?"),
        ("zero_is_missing", "?"),
        ("sentinel_left", "?"),  # See `Blueprint.sentinels`.
        ("cover", "f4"),  # In a leaf: the training rows, or their weight, that reached it.
    ],
    align=True,
)

Nodes = NDArray[np.void]
"""Trees end to end, each with its root first."""

SUM = -1
"""As the feature of a `Spread`'s term: the model's own sum, before the link."""


class UnpackableError(InvalidArgumentError):
    """The model is valid, but has no exact packed form. The message says why."""


class Line(NamedTuple):
    """A linear term: `weight * (clip(x, low, high) - centre)`, or `missing` if x is missing."""

    feature: int
    weight: float
    centre: float
    low: float
    high: float
    missing: float


class Table(NamedTuple):
    """A linear term for a category: what each of its codes adds."""

    feature: int
    effects: Floats


class Gap(NamedTuple):
    """What widens the interval when both features are null or unseen. They may be the same."""

    first: int
    second: int
    weight: float


@dataclass(slots=True)
class Spread:
    """A row's scale for its interval: `sqrt(exp(2 * (intercept + terms)) + gaps ** power)`."""

    intercept: float = 0.0
    terms: list[Line | Table] = field(default_factory=list)
    gaps: list[Gap] = field(default_factory=list)
    power: float = 1.0


@dataclass(slots=True)
class Blueprint:
    """A model as converters describe it to the writer: `link(intercept + terms + trees)`."""

    intercept: float = 0.0
    terms: list[Line | Table] = field(default_factory=list)
    nodes: Nodes = field(default_factory=lambda: blank_nodes(0))
    sets: list[NDArray[np.bool_]] = field(default_factory=list)
    """For each code of a category, whether it goes left."""
    link: Link = Link.IDENTITY
    interval: tuple[float, float] | None = None
    """Scaled by `spread` and added to the sum, before the link, to give the low and high ends."""
    spread: Spread | None = None
    ranges: dict[int, tuple[float, float]] = field(default_factory=dict)
    """For some numbers: the lowest and the highest value that is not flagged as out of range."""
    background: Floats | None = None
    """Encoded rows, a line for each feature. Explanations measure a term from its mean in these.

    Without them a line is measured from its centre, and a table from the mean of its labels.
    """
    sentinels: dict[int, tuple[float, float]] = field(default_factory=dict)
    """For some numbers: the ends of what `zero_is_missing` takes for zero.

    Those values go by `sentinel_left`, while a missing one still goes by `missing_left`.
    """
    symmetric: bool = False
    """Whether to store one split for each level of a tree, if all of each level's are the same."""


def blank_nodes(count: int) -> Nodes:
    """Leaves of value 0."""
    nodes = np.zeros(count, NODE)
    nodes["set"] = -1
    return nodes


def tree_sizes(nodes: Nodes) -> Rows:
    """How many nodes each tree has. One ends where its leaves first outnumber its splits."""
    surplus = np.cumsum(np.where(nodes["left"] == 0, 1, -1))
    ended = np.maximum.accumulate(np.maximum(surplus, 0))
    return np.diff(np.flatnonzero(np.diff(ended, prepend=0)), prepend=-1)


def subtree_sums(nodes: Nodes, roots: Rows, weights: Floats) -> Floats:
    """For each node, the total weight of the leaves below it."""
    left, right = nodes["left"], nodes["right"]
    levels, level = [], roots
    while len(level := level[left[level] > 0]):
        levels.append(level)
        level = np.concatenate([level + left[level], level + right[level]])
    sums = weights.astype(np.float64)
    for level in reversed(levels):
        sums[level] = sums[level + left[level]] + sums[level + right[level]]
    return sums


def cut_to_fit(tree: Nodes) -> Iterator[Nodes]:
    """Trees of at most MAX_SPLITS that add up to this one, as each keeps some of its leaves.

    Their explanations add up to its own too, since a branch that is cut off keeps its cover.
    """
    if len(tree) // 2 <= MAX_SPLITS:
        yield tree
        return
    leaves = np.flatnonzero((tree["left"] == 0) & (tree["value"] != 0))
    if len(leaves) == 1 and len(_only(tree, leaves)) == len(tree):
        raise UnpackableError(f"a tree is more than {MAX_SPLITS} splits deep")
    for half in np.array_split(leaves, 2):
        yield from cut_to_fit(_only(tree, half))


def _only(tree: Nodes, leaves: Rows) -> Nodes:
    """The paths to those leaves, with a leaf of 0 in place of every other branch."""
    splits = np.flatnonzero(tree["left"])
    parent = np.zeros(len(tree), np.intp)
    parent[splits + tree["left"][splits]] = parent[splits + tree["right"][splits]] = splits
    on_path = np.zeros(len(tree), bool)
    reached = leaves
    while len(reached := reached[~on_path[reached]]):
        on_path[reached] = True
        reached = np.unique(parent[reached])

    kept = on_path[parent]
    kept[0] = True
    old, new = np.flatnonzero(kept), np.cumsum(kept) - 1
    piece = tree[old]
    for side in ("left", "right"):
        piece[side] = new[old + piece[side]] - new[old]
    piece[~on_path[old]] = blank_nodes(1)
    piece["cover"] = subtree_sums(tree, np.zeros(1, np.intp), tree["cover"])[old]
    return piece
