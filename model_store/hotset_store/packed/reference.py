"""The kernel in NumPy: what runs where there was no compiler, and what the C must agree with."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows
from hotset_store.packed import layout
from hotset_store.packed.layout import CATEGORY, Link
from hotset_store.packed.sections import Sections, check, sections_of, tree_shapes

_CURSORS = 2**14
"""How many pairs of a row and a tree, or a row and a slot, are worked on at once."""

LINKS: dict[int, Callable[[Floats], Floats]] = {
    Link.IDENTITY: lambda raw: raw,
    Link.EXP: np.exp,
    Link.EXPM1: np.expm1,
    Link.SIGNED_SQUARE: lambda raw: raw * np.abs(raw),
}


class Scorer:
    """A packed body, checked so that scoring stays inside it and ends. Raises ValueError if not."""

    __slots__ = ("_body", "bounds", "features", "scratch_bytes", "steps")

    def __init__(self, body: bytes) -> None:
        self._body = body
        parts = sections_of(body)
        check(parts)
        self.features: int = parts["head"]["features"].item()
        self.bounds = parts["bounds"].tobytes()
        slots, trees = len(parts["slots"]), len(parts["trees"])
        self.steps = 8 * (len(parts["terms"]) + slots + trees)
        listed = len(parts["terms"]) + len(parts["spread"]) + len(parts["gaps"])
        self.scratch_bytes = 65_536 + 160 * max(_CURSORS, slots, trees) + 256 * listed

    def score_row(self, row: list[float]) -> tuple[float, float, float]:
        results = np.empty((3, 1))
        self.score(np.array(row, np.float64).reshape(-1, 1), results)
        value, low, high = results.ravel().tolist()
        return value, low, high

    def score(self, matrix: Floats, results: Floats) -> int:
        """Fill in value, low and high from a line for each feature. Counts values not finite."""
        parts = sections_of(self._body)
        head = parts["head"][0]
        block = max(1, _CURSORS // max(len(parts["trees"]), len(parts["slots"]), 1))
        leaves = _symmetric_leaves if head["symmetric"] else _leaves
        with np.errstate(all="ignore"):
            for start in range(0, matrix.shape[1], block):
                rows = matrix[:, start : start + block]
                linear = np.full(rows.shape[1], head["intercept"])
                for term in parts["terms"]:
                    linear += term_values(parts, term, rows[term["feature"]])
                # A running sum adds in the same order as the compiled kernel.
                raw = np.cumsum(np.vstack([linear, leaves(parts, rows)]), axis=0)[-1]
                scale = _scales(parts, rows, raw) if len(parts["tail"]) else 1.0
                ends = raw, raw + head["low"] * scale, raw + head["high"] * scale
                results[:, start : start + block] = LINKS[head["link"]](np.array(ends))
        return int(np.count_nonzero(~np.isfinite(results[0])))


def _codes(values: Floats, codes: int) -> Rows:
    return np.where((values >= 0) & (values < codes), values, 0).astype(np.intp)


def term_values(parts: Sections, term: np.void, values: Floats) -> Floats:
    """What a linear term adds for each of its feature's values."""
    kind, codes, start, count = map(int, term.item()[1:])
    numbers: Floats = parts["numbers"][start : start + count]
    if kind == CATEGORY:
        return numbers.take(_codes(values, codes))
    weight, centre, low, high, missing = numbers
    clipped = np.where(values < low, low, np.where(values > high, high, values))
    added: Floats = np.where(np.isnan(values), missing, weight * (clipped - centre))
    return added


def _scales(parts: Sections, rows: Floats, raw: Floats) -> Floats:
    """Each row's scale for its interval."""
    tail, least = parts["tail"][0], parts["bounds"]["least"]
    logs, weights = np.full(len(raw), tail["intercept"]), np.zeros(len(raw))
    for term in parts["spread"]:
        feature = term["feature"]
        logs += term_values(parts, term, raw if feature == len(rows) else rows[feature])
    for first, second, weight in parts["gaps"].tolist():
        weights[~((rows[first] >= least[first]) | (rows[second] >= least[second]))] += weight
    scales: Floats = np.sqrt(np.exp(2 * logs) + np.where(weights > 0, weights ** tail["power"], 0))
    return scales


def ranks_of(parts: Sections, rows: Floats) -> Rows:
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
        if kind & layout.SENTINEL:
            low, high = parts["numbers"][start + count : start + count + 2]
            line[(low <= values) & (values <= high)] = count if kind & layout.SENTINEL_RIGHT else 0
    return ranks


def goes_right(parts: Sections, splits: NDArray[np.void], ranks: Rows) -> NDArray[np.bool_]:
    """For each split, and a rank in its slot."""
    slots, slot, test = parts["slots"], splits["slot"], splits["test"]
    right: NDArray[np.bool_] = ranks > test
    if len(sets := np.flatnonzero(slots["kind"][slot] == CATEGORY)):
        word = parts["words"][ranks[sets] // 16 + slots["start"][slot[sets]] + test[sets]]
        right[sets] = word >> ranks[sets] % 16 & 1
    return right


def _leaves(parts: Sections, rows: Floats) -> Floats:
    """For each tree and row, the value of the leaf that the row reaches."""
    ranks, cells, count = ranks_of(parts, rows), parts["cells"], rows.shape[1]
    at = np.repeat(tree_shapes(parts)[1], count)
    moving = np.arange(len(at))
    while len(moving):
        split = cells[at[moving]].view(layout.SPLIT)
        right = goes_right(parts, split, ranks[split["slot"], moving % count])
        step = np.where(right, split["right"], split["left"])
        at[moving] += step
        moving = moving[step > 0]
    return cells[at].reshape(-1, count)


def _symmetric_leaves(parts: Sections, rows: Floats) -> Floats:
    """The same for symmetric trees, where each level gives one bit of the leaf's index."""
    ranks, cells, count = ranks_of(parts, rows), parts["cells"], rows.shape[1]
    leaves, roots, depths = (np.repeat(a, count) for a in (*tree_shapes(parts), parts["trees"]))
    leaf = np.zeros(len(roots), np.intp)
    for level in range(depths.max(initial=0)):
        moving = np.flatnonzero(depths > level)
        split = cells[roots[moving] + level].view(layout.SPLIT)
        leaf[moving] += leaf[moving] + goes_right(
            parts, split, ranks[split["slot"], moving % count]
        )
    found: Floats = cells[roots - leaves + leaf]
    return found.reshape(-1, count)
