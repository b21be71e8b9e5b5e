"""Lays a blueprint out as a packed model file."""

import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_store.model.envelope import Envelope, seal
from hotset_store.model.inputs import FIRST_LABEL, Input
from hotset_store.model.interface import Artifact
from hotset_store.packed import layout
from hotset_store.packed.blueprint import (
    SUM,
    Blueprint,
    Line,
    Nodes,
    Spread,
    Table,
    cut_to_fit,
    subtree_sums,
    tree_sizes,
)
from hotset_store.packed.copies import open_packed
from hotset_store.packed.layout import MAX_SPLITS
from hotset_store.packed.model import footprint_of
from hotset_store.packed.pools import Pools, check_count


class Parts(NamedTuple):
    """The binary parts of a packed model file."""

    body: bytes
    appendix: bytes
    """Each term's mean and each leaf's cover, or nothing if some tree has no covers."""


def pack(
    inputs: Sequence[Input], blueprint: Blueprint, source: str, *, copied: bool = False
) -> Artifact:
    """`source` says what the model was made from; `copied`, that several segments will get it."""
    header = {"features": [wanted.to_json() for wanted in inputs], "source": source}
    marks = {"copied": True} if copied else {}
    categories = [index for index, wanted in enumerate(inputs) if wanted.codes is not None]
    parts = lay_out(blueprint, len(inputs), categories)
    data = seal("packed", header | marks, *parts)
    envelope = Envelope.of(data, len(data))
    model = open_packed(envelope, lambda: (data, parts.body))
    return Artifact(data, "packed", footprint_of(model, envelope))


