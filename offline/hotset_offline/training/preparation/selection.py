"""Forward selection among the inputs that are kept only if they help, and the absurd rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows, Texts
from hotset_offline.tables.headers import loose
from hotset_offline.training.preparation import targets
from hotset_offline.training.preparation.candidates import Candidate, TextColumn
from hotset_offline.training.preparation.screening import Screen, groups_of

MIN_GAIN = 0.003
"""The share of the remaining squared error that pays for the time of one more input."""

_CHANCE = 6.0
"""A useless input seldom gains more than this, divided by the number of rows."""

_COST_OF_A_GROUP = 0.15
"""Likewise for each label: trees overfit a category whose labels have few rows each."""

_KEYWORD_CHANCE = 18.0
_PASSES = 2
_MAX_KEYWORDS = 12
_ROWS_WITH_A_KEYWORD = 10
_FAMILIAR_ROWS = 4
_EXTREME_SHARE = 0.015
_MAJOR_GAIN = 0.1


class Selection(NamedTuple):
    """The outcome of screening."""

    inputs: list[Candidate]
    """What to learn from besides the parts of the key, by column."""
    absurd: NDArray[np.bool_]
    """Two masks over the table's rows: targets that are far too low, and far too high."""


def select(
    candidates: Sequence[Candidate],
    titles: Sequence[TextColumn],
    target: Floats,
    kept: Rows,
    *,
    logarithmic: bool,
) -> Selection:
    """Fit a `Screen` to the certain candidates, add those that help, and see what it leaves."""
    groups = {c: _grouped(c, kept) for c in candidates if c.min_gain is None}
    # An ad that was scraped twice would seem to predict itself, so only one copy is screened.
    cells = pl.DataFrame([target[kept], *groups.values()], orient="col")
    _, firsts, copy_of = np.unique(cells.hash_rows(), return_index=True, return_inverse=True)
    rows, groups = kept[firsts], {candidate: own[firsts] for candidate, own in groups.items()}

    parts = [candidate for candidate in groups if candidate.feature.key_part is not None]
    others = [candidate for candidate in groups if candidate not in parts]
    spread = targets.usual_spread(target[rows], logarithmic=logarithmic)
    screen = Screen(target[rows], groups.values(), spread)
    chosen = _helpful(screen, [c for c in candidates if c not in groups], rows)
    words = list(_keywords(screen, titles, rows))
    # A make adds nothing to its models' names, yet it prices a model that was never seen.
    used = {c.column.partition(":")[0] for c in parts} | {c.column for c in [*chosen, *words]}
    alone = Screen(target[rows], [], spread)
    resorts = (c for c in candidates if c.is_last_resort and c.column not in used)
    chosen += [c for c in resorts if _net_gain(alone, _grouped(c, rows)) > 0]

    inputs = [candidate for candidate in candidates if candidate in others or candidate in chosen]
    major = [
        c
        for c in inputs
        if alone.gain(groups[c] if c in groups else _grouped(c, rows)) > _MAJOR_GAIN
    ]
    familiar = np.all([_has_peers(candidate, rows) for candidate in parts + major], axis=0)
    absurd = np.zeros((2, len(target)), np.bool_)
    found = targets.absurd(target[rows], screen.residuals, familiar, logarithmic=logarithmic)
    absurd[:, kept] = np.array(found)[:, copy_of]
    return Selection(sorted(inputs + words, key=lambda candidate: loose(candidate.column)), absurd)


def _has_peers(candidate: Candidate, rows: Rows) -> NDArray[np.bool_]:
    """Which rows have a label that a few others share, or a number that is not extreme."""
    if isinstance(candidate.values, Texts):
        codes = candidate.values.codes[rows] + 1
        return np.asarray((codes > 0) & (np.bincount(codes)[codes] >= _FAMILIAR_ROWS))
    values = candidate.values[rows]
    low, high = np.nanquantile(values, [_EXTREME_SHARE, 1 - _EXTREME_SHARE])
    return np.asarray(~((values < low) | (values > high)))


