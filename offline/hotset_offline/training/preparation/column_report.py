"""Telling the user what each column was read as."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import polars as pl

from hotset_core.batch import Rows, Texts
from hotset_core.derive import Keyword, Year
from hotset_offline.tables.values import as_text
from hotset_offline.training.preparation.candidates import Candidate
from hotset_offline.training.reading import ColumnReading

_SAMPLED_ROWS = 100
_LONGEST_EXAMPLE = 60


def kinds(inputs: Sequence[Candidate]) -> dict[str, str]:
    """Each column is a number if it is one, or if a measurement or a date leads its inputs."""
    return {column: _kind(own[0]) for column, own in _by_column(inputs)}


def _kind(first: Candidate) -> str:
    rule = first.feature.derivation
    is_measured = first.min_gain is None or (isinstance(rule, Year) and rule.months)
    return (
        "number"
        if is_measured and not first.is_category and not isinstance(rule, Keyword)
        else "category"
    )


def column_readings(
    frame: pl.DataFrame, inputs: Sequence[Candidate], rows: Rows
) -> list[ColumnReading]:
    sample = rows[:: len(rows) // _SAMPLED_ROWS + 1]
    return [_reading(as_text(frame[column]), own, sample) for column, own in _by_column(inputs)]


def _by_column(inputs: Sequence[Candidate]) -> Iterator[tuple[str, list[Candidate]]]:
    return ((column, list(own)) for column, own in groupby(inputs, lambda one: one.column))


def _reading(cells: pl.Series, inputs: list[Candidate], rows: Rows) -> ColumnReading:
    words = [one for one in inputs if isinstance(one.feature.derivation, Keyword)]
    others = [one for one in inputs if one not in words]
    read_as = [one.read_as for one in others]
    if words:
        read_as.append("whether it has " + ", ".join(one.read_as for one in words))

    def shown(row: int) -> list[str]:
        present = [one.read_as for one in words if np.asarray(one.values)[row] == 1]
        return [*filter(None, (_value(one, row) for one in others)), *present]

    def interest(row: int) -> tuple[int, int]:
        """The best example gives the most values, and is the least like a plain number."""
        return len(shown(row)), min(sum(not char.isdigit() for char in cells[row] or ""), 8)

    row = max(rows.tolist(), key=interest)
    example = " ".join((cells[row] or "").split())[:_LONGEST_EXAMPLE]
    return ColumnReading(cells.name, "; ".join(read_as), example, "; ".join(shown(row)))


def _value(candidate: Candidate, row: int) -> str:
    values = candidate.values
    if isinstance(values, Texts):
        return values.labels[code][:_LONGEST_EXAMPLE] if (code := values.codes[row]) >= 0 else ""
    return "" if np.isnan(values[row]) else f"{values[row]:.10g}"