def lay_out(blueprint: Blueprint, features: int, categories: Collection[int] = ()) -> Parts:
    """`categories` lists the features that are no numbers."""
    check_count(features, "features")
    nodes, sizes = _fitting_trees(blueprint.nodes)
    stumps = np.repeat(sizes == 1, sizes)
    intercept = blueprint.intercept + nodes["value"][stumps].sum()
    nodes, sizes = nodes[~stumps], sizes[sizes > 1]
    is_split = nodes["left"] > 0

    pools = Pools()
    terms = [pools.add_term(term) for term in blueprint.terms]
    tail = _tail(blueprint, features, categories, pools)
    splits = np.zeros(len(nodes), layout.SPLIT)
    splits[is_split] = pools.add_tests(nodes[is_split], blueprint)
    order = _symmetric_order(nodes, sizes, splits) if blueprint.symmetric else None
    if symmetric := order is not None:
        trees = np.log2(sizes // 2 + 1)
    if order is None:
        order, trees = _link_splits(nodes, sizes, splits), sizes // 2
    cells = nodes["value"][order].astype("<f8")
    cells.view(layout.SPLIT)[is_split[order]] = splits[order[is_split[order]]]

    sections = {
        "terms": np.array(terms, layout.SLOT),
        "slots": np.array(pools.slots, layout.SLOT),
        "numbers": np.frombuffer(pools.numbers, "<f8"),
        "cells": cells,
        "trees": trees.astype("<u4"),
        "words": np.frombuffer(pools.words, "<u2"),
    }
    interval = blueprint.interval or (math.nan, math.nan)
    counts = map(len, sections.values())
    fields = features, blueprint.link, symmetric, *counts, intercept, *interval
    body = b"".join(part.tobytes() for part in (np.array(fields, layout.HEAD), *sections.values()))
    covers = nodes["cover"][order[~is_split[order]]]
    return Parts(body + bytes(-len(body) % 8) + tail, _appendix(blueprint, covers, sizes))


def _fitting_trees(nodes: Nodes) -> tuple[Nodes, Rows]:
    sizes = tree_sizes(nodes)
    if sizes.max(initial=0) // 2 > MAX_SPLITS:
        trees = np.split(nodes, np.cumsum(sizes)[:-1])
        nodes = np.concatenate([piece for tree in trees for piece in cut_to_fit(tree)])
        sizes = tree_sizes(nodes)
    return nodes, sizes


def _link_splits(nodes: Nodes, sizes: Rows, splits: NDArray[np.void]) -> Rows:
    """Fill in the splits' steps, and return the node for each cell.

    Each tree has its leaves, then its splits, those with the most nodes below them first.
    """
    is_split = nodes["left"] > 0
    tree = np.repeat(np.arange(len(sizes)), sizes)
    below = subtree_sums(nodes, np.cumsum(sizes) - sizes, np.ones(len(nodes)))
    order = np.lexsort((-below, is_split, tree))
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    at = np.flatnonzero(is_split)
    for side in ("left", "right"):
        splits[side][at] = place[at + nodes[side][at]] - place[at]
    return order


def _symmetric_order(nodes: Nodes, sizes: Rows, splits: NDArray[np.void]) -> Rows | None:
    """The node for each cell: a tree's leaves from left to right, then a split for each level.

    None unless every tree is full, with one test throughout each level.
    """
    depths = np.log2(sizes // 2 + 1).astype(np.intp)
    if (sizes != 2 ** (depths + 1) - 1).any():
        return None
    widths, tests = 2**depths + depths, splits.view("<u8")
    order = np.empty(widths.sum(), np.intp)
    for depth in np.unique(depths).tolist():
        level = (np.cumsum(sizes) - sizes)[depths == depth, None]
        starts = (np.cumsum(widths) - widths)[depths == depth, None]
        for place in range(2**depth, 2**depth + depth):
            if not nodes["left"][level].all() or (tests[level] != tests[level[:, :1]]).any():
                return None
            order[starts + place] = level[:, :1]
            children = [level + nodes[side][level] for side in ("left", "right")]
            level = np.stack(children, axis=-1).reshape(len(level), -1)
        order[starts + np.arange(2**depth)] = level
    return order


def _tail(blueprint: Blueprint, features: int, categories: Collection[int], pools: Pools) -> bytes:
    bounds = np.array([(-math.inf, math.inf, -math.inf)] * features, layout.BOUNDS)
    for feature, (low, high) in blueprint.ranges.items():
        bounds[feature] = low, high, -math.inf
    bounds[list(categories)] = -math.inf, math.inf, FIRST_LABEL
    spread = blueprint.spread or Spread()
    terms = [t._replace(feature=features) if t.feature == SUM else t for t in spread.terms]
    parts: list[NDArray[Any]] = [
        np.array((len(terms), len(spread.gaps), spread.intercept, spread.power), layout.TAIL),
        bounds,
        np.array([pools.add_term(term) for term in terms], layout.SLOT),
        np.array(sorted(map(tuple, spread.gaps)), layout.GAP),
    ]
    return b"".join(part.tobytes() for part in parts)


def _appendix(blueprint: Blueprint, covers: NDArray[np.float32], sizes: Rows) -> bytes:
    trees = np.repeat(np.arange(len(sizes)), sizes // 2 + 1)
    if not (np.isfinite(covers) & (covers >= 0)).all() or not np.bincount(trees, covers).all():
        return b""
    means = np.array([_mean(term, blueprint.background) for term in blueprint.terms], "<f8")
    return means.tobytes() + covers.astype("<f4").tobytes()


def _mean(term: Line | Table, background: Floats | None) -> float:
    """What a term adds on average, leaving out the values that it cannot price."""
    values = None if background is None else background[term.feature]
    if isinstance(term, Table):
        added = term.effects[slice(FIRST_LABEL, None) if values is None else values.astype(np.intp)]
    else:
        values = np.array([term.centre]) if values is None else values
        line = term.weight * (values.clip(term.low, term.high) - term.centre)
        added = np.where(np.isnan(values), term.missing, line)
    finite = added[np.isfinite(added)]
    return float(finite.mean()) if len(finite) else 0.0