def _grouped(candidate: Candidate, rows: Rows) -> Rows:
    values, _ = candidate.coded(rows)
    return groups_of(values, categorical=candidate.is_category)


def _helpful(screen: Screen, candidates: Sequence[Candidate], rows: Rows) -> list[Candidate]:
    """Those that gain enough, each added to `screen`.

    The coarsest is tried first, so that a make is learned as such before its models refine it.
    Those that fail are tried again, since a small gain shows only once the large ones are taken.
    """
    waiting = {candidate: _grouped(candidate, rows) for candidate in candidates}
    chosen: list[Candidate] = []
    for _ in range(_PASSES):
        before = len(chosen)
        for candidate in sorted(waiting, key=_fineness):
            if _net_gain(screen, waiting[candidate]) > (candidate.min_gain or 0):
                screen.add(waiting.pop(candidate))
                chosen.append(candidate)
        if len(chosen) == before:
            break
        screen.sweep()
    return chosen


def _fineness(candidate: Candidate) -> int:
    return len(candidate.values.labels) if isinstance(candidate.values, Texts) else 0


def _net_gain(screen: Screen, groups: Rows) -> float:
    cost = _CHANCE + _COST_OF_A_GROUP * np.count_nonzero(np.bincount(groups))
    return float(screen.gain(groups) - cost / len(groups))


def _keywords(screen: Screen, columns: Sequence[TextColumn], rows: Rows) -> Iterator[Candidate]:
    """The words, such as a trim's name, whose presence explains most. Each is added to `screen`."""
    indexes = [_WordIndex(column, rows) for column in columns]
    for _ in range(_MAX_KEYWORDS):
        residuals = screen.clipped()
        bests = {index: index.best(residuals) for index in indexes}
        least = MIN_GAIN + _KEYWORD_CHANCE / len(rows)
        if not (indexes := [index for index in indexes if bests[index][0] > least]):
            return
        index = max(indexes, key=lambda index: bests[index][0])
        candidate = index.column.keyword(bests[index][1])
        screen.add(_grouped(candidate, rows))
        yield candidate


class _WordIndex:
    """Which of a column's distinct cells hold which words."""

    def __init__(self, column: TextColumn, rows: Rows) -> None:
        self.column = column
        self._codes = column.cells.codes[rows] + 1
        cells = np.arange(1, len(column.words) + 1).repeat([*map(len, column.words)])
        words = pl.Series([word for own in column.words for word in own], dtype=pl.String)
        pairs = (
            pl.DataFrame({"word": words, "cell": cells})
            # A word of digits may be the price itself, and a year is a number.
            .filter(pl.col("word").str.contains(r"\p{L}"), ~pl.col("word").str.contains(r"^\d{4}"))
            .unique()
            .sort("word", "cell")
        )
        self._words: list[str] = pairs["word"].unique(maintain_order=True).to_list()
        self._word_of, self._cell_of = pairs["word"].rle_id().to_numpy(), pairs["cell"].to_numpy()
        counts = self._sums(np.ones(len(rows)))
        usable = np.minimum(counts, len(rows) - counts) >= _ROWS_WITH_A_KEYWORD
        self._variances = np.where(usable, counts * (1 - counts / len(rows)), np.inf)

    def best(self, residuals: Floats) -> tuple[float, str]:
        """The highest gain, and its word."""
        if not self._words:
            return 0.0, ""
        gains = self._sums(residuals) ** 2 / self._variances / (float(residuals @ residuals) or 1.0)
        at = int(gains.round(9).argmax())
        return float(gains[at]), self._words[at]

    def _sums(self, values: Floats) -> Floats:
        by_cell = np.bincount(self._codes, values, len(self.column.words) + 1)
        return np.bincount(self._word_of, by_cell[self._cell_of]).astype(np.float64)
