"""A packed body as NumPy arrays, and the checks that `body.h` makes in the compiled kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from hotset_store.packed import layout
from hotset_store.packed.layout import CATEGORY, MAX_COUNT, Link

Sections = dict[str, NDArray[Any]]
"""By the names in `layout`. "head" has one record; so has "tail", or none in format 1."""

_CHECKED_AT_ONCE = 2**10


def sections_of(body: bytes) -> Sections:
    """Views of the body. Raises ValueError unless they fill it exactly."""
    parts: Sections = {}
    start = 0

    def take(name: str, kind: np.dtype[Any], count: int) -> None:
        nonlocal start
        require(start + count * kind.itemsize <= len(body), "size")
        parts[name] = np.frombuffer(body, kind, count, start)
        start += count * kind.itemsize

    take("head", layout.HEAD, 1)
    for name, kind in layout.SECTIONS.items():
        take(name, kind, parts["head"][name].item())
    has_tail = start < len(body)
    start += -start % 8 * has_tail
    take("tail", layout.TAIL, int(has_tail))
    counts = [parts["head"]["features"], parts["tail"]["terms"], parts["tail"]["gaps"]]
    for (name, kind), count in zip(layout.TAIL_SECTIONS.items(), counts, strict=True):
        take(name, kind, count.item() if has_tail else 0)
    require(start == len(body), "size")
    return parts


def tree_shapes(parts: Sections) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For each tree: how many leaves it has, and the cell after them, which is its root."""
    splits = parts["trees"].astype(np.int64)
    leaves = 2**splits if parts["head"]["symmetric"].item() else splits + 1
    return leaves, np.cumsum(leaves + splits) - splits


def require(holds: object, part: str) -> None:
    if not np.all(holds):  # type: ignore[call-overload]
        raise ValueError(f"its body is malformed ({part})")


def check(parts: Sections) -> None:
    """Raises ValueError unless scoring would stay inside the body, and end."""
    head = parts["head"][0]
    require(head["link"] < len(Link) and head["symmetric"] <= 1, "head")
    require(max(head["features"], head["slots"]) <= MAX_COUNT, "head")
    require(np.maximum(parts["gaps"]["first"], parts["gaps"]["second"]) < head["features"], "tail")
    for name in ("terms", "slots", "spread"):
        _check_slots(head, name, parts[name])
    _check_trees(parts, bool(head["symmetric"]))


def _check_slots(head: np.void, name: str, slots: NDArray[np.void]) -> None:
    is_set, codes, count = slots["kind"] == CATEGORY, slots["codes"], slots["count"]
    pool = np.where(is_set & (name == "slots"), head["words"], head["numbers"])
    features = int(head["features"]) + (name == "spread")
    flags = layout.MISSING_RIGHT | layout.ZERO_IS_MISSING | layout.SENTINEL
    require(slots["feature"].astype(np.int64) < features, name)
    require(is_set | (slots["kind"] | flags == flags), name)
    end = slots["start"] + count.astype(np.int64) + 2 * (slots["kind"] & layout.SENTINEL > 0)
    require((count <= MAX_COUNT) & (end <= pool), name)
    require((codes <= MAX_COUNT) & (is_set == (codes > 0)), name)
    if name != "slots":
        require(count == np.where(is_set, codes, layout.LINE_NUMBERS), name)


def _check_trees(parts: Sections, symmetric: bool) -> None:
    sizes, slots = parts["trees"].astype(np.int64), parts["slots"]
    limit = layout.MAX_SYMMETRIC_DEPTH if symmetric else layout.MAX_SPLITS
    require((sizes > 0) & (sizes <= limit), "trees")
    leaves, roots = tree_shapes(parts)
    require((leaves + sizes).sum() == len(parts["cells"]), "trees")
    ends = roots + sizes
    # A set's test is the first of its words, and the last must be in the slot too.
    tests = slots["count"] - np.maximum((slots["codes"].astype(np.int64) + 15) // 16 - 1, 0)
    for start in range(0, len(parts["cells"]), _CHECKED_AT_ONCE):
        at = np.arange(start, min(start + _CHECKED_AT_ONCE, len(parts["cells"])))
        tree = ends.searchsorted(at, "right")
        index = at - roots[tree]
        is_split = index >= 0
        splits = parts["cells"].view(layout.SPLIT)[at[is_split]]
        index, size = index[is_split], sizes[tree[is_split]]
        require(splits["slot"] < len(slots), "splits")
        require(splits["test"] < tests[splits["slot"]], "splits")
        for side in () if symmetric else ("left", "right"):
            to = index + splits[side]
            require(((index < to) & (to < size)) | ((-size - 1 <= to) & (to < 0)), "splits")
