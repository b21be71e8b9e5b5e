"""Lays a blueprint out as a packed model file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_store.model import envelope
from hotset_store.model.inputs import Input
from hotset_store.model.interface import Artifact
from hotset_store.packed import layout
from hotset_store.packed.blueprint import (
    Blueprint,
    Line,
    Nodes,
    Table,
    UnpackableError,
    cut_to_fit,
    tree_sizes,
)
from hotset_store.packed.layout import MAX_COUNT, MAX_SPLITS
from hotset_store.packed.model import footprint_of


def pack(inputs: Sequence[Input], blueprint: Blueprint, source: str) -> Artifact:
    """`source` says what the model was made from, for people to read."""
    header = {"features": [wanted.to_json() for wanted in inputs], "source": source}
    data = envelope.seal("packed", header, lay_out(blueprint, len(inputs)))
    return Artifact(data, "packed", footprint_of(data))


def lay_out(blueprint: Blueprint, features: int) -> bytes:
    """The body alone."""
    _limit(features, "features")
    nodes, sizes = _fitting_trees(blueprint.nodes)
    stumps = np.repeat(sizes == 1, sizes)
    intercept = blueprint.intercept + nodes["value"][stumps].sum()
    nodes, sizes = nodes[~stumps], sizes[sizes > 1]

    pools = _Pools()
    terms = [pools.add_term(term) for term in blueprint.terms]
    splits = pools.add_tests(nodes[nodes["left"] > 0], blueprint.sets)
    sections = {
        "terms": np.array(terms, layout.SLOT),
        "slots": np.array(pools.slots, layout.SLOT),
        "numbers": np.frombuffer(pools.numbers, "<f8"),
        "cells": _cells(nodes, sizes, splits),
        "trees": (sizes // 2).astype("<u4"),
        "words": np.frombuffer(pools.words, "<u2"),
    }
    interval = blueprint.interval or (math.nan, math.nan)
    counts = map(len, sections.values())
    head = np.array((features, blueprint.link, *counts, intercept, *interval), layout.HEAD)
    return b"".join(part.tobytes() for part in (head, *sections.values()))


def _fitting_trees(nodes: Nodes) -> tuple[Nodes, Rows]:
    sizes = tree_sizes(nodes)
    if sizes.max(initial=0) // 2 > MAX_SPLITS:
        trees = np.split(nodes, np.cumsum(sizes)[:-1])
        nodes = np.concatenate([piece for tree in trees for piece in cut_to_fit(tree)])
        sizes = tree_sizes(nodes)
    return nodes, sizes


def _cells(nodes: Nodes, sizes: Rows, splits: NDArray[np.void]) -> Floats:
    """Each tree's leaves, then its splits, those with the most nodes below them first."""
    is_split = nodes["left"] > 0
    tree = np.repeat(np.arange(len(sizes)), sizes)
    order = np.lexsort((-_subtree_sizes(nodes, np.cumsum(sizes) - sizes), is_split, tree))
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    at = np.flatnonzero(is_split)
    for side in ("left", "right"):
        splits[side] = place[at + nodes[side][at]] - place[at]
    cells = nodes["value"][order].astype("<f8")
    cells.view(layout.SPLIT)[place[at]] = splits
    return cells


def _subtree_sizes(nodes: Nodes, roots: Rows) -> Rows:
    left, right = nodes["left"], nodes["right"]
    levels, level = [], roots
    while len(level := level[left[level] > 0]):
        levels.append(level)
        level = np.concatenate([level + left[level], level + right[level]])
    sizes = np.ones(len(nodes), np.intp)
    for level in reversed(levels):
        sizes[level] += sizes[level + left[level]] + sizes[level + right[level]]
    return sizes


class _Pools:
    """The slots, and the numbers and words that slots and terms point into."""

    def __init__(self) -> None:
        self.slots: list[tuple[int, ...]] = []
        self.numbers = bytearray()
        self.words = bytearray()

    def add_term(self, term: Line | Table) -> tuple[int, ...]:
        if isinstance(term, Line):
            return term.feature, 0, 0, *self._add_numbers(np.array(term[1:]))
        _limit(len(term.effects), "categories in one feature")
        return term.feature, layout.CATEGORY, len(term.effects), *self._add_numbers(term.effects)

    def add_tests(self, nodes: Nodes, sets: list[NDArray[np.bool_]]) -> NDArray[np.void]:
        """A SPLIT for each of these nodes, with its slot and test filled in."""
        flags = ~nodes["missing_left"] * layout.MISSING_RIGHT
        flags += nodes["zero_is_missing"] * layout.ZERO_IS_MISSING
        ways = np.where(nodes["set"] < 0, flags, layout.CATEGORY) << 16 | nodes["feature"]
        order = np.argsort(ways, kind="stable")
        found, starts = np.unique(ways[order], return_index=True)

        splits = np.zeros(len(nodes), layout.SPLIT)
        for way, alike in zip(found.tolist(), np.split(order, starts)[1:], strict=True):
            kind, feature = divmod(way, 2**16)
            if kind == layout.CATEGORY:
                used, places = np.unique(nodes["set"][alike], return_inverse=True)
                slot, test = self._add_sets(feature, [sets[index] for index in used])
            else:
                thresholds, places = np.unique(nodes["value"][alike], return_inverse=True)
                slot, test = self._add_thresholds(feature, kind, thresholds)
            splits["slot"][alike], splits["test"][alike] = slot[places], test[places]
        _limit(len(self.slots), "ways to read its features")
        return splits

    def _add_thresholds(self, feature: int, kind: int, thresholds: Floats) -> tuple[Rows, Rows]:
        """A rank has 16 bits, so a feature with more thresholds than that takes several slots."""
        first = len(self.slots)
        for start in range(0, len(thresholds), MAX_COUNT):
            share = self._add_numbers(thresholds[start : start + MAX_COUNT])
            self.slots.append((feature, kind, 0, *share))
        slot, test = np.divmod(np.arange(len(thresholds)), MAX_COUNT)
        return first + slot, test

    def _add_sets(self, feature: int, sets: list[NDArray[np.bool_]]) -> tuple[Rows, Rows]:
        codes = len(sets[0])
        _limit(codes, "categories in one feature")
        width = -(-codes // 16)
        bits = (np.packbits(~goes_left, bitorder="little").tobytes() for goes_left in sets)
        index: dict[bytes, int] = {}
        places = np.array([index.setdefault(b.ljust(2 * width, b"\0"), len(index)) for b in bits])
        unique, first, per_slot = list(index), len(self.slots), MAX_COUNT // width
        for start in range(0, len(unique), per_slot):
            share = b"".join(unique[start : start + per_slot])
            extent = len(self.words) // 2, len(share) // 2
            self.slots.append((feature, layout.CATEGORY, codes, *extent))
            self.words += share
        return first + places // per_slot, places % per_slot * width

    def _add_numbers(self, numbers: NDArray[Any]) -> tuple[int, int]:
        start = len(self.numbers) // 8
        self.numbers += numbers.astype("<f8").tobytes()
        return start, len(numbers)


def _limit(count: int, what: str) -> None:
    if count > MAX_COUNT:
        raise UnpackableError(f"it has more than {MAX_COUNT} {what}")
