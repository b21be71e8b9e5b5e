"""Forward selection among the inputs that are kept only if they help, and the absurd rows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hotset_core.batch import Floats, Rows, Texts
from hotset_core.derive import Words
from hotset_offline.tables.headers import loose
from hotset_offline.training.preparation import targets
from hotset_offline.training.preparation.candidates import Candidate, TextColumn
from hotset_offline.training.preparation.screening import Screen, groups_of

MIN_GAIN = 0.003
"""The share of the remaining squared error that pays for the time of one more input."""

_CHANCE = 6.0
"""A useless input seldom gains more than this, divided by the number of rows."""

_KEYWORD_CHANCE = 18.0
_MAX_CHOSEN = 16
_MAX_KEYWORDS = 12
_ROWS_WITH_A_KEYWORD = 10
_ROWS_WITH_A_NAME = 20
_FAMILIAR_ROWS = 4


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
    # A name that few rows share joins last, or it would hide what its words explain.
    names = [c for c in others if c.is_category and groups[c].max() * _ROWS_WITH_A_NAME > len(rows)]
    spread = targets.usual_spread(target[rows], logarithmic=logarithmic)
    screen = Screen(target[rows], [groups[c] for c in groups if c not in names], spread)
    chosen = list(_helpful(screen, [c for c in candidates if c not in groups], rows))
    if chosen:
        screen.sweep()
    words = list(_keywords(screen, titles, rows))
    for candidate in names:
        screen.add(groups[candidate])

    familiar = _familiar([*parts, *names, *filter(_is_make_or_model, chosen)], rows)
    absurd = np.zeros((2, len(target)), np.bool_)
    found = targets.absurd(screen.residuals, familiar, spread, logarithmic=logarithmic)
    absurd[:, kept] = np.array(found)[:, copy_of]
    inputs = [candidate for candidate in candidates if candidate in others or candidate in chosen]
    return Selection(sorted(inputs + words, key=lambda candidate: loose(candidate.column)), absurd)


def _is_make_or_model(candidate: Candidate) -> bool:
    return isinstance(rule := candidate.feature.derivation, Words) and rule.count <= 2


def _familiar(names: Sequence[Candidate], rows: Rows) -> NDArray[np.bool_]:
    """Which rows share each of these categories with a few others."""
    codes = [c.values.codes[rows] + 1 for c in names if isinstance(c.values, Texts)]
    return np.asarray(np.all([np.bincount(own)[own] >= _FAMILIAR_ROWS for own in codes], axis=0))


def _grouped(candidate: Candidate, rows: Rows) -> Rows:
    values, _ = candidate.coded(rows)
    return groups_of(values, categorical=candidate.is_category)


def _helpful(screen: Screen, candidates: Sequence[Candidate], rows: Rows) -> Iterator[Candidate]:
    """Those that reach their `min_gain`, best first. Each is added to `screen`."""
    waiting = {candidate: _grouped(candidate, rows) for candidate in candidates}
    for _ in range(_MAX_CHOSEN):
        gains = {candidate: screen.gain(groups) for candidate, groups in waiting.items()}
        chance = _CHANCE / len(rows)
        if not (good := [c for c in gains if gains[c] > (c.min_gain or 0) + chance]):
            return
        # Rounded, so that the order of rows cannot settle a tie.
        best = max(good, key=lambda candidate: round(gains[candidate], 9))
        screen.add(waiting.pop(best))
        waiting = {
            candidate: groups for candidate, groups in waiting.items() if gains[candidate] > 0
        }
        yield best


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
            # A word of digits alone may be the price itself.
            .filter(pl.col("word").str.contains(r"\p{L}"))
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
