"""Which of a LightGBM model's columns are categories, and their labels.

A model lists the labels of each pandas categorical, in order, but not which columns they were.
That has to be inferred from the columns that it was told were categories and the codes it saw.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hotset_core.errors import InvalidArgumentError
from hotset_store.formats.lightgbm_text import BoosterText


class Categories(NamedTuple):
    """The labels of one categorical column of a LightGBM model."""

    labels: list[Any]
    from_pandas: bool
    """If so, a label's code is its place in the list. If not, the labels are the codes."""


class _Seen(NamedTuple):
    """What training saw of a column."""

    declared: bool
    codes: list[int]
    span: tuple[float, ...]

    def fit(self, labels: int) -> int:
        """How well it fits a categorical with so many labels: from 0, not at all, to 3."""
        if self.declared:
            return 0 if max(self.codes, default=-1) >= labels else 3
        if not self.span:
            return 1
        # An ordered categorical is trained on as a number, which is its code.
        if self.span == (0, labels - 1):
            return 2
        return int(all(end in range(labels) for end in self.span))


def category_columns(booster: BoosterText, labelled: Sequence[int]) -> dict[int, Categories]:
    """`labelled` are columns that are known to have held labels, as from example rows."""
    columns = _columns(booster)
    found = {}
    for index, column in enumerate(columns):
        if column.declared and (tested := _tested_codes(booster, index)) is not None:
            found[index] = Categories(sorted({*column.codes, *tested}), False)
    lists = booster.pandas_categories
    sizes = [len(labels) for labels in lists]
    places = labelled if len(labelled) == len(lists) else _place(sizes, columns)
    return found | {i: Categories(labels, True) for i, labels in zip(places, lists, strict=True)}


def training_spans(booster: BoosterText) -> dict[int, tuple[float, float]]:
    """The lowest and the highest value of each number, in the rows that it was last fitted on."""
    spans = {index: column.span for index, column in enumerate(_columns(booster))}
    return {i: (s[0], s[1]) for i, s in spans.items() if len(s) == 2 and np.isfinite(s).all()}


def _columns(booster: BoosterText) -> list[_Seen]:
    try:
        return [
            _seen(text, index in booster.declared_categories)
            for index, text in enumerate(booster.ranges)
        ]
    except ValueError:
        raise InvalidArgumentError("it is a damaged LightGBM model: bad feature_infos") from None


def _tested_codes(booster: BoosterText, column: int) -> list[int] | None:
    """None if some split takes it for a number.

    The header lists only the codes of the last rows that it was fitted on. If training was
    continued, its earlier trees know others.
    """
    nodes = booster.nodes
    used = nodes["set"][(nodes["feature"] == column) & (nodes["left"] > 0)]
    if (used < 0).any():
        return None
    union = np.zeros(max((len(booster.sets[index]) for index in used), default=0), "<u4")
    for index in used:
        union[: len(booster.sets[index])] |= booster.sets[index]
    codes: list[int] = np.flatnonzero(
        np.unpackbits(union.view(np.uint8), bitorder="little")
    ).tolist()
    return codes


def _seen(text: str, declared: bool) -> _Seen:
    if text.startswith("["):
        return _Seen(False, [], tuple(map(float, text.strip("[]").split(":"))))
    if text == "none":
        return _Seen(declared, [], ())
    return _Seen(True, [code for code in map(int, text.split(":")) if code >= 0], ())


def _place(sizes: list[int], columns: list[_Seen]) -> tuple[int, ...]:
    """The column for each list of labels, in order: the one choice that fits best."""
    # best[k] is the top score for placing the first k lists so far, with up to two ways to get it.
    best: list[tuple[int, list[tuple[int, ...]]]] = [(0, [()]), *((0, []) for _ in sizes)]
    for index, column in enumerate(columns):
        for placed in reversed(range(len(sizes))):
            (score, ways), (to_beat, others) = best[placed], best[placed + 1]
            fit = column.fit(sizes[placed])
            if fit and ways and score + fit >= to_beat:
                tied = others if score + fit == to_beat else []
                best[placed + 1] = score + fit, [*tied, *((*way, index) for way in ways)][:2]
    ways = best[-1][1]
    if len(ways) != 1:
        raise InvalidArgumentError(
            "LightGBM did not record which of its columns were the pandas categoricals; "
            "give example rows, or fit it with unordered categories and categorical_feature='auto'"
        )
    return ways[0]
