"""Pricing a pandas or Polars frame. Neither pandas nor pyarrow is imported for it."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl

from hotset.scoring import results
from hotset.scoring.batch_builder import BatchBuilder
from hotset.scoring.files import WINDOW_ROWS
from hotset.scoring.pricer import Pricer
from hotset.scoring.segments import Segmenting
from hotset_core.errors import InvalidArgumentError
from hotset_offline.tables import ReadOptions, Table, headers
from hotset_offline.tables.source import ROW, Source, literal_flag
from hotset_offline.tables.styles import AmbiguousColumnError

Frame = TypeVar("Frame")

_NAME = "the frame"


def predict_frame(
    pricer: Pricer,
    frame: Frame,
    *,
    segment: str | None = None,
    segment_column: str | None = None,
    fallback: bool = True,
) -> Frame:
    """The five prediction columns, in a frame of the same kind, order and index.

    Rows are segmented by the store's own columns, unless `segment` gives one key for them all
    or `segment_column` names a column of whole keys. A row that fails has a `prediction_error`.
    """
    table = Table([_source(frame)], ReadOptions())
    segmenting = Segmenting(column=segment_column, key=segment).resolved(table, pricer)
    orders, parts = BatchBuilder(pricer, table, segmenting), [results.SCHEMA.to_frame()]
    try:
        for window in table.windows(WINDOW_ROWS):
            prices = orders.take(window).fill(pricer, fallback=fallback)
            parts.append(results.result_columns(prices))
    except AmbiguousColumnError as error:
        raise InvalidArgumentError(f"{error.doubt}. Convert it to numbers first") from None
    priced = pl.concat(parts, rechunk=True)
    return cast(Frame, priced if isinstance(frame, pl.DataFrame) else _to_pandas(priced, frame))


def _source(frame: Any) -> Source:
    if isinstance(frame, pl.DataFrame):
        headings = headers.name_columns(frame.columns, _NAME)
        block = frame.rename(dict(zip(frame.columns, headings, strict=True)))
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        levels = [name for name in frame.index.names if name is not None and name not in frame]
        given = [*frame.items(), *((name, frame.index.get_level_values(name)) for name in levels)]
        headings = headers.name_columns([str(label) for label, _ in given], _NAME)
        block = pl.DataFrame(
            [
                series
                for name, (_, column) in zip(headings, given, strict=True)
                for series in _from_pandas(name, column)
            ]
        )
    else:
        raise InvalidArgumentError(
            f"expected a pandas or Polars DataFrame, not {type(frame).__name__}"
        )
    if not headings:
        raise InvalidArgumentError(f"{_NAME} has no columns")
    types = {name: block.schema[name] for name in headings}
    numbered = block.with_columns(pl.int_range(block.height).alias(ROW))
    return Source(_NAME, headings, lambda: iter([numbered]), types, keeps_empty_rows=True)


def _from_pandas(name: str, column: Any) -> Iterator[pl.Series]:
    """The column; and if it holds objects, which of them are numbers."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        yield pl.Series(name, column.to_numpy(), nan_to_null=True)
        return
    try:
        codes, labels = column.factorize()
    except TypeError:  # Lists and dicts cannot be hashed.
        codes, labels = column.map(str, na_action="ignore").factorize()
    distinct = [*labels.tolist(), None]  # The code for a missing value is -1.
    spelt = [None if label is None else str(label) for label in distinct]
    yield pl.Series(name, spelt, pl.String).gather(codes)
    if any(numeric := [isinstance(label, Real) for label in distinct]):
        yield pl.Series(literal_flag(name), numeric).gather(codes)


def _to_pandas(priced: pl.DataFrame, like: Any) -> Any:
    columns = {column.name: column.to_numpy(writable=True) for column in priced}
    return type(like)(columns, index=like.index)
