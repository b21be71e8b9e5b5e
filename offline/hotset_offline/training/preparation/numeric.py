"""A column that is learned as one number, and the rule that lets a server read it likewise."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl

from hotset_core.derive import Number, units
from hotset_core.derive.cells import outline
from hotset_core.derive.numerals import Shape, parse_numeral
from hotset_offline.tables import Table
from hotset_offline.tables.numbers import Numbers
from hotset_offline.tables.values import as_text

_FEWEST_VALUES = 5
_NUMBERED_JUNK = 0.05
_FREQUENT_SHARE, _FREQUENT_ROWS = 0.01, 5
_MAX_JUNK = 8
_MAX_TYPOS = 64
_HEADROOM = 2


def may_be_numeric(table: Table, column: str) -> bool:
    """Whether most of a column's cells are numbers, and those are no mere handful of codes."""
    tally = table.tally(column)
    known = sum(
        count
        for form, count in tally.counts.items()
        if form.shape != Shape.TEXT and (not form.unit.base or units.kind_of(form.unit.base))
    )
    is_mostly = known > tally.counts.total() / 2 and tally.variety >= _FEWEST_VALUES
    return is_mostly or table.is_numeric(column)


def hides_numbers(cells: pl.Series, numbers: Numbers) -> bool:
    """Whether many unreadable cells have a number in them, as "2.0T" has among "1.6L"."""
    numbered = as_text(cells).filter(numbers.unreadable).str.contains(r"\d").sum()
    return numbered > max(_NUMBERED_JUNK * np.isfinite(numbers.values).sum(), _FREQUENT_ROWS)


def hides_names(cells: pl.Series, numbers: Numbers) -> bool:
    """Whether words recur among the numbers, as models' names do. One word can stay missing."""
    counts = as_text(cells).filter(numbers.unreadable).unique_counts()
    return (counts >= max(_FREQUENT_SHARE * len(cells), _FREQUENT_ROWS)).sum() > 1


def number_rule(table: Table, cells: pl.Series, numbers: Numbers) -> Number:
    """The rule under which each of these cells, sent alone, has the value that it has here."""
    marks = {table.style(file, cells.name).decimal for file in range(len(table.sources))} - {""}
    rule = Number(unit=numbers.unit)
    if len(marks) == 1:
        rule = replace(rule, decimal=marks.pop(), doubtful=table.tally(cells.name).doubtful_marks())
    if units.parse_unit(numbers.unit).multiplier:
        largest = float(np.nanmax(numbers.values, initial=1))
        rule = replace(rule, in_full_above=_HEADROOM * largest)
    unreadable = as_text(cells).filter(numbers.unreadable).unique()
    if len(junk := _outlines(unreadable)) <= _MAX_JUNK:
        return replace(rule, junk=junk)
    # A typo such as "12,34" must stay listed, since it is a number to a caller who sends it alone.
    typos = _outlines(filter(parse_numeral, unreadable))[:_MAX_TYPOS]
    return replace(rule, junk=typos, any_junk=True)


def _outlines(cells: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted({*map(outline, cells)}))
