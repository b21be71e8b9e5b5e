"""The arrays that a body's terms and splits point into."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_store.packed import layout
from hotset_store.packed.blueprint import Blueprint, Line, Nodes, Table, UnpackableError
from hotset_store.packed.layout import MAX_COUNT

_SETS_AT_ONCE = 64


class Pools:
    """The slots, and the numbers and words that slots and terms point into."""

    def __init__(self) -> None:
        self.slots: list[tuple[int, ...]] = []
        self.numbers = bytearray()
        self.words = bytearray()

    def add_term(self, term: Line | Table) -> tuple[int, ...]:
        if isinstance(term, Line):
            return term.feature, 0, 0, *self._add_numbers(np.array(term[1:]))
        check_count(len(term.effects), "categories in one feature")
        return term.feature, layout.CATEGORY, len(term.effects), *self._add_numbers(term.effects)

    def add_tests(self, nodes: Nodes, blueprint: Blueprint) -> NDArray[np.void]:
        """A SPLIT for each of these nodes, with its slot and test filled in."""
        flags = ~nodes["missing_left"] * layout.MISSING_RIGHT
        sentinel = np.where(nodes["sentinel_left"], layout.SENTINEL_LEFT, layout.SENTINEL_RIGHT)
        has_sentinel = np.isin(nodes["feature"], list(blueprint.sentinels))
        flags += nodes["zero_is_missing"] * np.where(has_sentinel, sentinel, layout.ZERO_IS_MISSING)
        ways = np.where(nodes["set"] < 0, flags, layout.CATEGORY) << 16 | nodes["feature"]
        order = np.argsort(ways, kind="stable")
        found, starts = np.unique(ways[order], return_index=True)

        splits = np.zeros(len(nodes), layout.SPLIT)
        for way, alike in zip(found.tolist(), np.split(order, starts)[1:], strict=True):
            kind, feature = divmod(way, 2**16)
            if kind == layout.CATEGORY:
                used, places = np.unique(nodes["set"][alike], return_inverse=True)
                slot, test = self._add_sets(feature, [blueprint.sets[i] for i in used.tolist()])
            else:
                thresholds, places = np.unique(nodes["value"][alike], return_inverse=True)
                ends = blueprint.sentinels[feature] if kind & layout.SENTINEL else ()
                slot, test = self._add_thresholds(feature, kind, thresholds, ends)
            splits["slot"][alike], splits["test"][alike] = slot[places], test[places]
        check_count(len(self.slots), "ways to read its features")
        return splits

    def _add_thresholds(
        self, feature: int, kind: int, thresholds: Floats, sentinel: tuple[float, ...]
    ) -> tuple[Rows, Rows]:
        """A rank has 16 bits, so a feature with more thresholds than that takes several slots."""
        first = len(self.slots)
        for start in range(0, len(thresholds), MAX_COUNT):
            share = self._add_numbers(thresholds[start : start + MAX_COUNT])
            self._add_numbers(np.array(sentinel))
            self.slots.append((feature, kind, 0, *share))
        slot, test = np.divmod(np.arange(len(thresholds)), MAX_COUNT)
        return first + slot, test

    def _add_sets(self, feature: int, sets: list[NDArray[np.bool_]]) -> tuple[Rows, Rows]:
        codes = len(sets[0])
        check_count(codes, "categories in one feature")
        width = -(-codes // 16)
        rows = np.zeros((len(sets), size := 2 * width), np.uint8)
        for start in range(0, len(sets), _SETS_AT_ONCE):
            goes_right = ~np.array(sets[start : start + _SETS_AT_ONCE])
            packed = np.packbits(goes_right, axis=1, bitorder="little")
            rows[start : start + len(packed), : packed.shape[1]] = packed
        bits = rows.tobytes()
        index: dict[bytes, int] = {}
        each = (bits[start : start + size] for start in range(0, len(bits), size))
        places = np.array([index.setdefault(words, len(index)) for words in each])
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


def check_count(count: int, what: str) -> None:
    if count > MAX_COUNT:
        raise UnpackableError(f"it has more than {MAX_COUNT} {what}")
