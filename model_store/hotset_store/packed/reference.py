"""The kernel in NumPy: what runs where there was no compiler, and what the C must agree with."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_store.packed import layout
from hotset_store.packed.layout import CATEGORY, MAX_COUNT, MAX_SPLITS, Link

_CURSORS = 2**14
"""How many pairs of a row and a tree, or a row and a slot, are worked on at once."""

_CHECKED_AT_ONCE = 2**10

_LINKS: dict[int, Callable[[Floats], Floats]] = {
    Link.IDENTITY: lambda raw: raw,
    Link.EXP: np.exp,
    Link.EXPM1: np.expm1,
    Link.SIGNED_SQUARE: lambda raw: raw * np.abs(raw),
}


class Scorer:
    """A packed body, checked so that scoring stays inside it and ends. Raises ValueError if not."""

    __slots__ = ("_body", "features", "scratch_bytes", "steps")

    def __init__(self, body: memoryview) -> None:
        self._body = body
        head, parts = _sections(body)
        _check_slots(head, parts)
        _check_trees(parts)
        self.features = int(head["features"])
        slots, trees = len(parts["slots"]), len(parts["trees"])
        self.steps = 8 * (len(parts["terms"]) + slots + trees)
        self.scratch_bytes = 65_536 + 160 * max(_CURSORS, slots, trees) + 256 * len(parts["terms"])

    def score_row(self, row: list[float]) -> tuple[float, float, float]:
        results = np.empty((3, 1))
        self.score(np.array(row, np.float64).reshape(-1, 1), results)
        value, low, high = results.ravel().tolist()
        return value, low, high

    def score(self, matrix: Floats, results: Floats) -> int:
        """Fill in value, low and high from a line for each feature. Counts values not finite."""
        head, parts = _sections(self._body)
        block = max(1, _CURSORS // max(len(parts["trees"]), len(parts["slots"]), 1))
        link = _LINKS[head["link"]]
        with np.errstate(all="ignore"):
            for start in range(0, matrix.shape[1], block):
                rows = matrix[:, start : start + block]
                linear = _linear(head["intercept"], parts, rows)
                # A running sum adds in the same order as the compiled kernel.
                raw = np.cumsum(np.vstack([linear, _leaves(parts, rows)]), axis=0)[-1]
                ends = raw, raw + head["low"], raw + head["high"]
                results[:, start : start + block] = link(np.array(ends))
        return int(np.count_nonzero(~np.isfinite(results[0])))


_Parts = dict[str, NDArray[Any]]


def _sections(body: memoryview) -> tuple[np.void, _Parts]:
    _require(len(body) >= layout.HEAD.itemsize, "size")
    head = np.frombuffer(body, layout.HEAD, 1)[0]
    sizes = [int(head[name]) * kind.itemsize for name, kind in layout.SECTIONS.items()]
    _require(layout.HEAD.itemsize + sum(sizes) == len(body), "size")
    parts, start = {}, layout.HEAD.itemsize
    for (name, kind), size in zip(layout.SECTIONS.items(), sizes, strict=True):
        parts[name] = np.frombuffer(body[start : start + size], kind)
        start += size
    return head, parts


def _require(holds: object, part: str) -> None:
    if not np.all(holds):  # type: ignore[call-overload]
        raise ValueError(f"its body is malformed ({part})")


def _check_slots(head: np.void, parts: _Parts) -> None:
    _require(head["link"] in _LINKS and max(head["features"], head["slots"]) <= MAX_COUNT, "head")
    for name in ("terms", "slots"):
        slots = parts[name]
        is_set, codes, count = slots["kind"] == CATEGORY, slots["codes"], slots["count"]
        pool = np.where(is_set & (name == "slots"), head["words"], head["numbers"])
        _require((slots["feature"] < head["features"]) & (slots["kind"] <= CATEGORY), name)
        _require((count <= MAX_COUNT) & (slots["start"] + count.astype(np.int64) <= pool), name)
        _require((codes <= MAX_COUNT) & (is_set == (codes > 0)), name)
        if name == "terms":
            _require(count == np.where(is_set, codes, layout.LINE_NUMBERS), name)


def _check_trees(parts: _Parts) -> None:
    sizes, slots = parts["trees"].astype(np.int64), parts["slots"]
    ends = np.cumsum(2 * sizes + 1)
    _require((sizes > 0) & (sizes <= MAX_SPLITS), "trees")
    _require((2 * sizes + 1).sum() == len(parts["cells"]), "trees")
    # A set's test is the first of its words, and the last must be in the slot too.
    tests = slots["count"] - np.maximum((slots["codes"].astype(np.int64) + 15) // 16 - 1, 0)
    for start in range(0, len(parts["cells"]), _CHECKED_AT_ONCE):
        at = np.arange(start, min(start + _CHECKED_AT_ONCE, len(parts["cells"])))
        tree = ends.searchsorted(at, "right")
        index = at - ends[tree] + sizes[tree]
        is_split = index >= 0
        splits = parts["cells"].view(layout.SPLIT)[at[is_split]]
        index, size = index[is_split], sizes[tree[is_split]]
        _require(splits["slot"] < len(slots), "splits")
        _require(splits["test"] < tests[splits["slot"]], "splits")
        for side in ("left", "right"):
            to = index + splits[side]
            _require(((index < to) & (to < size)) | ((-size - 1 <= to) & (to < 0)), "splits")


def _codes(values: Floats, codes: int) -> Rows:
    return np.where((values >= 0) & (values < codes), values, 0).astype(np.intp)


def _linear(intercept: float, parts: _Parts, rows: Floats) -> Floats:
    total = np.full(rows.shape[1], intercept)
    for feature, kind, codes, start, count in parts["terms"].tolist():
        numbers, values = parts["numbers"][start : start + count], rows[feature]
        if kind == CATEGORY:
            total += numbers[_codes(values, codes)]
        else:
            weight, centre, low, high, missing = numbers
            clipped = np.where(values < low, low, np.where(values > high, high, values))
            total += np.where(np.isnan(values), missing, weight * (clipped - centre))
    return total


def _ranks(parts: _Parts, rows: Floats) -> Rows:
    """For each slot and row: a category's code, or how many thresholds a number exceeds."""
    ranks = np.empty((len(parts["slots"]), rows.shape[1]), np.intp)
    for line, slot in zip(ranks, parts["slots"], strict=True):
        feature, kind, codes, start, count = slot.item()
        values = rows[feature]
        if kind == CATEGORY:
            line[:] = _codes(values, codes)
            continue
        missing = np.isnan(values)
        if kind & layout.ZERO_IS_MISSING:
            missing |= np.abs(values) <= layout.ZERO
        line[:] = parts["numbers"][start : start + count].searchsorted(values)
        line[missing] = count if kind & layout.MISSING_RIGHT else 0
    return ranks


def _leaves(parts: _Parts, rows: Floats) -> Floats:
    """For each tree and row, the value of the leaf that the row reaches."""
    sizes, slots, count = parts["trees"].astype(np.intp), parts["slots"], rows.shape[1]
    ranks, cells = _ranks(parts, rows), parts["cells"]
    at = np.repeat(np.cumsum(2 * sizes + 1) - sizes, count)
    moving = np.arange(len(at))
    while len(moving):
        split = cells[at[moving]].view(layout.SPLIT)
        slot, test = split["slot"], split["test"]
        rank = ranks[slot, moving % count]
        goes_right = rank > test
        if len(sets := np.flatnonzero(slots["kind"][slot] == CATEGORY)):
            word = parts["words"][rank[sets] // 16 + slots["start"][slot[sets]] + test[sets]]
            goes_right[sets] = word >> rank[sets] % 16 & 1
        step = np.where(goes_right, split["right"], split["left"])
        at[moving] += step
        moving = moving[step > 0]
    return cells[at].reshape(len(sizes), count)
